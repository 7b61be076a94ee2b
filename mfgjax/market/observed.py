"""A basket's order flow along recorded paths of its factors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import joined, take
from mfgjax.game import State, factors, liquidity
from mfgjax.linear import Flows, transitions
from mfgjax.market.crowd import Crowd, Strategy
from mfgjax.market.replay import Seen
from mfgjax.models import recorded
from mfgjax.solver import Solution, dynamics
from mfgjax.solver.status import validity


def rates_along(
    solution: Solution, times: Float[Array, "T"], seen: tuple[Seen, ...]
) -> Float[Array, "N T K D"]:
    """On N paths of each factor, which start at t = 0. With no factors, there is one path."""
    game, strategy, views = solution.game, Strategy.of(solution), factors.views(solution.game)
    system = strategy.system
    relations, steps = transitions.on_times(Flows.of(system), times, None)
    rows, held = strategy.at(times, relations), game.inventory_mean * validity(solution.status)

    def step(carry: tuple[list[State], Crowd], given: tuple) -> tuple[tuple, Crowd]:
        (states, crowd), (transition, at, before, after) = carry, given
        moved = []
        for view, state, old, new in zip(views, states, before, after, strict=True):
            observation = recorded.observation(
                view.market, new.price - old.price, old.signal, new.signal
            )
            moved.append(
                dynamics.advance(view, transition.start, transition.length, state, observation)[0]
            )
        crowd = strategy.after(crowd, transition, at, moved)
        return (moved, crowd), crowd

    def on_path(seen: tuple[Seen, ...]) -> Float[Array, "T K D"]:
        opening = jax.vmap(recorded.opening, (0, None))
        states = [
            State(x.price, opening(view.beliefs, x.signal))
            for view, x in zip(views, take(seen, 0), strict=True)
        ]
        first = strategy.holding(
            transitions.standing(system, relations[0]), take(rows, 0), states, held
        )
        given = steps, take(rows, slice(1, None)), take(seen, slice(-1)), take(seen, slice(1, None))
        crowds = joined(take(first, None), jax.lax.scan(step, (states, first), given)[1])
        at_times = crowds.unit_rate[..., None], liquidity.at(game, times)[..., None]
        return jax.vmap(liquidity.rate, (None, 0, 0))(game, *at_times)[..., 0]

    return jax.vmap(on_path)(seen) if seen else jnp.asarray(on_path(seen))[None]
