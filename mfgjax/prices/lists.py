"""Tables with a row for each symbol, as people save them."""

import csv
import io
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import PathLike
from mfgjax.foundations.tables import named
from mfgjax.foundations.text import decode
from mfgjax.prices import sheet as sheets, table, vocabulary
from mfgjax.prices.sheet import Sheet, as_text, composed

_SEPARATORS = "\t;|,"
_HEAD = 50  # The lines in which the header is sought.
_SYMBOL = vocabulary.SYMBOL, "name|asset|stock|code"  # The first that a header has counts.
_THOUSANDS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"


class Listed(NamedTuple):
    """Its sheet has a row for each of the symbols."""

    sheet: Sheet
    symbols: list[str]
    place: int  # The symbols' column.

    @staticmethod
    def read(path: PathLike) -> "Listed":
        """Titles, notes, repeated headers and a total are passed over."""
        found = table.source(path)
        sheet = found if isinstance(found, Sheet) else _from_text(decode(found).content)
        place = _symbol_column([sheet.label(i) for i in sheet.every])
        if place is None:
            raise InputError(f"no column is headed symbol: it has {sheet.listed(sheet.every)}")
        text = sheet.cells.apply(as_text)
        is_total = text[place].str.fullmatch(r"(?i)(grand )?totals?:?") & (text == "").any(axis=1)
        is_header = text[place] == sheet.label(place)
        sheet = sheet.rows((text != "").any(axis=1) & ~is_total & ~is_header)
        symbols = as_text(sheet.cells[place]).str.replace(r"^'(?=[-=+@])", "", regex=True)
        if symbols.empty:
            raise InputError("it has no rows under its header")
        if (symbols == "").any():
            raise InputError(f"line {(symbols == '').idxmax()} has no symbol")
        return Listed(sheet, symbols.tolist(), place)

    def of(self, symbols: Sequence[str]) -> "Listed":
        """The rows of these symbols, in their order and whatever their case."""
        rows: dict[str, list[int]] = {}
        for row, symbol in enumerate(self.symbols):
            rows.setdefault(symbol.casefold(), []).append(row)
        if missing := [x for x in symbols if x.casefold() not in rows]:
            raise InputError(f"it has no row for {named(missing)}")
        chosen = [rows[symbol.casefold()] for symbol in symbols]
        for symbol, found in zip(symbols, chosen, strict=True):
            if len(found) > 1:
                first, second = self.sheet.cells.index[found[:2]]
                raise InputError(f"{symbol!r} is on lines {first} and {second}: keep one of them")
        cells = self.sheet.cells.iloc[[row for (row,) in chosen]]
        return Listed(self.sheet._replace(cells=cells), list(symbols), self.place)

    def column(self, pattern: str) -> int | None:
        """The one whose header has this `vocabulary.word`."""
        words = {i: vocabulary.word(self.sheet.label(i)) for i in self.others}
        found = [i for i, word in words.items() if re.fullmatch(pattern, word)]
        if len(found) > 1:
            raise InputError(f"the columns {self.sheet.listed(found)} say the same: keep one")
        return found[0] if found else None

    @property
    def others(self) -> list[int]:
        """The columns that have a header, apart from the symbols'."""
        return [i for i in self.sheet.every if i != self.place and self.sheet.headers[i]]

    def numbers(
        self, columns: Sequence[int], shares: Sequence[int] = ()
    ) -> Float[np.ndarray, "D C"]:
        """NaN where a cell is empty. The columns of `shares` are likely to be whole."""
        sheet = self.sheet._replace(cells=self.sheet.cells[list(columns)].apply(_signed))
        mark = self._mark(sheet, list(columns), shares)
        each = [sheets.numbers(sheet, i, mark).to_numpy() for i in columns]
        return np.reshape(each, (len(columns), len(self.symbols))).T

    def _mark(self, sheet: Sheet, columns: list[int], shares: Sequence[int]) -> str:
        """Where only 1,200 or 1.200 shares are in doubt, a file's separator says which is whole."""
        if (mark := sheets.proven_mark(sheet, columns, columns)) is not None:
            return mark
        usual = "," if sheet.separator == ";" else "."
        for i in (i for i in columns if sheet.cells[i].dtype == object):
            cells = sheet.cells[i]
            is_decimal = cells.str.contains(usual, regex=False)
            doubtful = cells.str.fullmatch(_THOUSANDS) & (is_decimal == (i in shares))
            if doubtful.any():
                raise InputError(
                    f"{sheets.first_of(cells, doubtful)} in {sheet.label(i)} could hold a decimal "
                    "mark or a thousands separator: save the numbers without such separators"
                )
        return usual

    def require(self, column: int, values: np.ndarray, holds: np.ndarray, wanted: str) -> None:
        if not holds.all():
            row = int(holds.argmin())
            found = "is missing" if np.isnan(values[row]) else f"is {values[row]:g}"
            raise InputError(
                f"line {self.sheet.cells.index[row]}: the {self.sheet.label(column)} of "
                f"{self.symbols[row]!r} {found}, but must be {wanted}"
            )


def _signed(cells: pd.Series) -> pd.Series:
    """Accountants write a negative number in brackets."""
    return cells.str.replace(r"^\((.*)\)$", r"-\1", regex=True) if cells.dtype == object else cells


def _symbol_column(headers: list[str]) -> int | None:
    words = list(map(vocabulary.word, headers))
    if "symbol" in words:
        return words.index("symbol")
    each = (i for pattern in _SYMBOL for i, word in enumerate(words) if re.fullmatch(pattern, word))
    return next(each, None)


def _from_text(text: str) -> Sheet:
    """The header is the first row that has a symbol's column and another."""
    lines = composed(text).split("\n", _HEAD)
    for first, line in enumerate(lines[:_HEAD]):
        for separator in _SEPARATORS:
            (headers,) = _rows(line.lstrip("# "), separator).values() or [[]]
            if sum(map(bool, headers)) > 1 and _symbol_column(headers) is not None:
                return _sheet(
                    _rows("\n".join(lines[first + 1 :]), separator), first + 1, headers, separator
                )
    raise InputError("it has no header with a column called symbol and another beside it")


def _rows(text: str, separator: str) -> dict[int, list[str]]:
    """By the number of their last line."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return dict((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    except csv.Error as error:
        raise InputError(f"it is not a table: {error}") from None


def _sheet(rows: dict[int, list[str]], above: int, headers: list[str], separator: str) -> Sheet:
    width, kept = len(headers), {}
    for line, row in rows.items():
        is_note = not any(row[1:]) and (not any(row) or re.search(r"^#|\s\S+\s", row[0]))
        if any(row[width:]):
            raise InputError(
                f"line {above + line} has more than the header's {width} cells. If a number holds "
                f"a {separator!r}, put it in quotes"
            )
        if not is_note:
            kept[above + line] = (row + [""] * width)[:width]
    cells = pd.DataFrame(list(kept.values()), list(kept), range(width), object)
    return Sheet(cells, [[name] if name else [] for name in headers], separator)
