"""Exchanges' hours, holidays and half days, from exchange_calendars."""

import datetime
import functools
import importlib
from typing import Any

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import since_midnight

_ANY_YEAR = datetime.date(2024, 1, 1), datetime.date(2024, 12, 31)  # Every calendar covers it.
_WIDEST = datetime.date(1700, 1, 1), datetime.date(2250, 1, 1)


@functools.lru_cache(maxsize=16)
def _calendar(name: str, first: datetime.date, last: datetime.date) -> Any:
    try:
        library = importlib.import_module("exchange_calendars")
    except ImportError:
        raise InputError(
            f"calendar = {name!r} needs exchange_calendars: pip install 'mfgjax[calendar]', or "
            "give open, close and timezone in its place"
        ) from None
    checks.known([name.upper()], library.get_calendar_names(), "exchange_calendars", "calendar")
    return library.get_calendar(name.upper(), first, last)


def usual_hours(name: str, date: datetime.date = datetime.date.max) -> dict[str, Any]:
    """The arguments of a `Clock`, as they were at a date. The default is the latest."""
    calendar = _calendar(name, *_ANY_YEAR)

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
    """A DataFrame of each session's `open` and `close` in UTC, by its date. It covers the days from
    `first` to `last`, and those beside them that the calendar knows."""
    calendar = _calendar(name, *_ANY_YEAR)
    bounds = calendar.bound_min(), calendar.bound_max()
    least, most = (x.date() if x else own for x, own in zip(bounds, _WIDEST, strict=True))
    if first < least or last > most:
        raise InputError(
            f"calendar = {name!r} knows only the dates from {least} to {most}: upgrade "
            "exchange_calendars, or give open, close and timezone in its place"
        )
    years = datetime.date(first.year - 1, 12, 1), datetime.date(last.year + 1, 1, 31)
    return _calendar(name, max(years[0], least), min(years[1], most)).schedule[["open", "close"]]


def hours_on(name: str, date: datetime.date) -> tuple[float, float]:
    """That day's open and close, in seconds since midnight."""
    if date.isoformat() not in (table := sessions(name, date, date)).index:
        raise InputError(f"date = {date} is not a trading day of {name}")
    opens, closes = (x.tz_convert(_calendar(name, *_ANY_YEAR).tz) for x in table.loc[str(date)])
    return since_midnight("open", opens), since_midnight("close", closes)
