"""What every simulation starts from."""

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import in_precision
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.memory import must_fit
from mfgjax.game import Game
from mfgjax.linear import traders
from mfgjax.market.crowd import Strategy
from mfgjax.solver.equilibrium import Equilibrium


def ready(eq: Equilibrium) -> Equilibrium:
    if not isinstance(eq, Equilibrium):
        raise InputError(f"{checks.show(eq)} must be an Equilibrium: see mfgjax.solve")
    eq.check()  # A solve under `jit` had no way to warn.
    return in_precision(eq)


def strategy_of(eq: Equilibrium) -> Strategy:
    return Strategy(eq.game, traders.means(eq.game), eq.table)


def check_memory(eq: Equilibrium, paths: int) -> None:
    """For a simulation that stores no paths."""
    check_room(eq.game, eq.table.coefficients.shape[-1], paths)


def check_room(game: Game, functions: int, paths: int) -> None:
    """The same before the solve, for a basis of this many functions."""
    must_fit(
        f"simulating {paths:,} paths", paths * (4 * functions + 100 * game.size), "use fewer paths"
    )
