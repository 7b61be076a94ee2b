"""A clock's hours on given dates. Times are in seconds since 1970."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from mfgjax.prices import calendars
from mfgjax.prices.clock import Clock, hours_of, zone_of
from mfgjax.prices.hours import Hours

HOLIDAY, HALF_DAY, LATE_OPEN = "holiday", "half day", "late open"
_MISSING_STEPS = 1.5
_MOST_MISSING = 0.1  # Of the order's time.
_DAY = pd.Timedelta(days=1)


class Session(NamedTuple):
    """One day of a market, and of an order in it."""

    hours: Hours
    order: Hours
    closure: str | None = None  # Why the calendar leaves no room for the order.


def seconds(stamps: pd.DatetimeIndex) -> Float[np.ndarray, "T"]:
    """Times with no zone count as UTC's, whose clock never changes."""
    naive = stamps if stamps.tz is None else stamps.tz_convert(None)
    return np.asarray((naive - pd.Timestamp(0)) / pd.Timedelta(seconds=1))


def stamps_at(times: Any, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    """The reverse of `seconds`, to the microsecond."""
    naive = pd.DatetimeIndex(np.round(1e6 * np.atleast_1d(times)).astype("datetime64[us]"))
    return naive if zone is None else naive.tz_localize("UTC").tz_convert(zone)


def zone_for(clock: Clock, stamps: pd.DatetimeIndex) -> datetime.tzinfo | None:
    """That in which the clock is read beside these stamps."""
    return stamps.tz and (zone_of(clock) or stamps.tz)


def around(stamps: pd.DatetimeIndex, clock: Clock, order: Hours) -> list[Session]:
    """One for each date on which a session could hold any of these rising stamps. `order` is in
    seconds since the midnight before the open."""
    zone = zone_for(clock, stamps)
    ends = pd.DatetimeIndex(stamps[[0, -1]])
    first, last = (ends.tz_convert(zone) if zone else ends).tz_localize(None).normalize()
    dates = pd.date_range(first - _DAY, last)
    each = zip(_dated(hours_of(clock), dates, zone), _dated(order, dates, zone), strict=True)
    found = [Session(hours, own) for hours, own in each]
    if clock.calendar is None:
        return found
    table = calendars.sessions(clock.calendar, dates[0].date(), (last + _DAY).date())
    edges = [pd.DatetimeIndex(table[edge]).tz_convert(zone_of(clock)) for edge in table]
    opens, closes = (seconds(x if zone else x.tz_localize(None)) for x in edges)
    return [_by_calendar(session, opens, closes) for session in found]


def first_order(
    stamps: pd.DatetimeIndex, clock: Clock, order: Hours
) -> tuple[Int[np.ndarray, "T"], Float[np.ndarray, "T"]] | None:
    """The rows of the first day that has prices from the order's start, and the seconds of trading
    time until each. If the first comes a little late, it stands at the start too."""
    times = seconds(stamps)
    for _, own, closure in around(stamps, clock, order):
        rows = rows_within(own, times)
        elapsed, first = np.unique(own.elapsed(times[rows]), return_index=True)
        if closure or len(first) < 2 or is_late(elapsed[0], np.median(np.diff(elapsed)), own):
            continue
        rows, elapsed = rows[first], elapsed * (order.length / own.length)
        return (np.append(rows[0], rows), np.append(0, elapsed)) if elapsed[0] else (rows, elapsed)
    return None


def rows_within(hours: Hours, times: Float[np.ndarray, "T"]) -> Int[np.ndarray, "N"]:
    """Of rising times."""
    near = np.arange(
        np.searchsorted(times, hours.start), np.searchsorted(times, hours.end, "right")
    )
    return near[hours.holds(times[near])]


def is_late(missing: Any, usual_step: Any, order: Hours) -> bool:
    """Whether a day that lacks so many seconds at either end is of no use to the order."""
    return missing > max(_MISSING_STEPS * usual_step, _MOST_MISSING * order.length)


def _dated(hours: Hours, dates: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> list[Hours]:
    """An edge in the hour that comes twice is at its first pass."""
    offsets = pd.to_timedelta(np.ravel(hours.spans), unit="s")
    edges = pd.DatetimeIndex(np.add.outer(dates.to_numpy(), offsets.to_numpy()).ravel())
    edges = edges.tz_localize(zone, np.ones(len(edges), bool), nonexistent="shift_forward")
    return [Hours.of(day) for day in seconds(edges).reshape(len(dates), -1)]


def _by_calendar(session: Session, opens: np.ndarray, closes: np.ndarray) -> Session:
    hours, order, _ = session
    i = np.argmax(np.minimum(closes, hours.end) - np.maximum(opens, hours.start))
    if not (open_hours := hours.within(opens[i], closes[i])).spans:
        return session._replace(closure=HOLIDAY)
    closure = HALF_DAY if closes[i] < order.end else LATE_OPEN if opens[i] > order.start else None
    return Session(open_hours, order, closure)
