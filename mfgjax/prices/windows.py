"""The order's part of each day, as steps in trading time; or why a day has none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from mfgjax.prices import sessions
from mfgjax.prices.bars import Bars, Rows
from mfgjax.prices.days import Day
from mfgjax.prices.hours import Hours, Span
from mfgjax.prices.sessions import LATE_OPEN

EARLY_CLOSE, HALT, NO_SIGNAL = "early close", "halt", "without a signal"
_NO_PRICES, _NO_VOLUME, _TOO_SHORT = "no prices", "no volume", "too short"
_GAP = 2.5  # In usual steps. A longer step is a gap, unless it is under this many seconds:
_LEAST_GAP = 300.0
_COMMON = 0.8  # A gap that this part of the days have is a break.
_AT_EDGE = 1e-6  # Of the order's time.
_DECIMALS = 3  # Of a second. Rows that are nearer together count as one.
_LEAST_SLICE = 0.01  # Of the mean, in a curve. Zero would be a break.


class Window(NamedTuple):
    """A day's rows within the order's hours, and T times from the start of those to their end."""

    day: Day
    time: Float[np.ndarray, "T"]  # From 0 to 1.
    rows: Int[np.ndarray, "T"]  # The one whose price holds at each time.
    is_open: Bool[np.ndarray, "T-1"]  # False in a gap.
    volume: Float[np.ndarray, "T-1"] | None
    gaps: dict[str, str]  # By kind, when the longest was.

    @property
    def price(self) -> Float[np.ndarray, "T"]:
        return self.day.prices.to_numpy(float)[self.rows]

    @property
    def signal(self) -> Float[np.ndarray, "T S"] | None:
        return self.day.signals and self.day.signals.values[self.rows]


class Windows(NamedTuple):
    each: list[Window | str]
    breaks: list[str]  # Those that the days show, and the clock does not state.
    bars: Bars

    @staticmethod
    def of(days: Sequence[Day], has_clock: bool) -> "Windows":
        within = [_within(day) for day in days]
        rows = [_rows(day) for day in within]
        bars = Bars.of(rows) if has_clock else Bars.sampled(rows)
        breaks = _common_gaps(rows, bars) if has_clock else []
        each = [_window(day, _without(day, breaks), bars) for day in days]
        spans = [days[0].session.order.start + np.array(pause) for pause in breaks]
        return Windows(each, [_in_words(days[0], span) for span in spans], bars)


def usable(windows: Sequence[Window | str]) -> list[Window]:
    return [window for window in windows if isinstance(window, Window)]


def volume_curve(windows: Sequence[Window], slices: int) -> Float[np.ndarray, "L"]:
    """The days' mean part of their volume in each equal slice, scaled to a mean of one."""
    edges, parts = np.linspace(0, 1, slices + 1), []
    for window in windows:
        assert window.volume is not None
        done = np.cumulative_sum(window.volume, include_initial=True)
        parts.append(np.diff(np.interp(edges, window.time, done / done[-1])))
    curve = np.maximum(slices * np.mean(parts, axis=0), _LEAST_SLICE)
    return curve / curve.mean()


def _rows(day: Day) -> Rows:
    return Rows(day.session.order, day.times, day.volume)


def _within(day: Day) -> Day:
    return day.rows(day.session.order.holds(day.times))


def _without(day: Day, breaks: list[Span]) -> Day:
    """Its rows in the order's hours, less breaks that are measured from the order's start."""
    order = day.session.order
    for pause in breaks:
        order = order.without(*(day.session.order.start + np.array(pause)))
    return _within(day._replace(session=day.session._replace(order=order)))


def _common_gaps(days: list[Rows], bars: Bars) -> list[Span]:
    """In seconds from the order's start. Each is a gap of the fullest day that most days share."""
    traded = [day.times[day.is_traded & bars.kept(day)] - day.hours.start for day in days]
    if len(traded := [times for times in traded if len(times) > 1]) < 2:
        return []
    hours = Hours.of(np.array(days[0].hours.spans) - days[0].hours.start)
    fullest, found = max(traded, key=len), []
    for i in np.flatnonzero(_is_gap(np.diff(hours.elapsed(fullest)), bars)):
        middle = (fullest[i] + fullest[i + 1]) / 2
        spanning = [times for times in traded if times[0] < middle < times[-1]]
        before = np.array([times[times < middle][-1] for times in spanning])
        after = np.array([times[times >= middle][0] for times in spanning])
        is_shared = _is_gap(hours.elapsed(after) - hours.elapsed(before), bars)
        if is_shared.sum() < max(_COMMON * len(spanning), 2):
            continue
        start, end = before[is_shared].max(), after[is_shared].min()
        if _is_gap(end - start, bars):
            found.append((start + bars.lag, end - bars.usual_step * (bars.stamped == "end")))
    return found


def _is_gap(step: np.ndarray | float, bars: Bars) -> np.ndarray:
    return np.greater(step, max(_GAP * bars.usual_step, _LEAST_GAP))


def _window(whole: Day, day: Day, bars: Bars) -> Window | str:
    """`day` holds the rows of the `whole` that are within the order's hours."""
    day = day.rows(bars.kept(_rows(day)))
    order = day.session.order
    elapsed = np.minimum(order.elapsed(day.times) + bars.lag, order.length)
    traded = elapsed[_rows(day).is_traded]
    if cause := _cause(whole, day, traded, bars):
        return cause

    # Of the rows at one time, as around a break, the first ends the step.
    fractions = np.round(elapsed, _DECIMALS) / order.length
    time, rows = np.unique(fractions, return_index=True)
    is_inner = (time > _AT_EDGE) & (time < 1 - _AT_EDGE)
    time = np.concatenate([[0], time[is_inner], [1]])
    rows = np.concatenate([[0], rows[is_inner], [len(elapsed) - 1]])

    # A row at either edge is expected, so its absence counts as a step.
    steps = order.length * np.diff(time)
    steps[[0, -1]] += bars.usual_step * np.array([elapsed[0] > 0, elapsed[-1] < order.length])
    is_open = ~_is_gap(steps, bars)
    volume = None if day.volume is None else _by_step(day.volume, fractions, time, is_open)
    return Window(day, time, rows, is_open, volume, _gaps(day, traded, bars))


def _cause(whole: Day, day: Day, traded: Float[np.ndarray, "_"], bars: Bars) -> str | None:
    """Why the day cannot be traded. `traded` holds the trading time at each row with volume."""
    order, signals = day.session.order, day.signals
    if day.session.closure or not len(whole.prices):
        return day.session.closure or _NO_PRICES
    if not len(day.prices):
        if whole.times[-1] <= order.start:
            return EARLY_CLOSE
        return LATE_OPEN if whole.times[0] >= order.end else HALT
    if not len(traded):
        return _NO_VOLUME
    causes = {
        LATE_OPEN: sessions.is_late(traded[0], bars.usual_step, order),
        EARLY_CLOSE: sessions.is_late(order.length - traded[-1], bars.usual_step, order),
        _TOO_SHORT: len(day.prices) < 2,
        NO_SIGNAL: signals is not None and not (signals.is_known.all() and signals.is_fresh.any()),
    }
    return next((cause for cause, holds in causes.items() if holds), None)


def _by_step(
    volume: Float[np.ndarray, "N"],
    at: Float[np.ndarray, "N"],
    time: Float[np.ndarray, "T"],
    is_open: Bool[np.ndarray, "T-1"],
) -> Float[np.ndarray, "T-1"]:
    """A row's volume traded in the step that ends with it. The last row's also has to last until
    the end, unless a gap comes between."""
    step = np.clip(np.searchsorted(time, at) - 1, 0, len(time) - 2)
    each = np.bincount(step, volume, len(time) - 1)
    if step[-1] == len(each) - 2 and is_open[-1]:
        h = np.diff(time)[-2:]
        each[-2:] = each[-2] * h / h.sum()
    return each


def _gaps(day: Day, traded: Float[np.ndarray, "_"], bars: Bars) -> dict[str, str]:
    order = day.session.order
    edges = np.concatenate([[0], traded, [order.length]])
    steps = np.diff(edges)
    steps[[0, -1]] += bars.usual_step
    longest = {LATE_OPEN: 0, EARLY_CLOSE: len(steps) - 1}
    if len(steps) > 2:
        longest[HALT] = 1 + int(np.argmax(steps[1:-1]))
    gaps = {kind: i for kind, i in longest.items() if _is_gap(steps[i], bars)}
    return {kind: _in_words(day, order.at(edges[i : i + 2])) for kind, i in gaps.items()}


def _in_words(day: Day, span: np.ndarray) -> str:
    stamps = sessions.stamps_at(span, pd.DatetimeIndex(day.prices.index).tz)
    return "from {:%H:%M} to {:%H:%M}".format(*stamps)
