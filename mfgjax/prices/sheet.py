"""A file's cells, and the numbers in them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfgjax.foundations.errors import InputError

SIZE_LIMIT = 200_000_000
_SAMPLE = 250
_MISSING = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none", "nat"}
_MISSING |= {"#n/a n/a", "#nv", "#value!", "n.a.", "nd", "n/d", "\u2013", "\u2014"}
ORNAMENTS = r"^(?:R\$|US\$|[$€£¥])|[$€£¥]$|[\s'" + "\u2019\u00a0\u202f]"
NUMBER = r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?"


class Sheet(NamedTuple):
    """`cells` is indexed by line number. A column holds stripped text, unless it is plainly of
    numbers or of time stamps. `headers` has each column's names."""

    cells: pd.DataFrame
    headers: list[list[str]]
    separator: str = ","
    zones: Mapping[int, pd.Series] = {}  # The offsets that followed a column's time stamps.

    @property
    def every(self) -> range:
        return range(len(self.headers))

    def rows(self, kept: np.ndarray | pd.Series) -> "Sheet":
        return self if np.all(kept) else self._replace(cells=self.cells[np.asarray(kept)])

    def label(self, column: int) -> str:
        return self.headers[column][0] if self.headers[column] else f"column {column + 1}"

    def listed(self, among: Iterable[int]) -> str:
        return ", ".join(f"{i + 1} ({'/'.join(self.headers[i]) or 'no name'})" for i in among)

    def find(self, wanted: str | int, option: str) -> int:
        """A column by its header, or by its position counted from 1."""
        text = re.sub(r"\r\n?|\n", " ", composed(wanted)).strip().casefold()
        found = [i for i, names in enumerate(self.headers) if text in map(str.casefold, names)]
        if not found and text.isdecimal() and 1 <= int(text) <= len(self.headers):
            return int(text) - 1
        if len(found) != 1:
            listed = self.listed(self.every)
            raise InputError(f"{option} = {wanted!r} must name one column, or number it: {listed}")
        return found[0]


def composed(text: str | int) -> str:
    """Unicode can write an accent apart from its letter, as macOS does. Here the two are one."""
    return unicodedata.normalize("NFC", str(text))


def as_text(column: pd.Series) -> pd.Series:
    if column.dtype == object:
        return column
    kind, values = pd.factorize(column)
    text = [str(value).removesuffix(".0") for value in values.astype(str)]
    return pd.Series(np.array([*text, ""], object)[kind], column.index, object)


def first_of(cells: pd.Series, marked: pd.Series) -> str:
    """The first marked cell and its line, for a message."""
    return f"line {marked.idxmax()}: {cells[marked].iloc[0]!r}"


def is_missing(column: pd.Series) -> pd.Series:
    if column.dtype != object:
        return column.isna()
    return pd.Series([cell.lower() in _MISSING for cell in column.tolist()], column.index, bool)


def _plain(column: pd.Series) -> pd.Series:
    return as_text(column).str.replace(ORNAMENTS, "", regex=True).str.replace("\u2212", "-")


def sample(column: pd.Series) -> pd.Series:
    """The filled cells among a column's first, and among some from all through it."""
    cells = pd.concat([column.iloc[:_SAMPLE], column.iloc[_SAMPLE :: len(column) // _SAMPLE + 1]])
    return as_text(cells[~is_missing(cells)])


def mostly(column: pd.Series, pattern: str) -> bool:
    """Whether most of a column's `sample` matches."""
    cells = _plain(sample(column)) if pattern == NUMBER else sample(column)
    return len(cells) > 0 and float(cells.str.fullmatch(pattern).mean()) > 0.5


def _marked(sheet: Sheet, chosen: list[int]) -> pd.Series:
    """Those columns' distinct cells that hold a point or a comma."""
    texts = [
        _plain(sheet.cells[i].drop_duplicates()) for i in chosen if sheet.cells[i].dtype == object
    ]
    cells = pd.concat(texts or [pd.Series([], dtype=object)])
    return cells[cells.str.contains(r"[.,]")]


def _proves(mark: str, cells: pd.Series) -> bool:
    own, other = re.escape(mark), re.escape({".": ",", ",": "."}[mark])
    decimal = (
        rf"[-+]?(?:\d*{own}(?:\d{{1,2}}|\d{{4,}})|(?:0|\d{{4,}}){own}\d+"
        rf"|\d+{other}[\d{other}]*{own}\d+)"
    )
    return bool(
        cells.str.fullmatch(rf"{decimal}(?:[eE].*)?|[-+]?\d+(?:{other}\d{{3}}){{2,}}").any()
    )


def proven_mark(sheet: Sheet, chosen: list[int], numeric: list[int]) -> str | None:
    """The mark in the chosen columns. Where 1,234 could be either, other columns may settle it."""

    def shown_by(cells: pd.Series) -> str | None:
        marks = [mark for mark in ".," if _proves(mark, cells)]
        return max(marks, key=lambda x: cells.str.contains(x, regex=False).sum(), default=None)

    if (marked := _marked(sheet, chosen)).empty:
        return "."
    return shown_by(marked) or shown_by(
        pd.concat([_plain(sheet.cells[i].iloc[:5000]) for i in numeric])
    )


def decimal_mark(sheet: Sheet, chosen: list[int], numeric: list[int]) -> str:
    """`proven_mark`, or failing that a point, if nothing speaks against it."""
    if (mark := proven_mark(sheet, chosen, numeric)) is not None:
        return mark
    marked = _marked(sheet, chosen)
    if sheet.separator != ";" and not marked.str.contains(",").any():
        return "."
    raise InputError(
        f"line {marked.index[0]}: {marked.iloc[0]!r} could hold a decimal mark or a thousands "
        "separator: set decimal to '.' or ','"
    )


def numbers(sheet: Sheet, column: int, mark: str, strict: bool = True) -> pd.Series:
    """A column as floats, with NaN where a cell is marked as missing. Any other cell that is not a
    number is an error if `strict`, and otherwise NaN too."""
    given = sheet.cells[column]
    if given.dtype.kind in "iuf" and not np.isinf(typed := given.astype(float)).any():
        return typed
    given = as_text(given)
    cells = given.drop_duplicates()
    plain = _plain(cells)
    own, other = re.escape(mark), {".": ",", ",": "."}[mark]
    whole = rf"(?:\d+|\d{{1,3}}(?:{re.escape(other)}\d{{2,3}})*{re.escape(other)}\d{{3}})"
    valid = plain.str.fullmatch(rf"[-+]?(?:{whole}(?:{own}\d*)?|{own}\d+)(?:[eE][-+]?\d{{1,2}})?")
    if strict and (bad := ~valid & ~is_missing(cells)).any():
        raise InputError(
            f"{first_of(cells, bad)} in {sheet.label(column)} is not a number with the decimal "
            f"mark '{mark}'. Mend or delete that line, or set decimal"
        )
    found = plain.where(valid, "nan").str.replace(other, "").str.replace(mark, ".").astype(float)
    return given.map(found.set_axis(cells)).astype(float)
