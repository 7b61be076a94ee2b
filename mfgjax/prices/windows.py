"""The order's part of each day, as steps in trading time; or why a day has none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mfgjax.prices import gaps
from mfgjax.prices.clock import Clock
from mfgjax.prices.days import Day, Tape
from mfgjax.prices.gaps import EARLY_CLOSE, HALT, LATE_OPEN
from mfgjax.prices.hours import Hours, Span

NO_SIGNAL = "without a signal"
_NO_PRICES, _NO_VOLUME, _TOO_SHORT = "no prices", "no volume", "too short"
_DECIMALS = 6  # Of a second. Rows that are nearer together count as one.
#: If the days have prices at more times of day than this, they are gathered into bars. Those are
#: the longest of these seconds that leave so many.
_MOST_TIMES, _BARS, _FEWEST_BARS = 2000, (1, 5, 15, 60), 300
_LEAST_SLICE = 0.01  # Of the mean, in a curve. Zero would be a break.
PerStep = Float[np.ndarray, "T-1"]


class Window(NamedTuple):
    """T times from the start of the order's hours to their end, and the steps between them."""

    day: Day  # With only the rows in those hours.
    time: Float[np.ndarray, "T"]  # From 0 to 1.
    rows: Int[np.ndarray, "T"]  # Of the day's, the last that is known at each time.
    price: Float[np.ndarray, "T"]  # That row's. The first is the arrival price.
    paid: PerStep  # The price at which each step traded.
    is_open: Bool[np.ndarray, "T-1"]  # False in a gap.
    gaps: dict[str, str]  # By kind, when the longest was.
    volume: PerStep | None = None  # That a trader can take part in.
    all_volume: PerStep | None = None  # With the prints that open the market.
    vwap: float | None = None

    def signal(self, neutral: np.ndarray | float) -> Float[np.ndarray, "T S"] | None:
        """What is not known at the start is taken to be `neutral`."""
        if (signals := self.day.signals) is None or (opening := self.day.opening_signal) is None:
            return None
        return np.vstack(
            [np.where(np.isnan(opening), neutral, opening), signals.values[self.rows[1:]]]
        )


def windows_of(days: Sequence[Day], has_clock: bool) -> tuple[list[Window | str], list[str]]:
    """Each day's, and in words the breaks that the days show and the clock does not state."""
    within = [_within(day) for day in days]
    step = gaps.usual_step(within)
    if breaks := gaps.common(within, step) if has_clock else []:
        within = [_within(day, breaks) for day in days]
    bar = bar_for(np.concatenate([[], *map(_elapsed, within)]))
    each = [
        _cause(day, own, step) or _window(day, own, step, bar)
        for day, own in zip(days, within, strict=True)
    ]
    spans = [days[0].session.order.start + np.array(pause) for pause in breaks]
    return each, [gaps.in_words(days[0], span) for span in spans]


def windows_in_a_basket(days: Sequence[Day]) -> list[tuple[Window | None, str | None]]:
    """One name's on each day that has a row, and why it could not be traded by itself. The rest of
    the basket goes on without it, and no gap of its own is taken for a break."""
    within = [_within(day) for day in days]
    step = gaps.usual_step(within)
    return [
        (_window(day, own, step, bar=0) if len(own.rows) else None, _cause(day, own, step))
        for day, own in zip(days, within, strict=True)
    ]


def bar_for(times: Float[np.ndarray, "N"]) -> int:
    """The seconds of the bars into which prices at these times of day are gathered, or zero."""
    if len(np.unique(times)) <= _MOST_TIMES:
        return 0
    return max((x for x in _BARS if x * _FEWEST_BARS <= times.max()), default=_BARS[0])


def first_window(tape: Tape, clock: Clock, hours: Hours) -> Window | None:
    """Of the first day that has prices from the start of these hours. It ends with those prices."""
    for whole in tape._replace(signal=None).on_clock(clock, hours):
        day = _within(whole)
        step = gaps.usual_step([day])
        elapsed, firsts = np.unique(_elapsed(day), return_index=True)
        if day.session.closure or len(elapsed) < 2 or gaps.is_late(elapsed[0], step, hours):
            continue
        (day,) = tape.with_signals([day._replace(auction=None)])
        window = _window(whole, day, step, bar=0)

        # The price that reopens a market is not yet known at the break.
        rows = np.append(0, firsts[elapsed > 0])
        price = np.append(window.price[0], day.column("close")[rows[1:]])
        return window._replace(time=window.time[: len(rows)], rows=rows, price=price)
    return None


def usable(windows: Sequence[Window | str]) -> list[Window]:
    return [window for window in windows if isinstance(window, Window)]


def volume_curve(windows: Sequence[Window], slices: int) -> Float[np.ndarray, "L"]:
    """The days' mean part of their volume in each equal slice, scaled to a mean of one."""
    edges, parts = np.linspace(0, 1, slices + 1), []
    for window in windows:
        assert window.all_volume is not None
        done = np.cumulative_sum(window.all_volume, include_initial=True)
        parts.append(np.diff(np.interp(edges, window.time, done / done[-1])))
    curve = np.maximum(slices * np.mean(parts, axis=0), _LEAST_SLICE)
    return curve / curve.mean()


def _within(day: Day, breaks: Sequence[Span] = ()) -> Day:
    """Its rows in the order's hours, less breaks that are measured from the order's start. A bar
    that ends as the order starts is outside them."""
    hours, order, _ = day.session
    for pause in breaks:
        order = order.without(*(day.session.order.start + np.array(pause)))
    is_before = day.stamping.length > 0 and (day.times <= order.start) & (day.times > hours.start)
    day = day._replace(session=day.session._replace(order=order))
    day = day._replace(auction=day.auction if order.end >= hours.end else None)
    return day.only(order.holds(day.times) & ~np.asarray(is_before))


def _elapsed(day: Day) -> Float[np.ndarray, "N"]:
    return np.round(day.session.order.elapsed(day.times), _DECIMALS)


def _cause(whole: Day, day: Day, step: float) -> str | None:
    """Why a day cannot be traded. `day` holds the rows of the `whole` in the order's hours."""
    order, signals, traded = day.session.order, day.signals, _elapsed(day)[day.is_traded]
    if day.session.closure or not len(whole.rows):
        return day.session.closure or _NO_PRICES
    if not len(day.rows):
        if whole.times[-1] <= order.start:
            return EARLY_CLOSE
        return LATE_OPEN if whole.times[0] >= order.end else HALT
    if not len(traded):
        return _NO_VOLUME
    causes = {
        LATE_OPEN: gaps.is_late(traded[0], step, order),
        EARLY_CLOSE: gaps.is_late(order.length - traded[-1], step, order),
        _TOO_SHORT: len(day.rows) < 2,
        NO_SIGNAL: signals is not None and not (signals.is_known.all() and signals.is_fresh.any()),
    }
    return next((cause for cause, holds in causes.items() if holds), None)


def _arrival(whole: Day, day: Day) -> float:
    """The first bar's open; or else the close of the bar before; or else the first price."""
    before = whole.column("close")[whole.times < day.times[0]]
    is_known = day.stamping.length and len(before) and "open" not in day.table
    return float(before[-1]) if is_known else day.opening


def _window(whole: Day, day: Day, step: float, bar: float) -> Window:
    length, exact = day.session.order.length, _elapsed(day)
    ends = np.minimum(np.ceil(exact / bar) * bar if bar else exact, length) / length
    time = np.unique(np.concatenate([[0], np.where(ends < 1 - 1e-9, ends, 1), [1]]))
    rows = np.maximum(np.searchsorted(ends, time, "right") - 1, 0)
    price = np.append(_arrival(whole, day), day.column("close")[rows[1:]])

    # A row at either edge is expected, so its absence counts as a step.
    steps = length * np.diff(time)
    steps[[0, -1]] += step * np.array([exact[0] > 0, exact[-1] < length])
    is_open = ~gaps.is_gap(steps, step)

    # A row traded in the step that ends with it. One that opens the market ends no step.
    places = np.clip(np.searchsorted(time, ends) - 1, 0, len(steps) - 1)
    counts, every = np.diff(day.session.order.elapsed(day.times), prepend=0) > 0, day
    if day.auction is not None:
        every = day._replace(rows=np.append(day.rows, day.auction))
        places, counts = np.append(places, len(steps) - 1), np.append(counts, True)
        price[-1] = every.column("close")[-1]
    each = every.column("vwap" if "vwap" in day.table else "close")
    volume = every.column("volume") if "volume" in day.table else None
    weights = counts * (1.0 if volume is None else volume)
    total, worth = (np.bincount(places, x, len(steps)) for x in (weights, weights * each))
    paid = np.divide(worth, total, out=price[1:].copy(), where=total > 0)

    window = Window(day, time, rows, price, paid, is_open, gaps.of_day(day, step))
    if volume is None:
        return window
    volumes = {"volume": total, "all_volume": np.bincount(places, volume, len(steps))}
    if places[-1] == len(steps) - 2 and is_open[-1]:
        volumes = {name: _to_the_end(x, time) for name, x in volumes.items()}
    return window._replace(vwap=float(each @ volume / (volume.sum() or np.nan)), **volumes)


def _to_the_end(volume: PerStep, time: Float[np.ndarray, "T"]) -> PerStep:
    """The last row's also has to last through a final step that has none."""
    h = np.diff(time)[-2:]
    return np.append(volume[:-2], volume[-2] * h / h.sum())
