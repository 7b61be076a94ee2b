"""A simulation's steps in time.

A mesh may hold coarser *levels* of itself, which take its steps two or four at a time. All levels
follow the same noise, so their differences show the error of the steps.
"""

import dataclasses
import functools
import heapq
import math

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

_NESTED = (4, 2, 1)  # The strides of a mesh that is extrapolated.
_SHORTEST = 2.0**-20  # Of the horizon. The Riccati equation's ladder has a rung for each halving.
#: A graded mesh adds this many horizons' worth of steps for each factor of e in the distance from
#: the opening, and from T.
_OPENING, _CLOSING = 0.12, 0.03
_LAYER = 2.0  # In even steps: the distance from an end within which they get no shorter.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Mesh:
    """T nodes, at whole numbers of a unit of time.

    A simulation makes V *visits* to them: to those of each level in turn, coarsest first. Between
    one visit and the next is a step, so there are S = V - 1. The step from one level's end back to
    the next one's opening only holds a place, and belongs to no level.
    """

    integer_times: tuple[int, ...] = dataclasses.field(repr=False)
    strides: tuple[int, ...] = (1,)

    @staticmethod
    @functools.lru_cache(maxsize=16)
    def even(steps: int, strides: tuple[int, ...] = (1,)) -> "Mesh":
        return Mesh(tuple(range(steps + 1)), strides)

    @staticmethod
    def nested(steps: int, slices: int) -> "Mesh":
        """At least so many equal steps, on three levels that each have a node at every edge."""
        return Mesh.even(steps + -steps % (_NESTED[0] * slices), _NESTED)

    @staticmethod
    @functools.lru_cache(maxsize=16)
    def graded(steps: int, slices: int) -> "Mesh":
        """The same with a node at T / 2, and with steps that close in on both ends of the horizon,
        where rates change fastest."""
        parts = math.lcm(slices, 2)
        cells = _halved(parts, math.ceil(steps / _NESTED[0]), _LAYER / steps)
        lengths = np.repeat(np.round(cells / cells.min()).astype(int), _NESTED[0])
        return Mesh(tuple(np.cumulative_sum(lengths, include_initial=True).tolist()), _NESTED)

    @property
    def steps(self) -> int:
        """Of the finest level."""
        return len(self.integer_times) - 1

    @functools.cached_property
    def fractions(self) -> Float[np.ndarray, "T"]:
        """Of the horizon, at each node."""
        return np.array(self.integer_times) / self.integer_times[-1]

    @functools.cached_property
    def levels(self) -> list[Int[np.ndarray, "_"]]:
        """Each one's nodes. Its last step is shorter if its stride does not divide the steps."""
        return [np.append(np.arange(0, self.steps, stride), self.steps) for stride in self.strides]

    @functools.cached_property
    def visits(self) -> Int[np.ndarray, "V"]:
        return np.concatenate(self.levels, dtype=np.int32)  # As in `Grid`, since it is cached.

    @functools.cached_property
    def starts(self) -> Int[np.ndarray, "S"]:
        """The node at which each step starts. One that holds a place repeats the first step."""
        return np.where(self.visits[1:] > 0, self.visits[:-1], 0)

    @functools.cached_property
    def ends(self) -> Int[np.ndarray, "S"]:
        return np.where(self.visits[1:] > 0, self.visits[1:], 1)

    @property
    def lengths(self) -> Float[np.ndarray, "S"]:
        return self.fractions[self.ends] - self.fractions[self.starts]

    @property
    def closes(self) -> Bool[np.ndarray, "S"]:
        """Whether a step is the last of its level."""
        return self.visits[1:] == self.steps

    @property
    def in_level(self) -> Bool[np.ndarray, "L S"]:
        level = np.where(self.visits[1:] > 0, np.cumsum(self.visits[1:] == 0), -1)
        return level == np.arange(len(self.strides))[:, None]


def _halved(parts: int, count: int, layer: float) -> Float[np.ndarray, "C"]:
    """The lengths of at least `count` cells. Starting from equal parts, the cell that most needs
    it is halved, again and again."""

    def stretched(t: float) -> float:
        """The time in which the cells should be equal."""
        return t + _OPENING * math.log(t + layer) - _CLOSING * math.log(1 + layer - t)

    def cell(start: float, length: float) -> tuple[float, float, float]:
        need = stretched(start + length) - stretched(start) if length > _SHORTEST else 0.0
        return -need, start, length

    cells = sorted(cell(i / parts, 1 / parts) for i in range(parts))
    while len(cells) < count:
        _, start, length = heapq.heappop(cells)
        heapq.heappush(cells, cell(start, length / 2))
        heapq.heappush(cells, cell(start + length / 2, length / 2))
    return np.array([length for _, _, length in sorted(cells, key=lambda cell: cell[1])])
