"""Stretches of time in which trading goes on, and the trading time that passes in them."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Span = tuple[float, float]
Seconds = Float[np.ndarray, "..."]
_INSTANT = 1e-3  # In seconds. A shorter span is only rounding.


class Hours(NamedTuple):
    """Spans in rising order, with breaks between them. They are in seconds since a midnight, or on
    a given day since 1970."""

    spans: tuple[Span, ...]

    @staticmethod
    def of(edges: Any) -> "Hours":
        """From each span's start and end. Empty ones are dropped."""
        pairs = np.reshape(edges, (-1, 2)).astype(float).tolist()
        return Hours(tuple((start, end) for start, end in pairs if end - start >= _INSTANT))

    @property
    def start(self) -> float:
        return self.spans[0][0]

    @property
    def end(self) -> float:
        return self.spans[-1][1]

    @property
    def length(self) -> float:
        """Without the breaks."""
        return sum(end - start for start, end in self.spans)

    @property
    def breaks(self) -> list[Span]:
        return [(before[1], after[0]) for before, after in itertools.pairwise(self.spans)]

    def holds(self, times: Seconds) -> Bool[np.ndarray, "..."]:
        """Whether each time is within a span, or at either end of one."""
        return np.any([(start <= times) & (times <= end) for start, end in self.spans], axis=0)

    def rows(self, times: Float[np.ndarray, "T"]) -> Int[np.ndarray, "N"]:
        """Of rising times, the positions of those that it `holds`."""
        near = np.arange(
            np.searchsorted(times, self.start), np.searchsorted(times, self.end, "right")
        )
        return near[self.holds(times[near])]

    def is_open(self, time: float) -> bool:
        """Whether trading goes on from this time."""
        return any(start <= time < end for start, end in self.spans)

    def elapsed(self, times: Any) -> Seconds:
        """The trading time from the start until each time."""
        return np.sum([np.clip(times, start, end) - start for start, end in self.spans], axis=0)

    def at(self, elapsed: Any) -> Seconds:
        """When so much trading time has passed. A break counts only once it has been left."""
        times = self.start + np.asarray(elapsed, float)
        for start, end in self.breaks:
            times = np.where(times > start + _INSTANT, times + end - start, times)
        return times

    def within(self, start: float, end: float) -> "Hours":
        return Hours.of(np.clip(self.spans, start, end))

    def without(self, start: float, end: float) -> "Hours":
        return Hours(self.within(-np.inf, start).spans + self.within(end, np.inf).spans)

    def part(self, delay: float, length: float) -> "Hours":
        """So much trading time, from `delay` of it after the start."""
        return self.within(*self.at([delay, delay + length]))

    def every(self, step: float) -> Seconds:
        """Times this far apart, from the start and afresh from each edge of a break."""
        edges = np.ravel(self.spans)
        each = [np.arange(start, end - _INSTANT, step) for start, end in itertools.pairwise(edges)]
        return np.concatenate([*each, [self.end]])

    def divided(self, parts: int) -> Seconds:
        """The edges of equal parts of the trading time, and those of the breaks."""
        inner = self.at(self.length * np.arange(1, parts) / parts)
        edges = np.ravel(self.spans)
        is_new = np.abs(inner[:, None] - edges).min(axis=1) > _INSTANT
        return np.sort(np.concatenate([edges, inner[is_new]]))
