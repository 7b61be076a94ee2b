"""A basket's crowd along recorded paths of its factors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, joined, take
from mfgjax.foundations.programs import compiled
from mfgjax.game import Parameters, State, factors, liquidity
from mfgjax.linear import Flows, Transition, riccati, transitions
from mfgjax.market.crowd import Crowd, G1Rows, Strategy
from mfgjax.market.replay import Seen
from mfgjax.models import recorded
from mfgjax.solver import Solution, dynamics
from mfgjax.solver.status import validity


class Moment(NamedTuple):
    time: Scalar
    seen: tuple[Seen, ...]  # Of each factor, as are the states.
    states: list[State]
    crowd: Crowd
    rate: Float[Array, "K D"]


def _moment(game: Parameters, t: Scalar, seen: tuple, states: list[State], crowd: Crowd) -> Moment:
    rate = liquidity.rate(game, crowd.unit_rate[..., None], liquidity.at(game, t)[..., None])
    return Moment(t, seen, states, crowd, rate[..., 0])


def _opening(
    solution: Solution, decoupling: riccati.Decoupling, at: G1Rows, seen: tuple[Seen, ...]
) -> Moment:
    game, strategy = solution.game, Strategy.of(solution)
    opening = jax.vmap(recorded.opening, (0, None))
    each = zip(factors.views(game), seen, strict=True)
    states = [State(x.price, opening(view.beliefs, x.signal)) for view, x in each]
    held = game.inventory_mean * validity(solution.status)
    crowd = strategy.holding(transitions.standing(strategy.system, decoupling), at, states, held)
    return _moment(game, at.t, seen, states, crowd)


def _advance(
    solution: Solution, now: Moment, transition: Transition, at: G1Rows, seen: tuple[Seen, ...]
) -> Moment:
    states, start, length = [], transition.start, transition.length
    each = zip(factors.views(solution.game), now.states, now.seen, seen, strict=True)
    for view, state, old, new in each:
        change = recorded.observation(view.market, new.price - old.price, old.signal, new.signal)
        states.append(dynamics.advance(view, start, length, state, change)[0])
    crowd = Strategy.of(solution).after(now.crowd, transition, at, states)
    return _moment(solution.game, at.t, seen, states, crowd)


@compiled()
def start(solution: Solution, seen: tuple[Seen, ...]) -> tuple[Flows, Moment]:
    """At t = 0, with the flows that `step` needs."""
    strategy, zero = Strategy.of(solution), jnp.zeros(())
    decoupling = riccati.at(flows := Flows.of(strategy.system), zero)
    at = take(strategy.at(zero[None], decoupling[None]), 0)
    return flows, _opening(solution, decoupling, at, seen)


@compiled()
def step(
    solution: Solution, flows: Flows, now: Moment, time: Scalar, seen: tuple[Seen, ...]
) -> Moment:
    times = jnp.stack([now.time, time])
    decouplings, steps = transitions.on_times(flows, times, None)
    at = Strategy.of(solution).at(times[1:], decouplings[1:])
    return _advance(solution, now, *take((steps, at), 0), seen)


def rates_along(
    solution: Solution, times: Float[Array, "T"], seen: tuple[Seen, ...]
) -> Float[Array, "N T K D"]:
    """On N paths of each factor, which start at t = 0. With no factors, there is one path."""
    strategy = Strategy.of(solution)
    decouplings, steps = transitions.on_times(Flows.of(strategy.system), times, None)
    rows = strategy.at(times, decouplings)

    def advance(now: Moment, given: tuple) -> tuple[Moment, Array]:
        later = _advance(solution, now, *given)
        return later, later.rate

    def on_path(seen: tuple[Seen, ...]) -> Float[Array, "T K D"]:
        first = _opening(solution, decouplings[0], take(rows, 0), take(seen, 0))
        _, later = jax.lax.scan(advance, first, (steps, *take((rows, seen), slice(1, None))))
        return joined(first.rate[None], later)

    return jax.vmap(on_path)(seen) if seen else on_path(seen)[None]
