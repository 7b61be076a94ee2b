"""The solver's time grid.

Its steps are even in a *stretched time*. That gains one unit in each `turn` of the horizon, and
near T one for each factor of e in the time that is left, down to the `layer` in which g2 settles.
"""

import dataclasses
import functools
import math

import jax
import numpy as np
from jaxtyping import Float, Int

from mfgjax.game import Pace

MOST_DEFAULT_STEPS = 4096
#: The scheme runs on every node of a grid, on every second one, and on every fourth.
STRIDES = (1, 2, 4)

_STEPS_PER_UNIT = 7.5  # Of stretched time.
_TURN, _FASTEST = 1.6, 800  # `turn` is this many lifetimes of a signal that is at most this fast.
#: A confident prior wears off fastest of all. So for this many units, steps are cut by this part.
_OPENING, _OPENING_CUT = 1.35, 0.75
_LARGEST_INTEGER = 2**24  # The Riccati ladder has a rung for each binary digit of a time.
_FEWEST_PARTS = 2  # Fours of steps in a slice, so that every stride has nodes to interpolate.
_BEFORE_EDGE = 0.8  # Before an edge, time is stretched by this fraction of what it is before T.
_ROUND = 16  # Default steps are a multiple of this.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grid:
    """Nodes at whole numbers of a short time. Every step lasts a power of two of it, at least two,
    so that halving and doubling give all the flows and expectations that the steps need.

    Cached indices have 32 bits: JAX 0.10 converts any other array for only one precision.
    """

    nodes: tuple[int, ...] = dataclasses.field(repr=False)
    slices: int = 1  # Equal parts of the horizon, each of which holds whole steps of every stride.

    @functools.cached_property
    def integer_times(self) -> Int[np.ndarray, "T"]:
        return np.array(self.nodes)

    @functools.cached_property
    def fractions(self) -> np.ndarray:
        """Of the horizon, at each node."""
        return self.integer_times / self.integer_times[-1]

    def breaks(self, stride: int = 1) -> tuple[int, ...]:
        """Among a stride's nodes, those between slices, where g1 is not smooth in time."""
        on_edge = self.integer_times[::stride] * self.slices % self.integer_times[-1] == 0
        return tuple(np.flatnonzero(on_edge)[1:-1].tolist())

    @functools.cached_property
    def steps(self) -> tuple[Int[np.ndarray, "S"], Int[np.ndarray, "S"]]:
        """The first and last node of every step, for one stride after another."""
        nodes = [np.arange(0, len(self.nodes), stride, dtype=np.int32) for stride in STRIDES]
        return np.concatenate([n[:-1] for n in nodes]), np.concatenate([n[1:] for n in nodes])

    @property
    def lengths(self) -> Float[np.ndarray, "S"]:
        """Of every step, as a fraction of the horizon."""
        starts, ends = self.steps
        return self.fractions[ends] - self.fractions[starts]

    @functools.cached_property
    def octaves(self) -> Int[np.ndarray, "S"]:
        """For every step, the binary logarithm of half its length in `integer_times`."""
        starts, ends = self.steps
        lengths = self.integer_times[ends] - self.integer_times[starts]
        return np.log2(lengths).round().astype(np.int32) - 1


def _scales(pace: Pace) -> tuple[float, float, float]:
    """`turn` and `layer` in horizons, and the horizon's length in stretched time."""
    signal = max(pace.signal, math.sqrt(pace.signal * pace.urgency / 2))
    turn = _TURN / min(signal, _FASTEST)
    layer = min(2 / max(pace.impact, 4 * pace.urgency), turn / 4)
    return turn, layer, 1 / turn + math.log(turn / layer - (turn / layer - 1) * math.exp(-1 / turn))


def default_steps(pace: Pace) -> int:
    _, _, whole = _scales(pace)
    return min(_ROUND * math.ceil(_STEPS_PER_UNIT * whole / _ROUND), MOST_DEFAULT_STEPS)


@functools.lru_cache(maxsize=16)
def graded(pace: Pace, steps: int, slices: int) -> Grid:
    """Nearly uniform, then closing in geometrically on the layer at T.

    Steps come in equal fours, so their number is rounded up, and slices add some. The grid depends
    on none of the game's values, so it stands still as they change.
    """
    turn, layer, whole = _scales(pace)
    fours = math.ceil(steps / STRIDES[-1])

    # Even cuts in stretched time, drawn together at the opening, and then taken back to time.
    even = np.linspace(0, 1, fours + 1) * whole
    passed = even + _OPENING_CUT * _OPENING * np.expm1(-even / _OPENING)
    to_go = whole * (1 - passed / passed[-1])
    time_left = np.logaddexp(math.log1p(-layer / turn), to_go + math.log(layer / turn))  # In turns.
    lengths = -np.diff(time_left)
    lengths = np.maximum(lengths, lengths.max() / 2 ** int(math.log2(_LARGEST_INTEGER / steps)))
    if slices > 1:
        lengths = _within_slices(lengths / lengths.sum(), slices, layer, density=fours / whole)

    # Each length becomes the nearest power of two.
    halvings = np.round(np.log2(lengths.max() / lengths)).astype(int)
    integer_lengths = np.repeat(2 << (halvings.max() - halvings), STRIDES[-1])
    return Grid(tuple(np.cumulative_sum(integer_lengths, include_initial=True).tolist()), slices)


def _within_slices(
    wanted: Float[np.ndarray, "B"], slices: int, layer: float, density: float
) -> Float[np.ndarray, "C"]:
    """Lengths near the wanted ones, from halving equal parts of each slice.

    g2 changes abruptly before every edge, as it does before T, so they close in on those too.
    `density` is how many lengths a unit of stretched time holds.
    """
    times = np.cumulative_sum(wanted, include_initial=True)
    parts = slices * max(math.ceil(1 / (slices * wanted.max())), _FEWEST_PARTS)
    cuts = np.linspace(0, 1, parts + 1)
    for _ in range(int(math.log2(_LARGEST_INTEGER / (STRIDES[-1] * parts)))):
        # Halve each part that should hold nearer to two lengths than one.
        middles = (cuts[:-1] + cuts[1:]) / 2
        as_wanted = np.diff(np.interp(cuts, times, np.arange(len(times))))
        to_edge = -middles % (1 / slices)
        for_edge = _BEFORE_EDGE * density * np.diff(cuts) / (to_edge + layer)
        cuts = np.union1d(cuts, middles[np.maximum(as_wanted, for_edge) > math.sqrt(2)])
    return np.diff(cuts)
