"""The order's part of each day for many names, on the times at which any of them has a price."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from mfgjax.foundations.errors import InputError
from mfgjax.prices import bars
from mfgjax.prices.days import Day, Tape
from mfgjax.prices.gaps import HALT, LATE_OPEN
from mfgjax.prices.windows import Window, bar_for, windows_in_a_basket

_NO_PRICES = "no prices"
_DECIMALS = 4  # Of a second. Prices that are nearer together count as one.
PerStep = Float[np.ndarray, "D T-1"]


class BasketWindow(NamedTuple):
    """As a `Window`. A name's trades count at the end of its own step, when they are known."""

    day: Day  # That of the first name which has one.
    own: list[Window | None]  # Each name's.
    time: Float[np.ndarray, "T"]
    price: Float[np.ndarray, "D T"]  # The last that is known. The first is the arrival price.
    known: Float[np.ndarray, "D"]  # At the start. For a name that opens late, an earlier day's.
    paid: PerStep
    is_open: Bool[np.ndarray, "D T-1"]
    volume: PerStep | None
    gaps: dict[str, str]  # By kind, the first name that had one, and when.

    def first(self, names: int) -> "BasketWindow":
        each = "own", "price", "known", "paid", "is_open", "volume"
        return self._replace(**{n: x[:names] for n in each if (x := getattr(self, n)) is not None})

    @property
    def vwap(self) -> Float[np.ndarray, "D"] | None:
        if self.volume is None:
            return None
        each = [np.nan if x is None else x.vwap for x in self.own]
        return np.where(np.isnan(each), self.price[:, 0], each)  # pyright: ignore


def together(tapes: Mapping[str, Tape]) -> Tape:
    """One tape that shows when the market trades: each name's volume counts as its own part."""
    has_volume = {"volume" in tape.table for tape in tapes.values()}
    if len(has_volume) > 1:
        name = next(name for name, tape in tapes.items() if "volume" not in tape.table)
        raise InputError(f"{name!r} has no volume, but other names have: give it for all, or none")
    if len({tape.stamps.tz is None for tape in tapes.values()}) > 1:
        raise InputError("some names' times have a zone and others' have none: give timezone")
    fullest = max(tapes.values(), key=lambda tape: len(tape.table))
    if has_volume == {False}:
        return fullest
    parts = [x.table["volume"] / (x.table["volume"].sum() or 1) for x in tapes.values()]
    zone = fullest.table.index.tz  # pyright: ignore
    volume = pd.concat([x.tz_convert(zone) if zone else x for x in parts]).groupby(level=0).sum()
    table = fullest.table.drop(columns=["start", "end"], errors="ignore").reindex(volume.index)
    table = table.ffill().bfill().assign(volume=volume)
    table = bars.with_edges(table, bars.stamped_at(fullest.table))
    table.attrs = fullest.table.attrs
    return Tape(table, None)


def stamped_as(tape: Tape, days: Sequence[Day]) -> Tape:
    """As the bars of these days are. A thin name's own rows may not show how they are stamped."""
    if not days or bars.stamped_at(tape.table):
        return tape
    return tape._replace(table=bars.with_edges(tape.table, days[0].stamping.end))


def basket_windows(
    days: Mapping[Any, Sequence[Day]], traded: int
) -> list[tuple[Day, BasketWindow | str]]:
    """Each day's, or why it has none: that most of the names could not be traded. After the first
    so many names come series that are only watched, and all of those are needed."""
    by_date: dict[object, dict[str, tuple]] = {}
    for name, own in days.items():
        for day, found in zip(own, windows_in_a_basket(own), strict=True):
            date = day.stamps_at([day.session.hours.start])[0].date()
            by_date.setdefault(date, {})[name] = day, *found

    closes, each = dict.fromkeys(days, np.nan), []
    for _, found in sorted(by_date.items()):  # pyright: ignore
        day = next(iter(found.values()))[0]
        own = [found.get(name, (day, None, _NO_PRICES))[1:] for name in days]
        causes = Counter(cause for _, cause in own if cause)
        is_unknown = any(
            x is None and np.isnan(closes[n]) for n, (x, _) in zip(days, own, strict=True)
        )
        if is_unknown or any(x for _, x in own[traded:]) or 2 * causes.total() > traded:
            each.append((day, causes.most_common(1)[0][0]))
        else:
            each.append((day, _joined(day, [window for window, _ in own], closes)))
        closes |= {n: x.column("close")[-1] for n, (x, *_) in found.items() if len(x.rows)}
    return each


def _joined(day: Day, own: list[Window | None], closes: dict[str, float]) -> BasketWindow:
    length = day.session.order.length
    seconds = [x and (length * x.time).round(_DECIMALS) for x in own]
    if bar := bar_for(np.concatenate([x for x in seconds if x is not None])):
        seconds = [x if x is None else np.ceil(x / bar) * bar for x in seconds]
    ends = [x if x is None else np.minimum(x / round(length, _DECIMALS), 1) for x in seconds]
    time = np.unique(np.concatenate([x for x in ends if x is not None]))

    price = np.outer(list(closes.values()), np.ones(len(time)))
    paid, volume, gaps = price[:, 1:].copy(), np.zeros_like(price[:, 1:]), {}
    for i, (name, window, end) in enumerate(zip(closes, own, ends, strict=True)):
        found = {HALT: "all day"} if window is None else window.gaps
        gaps = {kind: f"of {name} {when}" for kind, when in found.items()} | gaps
        if window is None or end is None:
            continue
        price[i] = window.price[np.searchsorted(end, time, "right") - 1]
        price[i, 0], steps = window.price[0], np.maximum(np.searchsorted(time, end[1:]) - 1, 0)
        weights = window.is_open if window.volume is None else window.volume
        total, worth = (
            np.bincount(steps, x, len(time) - 1) for x in (weights, weights * window.paid)
        )
        paid[i] = np.divide(worth, total, out=price[i, 1:].copy(), where=total > 0)
        volume[i] = total

    is_late = np.array([x is None or LATE_OPEN in x.gaps for x in own])
    earlier = np.array(list(closes.values()))
    known = np.where(is_late & ~np.isnan(earlier), earlier, price[:, 0])
    has_volume = any(x and x.volume is not None for x in own)
    return BasketWindow(
        day, own, time, price, known, paid, volume > 0, volume if has_volume else None, gaps
    )
