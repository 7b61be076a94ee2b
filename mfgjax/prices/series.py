"""Times and prices in whatever container they come."""

import datetime
from typing import Any

import numpy as np

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tracing import is_traced
from mfgjax.foundations.units import SECONDS


def column(values: Any) -> Any:
    """A DataFrame of one column stands for that column."""
    if not hasattr(values, "columns"):
        return values
    if len(values.columns) != 1:
        raise InputError(f"a table has the columns {checks.show(list(values.columns))}: choose one")
    return values.iloc[:, 0]


def is_stamped(time: Any) -> bool:
    """Whether these are time stamps or durations, and not numbers."""
    if is_traced(time):
        return False
    if (kind := getattr(getattr(time, "dtype", None), "kind", "O")) != "O":
        return kind in "Mm"
    first = np.asarray(time[:1] if isinstance(time, list | tuple) else time).ravel()[:1]
    kinds = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
    return any(isinstance(x, kinds) for x in first)


def elapsed(time: Any, unit: str | None) -> Any:
    """Time stamps as the time since the first. Numbers are left as they are."""
    if not is_stamped(time := column(time)):
        return time
    if unit is None:
        raise InputError("time holds time stamps: give the game's time_unit, such as 'hour'")
    checks.known([unit], SECONDS, "the time units", "time_unit")
    import pandas as pd  # Only those who have time stamps wait for it.

    stamps = pd.Series(time)
    return ((stamps - stamps.iloc[0]) / pd.Timedelta(seconds=SECONDS[unit])).to_numpy(float)


def signal_at(signal: Any, time: Any, price: Any) -> Any:
    """A user's signal, with a row for each price. Time stamps come from `time`, or else from the
    prices' index. None, and what is traced, are left as they are."""
    time = column(time)
    if signal is None or is_traced((signal, time)) or np.ndim(time) != 1:
        return signal
    from mfgjax.prices.alignment import aligned  # Only those who have a signal wait for pandas.

    if not is_stamped(time):
        has_stamps = hasattr(price, "iloc") and is_stamped(price.index)
        time = price.index if has_stamps else np.asarray(time)
    return aligned(signal, time).known()


def as_shown(stamps: Any, prices: Any) -> Any:
    """Time stamps in the zone that the prices' file showed, if reading it made them UTC."""
    zone = getattr(prices, "attrs", {}).get("timezone")
    if not isinstance(zone, str) or str(stamps.tz) != "UTC":
        return stamps
    from mfgjax.prices import zones  # Only those who have time stamps wait for pandas.

    return stamps.tz_convert(zones.given(zone))


def require_rising(stamps: Any) -> None:
    if not (stamps.is_monotonic_increasing and stamps.is_unique):
        raise InputError("the prices' times must rise strictly")
