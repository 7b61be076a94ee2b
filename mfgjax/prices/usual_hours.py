"""A market's regular hours, found from when its trading usually is.

Times here are minutes of the day, on a circle.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from mfgjax.foundations.units import time_of_day
from mfgjax.prices.clock import Clock, hours_of
from mfgjax.prices.days import Tape
from mfgjax.prices.vocabulary import SESSIONS, ZONES

Profile = Float[np.ndarray, "1440"]
_DAY = 1440
_CELLS = 1, 5, 15, 30, 60, 120  # Ticks are counted in the least of these that is seldom empty.
_SELDOM = 0.9  # That quantile of their steps fits in it.
_FEW_ROWS = 0.1  # A date with fewer of the fullest's rows is ignored.
_WINDOW = 60  # Trading is compared over so long on either side of an edge, or over three bars.
_SHARP = 3  # Across an edge, it changes by this factor.
_THIN = 0.25  # Of the trading just inside an edge.
_MOST = 0.85  # Of all trading is within the regular hours.
_QUIET = 0.15  # Outside them, a minute has at most this part of one inside.
_CLOSED = 0.02  # In a break, it has at most this part.
_LEAST_BREAK = 10
_RUSH = 5  # The minutes before a close that are busiest.
_SHARPER = 1.005  # Another zone must line the days up so much better than a fixed offset does.


class _Usual(NamedTuple):
    """The median day. Each row is spread over the `bar` minutes that follow its stamp."""

    trading: Profile
    bar: int

    @staticmethod
    def of(stamps: pd.DatetimeIndex, weights: Float[np.ndarray, "T"]) -> "_Usual | None":
        """None unless there are several prices a day."""
        steps = np.diff(stamps.tz_localize(None)) / np.timedelta64(1, "m")
        common, long = np.quantile(steps, [0.5, _SELDOM], method="lower")
        if common > _CELLS[-1]:
            return None
        minutes = np.asarray(60 * stamps.hour + stamps.minute)
        if np.mean(steps == common) >= 0.5 and common >= 1:
            bar = int(common)
        else:
            bar = next((cell for cell in _CELLS if cell >= long), _CELLS[-1])
            minutes -= minutes % bar
        _, date, rows = np.unique(
            stamps.tz_localize(None).normalize(), return_inverse=True, return_counts=True
        )
        each = np.bincount(date * _DAY + minutes, weights, len(rows) * _DAY).reshape(-1, _DAY)
        each = sum(np.roll(each[rows >= _FEW_ROWS * rows.max()], i, axis=1) for i in range(bar))
        trading = np.median(each, axis=0)
        return _Usual(trading if trading.any() else np.mean(each, axis=0), bar)

    def during(self, start: int, end: int) -> Float[np.ndarray, "_"]:
        return self.trading.take(np.arange(start, end), mode="wrap")

    def session(self) -> tuple[int, int]:
        """The shortest stretch between two sharp edges that holds most of the trading. Failing
        that, all but the longest silence."""
        width = max(_WINDOW, 3 * self.bar)
        level = np.roll(_ahead(self.trading, width, np.median), width // 2)  # It has no auctions.
        ends = [_DAY - minute for minute in _rises(self.trading[::-1], width)]
        found = []
        for start, end in itertools.product(_rises(self.trading, width), ends):
            inside, outside = np.split(np.roll(level, -start), [(end - start) % _DAY])
            holds_most = inside.sum() >= _MOST * level.sum() > 0
            if holds_most and outside.mean() <= _QUIET * inside.mean():
                found.append((len(inside), start))
        if found:
            length, start = min(found)
            return start, self._before_tail(start + length)
        first = int(np.argmax(self.trading > 0))
        silences = self.silences(first, first + _DAY)
        start, end = max(silences, key=lambda span: span[1] - span[0], default=(_DAY, _DAY))
        return end % _DAY, end % _DAY + _DAY - (end - start)

    def _before_tail(self, end: int) -> int:
        """Some shares go on trading briskly for a while after the rush that closes the day."""
        mark = (end - self.bar - 2) // 30 * 30
        rush = self.during(mark - max(_RUSH, self.bar), mark + self.bar)
        tail = self.during(mark + self.bar, end)
        return mark + self.bar if self.bar < 30 and rush.mean() > _SHARP * tail.mean() else end

    def silences(self, start: int, end: int) -> list[tuple[int, int]]:
        trading = self.during(start, end)
        is_closed = trading <= _CLOSED * np.median(trading[trading > 0])
        edges = start + np.flatnonzero(np.diff(is_closed, prepend=False, append=False))
        return [(a, b) for a, b in edges.reshape(-1, 2).tolist() if b - a >= _LEAST_BREAK]

    def on_the_clock(self, start: int, end: int) -> tuple[int, int]:
        """A span's real edges. Its bars may be stamped at their start or their end, and an auction
        may add one. A known exchange's reading is taken, or else the roundest."""
        if self.bar < _RUSH or end - start <= self.bar:
            return _rounded(start), max(_rounded(end), _rounded(start) + _RUSH)
        readings = (start, end), (start - self.bar, end - self.bar), (start, end - self.bar)
        start, end = max(readings, key=_roundness)
        return _rounded(start), _rounded(end)


def usual_clock(tape: Tape) -> Clock | None:
    """None for daily prices. If nothing shows the activity, the prices are counted."""
    stamps = shown = tape.stamps
    weights = np.ones(len(stamps)) if tape.activity is None else tape.activity
    if stamps.tz is not None:
        stamps = _in_home_zone(stamps, np.sqrt(weights))
    if len(stamps) < 2 or (usual := _Usual.of(stamps, weights)) is None:
        return None
    start, end = usual.session()
    zone = stamps.tz and str(stamps.tz)
    if end - start >= _DAY:
        return Clock("00:00", "24:00", timezone=zone and str(shown.tz))
    edges = [start, *itertools.chain(*usual.silences(start, end)), end]
    spans = [
        usual.on_the_clock(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if b > a
    ]
    breaks = [(before[1], after[0]) for before, after in itertools.pairwise(spans)]
    opens, closes = _text(spans[0][0]), _text(spans[-1][1])
    return Clock(
        opens, closes, breaks=[(_text(a), _text(b)) for a, b in breaks if a < b], timezone=zone
    )


def in_another_zone(clock: Clock, tape: Tape) -> Clock | None:
    """The prices' own clock, if it is this one at other times of day."""
    if (own := usual_clock(tape)) is None:
        return None
    stated, found = hours_of(clock), hours_of(own)
    is_alike = np.array_equal(np.subtract(stated.spans, stated.start - found.start), found.spans)
    return own if is_alike and found.start != stated.start else None


def _ahead(values: Profile, width: int, summary: Any) -> Profile:
    """Of the `width` values from each minute on."""
    return summary(sliding_window_view(np.append(values, values[: width - 1]), width), axis=1)


def _rises(trading: Profile, width: int) -> set[int]:
    """The minutes from which trading is far busier than before."""
    after = _ahead(trading, width, np.median)
    before = np.roll(after, width)
    greatest = np.roll(_ahead(after - before, 2 * width, np.max), width)
    found = set()
    for minute in np.flatnonzero((after > _SHARP * before) & (after - before == greatest)):
        least = max(_THIN * after[minute], np.sqrt(after[minute] * before[minute]))
        is_busy = trading.take(minute + np.arange(-width, width), mode="wrap") >= least
        found.add(int(minute - width + _best_cut(is_busy)) % _DAY)
    return found


def _best_cut(is_busy: Bool[np.ndarray, "N"]) -> int:
    """The last of the places that have the most idle minutes before and busy ones after."""
    score = np.cumulative_sum(np.where(is_busy, -1, 1), include_initial=True)
    return len(is_busy) - int(np.argmax(score[::-1]))


def _roundness(span: tuple[int, int]) -> tuple[bool, int]:
    score = sum(minute % unit == 0 for minute in span for unit in (15, 30))
    return "-".join(_text(minute)[:5] for minute in span) in SESSIONS, score


def _rounded(minute: int) -> int:
    """To a quarter of an hour that is near, or else to five minutes."""
    quarter = 15 * round(minute / 15)
    return quarter if abs(minute - quarter) <= 3 else 5 * round(minute / 5)


def _text(minute: int) -> str:
    return time_of_day(60 * (minute % _DAY))


def _in_home_zone(stamps: pd.DatetimeIndex, weights: Float[np.ndarray, "T"]) -> pd.DatetimeIndex:
    """In a file that keeps UTC, a market's hours move with its summer time."""

    def sharpness(local: pd.DatetimeIndex) -> float:
        return float(np.sum(np.bincount(60 * local.hour + local.minute, weights) ** 2))

    if stamps.tz is None or stamps.tz.utcoffset(None) is None:
        return stamps
    best = max(map(stamps.tz_convert, ZONES), key=sharpness)
    return best if sharpness(best) > _SHARPER * sharpness(stamps) else stamps
