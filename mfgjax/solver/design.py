"""The points at which the default method regresses.

Its one-step expectations are quadratures from each point, so the points need not be true paths of
any belief. They only have to cover the states at which g1 will be wanted.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations.arrays import Scalar, floats, take
from mfgjax.foundations.blocks import Blocks, split
from mfgjax.foundations.kernels import total
from mfgjax.foundations.programs import compiled, on_host
from mfgjax.foundations.tracing import is_eager
from mfgjax.game import Parameters, State
from mfgjax.solver import dynamics, faces
from mfgjax.solver.dynamics import Steps
from mfgjax.solver.grid import Grid

FRESH_PATHS = 16  # On which a fit is checked. Each is seen once in each of W stretches of time.
_BLOCK, _ROWS = 19, 128  # Of stretches, and of noise.
_SOON = 1e-6  # The first fresh path is first seen so soon that it stands for the opening.
#: Of fresh states that come from no paths: the part of the way from the opening to any beliefs in
#: the first stretches, and the most standard deviations by which the price would move on all of it.
_REACH, _MOVE = (0.3, 0.6, 0.7), 5.0
_STRIDE = 8  # Paths take one step for this many of the grid's.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples fill the unit interval evenly, from the first on.
_EARLY = 2.0  # Points lean towards the opening by this power, as priors wear off quickly.
#: Noise is logistic, to reach further into the tails than normal noise. At the first scale its
#: variance is 1, and the points' paths have the second.
_UNIT, _LOUD = 3**0.5 / np.pi, 0.66
#: Each belief is nudged on its own, so that g1 is known just off the paths too, which derivatives
#: in one belief need. Where beliefs become certain, g1 is too sharp to spare many radial functions
#: for that.
_NUDGE = 0.07, 0.02
_DOUBTFUL, _CERTAIN = 1.6, 4.5  # The values of `Design.certainty` that such a pair is for.
_SETTLED = 0.1  # With two regimes or more, a belief's certainty is at least log 2.
_TINY = 1e-12  # A probability below this counts as no more certain.
#: One point in seven is thrown further, to tame the fit there, and counts little. Nudges and
#: throws are uniform: a point that landed alone would make the expectations grow without bound.
_THROW, _THROWN = 0.7, (7, 1e-6)
#: If regimes switch, one in three instead has any beliefs at all, and counts this much.
_ANYWHERE = 3, 1e-3
#: Half the paths start with small probabilities raised, at most to this, so that g1 has a slope
#: at a prior that is certain.
_MARGIN = 0.06
_SWAMPING, _TO_THE_EDGES = 1e3, 1.7  # Margins that replace a belief, and the power that draws them.


class Places(NamedTuple):
    fractions: Float[np.ndarray, "N"]  # Of the horizon, at which each point's path ends.
    far: Bool[np.ndarray, "N"]
    weights: Float[np.ndarray, "N"]

    @staticmethod
    def of(count: int, has_twins: bool, far: tuple[int, float] = _THROWN) -> "Places":
        serial = np.arange(count) // 2 if has_twins else np.arange(count)  # Twins share one.
        cycle, weight = far
        is_far = serial % cycle == cycle - 1
        weights = np.where(is_far, weight, 1.0)
        return Places(((serial + 0.5) * _GOLDEN % 1) ** _EARLY, is_far, weights / weights.sum())


class Design(NamedTuple):
    """N points, each the end of a path of its own."""

    states: State
    places: Places
    ruled_out: faces.RuledOut | None  # None if the model can rule nothing out.
    #: Minus the logarithm of a belief's smallest probability, as it usually is late in the game.
    certainty: Scalar


def by_certainty(certainty: Scalar, pair: tuple[float, float]) -> Scalar:
    """Between a value for beliefs that stay doubtful, and one for those that become certain."""
    part = jnp.clip((certainty - _DOUBTFUL) / (_CERTAIN - _DOUBTFUL), 0, 1)
    return pair[0] + part * (pair[1] - pair[0])


def stretches(on: Grid) -> Int[np.ndarray, "S"]:
    """For every step, the stretch in which it starts. A stretch is one step of a path."""
    starts, _ = on.steps
    return starts // _STRIDE


def spread_out(
    size: int,
) -> tuple[Float[Array, "W F"], Float[Array, "W F"], Float[np.ndarray, "F K"]]:
    """For fresh states that come from no paths, and fill their range evenly: how far each is from
    the opening, its price's move in standard deviations, and K places from -1 to 1."""
    steps = np.sqrt([2, 3, 5])[: size + 1]
    places = 2 * ((np.arange(FRESH_PATHS)[:, None] + 0.5) * steps % 1) - 1
    reach = np.outer(_REACH, np.ones(FRESH_PATHS))
    reach[0, 0] = 0  # It stands for the opening.
    return floats(reach), floats(reach * _MOVE * places[:, 0]), places[:, 1:]


class Walk(NamedTuple):
    """The paths of the points, and then the fresh ones."""

    states: State  # As in `dynamics.explorers`.
    highest: Float[Array, "K D"]  # Each probability so far, on paths that start with no margin.


def walk(
    game: Parameters, on: Grid, count: int, has_twins: bool, key: Array
) -> tuple[Walk, Blocks[State], Float[Array, "KD N"]]:
    """Where the paths end, the fresh ones in each stretch, and the noise that nudges each point."""
    fractions = _fractions(on, Places.of(count, has_twins).fractions)
    steps, paths = len(fractions) - 1, count + FRESH_PATHS
    first = _begin(game, paths)

    # A longer draw begins with the same numbers, so a few lengths serve every grid.
    cuts = np.cumsum([steps * game.market.noise_size, first.highest.size])
    rows = _ROWS * math.ceil(cuts[1] / _ROWS) if is_eager() else int(cuts[1])
    logistic = on_host(_logistic(key, (rows, paths)))
    noise = logistic[: cuts[0]].reshape(steps, -1, paths)
    given = np.arange(steps), fractions[:-1], np.diff(fractions, axis=0), noise
    last, fresh = split(given, _BLOCK).scan(functools.partial(_continued, game), first)
    return last, fresh, logistic[cuts[0] : cuts[1], :count]


@compiled("shape")
def _logistic(key: Array, shape: tuple[int, int]) -> Array:
    return jax.random.logistic(key, shape)


@compiled("paths")
def _begin(game: Parameters, paths: int) -> Walk:
    margins = _margins(game.priors, paths - FRESH_PATHS)
    return Walk(dynamics.explorers(game, paths, margins), jnp.zeros_like(margins[0]))


@compiled()
def _continued(game: Parameters, so_far: Walk, given: tuple) -> tuple[Walk, State]:
    index, start, length, noise = given
    is_point = np.arange(noise.shape[-1]) < noise.shape[-1] - FRESH_PATHS
    noise = (noise * floats(np.where(is_point, _LOUD, _UNIT))).mT
    is_taken = jnp.diff(index, prepend=-1) > 0
    steps = Steps(game.horizon * start, game.horizon * length, noise, is_taken)
    last, states = dynamics.explore(game, so_far.states, steps)
    count, highest = len(last.price) - FRESH_PATHS, so_far.highest
    if game._filters.keeps_zeros:
        highest = jnp.maximum(highest, jnp.max(states.beliefs[:, ~_is_inside(count)], axis=(0, 1)))
    return Walk(last, highest), take(states, (slice(None), slice(count, None)))


def at_ends(game: Parameters, walked: Walk, noise: Float[Array, "KD N"], is_radial: bool) -> Design:
    """The points, a little off their paths, by as much as the beliefs' certainty allows. Without
    radial functions to fit it, the design stays narrow."""
    has_twins = game._filters.keeps_zeros and is_radial
    nudges = jnp.tanh(noise.T / 2).reshape(-1, *walked.highest.shape)  # Uniform from -1 to 1.
    is_wide = is_radial and not has_twins and game.market._regimes() > 1
    ends, far, _ = places = Places.of(len(nudges), has_twins, _ANYWHERE if is_wide else _THROWN)
    points = State(walked.states.price[: len(nudges)], walked.states.beliefs[: len(nudges), :-1])
    ruled_out = faces.ruled_out(game.priors, walked.highest) if has_twins else None
    certainty = _certainty(game, points, ends, ruled_out)
    reach = jnp.where(far, _THROW, by_certainty(certainty, _NUDGE) if is_radial else min(_NUDGE))
    points = _scattered(game, points, nudges * reach[:, None, None])
    if is_wide:
        points = _anywhere(game, points, far, nudges)
    if ruled_out is not None:
        points = faces.twinned(ruled_out, points, nudges)
    return Design(points, places, ruled_out, certainty)


def _anywhere(
    game: Parameters, points: State, chosen: Bool[np.ndarray, "N"], noise: Float[Array, "N K D"]
) -> State:
    """With the chosen points' probabilities spread over the whole simplex, and most near its edges.
    The noise is uniform from -1 to 1."""
    weights = (-jnp.log((1 + noise) / 2)) ** _TO_THE_EDGES
    margins = jnp.where(chosen[:, None, None], _SWAMPING * weights, 0)
    return State(points.price, jax.vmap(jax.vmap(game.market._softened))(points.beliefs, margins))


def _is_inside(count: int) -> Bool[np.ndarray, "N+F"]:
    """Which paths start inside the simplex. No fresh path does, and the others are picked out of
    step with the beliefs that they follow."""
    index = np.arange(count + FRESH_PATHS)
    return (index * 2**0.5 % 1 < 0.5) & (index < count)


def _margins(opening: Float[Array, "K D"], count: int) -> Float[Array, "N+F K D"]:
    """What those paths add to each probability."""
    depths = np.random.default_rng(0).uniform(size=(count + FRESH_PATHS, *opening.shape)) ** 2
    margins = np.where(_is_inside(count)[:, None, None], _MARGIN * depths, 0)
    return jnp.maximum(floats(margins) - opening, 0)


def _certainty(
    game: Parameters, points: State, ends: Float[np.ndarray, "N"], ruled_out: faces.RuledOut | None
) -> Scalar:
    """`Design.certainty`. Regimes that are ruled out do not count."""
    beliefs = points.beliefs
    if ruled_out is not None:
        beliefs = jnp.where(ruled_out, 1, jax.vmap(faces.projected, (None, 0))(ruled_out, beliefs))
    smallest = jax.vmap(jax.vmap(game.market._doubt))(beliefs)
    lateness = floats(ends**2 / np.sum(ends**2))
    of_each_belief = lateness @ -jnp.log(jnp.maximum(smallest, _TINY))
    # Nor does a belief that has only one regime left, and so nothing to learn.
    return total(of_each_belief) / jnp.maximum(total(floats(of_each_belief > _SETTLED)), 1)


def _fractions(on: Grid, ends: Float[np.ndarray, "N"]) -> Float[np.ndarray, "W+1 N+F"]:
    """Each path's times from 0, over the horizon: the points' paths, and then the fresh ones."""
    edges = np.append(on.fractions[:-1:_STRIDE], 1)
    within = np.diff(edges)[:, None] * (np.arange(FRESH_PATHS) + _SOON) / FRESH_PATHS
    later = np.hstack([edges[1:, None] * ends, edges[:-1, None] + within])
    return np.pad(later, ((1, 0), (0, 0)))


def _scattered(game: Parameters, points: State, nudges: Float[Array, "N K D"]) -> State:
    scatter = jax.vmap(jax.vmap(lambda model, *given: model.scatter(*given)), (None, 0, 0))
    return State(points.price, scatter(game.beliefs, points.beliefs, nudges))
