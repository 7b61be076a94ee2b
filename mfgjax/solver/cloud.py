"""The points at which the default method regresses.

Its one-step expectations are quadratures from each point, so the points need not be true paths of
any belief. They only have to cover the states at which g1 will be wanted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations.arrays import floats, take
from mfgjax.game import Game, State
from mfgjax.solver import world
from mfgjax.solver.grid import Grid

_FRESH_PATHS = 16
_SOON = 1e-6  # The first fresh path is first seen so soon that it stands for the opening.
_STRIDE = 8  # Paths take one step for this many of the grid's.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples fill the unit interval evenly, from the first on.
_EARLY = 2.0  # Points lean towards the opening by this power, as priors wear off quickly.
#: Noise is logistic, to reach further into the tails than normal noise. At the first scale its
#: variance is 1, and the points' paths have the second.
_UNIT, _LOUD = 3**0.5 / np.pi, 0.66
#: Each belief is nudged on its own, so that g1 is known just off the paths too, which
#: derivatives at equal beliefs need.
_NUDGE = 0.02
#: One point in seven is thrown further, to tame the fit there, and counts little. Nudges and
#: throws are uniform: a point that landed alone would make the expectations grow without bound.
_FAR_CYCLE, _THROW, _FAR_WEIGHT = 7, 0.7, 1e-6


class Cloud(NamedTuple):
    """N points, each the end of a path of its own; and F fresh paths, on which to check a fit."""

    states: State
    fractions: Float[np.ndarray, "N"]  # Of the horizon, at which each path ends.
    far: Bool[np.ndarray, "N"]
    fresh: State  # Each path is seen once in each of W stretches of time: (W, F, ...).

    @property
    def weights(self) -> Float[np.ndarray, "N"]:
        weights = np.where(self.far, _FAR_WEIGHT, 1.0)
        return weights / weights.sum()


def stretches(on: Grid) -> Int[np.ndarray, "S"]:
    """For every step, the stretch in which it starts."""
    return on.steps()[0] // _STRIDE


def draw(game: Game, on: Grid, count: int, key: Array) -> Cloud:
    edges = np.append(on.fractions[:-1:_STRIDE], 1)
    ends = ((np.arange(count) + 0.5) * _GOLDEN % 1) ** _EARLY
    within = np.diff(edges)[:, None] * (np.arange(_FRESH_PATHS) + _SOON) / _FRESH_PATHS
    fractions = np.hstack([edges[1:, None] * ends, edges[:-1, None] + within])

    (steps, paths), memory = fractions.shape, game.priors
    rows = steps * game.market.noise_size
    draws = jax.random.logistic(key, (rows + memory.size, paths))
    noise = draws[:rows] * floats(np.where(np.arange(paths) < count, _LOUD, _UNIT))
    times = game.horizon * floats(np.pad(fractions, ((1, 0), (0, 0))))
    states = world.explore(game, times, noise.reshape(steps, -1, paths).mT)

    points, far = take(states, (-1, slice(count))), np.arange(count) % _FAR_CYCLE == _FAR_CYCLE - 1
    nudges = jnp.tanh(draws[rows:, :count].T / 2) * floats(np.where(far, _THROW, _NUDGE))[:, None]
    scatter = jax.vmap(jax.vmap(lambda model, *given: model.scatter(*given)), (None, 0, 0))
    beliefs = scatter(game.beliefs, points.beliefs, nudges.reshape(count, *memory.shape))
    fresh = take(states, (slice(None), slice(count, None)))
    return Cloud(State(points.price, beliefs), ends, far, fresh)
