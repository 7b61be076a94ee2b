"""Exchanges' hours, holidays and half days, from exchange_calendars."""

import datetime
import functools
import importlib
from typing import Any

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import since_midnight

_ANY_YEAR = 2024  # Every calendar covers it.


@functools.lru_cache(maxsize=16)
def _calendar(name: str, first_year: int, last_year: int) -> Any:
    try:
        library = importlib.import_module("exchange_calendars")
    except ImportError:
        raise InputError(
            f"calendar = {name!r} needs exchange_calendars: pip install 'mfgjax[calendar]', or "
            "give open, close and timezone in its place"
        ) from None
    checks.known([name.upper()], library.get_calendar_names(), "exchange_calendars", "calendar")
    try:
        return library.get_calendar(name.upper(), f"{first_year}-01-01", f"{last_year}-12-31")
    except ValueError as error:
        raise InputError(f"calendar = {name!r} does not cover these dates: {error}") from None


def usual_hours(name: str, date: datetime.date = datetime.date.max) -> dict[str, Any]:
    """The arguments of a `Clock`, as they were at a date. The default is the latest."""
    calendar = _calendar(name, _ANY_YEAR, _ANY_YEAR)

    def in_force(changes: Any) -> datetime.time | None:
        times = [time for since, time in changes or () if since is None or since.date() <= date]
        return times[-1] if times else None

    pause = in_force(calendar.break_start_times), in_force(calendar.break_end_times)
    return {
        "open": in_force(calendar.open_times),
        "close": in_force(calendar.close_times),
        "breaks": [pause] if all(pause) else [],
        "timezone": str(calendar.tz),
    }


def sessions(name: str, first: datetime.date, last: datetime.date) -> Any:
    """A DataFrame of each session's `open` and `close` in UTC, by its date. It covers at least the
    days from `first` to `last`."""
    return _calendar(name, first.year, last.year).schedule[["open", "close"]]


def hours_on(name: str, date: datetime.date) -> tuple[float, float]:
    """That day's open and close, in seconds since midnight."""
    calendar = _calendar(name, date.year, date.year)
    if date.isoformat() not in calendar.schedule.index:
        raise InputError(f"date = {date} is not a trading day of {name}")
    row = calendar.schedule.loc[date.isoformat()]
    opens, closes = (row[edge].tz_convert(calendar.tz) for edge in ("open", "close"))
    return since_midnight("open", opens), since_midnight("close", closes)
