"""A market's trading hours."""

import dataclasses
import datetime
import functools
from collections.abc import Sequence
from typing import Any

from mfgjax.foundations import checks, units
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import SECONDS
from mfgjax.prices import calendars
from mfgjax.prices.hours import Hours, Span

KEYS = "open", "close", "breaks", "timezone", "calendar"


@dataclasses.dataclass(frozen=True, init=False)
class Clock:
    """When a market trades. A desk's scenario states it, and its game holds it as `game.clock`.

    Args:
        open: A time of day, such as "09:30".
        close: Likewise. If it is not after the open, it is on the next day.
        breaks: Pairs of times between which nothing trades, such as [("11:30", "13:00")].
        timezone: That of these times, such as "America/New_York". By default it is the prices'.
            Prices that name no zone are taken to be in this one.
        calendar: An exchange in exchange_calendars, such as "XNYS". It gives the holidays, the
            half days, and whatever else is left out. Hours that are its own follow it by date.

    Raises:
        InputError: A time, the zone or the calendar cannot be used.

    Example:
        >>> import mfgjax
        >>> print(mfgjax.Clock("09:30", "15:00", breaks=[("11:30", "13:00")]))
        09:30 to 15:00, with a break from 11:30 to 13:00
    """

    open: str
    close: str
    breaks: tuple[tuple[str, str], ...]
    timezone: str | None
    calendar: str | None

    def __init__(
        self,
        open: str | datetime.time | None = None,
        close: str | datetime.time | None = None,
        *,
        breaks: Sequence[Sequence[Any]] | None = None,
        timezone: str | None = None,
        calendar: str | None = None,
    ) -> None:
        given = {"open": open, "close": close, "breaks": breaks, "timezone": timezone}
        for name, text in (("timezone", timezone), ("calendar", calendar)):
            if not isinstance(text, str | None):
                raise InputError(f"{name} = {checks.show(text)} must be a name, as text")
        if calendar is not None and None in given.values():
            given = _with_calendar(given, calendar)
        if given["open"] is None or given["close"] is None:
            raise InputError('give open and close, such as "09:30" and "16:00", or a calendar')
        hours = _hours(given["open"], given["close"], given["breaks"] or ())
        values = {
            "open": units.short_time(hours.start),
            "close": units.short_time(hours.end),
            "breaks": tuple(tuple(map(units.short_time, pause)) for pause in hours.breaks),
            "timezone": given["timezone"],
            "calendar": calendar,
        }
        vars(self).update(values)  # It is frozen.
        zone_of(self)

    def __str__(self) -> str:
        text = f"{self.open} to {self.close}" + (f" in {self.timezone}" if self.timezone else "")
        pauses = " and ".join(f"from {start} to {end}" for start, end in self.breaks)
        return f"{text}, with a break {pauses}" if pauses else text


@functools.lru_cache(maxsize=64)
def hours_of(clock: Clock) -> Hours:
    """In seconds since the midnight before the open."""
    return _hours(clock.open, clock.close, clock.breaks)


def usual_on(clock: Clock, date: datetime.date) -> Hours:
    """`hours_of`. A clock that has its calendar's latest hours has that calendar's at any date."""
    hours = hours_of(clock)
    if clock.calendar is None:
        return hours
    latest, then = (calendars.usual_hours(clock.calendar, x) for x in (datetime.date.max, date))
    is_its_own = latest != then and hours == hours_of(Clock(**latest))
    return hours_of(Clock(**then)) if is_its_own else hours


def zone_of(clock: Clock) -> datetime.tzinfo | None:
    if clock.timezone is None:
        return None
    from mfgjax.prices import zones  # Only those who have a zone wait for pandas.

    return zones.given(clock.timezone)


def with_hours(clock: Clock, hours: Hours) -> Clock:
    """In the same zone and calendar."""
    breaks = [list(map(units.time_of_day, pause)) for pause in hours.breaks]
    opens, closes = map(units.time_of_day, (hours.start, hours.end))
    return dataclasses.replace(clock, open=opens, close=closes, breaks=breaks)


def required(clock: Any) -> Clock | None:
    """A user's argument."""
    if not isinstance(clock, Clock | None):
        raise InputError(f'clock = {checks.show(clock)} must be like Clock("09:30", "16:00")')
    return clock


def span_after(opens: float, names: tuple[str, str], times: Sequence[Any]) -> Span:
    """From the first time after the open that the clock shows one of two times, to the other."""
    start, end = map(units.since_midnight, names, times)
    start = opens + (start - opens) % SECONDS["day"]
    return start, start + units.between(start, end)


def _hours(opens: Any, closes: Any, breaks: Any) -> Hours:
    start, end = span_after(units.since_midnight("open", opens), ("open", "close"), (opens, closes))
    pairs: Any = breaks if isinstance(breaks, list | tuple) else [breaks]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(f'breaks = {checks.show(breaks)} must be like [["11:30", "13:00"]]')
    hours = Hours(((start, end),))
    for pair in pairs:
        pause = span_after(start, ("breaks", "breaks"), pair)
        if not start < pause[0] < pause[1] < end:
            raise InputError(
                f"the break from {pair[0]} to {pair[1]} is not within the day from open = {opens} "
                f"to close = {closes}"
            )
        hours = hours.without(*pause)
    return hours


def _with_calendar(given: dict[str, Any], calendar: str) -> dict[str, Any]:
    """What is stated stands. The calendar's break counts only if it lies within those hours."""
    usual = calendars.usual_hours(calendar)
    if given["timezone"] not in (None, usual["timezone"]):
        raise InputError(
            f"calendar = {calendar!r} keeps its hours in {usual['timezone']}, so leave out "
            f"timezone = {given['timezone']!r}. The prices may be in any zone that they name"
        )
    found = usual | {key: value for key, value in given.items() if value is not None}
    if given["breaks"] is None:
        day = _hours(found["open"], found["close"], ())
        spans = [span_after(day.start, ("breaks", "breaks"), pair) for pair in usual["breaks"]]
        pairs = zip(usual["breaks"], spans, strict=True)
        found["breaks"] = [pair for pair, span in pairs if day.start < span[0] < span[1] < day.end]
    return found
