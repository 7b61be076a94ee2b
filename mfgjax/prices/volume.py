"""A price file's column of volume."""

import numpy as np
import pandas as pd

from mfgjax.foundations.errors import InputError
from mfgjax.prices import columns, delimited, vocabulary
from mfgjax.prices.delimited import Sheet

_FEWEST_RISES = 20  # Before a volume that never falls within a day is taken for a running total.


def candidates(sheet: Sheet, price: list[int]) -> list[int]:
    """The columns whose headers say that they hold it. The size beside a quote never traded."""
    for pattern in vocabulary.VOLUMES[: -1 if len(price) == 2 else None]:
        if found := columns.headed(sheet, range(len(sheet.headers)), pattern):
            own = [i for i in found if set(sheet.headers[i]) & set(sheet.headers[price[0]])]
            return own or found
    return []


def traded(
    sheet: Sheet, column: int, price: list[int], moments: pd.Series, mark: str, notes: list[str]
) -> pd.Series:
    """The shares that traded at each time. `moments` are the times of the rows with a price."""
    cells = delimited.numbers(sheet, column, mark).loc[moments.index]
    if (cells < 0).any():
        raise InputError(f"line {cells.idxmin()}: the volume {cells.min():g} is negative")
    if missing := int(cells.isna().sum()):
        notes.append(f"{missing} rows give no volume, and count as trading nothing")
    dates = moments.dt.normalize()
    rises = cells.dropna().groupby(dates).diff()
    is_total = not (rises < 0).any() and (rises > 0).sum() > max(_FEWEST_RISES, len(rises) / 2)
    if is_total:
        notes.append("the volume is a running total for each day")
        cells = rises.fillna(cells).reindex(cells.index)

    # A bar that comes twice has been restated. Trades at one time add up.
    each = cells.fillna(0).groupby(pd.DatetimeIndex(moments, name="time"))
    are_bars = columns.headed(sheet, price, vocabulary.CLOSE) and not is_total
    volume = (each.last() if are_bars else each.sum()).rename(sheet.label(column))
    if not np.any(volume):
        raise InputError(f"{sheet.label(column)} is zero in every row")
    return volume
