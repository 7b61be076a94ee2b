"""How a file's rows are stamped, as far as their times within some hours show.

A bar may be stamped at its start or at its end. So a row at the open, or at the close, may belong
to the time outside. It counts if the days have it as regularly as its neighbour, and is not thin.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mfgjax.prices.hours import Hours

_USUAL = 0.9  # The quantile of the steps that is usual.
_REGULAR = 0.9  # The part of its neighbour's days on which a regular row comes.
_THIN = 0.25  # Of the volume in the rows beside it.
_BESIDE = 5
_EXACT = 1e-3  # In seconds.


class Rows(NamedTuple):
    """One day's, within the hours or at their edges. Times are in seconds since 1970."""

    hours: Hours
    times: Float[np.ndarray, "N"]
    volume: Float[np.ndarray, "N"] | None

    def has(self, time: float) -> bool:
        return bool(np.any(np.abs(self.times - time) < _EXACT))

    @property
    def is_traded(self) -> Bool[np.ndarray, "N"]:
        return np.ones(len(self.times), bool) if self.volume is None else self.volume > 0


class Bars(NamedTuple):
    """Ticks, and prices that are sampled at both the open and the close, have the defaults."""

    usual_step: float
    keeps_open: bool = True
    keeps_close: bool = True
    lag: float = 0.0  # From a row's stamp until its price was known.

    @staticmethod
    def of(days: Sequence[Rows]) -> "Bars":
        steps = _steps(days)
        usual, bar = np.quantile(steps, [_USUAL, 0.5], method="lower").tolist()
        if np.mean(np.abs(steps - bar) < _EXACT) < 0.5:
            return Bars(usual)
        keeps_open, keeps_close = _counts(days, bar, side=1), _counts(days, bar, side=-1)
        return Bars(usual, keeps_open, keeps_close, lag=bar * (keeps_open and not keeps_close))

    @staticmethod
    def sampled(days: Sequence[Rows]) -> "Bars":
        """Where no clock says which rows are at an edge."""
        return Bars(Bars.of(days).usual_step)

    @property
    def stamped(self) -> str | None:
        """At which end of its time a bar is stamped, if the edges show that."""
        return {(True, False): "start", (False, True): "end"}.get(
            (self.keeps_open, self.keeps_close)
        )

    def kept(self, rows: Rows) -> Bool[np.ndarray, "N"]:
        starts, ends = np.transpose(rows.hours.spans)
        outside = [*(() if self.keeps_open else starts), *(() if self.keeps_close else ends)]
        return np.all(np.abs(rows.times[:, None] - outside) >= _EXACT, axis=1)


def _steps(days: Sequence[Rows]) -> Float[np.ndarray, "_"]:
    """In trading time, from each trade to the next. If there are none, a second stands in."""
    each = [np.diff(day.hours.elapsed(day.times[day.is_traded])) for day in days]
    steps = np.concatenate([[], *each])
    return steps[steps > 0] if np.any(steps > 0) else np.ones(1)


def _counts(days: Sequence[Rows], bar: float, side: int) -> bool:
    """Whether the row at the open (`side` 1) or at the close (-1) is one of the regular ones."""
    edges = [day.hours.start if side > 0 else day.hours.end for day in days]
    having = [day for day, edge in zip(days, edges, strict=True) if day.has(edge)]
    neighbours = sum(day.has(edge + side * bar) for day, edge in zip(days, edges, strict=True))
    if len(having) < _REGULAR * neighbours:
        return False
    volumes = [day.volume[::side] for day in having if day.volume is not None]
    beside = np.concatenate([[], *(volume[1 : 1 + _BESIDE] for volume in volumes)])
    if not len(beside):
        return True
    # A row with no volume at all is a sampled price, and no bar from outside.
    return not 0 < np.median([volume[0] for volume in volumes]) < _THIN * np.median(beside)
