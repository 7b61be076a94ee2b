"""The result of a solve."""

import enum
import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, take
from mfgjax.foundations.errors import AccuracyWarning, InputError, RiccatiPoleError, SolverError
from mfgjax.foundations.tracing import compiled, concrete
from mfgjax.game import Game, State
from mfgjax.linear import agent, riccati
from mfgjax.linear.system import mean_field
from mfgjax.solver.methods import Method
from mfgjax.solver.table import Table


class Status(enum.IntEnum):
    """The values of `Equilibrium.status`. From POLE on, the equilibrium evaluates to NaN."""

    SOLVED = 0
    INACCURATE = 1
    POLE = 2
    FAILED = 3


class Equilibrium(eqx.Module):
    """The mean-field equilibrium of a game.

    With J = (2a)^-1, the populations trade at J (g1 + g2 qbar), and an agent adds
    h2 (q - qbar) / (2a) to its population's rate.

    Attributes:
        game: The game that was solved.
        method: The method, with every size filled in.
        error_estimate: The estimated error of g1: mean |error| over mean |g1|, at the worst time
            and population.
        status: A `Status`. Code under `jit` or `vmap` must look at it, since nothing can be raised
            there; `check` does so afterwards.
    """

    game: Game
    table: Table
    error_estimate: Scalar
    status: Int[Array, ""]
    pole_interval: Float[Array, "2"]
    key_data: UInt32[Array, "..."]
    method: Method = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def g1(self, t: ArrayLike, state: State) -> Float[Array, "K"]:
        """The part of the costate that carries the signal."""
        return self._at(t, state, self.game.inventory_mean)[0]

    def g2(self, t: ArrayLike) -> Float[Array, "K K"]:
        """The solution of the Riccati equation."""
        return _g2(self, self._time(t))

    def h2(self, t: ArrayLike) -> Float[Array, "K"]:
        """An agent's response to its own distance from its population's mean."""
        game, t = self.game, self._time(t)
        costs = game.temporary_impact, game.running_penalty, game.terminal_penalty
        return agent.h2(*costs, game.horizon - t) * self.validity(t)

    def rate(self, t: ArrayLike, state: State, inventory: Any) -> Float[Array, "K"]:
        """The mean-field trading rates, given the mean-field inventories."""
        inventory = checks.array("inventory", inventory, (self.game.size,))
        return self._at(t, state, inventory)[1]

    def agent_rate(
        self, t: ArrayLike, state: State, inventory: Any, own_inventory: Any
    ) -> Float[Array, "K"]:
        """The rate of an agent of each population who holds `own_inventory`."""
        own = checks.array("own_inventory", own_inventory, (), (self.game.size,))
        distance = own - checks.array("inventory", inventory, (self.game.size,))
        return self.rate(t, state, inventory) + self.h2(t) * distance / (
            2 * self.game.temporary_impact
        )

    def validity(self, t: Scalar | float = 0.0) -> Scalar:
        """1, or NaN where traced code would otherwise get a number that means nothing."""
        inside = (t >= 0) & (t <= self.game.horizon * (1 + 1e-6))
        return jnp.where(inside & (self.status < Status.POLE.value), 1.0, jnp.nan)

    def _time(self, t: ArrayLike) -> Scalar:
        time, horizon = checks.array("t", t, ()), concrete(self.game.horizon)
        if horizon is not None:
            within = f"between 0 and the horizon, {float(np.max(horizon)):g}"
            checks.require("t", time, lambda t: (t >= 0) & (t <= horizon * (1 + 1e-6)), within)
        return time

    def _at(self, t: ArrayLike, state: State, inventory: Array) -> tuple[Array, Array]:
        if not isinstance(state, State) or jnp.shape(state.beliefs)[:-1] != (self.game.size,):
            raise InputError("state must be one state from game.state(...); use jax.vmap for many")
        g1, rate, unfamiliar = _evaluate(self, self._time(t), state, inventory)
        if concrete(unfamiliar):
            warnings.warn(
                "this state is far from any that the game's prices and priors lead to, so g1 is "
                "extrapolated and the error estimate does not cover it. For a fit around it, solve "
                "the game with this price and these beliefs as its opening",
                AccuracyWarning,
                stacklevel=3,
            )
        return g1, rate

    def check(self, warn: bool = True) -> None:
        """Raise if the solve failed, and warn if it is inaccurate. Under `jit` it does nothing."""
        status = concrete(self.status)
        if status is None:
            return
        if status.ndim:
            return take(self, np.unravel_index(status.argmax(), status.shape)).check(warn)
        if status == Status.POLE:
            time = concrete(_pole(self.game, self.pole_interval))
            raise RiccatiPoleError(
                float(np.asarray(time)), float(np.asarray(concrete(self.game.horizon)))
            )
        if status == Status.FAILED:
            raise SolverError(
                "the solve gave no finite answer. Check that every parameter is admissible and, "
                "for a model of your own, run check_model; otherwise use more steps, or float64"
            )
        if status == Status.INACCURATE and warn:
            warnings.warn(self._shortfall(), AccuracyWarning, stacklevel=3)

    def _shortfall(self) -> str:
        remedy = self.method.remedy()
        if self.table.times.dtype == jnp.float32:
            remedy += (
                ". Or float32 may be unable to reach it: turn on float64 (jax_enable_x64, or "
                "--precision float64)"
            )
        error = float(np.asarray(concrete(self.error_estimate)))
        return f"the estimated error of g1 is {error:.1e}, above {self.tolerance:g}; {remedy}"


@compiled()
def _pole(game: Game, interval: Float[Array, "2"]) -> Scalar:
    return riccati.pole_between(mean_field(game), interval[0], interval[1])


@compiled()
def _g2(eq: Equilibrium, t: Scalar) -> Float[Array, "K K"]:
    system = mean_field(eq.game)
    return riccati.parts(system, riccati.at(system, t))[0] * eq.validity(t)


@compiled()
def _evaluate(eq: Equilibrium, t: Scalar, state: State, inventory: Array) -> tuple[Array, ...]:
    game, system = eq.game, mean_field(eq.game)
    g2, steady = riccati.parts(system, riccati.at(system, t))
    at = take(eq.table.slices(system, t[None], steady[None]), 0)
    g1 = eq.table.g1(game, system, at, state) * eq.validity(t)
    rate = system.rates @ (g1 + g2 @ inventory)
    return g1, rate, eq.table.basis.is_unfamiliar(game, t, state)
