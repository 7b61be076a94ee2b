"""What compiled code sees of an equilibrium, and its value at any time and state."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations.arrays import Either, Scalar, take
from mfgjax.foundations.blocks import split
from mfgjax.foundations.programs import compiled, on_device, staged
from mfgjax.foundations.tracing import is_eager
from mfgjax.game import Parameters, State, liquidity
from mfgjax.linear import Flows, agent, riccati
from mfgjax.solver.status import validity
from mfgjax.solver.table import G1Table

Times = Float[Array, "..."]
PAST_HORIZON = 1 + 1e-6  # Rounding may leave a time at this multiple of the horizon.
_BLOCK, _FEW = 16, 64  # Times; and states, of which any smaller number share a program.


class Values(NamedTuple):
    g1: Float[Array, "... K"]
    rate: Float[Array, "... K"]
    is_unfamiliar: Bool[Array, "..."]  # Whether the state is far from those that were fitted.


class Solution(NamedTuple):
    game: Parameters
    flows: Flows  # Of the populations' means, with any targets.
    distances: Flows | None  # Of an agent's distance from those. None if it has a closed form.
    table: G1Table
    status: Int[Array, ""]

    def validity(self, t: Times) -> Times:
        """As `status.validity`, and NaN outside the horizon too."""
        inside = (t >= 0) & (t <= self.game.horizon * PAST_HORIZON)
        return jnp.where(inside, validity(self.status), jnp.nan)


@compiled()
def _each_relation(flows: Flows, times: Float[Either, "T"]) -> riccati.Relation:
    return jax.vmap(riccati.at, (None, 0))(flows, jnp.asarray(times))


def relations(flows: Flows, t: Either) -> riccati.Relation:
    """The Riccati equation is solved once for each time, however many states there are."""
    found = split(t.reshape(-1), _BLOCK).map(lambda t: _each_relation(flows, t)).whole()
    return found.reshape(t.shape + found.shape[1:])


@staged()
def g2(solution: Solution, t: Times) -> Float[Array, "... K K+M"]:
    return _g2(solution, t, relations(solution.flows, t))


@compiled()
def _g2(solution: Solution, t: Times, relation: riccati.Relation) -> Float[Array, "... K K+M"]:
    every = riccati.g2(solution.flows.system, relation)
    return every[..., : solution.game.size, :] * solution.validity(t)[..., None, None]


@compiled()
def feedback(solution: Solution, t: Times) -> tuple[Float[Array, "... K"], Float[Array, "... K"]]:
    """h2, and the rate for each share of an agent's distance from its population's mean."""

    def at(t: Scalar) -> tuple[Array, Array]:
        h2, rate = agent.feedback(solution.game, solution.distances, t)
        return h2 * solution.validity(t), rate * liquidity.at(solution.game, t)

    return jnp.vectorize(at, signature="()->(k),(k)")(t)


@staged()
def evaluate(
    solution: Solution, t: Either, state: State, inventory: Array, displacement: Array
) -> Values:
    """Nothing is checked."""
    given = t, relations(solution.flows, t), state.price, state.beliefs, inventory, displacement
    own_axes = 0, 2, 0, 2, 1, 1
    cuts = [np.ndim(x) - axes for x, axes in zip(given, own_axes, strict=True)]
    shape = np.broadcast_shapes(*(np.shape(x)[:cut] for x, cut in zip(given, cuts, strict=True)))
    if not (is_eager() and 0 < math.prod(shape) <= _FEW):
        return _values(solution, given)
    rows = [_in_a_row(np.asarray(x), cut, shape) for x, cut in zip(given, cuts, strict=True)]
    found = split(tuple(rows), _FEW).map(lambda rows: _values(solution, rows)).whole()
    return on_device(Values._make(x.reshape(shape + x.shape[1:]) for x in found))


def _in_a_row(values: np.ndarray, leading: int, shape: tuple[int, ...]) -> np.ndarray:
    own = values.shape[leading:]
    return np.broadcast_to(values, shape + own).reshape(math.prod(shape), *own)


@compiled()
def _values(solution: Solution, given: tuple) -> Values:
    game, system, table = solution.game, solution.flows.system, solution.table

    def at(t: Scalar, relation: Array, price: Scalar, beliefs: Array, *x: Array) -> Values:
        state = State(price, table.basis.refusing(game, beliefs, at_opening=t == 0))
        row = take(table.rows(system, t[None], riccati.forced(system, relation)[None]), 0)
        g1 = table.g1(game, system, row, state) + riccati.targeted(system, relation, t)
        g1 *= solution.validity(t) * jnp.where(table.basis.is_refused(game, t, state), jnp.nan, 1.0)
        costates = g1 + riccati.g2(system, relation) @ jnp.concatenate(x)
        rate = system.rates @ costates * liquidity.at(game, t)
        return Values(g1[: game.size], rate, table.basis.is_unfamiliar(game, t, state))

    each = jnp.vectorize(at, signature="(),(y,f),(),(k,d),(k),(m)->(k),(k),()")
    return Values._make(each(*given))
