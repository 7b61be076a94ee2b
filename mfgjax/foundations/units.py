"""Units, and times of day."""

import datetime
from typing import Any

from mfgjax.foundations.errors import InputError

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
BASIS_POINT = 1e-4


def since_midnight(name: str, clock: Any) -> float:
    """The seconds until a time of day, such as "09:30". "24:00" is "00:00"."""
    try:
        if isinstance(clock, str):
            hours, rest = clock.strip().split(":", 1)
            hours = "0" if hours == "24" and not rest.strip("0:.") else hours
            clock = datetime.time.fromisoformat(f"{hours:0>2}:{rest}")
        return 3600 * clock.hour + 60 * clock.minute + clock.second + clock.microsecond / 1e6
    except (ValueError, AttributeError):
        raise InputError(f'{name} = {clock!r} must be a time of day, such as "09:30"') from None


def between(start: float, end: float) -> float:
    """The seconds from one time of day to the next time that the clock shows another."""
    return (end - start) % SECONDS["day"] or SECONDS["day"]


def short_time(seconds: float) -> str:
    """`time_of_day`, without seconds if there are none."""
    return time_of_day(seconds).removesuffix(":00")


def time_of_day(seconds: float) -> str:
    """To the second, or the millisecond if it falls between two."""
    moment = datetime.datetime.min + datetime.timedelta(milliseconds=round(1000 * seconds))
    return moment.time().isoformat("milliseconds" if moment.microsecond else "seconds")
