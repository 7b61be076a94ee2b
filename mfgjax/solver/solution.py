"""What compiled code sees of an equilibrium, and its value at any time and state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations.arrays import Scalar, take
from mfgjax.foundations.blocks import split
from mfgjax.foundations.programs import compiled, staged
from mfgjax.game import Parameters, State, liquidity
from mfgjax.linear import Flows, agent, riccati
from mfgjax.solver.status import validity
from mfgjax.solver.table import G1Table

Times = Float[Array, "..."]
PAST_HORIZON = 1 + 1e-6  # Rounding may leave a time at this multiple of the horizon.
_BLOCK = 32  # Times.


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
def _each_relation(flows: Flows, times: Float[Array, "T"]) -> riccati.Relation:
    return jax.vmap(riccati.at, (None, 0))(flows, times)


def relations(flows: Flows, t: Times) -> riccati.Relation:
    """The Riccati equation is solved once for each time, however many states there are."""
    found = (
        split(t.reshape(-1), _BLOCK if t.ndim else 1)
        .map(lambda t: _each_relation(flows, t))
        .whole()
    )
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
    solution: Solution, t: Times, state: State, inventory: Array, displacement: Array
) -> Values:
    """Nothing is checked."""
    return _values(solution, t, relations(solution.flows, t), state, inventory, displacement)


@compiled()
def _values(
    solution: Solution,
    t: Times,
    relation: riccati.Relation,
    state: State,
    inventory: Array,
    displacement: Array,
) -> Values:
    game, system, table = solution.game, solution.flows.system, solution.table

    def at(t: Scalar, relation: Array, price: Scalar, beliefs: Array, *x: Array) -> Values:
        state = State(price, beliefs)
        row = take(table.rows(system, t[None], riccati.forced(system, relation)[None]), 0)
        g1 = table.g1(game, system, row, state) + riccati.targeted(system, relation, t)
        g1 *= solution.validity(t)
        costates = g1 + riccati.g2(system, relation) @ jnp.concatenate(x)
        rate = system.rates @ costates * liquidity.at(game, t)
        return Values(g1[: game.size], rate, table.basis.is_unfamiliar(game, t, state))

    each = jnp.vectorize(at, signature="(),(y,f),(),(k,d),(k),(m)->(k),(k),()")
    return Values._make(each(t, relation, state.price, state.beliefs, inventory, displacement))
