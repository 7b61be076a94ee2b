"""From an exported text table to its cells: the separator, the header rows and the numbers."""

import csv
import io
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfgjax.foundations.errors import InputError

SIZE_LIMIT = 200_000_000
_SPACES = r"\s+"
_MISSING = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none", "nat"}
_ORNAMENTS = r"^(?:R\$|US\$|[$€£¥])|[$€£¥]$|[\s'" + "\u2019\u00a0\u202f]"
NUMBER = r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?"


class Grid(NamedTuple):
    """`cells` holds stripped text, indexed by line number. `headers` has each column's names."""

    cells: pd.DataFrame
    headers: list[list[str]]
    separator: str

    def label(self, column: int) -> str:
        return self.headers[column][0] if self.headers[column] else f"column {column + 1}"

    def find(self, wanted: str | int, option: str) -> int:
        """A column by its header, or by its position counted from 1."""
        text = str(wanted).strip().casefold()
        found = [i for i, names in enumerate(self.headers) if text in map(str.casefold, names)]
        if not found and text.isdecimal() and 1 <= int(text) <= len(self.headers):
            return int(text) - 1
        if len(found) != 1:
            listed = ", ".join(
                f"{i + 1} ({'/'.join(n) or 'no name'})" for i, n in enumerate(self.headers)
            )
            raise InputError(f"{option} = {wanted!r} must name one column, or number it: {listed}")
        return found[0]


def _fields(line: str, separator: str) -> list[str]:
    if separator == _SPACES:
        return line.split()
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except (csv.Error, StopIteration):
        return [line]


def _bare(cell: str) -> str:
    return re.sub(_ORNAMENTS, "", cell).replace("\u2212", "-")


def _is_data(cells: list[str]) -> bool:
    numeric = [
        cell for cell in cells if re.search(r"\d", cell) and not re.search(r"[^\W\d_]{4}", cell)
    ]
    return len(numeric) >= 2 and any(re.fullmatch(NUMBER, _bare(cell)) for cell in cells)


def _separator(lines: list[str]) -> str:
    for candidate in ("\t", ";", "|", ",", _SPACES):
        if sum(len(_fields(line, candidate)) > 1 for line in lines) > len(lines) / 2:
            return candidate
    raise InputError(
        "it has no columns separated by tabs, semicolons, commas or spaces: set separator"
    )


def split(text: str, separator: str | None = None) -> Grid:
    lines = text.split("\n")
    filled = [(n, line) for n, line in enumerate(lines[:500]) if re.search(r"\w", line)]
    if not filled:
        raise InputError("it is empty")
    separator = {"tab": "\t", "\\t": "\t", " ": _SPACES}.get(separator or "", separator)
    if separator is not None and separator != _SPACES and len(separator) != 1:
        raise InputError(f"separator = {separator!r} must be one character, or 'tab'")
    if not any(re.search(r"\d", line) for _, line in filled):
        raise InputError("its first 500 lines hold no numbers")
    separator = separator or _separator([line for _, line in filled if re.search(r"\d", line)])
    rows = [(n, _fields(line, separator)) for n, line in filled]
    data = [(n, cells) for n, cells in rows if _is_data(cells) and not cells[0].startswith("#")]
    if not data:
        raise InputError("no row in its first 500 lines holds a time and a number: check separator")
    width = Counter(len(cells) for _, cells in data).most_common(1)[0][0]
    used = Counter(sum(map(bool, cells)) for _, cells in data).most_common(1)[0][0]
    first = next(n for n, cells in data if sum(map(bool, cells)) > used / 2)

    above = [cells for n, cells in rows if n < first and sum(map(bool, cells)) > used / 2]
    filled_width = max(max(i for i, cell in enumerate(cells) if cell) + 1 for _, cells in data)
    named = [cells for cells in above if len(cells) >= min(width, filled_width)]
    # Some programs name the time column alone, on the last header row.
    named += [
        cells for n, cells in rows if named and n == first - 1 and cells[1:] == [""] * (width - 1)
    ]
    if above and not named and separator != _SPACES:
        raise InputError(
            f"its header has {len(above[-1])} columns and line {first + 1} has {width}. If the "
            "separator is also the decimal mark, export the file again with another separator"
        )
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(lines[first:])),
            sep=separator,
            names=range(width + 1),
            index_col=False,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise InputError(
            f"counting from line {first + 1}, {str(error).split(': ')[-1].strip()}"
        ) from None
    cells = cells.fillna("").apply(lambda column: column.str.strip())
    cells.index = cells.index + first + 1
    if (extra := cells[width] != "").any():
        raise InputError(f"line {extra.idxmax()} has more than the {width} cells of the others")
    cells = cells.drop(columns=width)
    headers = [
        [row[i].lstrip("# ") for row in named if i < len(row) and row[i]] for i in range(width)
    ]
    repeated = np.zeros(len(cells), bool)
    for row in named:
        repeated |= (cells.iloc[:, :2] == row[:2]).all(axis=1).to_numpy()
    keep = (
        (cells != "").any(axis=1).to_numpy() & ~repeated & ~cells[0].str.startswith("#").to_numpy()
    )
    return Grid(cells[keep], headers, separator)


def first_of(cells: pd.Series, marked: pd.Series) -> str:
    """The first marked cell and its line, for a message."""
    return f"line {marked.idxmax()}: {cells[marked].iloc[0]!r}"


def is_missing(column: pd.Series) -> pd.Series:
    return column.str.lower().isin(_MISSING)


def _plain(column: pd.Series) -> pd.Series:
    return column.str.replace(_ORNAMENTS, "", regex=True).str.replace("\u2212", "-")


def mostly(column: pd.Series, pattern: str) -> bool:
    """Whether most of a column's first cells that are filled match."""
    sample = column.iloc[:500]
    sample = sample[~is_missing(sample)]
    sample = _plain(sample) if pattern == NUMBER else sample
    return len(sample) > 0 and float(sample.str.fullmatch(pattern).mean()) > 0.5


def decimal_mark(grid: Grid, chosen: list[int], numeric: list[int]) -> str:
    """The mark in the chosen columns. Where 1,234 could be either, other columns may settle it."""

    def proves(mark: str, cells: pd.Series) -> bool:
        own, other = re.escape(mark), re.escape({".": ",", ",": "."}[mark])
        decimal = (
            rf"[-+]?(?:\d*{own}(?:\d{{1,2}}|\d{{4,}})|(?:0|\d{{4,}}){own}\d+"
            rf"|\d+{other}[\d{other}]*{own}\d+)"
        )
        return bool(
            cells.str.fullmatch(rf"{decimal}(?:[eE].*)?|[-+]?\d+(?:{other}\d{{3}}){{2,}}").any()
        )

    cells = pd.concat([_plain(grid.cells[i]) for i in chosen])
    marked = cells[cells.str.contains(r"[.,]")]
    if marked.empty:
        return "."
    for evidence in (marked, pd.concat([_plain(grid.cells[i].iloc[:5000]) for i in numeric])):
        marks = [mark for mark in ".," if proves(mark, evidence)]
        if marks:
            return (
                max(marks, key=lambda mark: int(evidence.str.contains(mark, regex=False).sum()))
                if len(marks) > 1
                else marks[0]
            )
    if grid.separator != ";" and not marked.str.contains(",").any():
        return "."
    raise InputError(
        f"line {marked.index[0]}: {marked.iloc[0]!r} could hold a decimal mark or a thousands "
        "separator: set decimal to '.' or ','"
    )


def numbers(grid: Grid, column: int, mark: str) -> pd.Series:
    """A column as floats, with NaN where a cell is marked as missing."""
    cells = grid.cells[column]
    plain, missing = _plain(cells), is_missing(cells)
    own, other = re.escape(mark), {".": ",", ",": "."}[mark]
    whole = rf"(?:\d+|\d{{1,3}}(?:{re.escape(other)}\d{{2,3}})*{re.escape(other)}\d{{3}})"
    valid = plain.str.fullmatch(rf"[-+]?(?:{whole}(?:{own}\d*)?|{own}\d+)(?:[eE][-+]?\d{{1,2}})?")
    if (bad := ~valid & ~missing).any():
        raise InputError(
            f"{first_of(cells, bad)} in {grid.label(column)} is not a number with the decimal "
            f"mark '{mark}'. Mend or delete that line, or set decimal"
        )
    return plain.where(~missing, "nan").str.replace(other, "").str.replace(mark, ".").astype(float)
