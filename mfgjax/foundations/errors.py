"""What the package raises and warns."""


class InputError(ValueError):
    """A parameter, size or file that cannot be used. The message names it and the remedy."""


class SolverError(RuntimeError):
    """The solver has no trustworthy answer for this game."""


class RiccatiPoleError(SolverError):
    """The game has no equilibrium, since g2 or an agent's own Riccati solution becomes infinite.

    Attributes:
        time: The time at which it does.
        horizon: The game's horizon.
    """

    def __init__(self, time: float, horizon: float, message: str | None = None) -> None:
        super().__init__(time, horizon, message)
        self.time = time
        self.horizon = horizon

    def __str__(self) -> str:
        return self.args[2] or (
            f"the Riccati solution g2 has a pole at t = {self.time:.4g}, so this game has no "
            f"equilibrium. Shorten horizon to less than {self.horizon - self.time:.4g}, or bring "
            "the populations' views of permanent_impact closer together"
        )


class AccuracyWarning(UserWarning):
    """A result was returned, but it is less accurate than was asked for."""
