"""The solver's time grid, and interpolation on it."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations.arrays import Scalar
from mfgjax.game import Pace

MOST_DEFAULT_STEPS = 4096
_OPENING = 1.35  # How long the short steps at the start last, in units of `turn`.


def _shape(pace: Pace) -> tuple[float, float]:
    """In horizons from T: where the grid turns from uniform to geometric, and back again."""
    turn = 1.6 / min(max(pace.signal, math.sqrt(pace.signal * pace.urgency / 2)), 800)
    return turn, min(2 / max(pace.impact, 4 * pace.urgency), turn / 4)


def _length(turn: float, layer: float) -> float:
    return 1 / turn + math.log(turn / layer - (turn / layer - 1) * math.exp(-1 / turn))


def default_steps(pace: Pace) -> int:
    return min(16 * math.ceil(7.5 * _length(*_shape(pace)) / 16), MOST_DEFAULT_STEPS)


def graded(pace: Pace, steps: int) -> Float[np.ndarray, "T"]:
    """Fractions of the horizon: nearly uniform, then closing in geometrically on the layer at T.

    The grid depends on the game only through its pace, so it stands still as parameters change.
    """
    turn, layer = _shape(pace)
    length, even = _length(turn, layer), np.linspace(0, 1, steps + 1)
    # Steps start four times shorter: a confident prior wears off faster than anything else moves.
    covered = even * length - 0.75 * _OPENING * -np.expm1(-even * length / _OPENING)
    s = length * (1 - covered / covered[-1])
    remaining = turn * np.logaddexp(math.log1p(-layer / turn), s + math.log(layer / turn))
    return np.concatenate([[0.0], 1 - remaining[1:-1], [1.0]])


def stencil(
    times: Float[Array, "T"], t: Scalar, width: int
) -> tuple[Int[Array, "S"], Float[Array, "S"]]:
    """The nodes around t and their Lagrange weights."""
    width = min(width, len(times))
    interval = jnp.sum(times[1:-1] <= t)
    nodes = jnp.clip(interval - (width - 2) // 2, 0, len(times) - width) + jnp.arange(width)
    at, same = times[nodes], np.eye(width, dtype=bool)
    factors = jnp.where(same, 1.0, (t - at) / jnp.where(same, 1.0, at[:, None] - at))
    weights = factors[:, 0]
    for column in range(1, width):
        weights = weights * factors[:, column]
    return nodes, weights
