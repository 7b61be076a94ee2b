"""Prices by trading day."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.prices import series
from mfgjax.prices.alignment import Aligned, aligned

_NIGHT = pd.Timedelta(hours=4)  # Longer than any lunch break.
_DAY = pd.Timedelta(days=1)


def trading_days(prices: Any) -> list[pd.Series]:
    """Nights divide the days. In a market that has none, midnight does."""
    prices = series.column(prices)
    index = getattr(prices, "index", None)
    if not isinstance(prices, pd.Series) or not isinstance(index, pd.DatetimeIndex):
        raise InputError("prices must be a Series on a time index, as from read_prices")
    if not (index.is_monotonic_increasing and index.is_unique):
        raise InputError("the prices' times must rise strictly")
    values = checks.on_host("prices", prices.to_numpy())
    checks.require("the lowest price", np.min(values, initial=1), lambda x: x > 0, "positive")
    days = []
    for _, run in prices.groupby((index.to_series().diff() >= _NIGHT).cumsum().to_numpy()):
        times = pd.DatetimeIndex(run.index)
        is_long = times[-1] - times[0] >= _DAY
        days += [day for _, day in run.groupby(times.date)] if is_long else [run]
    return days


class Day(NamedTuple):
    """One trading day."""

    prices: pd.Series
    signals: Aligned | None

    @property
    def lacks_signal(self) -> bool:
        signals = self.signals
        return signals is not None and not signals.is_fresh.any()


def with_signals(prices: Any, signal: Any) -> list[Day]:
    """The `trading_days`, each with its rows of a user's `signal`, if there is one."""
    days = trading_days(prices)
    if signal is None:
        return [Day(day, None) for day in days]
    signals = aligned(signal, prices.index)
    ends = np.cumsum([len(day) for day in days])
    return [
        Day(x, signals.rows(slice(end - len(x), end))) for x, end in zip(days, ends, strict=True)
    ]
