"""A clock's hours on given dates. Times are in seconds since 1970."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from mfgjax.prices import calendars
from mfgjax.prices.clock import Clock, hours_of, usual_on, zone_of
from mfgjax.prices.hours import Hours

HOLIDAY, HALF_DAY, LATE_OPEN = "holiday", "half day", "late open"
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
    usual = [usual_on(clock, date) for date in dates.date]
    own = [_moved(order, hours_of(clock), hours) for hours in usual]
    found = list(map(Session, _dated(usual, dates, zone), _dated(own, dates, zone)))
    if clock.calendar is None:
        return found
    table = calendars.sessions(clock.calendar, first.date(), last.date())
    edges = [pd.DatetimeIndex(table[edge]).tz_convert(zone_of(clock)) for edge in table]
    opens, closes = (seconds(x if zone else x.tz_localize(None)) for x in edges)
    return [_by_calendar(session, opens, closes) for session in found]


def _moved(order: Hours, stated: Hours, usual: Hours) -> Hours:
    """To a day whose usual hours were others. What begins at the open, or ends at the close, still
    does."""
    start = order.start if order.start > stated.start else usual.start
    moved = usual.within(start, order.end if order.end < stated.end else usual.end)
    return moved if usual != stated and moved.spans else order


def _dated(each: list[Hours], dates: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> list[Hours]:
    """An edge in the hour that comes twice is at its first pass."""
    counts = [2 * len(hours.spans) for hours in each]
    offsets = pd.to_timedelta(np.concatenate([np.ravel(hours.spans) for hours in each]), unit="s")
    edges = pd.DatetimeIndex(dates.repeat(counts) + offsets)
    edges = edges.tz_localize(zone, np.ones(len(edges), bool), nonexistent="shift_forward")
    return [Hours.of(day) for day in np.split(seconds(edges), np.cumsum(counts)[:-1])]


def _by_calendar(session: Session, opens: np.ndarray, closes: np.ndarray) -> Session:
    hours, order, _ = session
    i = np.argmax(np.minimum(closes, hours.end) - np.maximum(opens, hours.start))
    if not (open_hours := hours.within(opens[i], closes[i])).spans:
        return session._replace(closure=HOLIDAY)
    closure = HALF_DAY if closes[i] < order.end else LATE_OPEN if opens[i] > order.start else None
    return Session(open_hours, order, closure)
