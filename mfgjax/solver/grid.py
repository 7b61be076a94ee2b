"""The solver's time grid, and interpolation on it."""

import math
from collections.abc import Sequence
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
_FEWEST_PARTS = 2  # Fours of steps in a slice, so that every stride has nodes to interpolate.
_EDGE_TICKS = 0.8  # Before an edge, the clock runs at this fraction of its speed before T.
_DENSE = 512  # Up to this many nodes, a product with a known matrix is the quickest to interpolate.


class Grid(NamedTuple):
    """Nodes at whole numbers of a tick. Every step lasts a power of two of them, at least two,
    so that halving and doubling give all the flows and expectations that the steps need."""

    integer_times: Int[np.ndarray, "T"]
    slices: int = 1  # Equal parts of the horizon, each of which holds whole steps of every stride.

    @property
    def fractions(self) -> np.ndarray:
        """Of the horizon, at each node."""
        return self.integer_times / self.integer_times[-1]

    def breaks(self, stride: int = 1) -> tuple[int, ...]:
        """Among a stride's nodes, those between slices, where g1 is not smooth in time."""
        on_edge = self.integer_times[::stride] * self.slices % self.integer_times[-1] == 0
        return tuple(np.flatnonzero(on_edge)[1:-1].tolist())

    def steps(self) -> tuple[Int[np.ndarray, "S"], Int[np.ndarray, "S"]]:
        """The first and last node of every step, for one stride after another."""
        nodes = [np.arange(0, len(self.integer_times), stride) for stride in STRIDES]
        return np.concatenate([n[:-1] for n in nodes]), np.concatenate([n[1:] for n in nodes])

    def octaves(self) -> Int[np.ndarray, "S"]:
        """For every step, the binary logarithm of half its ticks."""
        starts, ends = self.steps()
        return (
            np.log2(self.integer_times[ends] - self.integer_times[starts]).round().astype(int) - 1
        )


def _shape(pace: Pace) -> tuple[float, float]:
    """In horizons from T: where the grid turns from uniform to geometric, and back again."""
    turn = _TURN / min(max(pace.signal, math.sqrt(pace.signal * pace.urgency / 2)), _FASTEST)
    return turn, min(2 / max(pace.impact, 4 * pace.urgency), turn / 4)


def _length(turn: float, layer: float) -> float:
    return 1 / turn + math.log(turn / layer - (turn / layer - 1) * math.exp(-1 / turn))


def default_steps(pace: Pace) -> int:
    return min(16 * math.ceil(_STEPS_PER_TICK * _length(*_shape(pace)) / 16), MOST_DEFAULT_STEPS)


def graded(pace: Pace, steps: int, slices: int) -> Grid:
    """Nearly uniform, then closing in geometrically on the layer at T.

    Steps come in equal fours, so their number is rounded up, and slices add some. The grid depends
    on none of the game's values, so it stands still as they change.
    """
    turn, layer = _shape(pace)
    length, even = _length(turn, layer), np.linspace(0, 1, -(-steps // STRIDES[-1]) + 1)
    covered = even * length + _OPENING_CUT * _OPENING * np.expm1(-even * length / _OPENING)
    clock = length * (1 - covered / covered[-1])
    lengths = -np.diff(np.logaddexp(math.log1p(-layer / turn), clock + math.log(layer / turn)))
    lengths = np.maximum(lengths, lengths.max() / 2 ** int(math.log2(_MOST_TICKS / steps)))
    if slices > 1:
        lengths = _within_slices(lengths / lengths.sum(), slices, layer, len(lengths) / length)
    halvings = np.round(np.log2(lengths.max() / lengths)).astype(int)
    each = np.repeat(2 << (halvings.max() - halvings), STRIDES[-1])
    return Grid(np.concatenate([[0], np.cumsum(each)]), slices)


def _within_slices(
    wanted: Float[np.ndarray, "B"], slices: int, layer: float, density: float
) -> Float[np.ndarray, "C"]:
    """Lengths near the wanted ones, from halving equal parts of each slice.

    g2 changes abruptly before every edge, as it does before T, so they close in on those too.
    `density` is how many lengths a tick of the clock holds.
    """
    times = np.concatenate([[0], np.cumsum(wanted)])
    parts = slices * max(math.ceil(1 / (slices * wanted.max())), _FEWEST_PARTS)
    cuts = np.linspace(0, 1, parts + 1)
    for _ in range(int(math.log2(_MOST_TICKS / (STRIDES[-1] * parts)))):
        lengths, middles = np.diff(cuts), (cuts[:-1] + cuts[1:]) / 2
        usual = np.diff(np.interp(cuts, times, np.arange(len(times))))
        closing = _EDGE_TICKS * density * lengths / (-middles % (1 / slices) + layer)
        cuts = np.union1d(cuts, middles[np.maximum(usual, closing) > math.sqrt(2)])
    return np.diff(cuts)


def stencil(times: Any, at: Any, width: int, breaks: Sequence[int] = ()) -> tuple[Any, Any]:
    """For each of N times, `width` nodes around it and their Lagrange weights. The nodes stay
    between two of the `breaks`: if there are too few there, the last is repeated with no weight.

    NumPy arrays give NumPy arrays, which cost a compiled program nothing.
    """
    xp, width = times.__array_namespace__(), min(width, len(times))
    if xp is np:
        interval = np.searchsorted(times[1:-1], at, side="right")
    else:
        interval = xp.sum(times[1:-1] <= at[:, None], axis=1)
    first, last = 0, len(times) - 1
    if len(breaks):
        ends, counts = np.array([first, *breaks, last]), np.diff([first, *breaks, last])
        first, last = (
            xp.asarray(np.repeat(x, counts))[interval, None] for x in (ends[:-1], ends[1:])
        )
    start = xp.maximum(xp.minimum(interval[:, None] - (width - 2) // 2, last + 1 - width), first)
    nodes = start + np.arange(width)
    absent = nodes > last if len(breaks) else np.zeros((1, width), bool)
    nodes = xp.minimum(nodes, last)
    near, weights = times[nodes], xp.where(absent, 0.0, 1.0)
    for other in range(width):
        there = near[:, other : other + 1]
        skip = (np.arange(width) == other) | absent | absent[:, other : other + 1]
        weights = weights * xp.where(
            skip, 1.0, (at[:, None] - there) / xp.where(skip, 1.0, near - there)
        )
    return nodes, weights


def interpolate(values: Float[Array, "T I J"], nodes: Any, weights: Any) -> Float[Array, "N I J"]:
    """Weighted sums of the values at each stencil's nodes."""
    if isinstance(weights, np.ndarray) and len(values) <= _DENSE:
        matrix = np.zeros((len(nodes), len(values)))
        np.add.at(matrix, (np.arange(len(nodes))[:, None], nodes), weights)
        return jnp.tensordot(floats(matrix), values, 1)
    return jnp.einsum("nw,nwij->nij", floats(weights), values[nodes])
