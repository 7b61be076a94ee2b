"""What a file holds beside each price: its volume, its bar's open and VWAP, and the spread."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mfgjax.foundations.errors import InputError
from mfgjax.prices import columns, vocabulary
from mfgjax.prices.sheet import Sheet, numbers

_FEWEST_RISES, _MOSTLY = 20, 0.8  # A running total rises so often, and in this part of its changes.
_NEAR = 0.25  # A bar's open or VWAP is within this part of its close.
#: A column that is further from the close than so many of its moves, and itself moves by under this
#: part as much, is the whole day's.
_APART, _SMOOTH = 3, 0.5


class Priced(NamedTuple):
    """A file whose price has been found."""

    sheet: Sheet
    price: list[int]
    mark: str  # The decimal one.
    moments: pd.Series  # Of the rows with a price, in order.

    def numbers(self, column: int, strict: bool = False) -> pd.Series:
        return numbers(self.sheet, column, self.mark, strict).loc[self.moments.index]

    def beside(self, pattern: str) -> list[int]:
        return columns.beside(self.sheet, pattern, self.price)

    @property
    def are_closes(self) -> bool:
        return bool(columns.headed(self.sheet, self.price, vocabulary.CLOSE))


def volume_columns(file: Priced) -> list[int]:
    """Those whose headers say that they hold it. The size beside a quote never traded."""
    sizes = () if file.are_closes else (vocabulary.AMOUNT,)
    patterns = vocabulary.VOLUMES[:-1] if len(file.price) == 2 else (*vocabulary.VOLUMES, *sizes)
    return next(filter(None, map(file.beside, patterns)), [])


def volume(file: Priced, column: int, notes: list[str]) -> pd.Series:
    """The shares that traded at each time."""
    cells, label = file.numbers(column, strict=True), file.sheet.label(column)
    if (cells < 0).any():
        raise InputError(f"line {cells.idxmin()}: the volume {cells.min():g} is negative")
    if missing := int(cells.isna().sum()):
        notes.append(f"{missing} rows give no volume, and count as trading nothing")
    if is_total := _is_running_total(cells.dropna(), file.moments):
        notes.append("the volume is a running total for each session")
        totals = cells.dropna()
        highest = totals.groupby(session := (totals < totals.shift() / 2).cumsum()).cummax()
        cells = highest.groupby(session).diff().fillna(highest).reindex(cells.index)

    # A bar that comes twice has been restated. Trades at one time add up.
    each = cells.fillna(0).set_axis(pd.DatetimeIndex(file.moments, name="time"))
    if not each.index.is_unique:
        each = each.groupby(level=0).agg("last" if file.are_closes and not is_total else "sum")
    if not np.any(each):
        raise InputError(f"{label} is zero in every row")
    return each.rename(label)


def _is_running_total(cells: pd.Series, moments: pd.Series) -> bool:
    changes = np.diff(cells)
    rises, falls = np.sum(changes > 0), np.sum(changes < 0)
    if rises <= max(_FEWEST_RISES, _MOSTLY * (rises + falls)):
        return False
    return moments.dt.normalize().nunique() < len(cells) / 2


def of_each_bar(
    file: Priced, found: list[int], price: pd.Series, notes: list[str]
) -> pd.Series | None:
    """An open or a VWAP, adjusted as the `price` is. Where it is missing, that stands in."""
    if len(found) != 1 or len(file.price) != 1:
        return None
    closes = file.price if file.are_closes else file.beside(vocabulary.CLOSE) + file.price
    own, close = file.numbers(found[0]), file.numbers(closes[0])
    own, moves = own.where((own / close - 1).abs() < _NEAR), close.diff().abs().mean()
    if (own - close).abs().mean() > _APART * moves and own.diff().abs().mean() < _SMOOTH * moves:
        notes.append(f"{file.sheet.label(found[0])} is the whole day's, and is not used")
        return None
    if 0 < (missing := own.isna().sum()) < len(own):
        label, line = file.sheet.label(found[0]), own.isna().idxmax()
        notes.append(f"the close stands in for {label} in {missing} rows, such as line {line}")
    return (own * (price / close)).fillna(price) if own.notna().any() else None


def spread(file: Priced) -> pd.Series | None:
    """From bid to ask, as a part of their mid."""
    sides = file.beside(vocabulary.BID)[:1] + file.beside(vocabulary.ASK)[:1]
    if len(quotes := file.price if len(file.price) == 2 else sides) != 2:
        return None
    bid, ask = (x.where(x > 0).ffill() for x in map(file.numbers, quotes))
    return 2 * (ask - bid).abs() / (ask + bid)
