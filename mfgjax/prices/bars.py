"""A table of bars: a DataFrame on a file's times, with those of the `COLUMNS` that are known."""

from typing import Any, Self

import numpy as np
import pandas as pd

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.prices import series

COLUMNS = "close", "open", "vwap", "volume", "spread", "start", "end"


class _Remembered(str):
    """The rest of a Series' bars, among its `attrs`. pandas copies those at every step and writes
    them as JSON, so this is the columns' names, and is shared."""

    table: pd.DataFrame

    def __deepcopy__(self, _: dict) -> Self:
        return self


def closes(table: pd.DataFrame) -> pd.Series:
    prices = table["close"].rename(table.attrs["price_columns"])
    if len(table.columns) > 1:
        prices.attrs["bars"] = remembered = _Remembered(", ".join(table.columns))
        remembered.table = table
    return prices


def with_edges(table: pd.DataFrame, stamped: str | None) -> pd.DataFrame:
    """If it is known at which end of its time a bar is stamped."""
    if stamped is None:
        return table
    length = table.index.to_series().diff().quantile(0.5, "lower")
    start = table.index - length * int(stamped == "end")
    return table.assign(start=start, end=start + length)


def stamped_at(table: pd.DataFrame) -> str | None:
    ends = (x for x in ("start", "end") if x in table and (table[x] == table.index).all())
    return next(ends, None)


def checked(prices: Any, volume: Any = None) -> pd.DataFrame:
    """From a user's arguments. `prices` is a table of bars, or a Series of closes."""
    if isinstance(prices, pd.DataFrame) and "close" in map(_plain, prices.columns):
        table = prices.rename(columns=_plain).filter(COLUMNS)
    else:
        table = _recalled(series.column(prices))
    if not isinstance(table.index, pd.DatetimeIndex) or not table.columns.is_unique:
        raise InputError("prices must be on a time index, as from read_prices or read_bars")
    series.require_rising(table.index)
    table = table.fillna({name: table["close"] for name in ("open", "vwap") if name in table})
    for name, column in table.filter(["close", "open", "vwap"]).items():
        checks.on_host("prices" if name == "close" else str(name), column.to_numpy())
    if (volume := table.get("volume") if volume is None else series.column(volume)) is None:
        return table
    if isinstance(volume, pd.Series) and isinstance(volume.index, pd.DatetimeIndex):
        if not volume.index.is_unique or not table.index.isin(volume.index).all():
            raise InputError("volume must have one row at each price's time, as from read_volume")
        volume = volume.reindex(table.index)
    checks.non_negative("volume", checks.on_host("volume", np.asarray(volume), (len(table),)))
    return table.assign(volume=np.asarray(volume, float))


def _plain(name: Any) -> str:
    return str(name).strip().lower()


def _recalled(prices: Any) -> pd.DataFrame:
    """With the bars that these prices came from, unless they have been changed since."""
    if not isinstance(prices, pd.Series):
        raise InputError("prices must be a Series on a time index, as from read_prices")
    table = getattr(prices.attrs.get("bars"), "table", None)
    if table is not None and len(table) != len(prices):
        table = table.loc[table.index.isin(prices.index)]
    if table is None or not np.array_equal(table["close"], prices):
        return prices.to_frame("close")
    table = with_edges(table.set_axis(prices.index), stamped_at(table))
    table.attrs = prices.attrs
    return table
