"""Prices by trading day, each day measured from its own first price."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mfgjax.analysis.clock import Clock
from mfgjax.analysis.fit import Fit, fit
from mfgjax.foundations import checks, series
from mfgjax.foundations.errors import InputError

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


def fitted(days: Sequence[pd.Series], price: float, time_unit: str, **settings: Any) -> Fit:
    """A fit to these days, each scaled to open at `price`. Levels are then relative to the open."""
    joined = pd.concat([day * (price / day.iloc[0]) for day in days])
    clock = Clock.of(joined, None, time_unit, None)
    assert clock.longest_step is not None
    nights = np.repeat(np.arange(len(days)), [len(day) for day in days]) * 2 * clock.longest_step
    return fit(
        joined.to_numpy(), time=clock.time + nights, longest_step=clock.longest_step, **settings
    )
