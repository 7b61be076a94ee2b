"""The solver's time grid, and interpolation on it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations.arrays import floats
from mfgjax.game import Pace

MOST_DEFAULT_STEPS = 4096
#: The scheme runs on every node of a grid, on every second one, and on every fourth.
STRIDES = (1, 2, 4)

# Graded grids are even in a clock that ticks once in `turn`, and faster at both ends.
_STEPS_PER_TICK = 7.5
_TURN, _FASTEST = 1.6, 800  # `turn` is this many lifetimes of a signal that is at most this fast.
#: Steps start four times shorter, for this many ticks: a confident prior wears off fastest of all.
_OPENING, _OPENING_CUT = 1.35, 0.75
_MOST_TICKS = 2**24  # The Riccati equation's ladder has a rung for each binary digit.
_DENSE = (
    512  # Up to this many nodes, one product with a known matrix is the quickest to interpolate.
)


class Grid(NamedTuple):
    """Nodes at whole numbers of a tick. Every step lasts a power of two of them, at least two,
    so that halving and doubling give all the flows and expectations that the steps need."""

    ticks: Int[np.ndarray, "T"]

    @property
    def fractions(self) -> np.ndarray:
        """Of the horizon, at each node."""
        return self.ticks / self.ticks[-1]

    def steps(self) -> tuple[Int[np.ndarray, "S"], Int[np.ndarray, "S"]]:
        """The first and last node of every step, for one stride after another."""
        nodes = [np.arange(0, len(self.ticks), stride) for stride in STRIDES]
        return np.concatenate([n[:-1] for n in nodes]), np.concatenate([n[1:] for n in nodes])

    def octaves(self) -> Int[np.ndarray, "S"]:
        """For every step, the binary logarithm of half its ticks."""
        starts, ends = self.steps()
        return np.log2(self.ticks[ends] - self.ticks[starts]).round().astype(int) - 1


def _shape(pace: Pace) -> tuple[float, float]:
    """In horizons from T: where the grid turns from uniform to geometric, and back again."""
    turn = _TURN / min(max(pace.signal, math.sqrt(pace.signal * pace.urgency / 2)), _FASTEST)
    return turn, min(2 / max(pace.impact, 4 * pace.urgency), turn / 4)


def _length(turn: float, layer: float) -> float:
    return 1 / turn + math.log(turn / layer - (turn / layer - 1) * math.exp(-1 / turn))


def default_steps(pace: Pace) -> int:
    return min(16 * math.ceil(_STEPS_PER_TICK * _length(*_shape(pace)) / 16), MOST_DEFAULT_STEPS)


def graded(pace: Pace, steps: int) -> Grid:
    """Nearly uniform, then closing in geometrically on the layer at T.

    Steps come in equal fours, so their number is rounded up. The grid depends on the game only
    through its pace, so it stands still as parameters change.
    """
    turn, layer = _shape(pace)
    length, even = _length(turn, layer), np.linspace(0, 1, -(-steps // STRIDES[-1]) + 1)
    covered = even * length + _OPENING_CUT * _OPENING * np.expm1(-even * length / _OPENING)
    clock = length * (1 - covered / covered[-1])
    lengths = -np.diff(np.logaddexp(math.log1p(-layer / turn), clock + math.log(layer / turn)))
    halvings = np.round(np.log2(lengths.max() / lengths)).astype(int)
    halvings = np.minimum(halvings, int(math.log2(_MOST_TICKS / steps)))
    each = np.repeat(2 << (halvings.max() - halvings), STRIDES[-1])
    return Grid(np.concatenate([[0], np.cumsum(each)]))


def stencil(times: Any, at: Any, width: int) -> tuple[Any, Any]:
    """For each of N times, the `width` nodes around it and their Lagrange weights.

    NumPy arrays give NumPy arrays, which cost a compiled program nothing.
    """
    xp, width = times.__array_namespace__(), min(width, len(times))
    if xp is np:
        interval = np.searchsorted(times[1:-1], at, side="right")
    else:
        interval = xp.sum(times[1:-1] <= at[:, None], axis=1)
    nodes = xp.clip(interval - (width - 2) // 2, 0, len(times) - width)[:, None] + np.arange(width)
    near, weights = times[nodes], 1.0
    for other in range(width):
        same, there = np.arange(width) == other, near[:, other : other + 1]
        weights *= xp.where(same, 1.0, (at[:, None] - there) / xp.where(same, 1.0, near - there))
    return nodes, weights


def interpolate(values: Float[Array, "T I J"], nodes: Any, weights: Any) -> Float[Array, "N I J"]:
    """Weighted sums of the values at each stencil's nodes."""
    if isinstance(weights, np.ndarray) and len(values) <= _DENSE:
        matrix = np.zeros((len(nodes), len(values)))
        np.add.at(matrix, (np.arange(len(nodes))[:, None], nodes), weights)
        return jnp.tensordot(floats(matrix), values, 1)
    return jnp.einsum("nw,nwij->nij", floats(weights), values[nodes])
