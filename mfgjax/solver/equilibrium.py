"""The result of a solve."""

import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, in_precision, single_precision, take
from mfgjax.foundations.errors import AccuracyWarning, InputError, SolverError
from mfgjax.foundations.modules import Module
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.tables import Part, Table, by_entry, long
from mfgjax.foundations.tracing import concrete, frozen
from mfgjax.game import Game, Pace, Parameters, State, editing, factors, rules
from mfgjax.linear import Flows
from mfgjax.solver import dynamics, poles, solution
from mfgjax.solver.expectations import Regression
from mfgjax.solver.methods import Method
from mfgjax.solver.solution import PAST_HORIZON, Solution, Times, Values
from mfgjax.solver.status import Status, stated
from mfgjax.solver.table import G1Table

_TIMES = 21  # At which an equilibrium is listed.


class Equilibrium(Printed, Module):
    """The equilibrium of a game.

    In the paper's game, with J = (2a)^-1, the populations trade at J (g1 + g2 qbar), and an agent
    adds h2 (q - qbar) / (2a) to its population's rate. In any game, g1 + g2 (qbar, Y) is the value
    to each population of one more share, where Y holds the M displacements.

    In a basket, every axis that runs over the populations or the rates of decay is followed by one
    for the D assets. So a rate has shape (K, D), h2 (K, D, D), and g2 (K, D, K + M, D).

    The methods broadcast over leading axes of their times, states and inventories, as NumPy does.
    So `eq.rate(t[:, None], game.state(prices), inventory)` is a surface for each population.

    Attributes:
        game: The game that was solved.
        method: The method, with every size filled in. A basket has one for each factor.
        error_estimate: The estimated error of g1: mean |error| over mean |g1|, at the worst time
            and population. In a wider game than the paper's it also covers the signal's part of
            the rates.
        status: A `Status`. Code under `jit` or `vmap` must look at it, since nothing can be raised
            there; `check` does so afterwards.
    """

    game: Game
    tables: tuple[G1Table, ...] = eqx.field(repr=False)
    error_estimate: Scalar
    status: Int[Array, ""]
    pole_interval: Float[Array, "2"] = eqx.field(repr=False)
    key_data: UInt32[Array, "..."] = eqx.field(repr=False)
    method: Any = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    _parameters: Parameters
    _flows: Flows
    _distances: Flows | None
    _opening: Array | None  # As in `Solution`.
    _regressions: tuple[Regression | None, ...]  # With which `tables_for` solves other systems.

    @property
    def _methods(self) -> tuple[Method, ...]:
        return self.method if isinstance(self.method, tuple) else (self.method,)

    @property
    def _solution(self) -> Solution:
        return Solution(
            self._parameters, self._flows, self._distances, self.tables, self.status, self._opening
        )

    def g1(self, t: Any, state: Any) -> Float[Array, "... K"]:
        """The paper's g1: the part of the value of one more share that comes from the expected
        moves of the price, and from any targets.

        Args:
            t: A time from 0 to T, or an array of them.
            state: A `State` or an array of them, from `game.state`.

        Returns:
            An entry for each population.

        Raises:
            InputError: A time is outside the horizon, or shapes do not suit the game.
        """
        return self._at(self._time(t), state, self.game.inventory_mean, None).g1

    def g2(self, t: Any) -> Float[Array, "... K K+M"]:
        """The paper's g2, which solves the Riccati equation: how the value of one more share
        depends on the mean inventories and the displacements.

        Args:
            t: A time from 0 to T, or an array of them.

        Returns:
            A row for each population.

        Raises:
            InputError: A time is outside the horizon.
        """
        return solution.g2(self._solution, self._time(t))

    def h2(self, t: Any) -> Float[Array, "... K"]:
        """The paper's h2: an agent's response to its own distance from its population's mean.

        Args:
            t: A time from 0 to T, or an array of them.

        Returns:
            An entry for each population.

        Raises:
            InputError: A time is outside the horizon.
        """
        h2, _ = solution.feedback(self._solution, self._time(t))
        return h2

    def rate(
        self, t: Any, state: Any, inventory: Any, displacement: Any = None
    ) -> Float[Array, "... K"]:
        """Each population's mean trading rate.

        Args:
            t: A time from 0 to T, or an array of them.
            state: A `State` or an array of them, from `game.state`.
            inventory: Each population's mean inventory, with a last axis of K.
            displacement: The part of the price's impact that is decaying, with a last axis for the
                M rates of decay. It is zero if left out.

        Returns:
            Shares for each unit of time, for each population. Buying is positive.

        Raises:
            InputError: A time is outside the horizon, or shapes do not suit the game.
        """
        t = self._time(t)
        inventory = checks.rows("inventory", inventory, (self.game.size, *self.game.per_asset))
        penalty, horizon = map(concrete, (self.game.terminal_penalty, self.game.horizon))
        if penalty is not None and horizon is not None and np.isinf(penalty).any():
            before = "before the horizon, where terminal_penalty = inf leaves no rule for the rate"
            checks.require("t", t, lambda t: t < horizon, before)
        return self._at(t, state, inventory, displacement).rate

    def agent_rate(
        self, t: Any, state: Any, inventory: Any, own_inventory: Any, displacement: Any = None
    ) -> Float[Array, "... K"]:
        """The trading rate of one agent of each population, who may hold other than the mean.

        Args:
            t, state, inventory, displacement: As in `Equilibrium.rate`.
            own_inventory: What the agent holds: one number, or an array whose last axis has one
                entry, or one for each population. In a basket the last axis is the assets', and the
                one before it is the populations', or is left out.

        Returns:
            A rate for each population.

        Raises:
            InputError: A time is outside the horizon, or shapes do not suit the game.
        """
        mean = self.rate(t, state, inventory, displacement)
        own = checks.array("own_inventory", own_inventory)
        if self.game.per_asset:
            checks.common_shape({"own_inventory": own.shape, "the rates": mean.shape})
            _, per_share = solution.feedback(self._solution, self._time(t))
            return mean + _applied(per_share, own - checks.array("inventory", inventory))
        if own.shape[-1:] not in ((), (1,), (self.game.size,)):
            raise InputError(
                f"own_inventory has shape {own.shape}, but its last axis must have 1 or "
                f"{self.game.size} entries: for a curve, give own_inventory[:, None]"
            )
        checks.common_shape({"own_inventory": own.shape[:-1], "the rest": mean.shape[:-1]})
        _, per_share = solution.feedback(self._solution, self._time(t))
        return mean + per_share * (own - checks.array("inventory", inventory))

    def _time(self, t: Any) -> Times:
        time = checks.on_host("t", t)
        if (horizon := concrete(self.game.horizon)) is not None:
            within = f"between 0 and the horizon, {float(np.max(horizon)):g}"
            checks.require("t", time, lambda t: (t >= 0) & (t <= horizon * PAST_HORIZON), within)
        return time

    def _states(self, state: Any) -> tuple[State, ...]:
        """Each factor's."""
        game = self.game
        if not game.basket or (isinstance(state, dict) and set(state) == set(factors.names(game))):
            states = factors.in_order(game, state)
            if all(
                isinstance(x, State) and jnp.shape(x.beliefs)[-2:-1] == (game.size,) for x in states
            ):
                return states
        raise InputError("state must come from game.state(...), for this game")

    def _at(self, t: Times, state: Any, inventory: Array, displacement: Any) -> Values:
        states, decays = self._states(state), self.game.resilience.shape + self.game.per_asset
        displacement = np.zeros(decays) if displacement is None else displacement
        displacement = checks.rows("displacement", displacement, decays)
        shapes = {"t": t.shape}
        for (prefix, _), own in zip(factors.prefixed(self.game), states, strict=True):
            shapes |= {
                f"{prefix}price": jnp.shape(own.price),
                f"{prefix}beliefs": jnp.shape(own.beliefs)[:-2],
            }
        shapes |= {
            "inventory": inventory.shape[: -len(decays)],
            "displacement": displacement.shape[: -len(decays)],
        }
        checks.common_shape(shapes)
        is_opening = isinstance(t, np.ndarray) and not t.any()
        values = solution.evaluate(self._solution, t, states, inventory, displacement, is_opening)
        if np.any(concrete(values.is_unfamiliar)):
            is_refused = np.isnan(concrete(values.g1)).any()  # pyright: ignore
            outcome = "it is NaN there" if is_refused else "it is extrapolated"
            warnings.warn(
                "g1 was not fitted at a state so far from any that the game's prices and priors "
                f"lead to, so {outcome}. Solve the game with this price and these beliefs as its "
                "opening",
                AccuracyWarning,
                stacklevel=3,
            )
        return values

    def check(self, warn: bool = True) -> None:
        """Raise the error of a solve that failed. Under `jit` it does nothing.

        Args:
            warn: Whether to warn too, if the solve is inaccurate.
        """
        status = concrete(self.status)
        if status is None:
            return
        if status.ndim:
            return take(self, np.unravel_index(status.argmax(), status.shape)).check(warn)
        if status == Status.POLE:
            raise poles.explained(self._parameters, self.game.names, self.pole_interval)
        if status == Status.FAILED:
            raise self._failure()
        if status == Status.INACCURATE and warn:
            warnings.warn(self._shortfall(), AccuracyWarning, stacklevel=3)

    def _failure(self) -> Exception:
        game, parameters = frozen((self.game, self._parameters))
        if cause := editing.fault(game):
            return SolverError(f"the game is impossible: {cause}")
        return _lost_to_rounding(parameters, game.pace) or SolverError(
            "the solve gave no finite answer. For a model of your own, run check_model; otherwise "
            "use more steps, or float64. If a step of an optimiser changed the generator, call "
            "game.repaced() before jit"
        )

    def _shortfall(self) -> str:
        remedy = "; ".join(dict.fromkeys(method.remedy() for method in self._methods))
        if self.error_estimate.dtype == jnp.float32:
            remedy += (
                ". Or float32 may be unable to reach it: turn on float64 (jax_enable_x64, or "
                "--precision float64)"
            )
        error = float(np.asarray(concrete(self.error_estimate)))
        return f"the estimated error of g1 is {error:.1e}, above {self.tolerance:g}; {remedy}"

    def _summary(self) -> list[Part]:
        error = f"The estimated error of g1 is {float(self.error_estimate):.1e}. "
        methods = ", ".join(dict.fromkeys(map(repr, self._methods)))
        found = (error if self.status < Status.POLE else "") + stated(self.status)
        return [
            f"Equilibrium by {methods or 'the Riccati equation alone'}\n{found}",
            *self.game._summary(),
        ]

    def _tables(self) -> Tables:
        return {"coefficients": self._coefficients}

    def _coefficients(self) -> Table:
        """g1 is at the opening state, and a basket's rates are at the opening inventories."""
        self.check(warn=False)
        game = self.game
        times = np.linspace(0, float(game.horizon), _TIMES)
        if game.per_asset:  # The matrices would not fit in a table.
            held, state = game.inventory_mean, game.state()
            found = self._at(self._time(times[:-1]), state, held, None)
            axes = {"time": times[:-1], "population": game.names, "asset": game.assets}
            return long(axes, {"g1": found.g1, "rate": found.rate})
        g2 = np.asarray(self.g2(times))
        values = {"g1": self.g1(times, game.state()), "h2": self.h2(times)}
        values |= {f"g2[{name}]": g2[..., k] for k, name in enumerate(game.names)}
        values |= by_entry("g2_displacement", g2[..., game.size :])
        return long({"time": times, "population": game.names}, values)


@compiled()
def _applied(matrices: Float[Array, "... D D"], vectors: Float[Array, "... D"]) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _lost_to_rounding(game: Parameters, pace: Pace) -> InputError | None:
    views = factors.views(game) if single_precision() else ()
    lost = [x for x in views if concrete(dynamics.price_is_resolved(x, pace)) not in (None, True)]
    if not lost:
        return None
    return InputError(
        f"price = {float(lost[0].market.price):g} is too large beside its moves for float32, which "
        "would round them away: turn on float64 (jax_enable_x64, or --precision float64), or "
        "measure the price and any levels from a nearer origin"
    )


def ready(eq: Equilibrium, one_asset_for: str = "", warn: bool = True) -> Equilibrium:
    """An equilibrium that a user has passed in, checked and in the precision in use. A caller that
    takes no basket gives its name."""
    if isinstance(eq, Game):
        raise InputError("this takes an Equilibrium, so solve the game first: mfgjax.solve(game)")
    if not isinstance(eq, Equilibrium):
        raise InputError(f"this {type(eq).__name__} must be an Equilibrium: see mfgjax.solve")
    if one_asset_for:
        rules.require_one_asset(eq.game, one_asset_for)
    eq.check(warn)  # A solve under `jit` had no way to warn.
    converted = in_precision(eq)
    if converted is not eq and (error := _lost_to_rounding(converted._parameters, eq.game.pace)):
        raise error
    return converted
