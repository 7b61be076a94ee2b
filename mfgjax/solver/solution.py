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
from mfgjax.game import Parameters, State, factors, liquidity
from mfgjax.game.matrices import beside_assets
from mfgjax.linear import Flows, agent, riccati
from mfgjax.solver.status import validity
from mfgjax.solver.table import G1Table

Times = Float[Array, "..."]
PAST_HORIZON = 1 + 1e-6  # Rounding may leave a time at this multiple of the horizon.
_BLOCK, _FEW = 16, 64  # Times; and states, of which any smaller number share a program.


class Values(NamedTuple):
    g1: Float[Array, "... K D"]
    rate: Float[Array, "... K D"]
    is_unfamiliar: Bool[Array, "..."]  # Whether the state is far from those that were fitted.


class Solution(NamedTuple):
    game: Parameters
    flows: Flows  # Of the populations' means, with any targets.
    distances: Flows | None  # Of an agent's distance from those. None if it has a closed form.
    tables: tuple[G1Table, ...]  # Each factor's part of g1.
    status: Int[Array, ""]
    opening: riccati.Decoupling | None = None  # The flows' at t = 0, if it is known.

    def validity(self, t: Times) -> Times:
        """As `status.validity`, and NaN outside the horizon too."""
        inside = (t >= 0) & (t <= self.game.horizon * PAST_HORIZON)
        return jnp.where(inside, validity(self.status), jnp.nan)


@compiled()
def _each_decoupling(flows: Flows, times: Float[Either, "T"]) -> riccati.Decoupling:
    return jax.vmap(riccati.at, (None, 0))(flows, jnp.asarray(times))


def decouplings(flows: Flows, t: Either) -> riccati.Decoupling:
    """The Riccati equation is solved once for each time, however many states there are."""
    block = 1 if flows.system.is_basket else _BLOCK
    found = split(t.reshape(-1), block).map(lambda t: _each_decoupling(flows, t)).whole()
    return found.reshape(t.shape + found.shape[1:])


@staged()
def g2(solution: Solution, t: Times) -> Float[Array, "... K D K+M D"]:
    return _g2(solution, t, decouplings(solution.flows, t))


@compiled()
def _g2(
    solution: Solution, t: Times, decoupling: riccati.Decoupling
) -> Float[Array, "... K D K+M D"]:
    game, system = solution.game, solution.flows.system
    own = riccati.g2(system, decoupling)[..., : len(system.rates), :]
    own *= solution.validity(t)[..., None, None]
    groups = game.size + len(game.resilience)
    return own.reshape(*t.shape, game.size, *game.per_asset, groups, *game.per_asset)


@compiled()
def feedback(
    solution: Solution, t: Times
) -> tuple[Float[Array, "... K D D"], Float[Array, "... K D D"]]:
    """h2, and the rate for each share of an agent's distance from its population's mean."""

    def at(t: Scalar) -> tuple[Array, Array]:
        h2, unit_rate = agent.feedback(solution.game, solution.distances, t)
        now = beside_assets(solution.game, liquidity.at(solution.game, t))
        return h2 * solution.validity(t), liquidity.rate(solution.game, unit_rate, now)

    axes = "(k,d,d)" if solution.game.per_asset else "(k)"
    return jnp.vectorize(at, signature=f"()->{axes},{axes}")(t)


@staged("is_opening")
def evaluate(
    solution: Solution,
    t: Either,
    states: tuple[State, ...],
    inventory: Array,
    displacement: Array,
    is_opening: bool,
) -> Values:
    """At each factor's state. Nothing is checked. The times may be known to be zero."""
    known = solution.opening if is_opening else None
    given = t, decouplings(solution.flows, t) if known is None else known, inventory, displacement
    given += tuple(x for state in states for x in (state.price, state.beliefs))
    if solution.game.per_asset or not is_eager():
        return _values(solution, given)
    cuts = [np.ndim(x) - axes for x, axes in zip(given, (0, 2, 1, 1, 0, 2), strict=True)]
    shape = np.broadcast_shapes(*(np.shape(x)[:cut] for x, cut in zip(given, cuts, strict=True)))
    if not 0 < math.prod(shape) <= _FEW:
        return _values(solution, given)
    rows = [_in_a_row(np.asarray(x), cut, shape) for x, cut in zip(given, cuts, strict=True)]
    found = split(tuple(rows), _FEW).map(lambda rows: _values(solution, rows)).whole()
    return on_device(Values._make(x.reshape(shape + x.shape[1:]) for x in found))


def _in_a_row(values: np.ndarray, leading: int, shape: tuple[int, ...]) -> np.ndarray:
    own = values.shape[leading:]
    return np.broadcast_to(values, shape + own).reshape(math.prod(shape), *own)


@compiled()
def _values(solution: Solution, given: tuple) -> Values:
    game, system = solution.game, solution.flows.system

    def at(
        t: Scalar, decoupling: Array, inventory: Array, displacement: Array, *states: Array
    ) -> Values:
        g1, is_unfamiliar = (
            jnp.zeros(system.costates) + riccati.targeted(system, decoupling, t),
            False,
        )
        steady = system.by_factor(riccati.forced(system, decoupling)[None])
        for f, (view, table) in enumerate(zip(factors.views(game), solution.tables, strict=True)):
            price, beliefs = states[2 * f : 2 * f + 2]
            state = State(price, table.basis.refusing(view, beliefs, at_opening=t == 0))
            own = table.g1(view, system, take(table.rows(system, t[None], steady[f]), 0), state)
            g1 += own * jnp.where(table.basis.is_refused(view, t, state), jnp.nan, 1.0)
            is_unfamiliar |= table.basis.is_unfamiliar(view, t, state)
        g1 *= solution.validity(t)
        costates = (
            g1 + riccati.g2(system, decoupling) @ jnp.concatenate([inventory, displacement]).ravel()
        )
        unit_rate = system.grouped(system.rates @ costates)[..., None]
        rate = liquidity.rate(game, unit_rate, liquidity.at(game, t)[..., None])[..., 0]
        return Values(system.grouped(g1)[: game.size], rate, jnp.asarray(is_unfamiliar))

    d = ",d" if game.per_asset else ""
    each_state = "".join(f",(),(k,j{f})" for f in range(len(solution.tables)))
    signature = f"(),(y,f),(k{d}),(m{d}){each_state}->(k{d}),(k{d}),()"
    return Values._make(jnp.vectorize(at, signature=signature)(*given))
