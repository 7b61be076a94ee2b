"""From an exported text table to its cells: the separator, the header rows and the numbers."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from mfgjax.foundations.errors import InputError

SIZE_LIMIT = 200_000_000
_HEAD, _FOOT = 500, 50  # The lines in which headers and footers are sought.
_WRAPPED = 20  # Lines that a row there may span.
_OPENS_A_CELL = r'(?:^|[\t;|,]) *"(?:[^"]|"")*$'
_CLOSES_A_CELL = r'(?:[^"]|"")*" *(?:[\t;|,]|$)'
_SAMPLE = 250
_SPACES = r"\s+"
_MISSING = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none", "nat"}
_MISSING |= {"#n/a n/a", "#nv", "#value!", "n.a.", "nd", "n/d", "\u2013", "\u2014"}
_ORNAMENTS = r"^(?:R\$|US\$|[$€£¥])|[$€£¥]$|[\s'" + "\u2019\u00a0\u202f]"
NUMBER = r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?"


class Sheet(NamedTuple):
    """`cells` holds stripped text, indexed by line number. `headers` has each column's names."""

    cells: pd.DataFrame
    headers: list[list[str]]
    separator: str
    zones: Sequence[str | None] = ()  # Of each column's times, if the file stores them apart.

    def label(self, column: int) -> str:
        return self.headers[column][0] if self.headers[column] else f"column {column + 1}"

    def find(self, wanted: str | int, option: str) -> int:
        """A column by its header, or by its position counted from 1."""
        text = re.sub(r"\r\n?|\n", " ", composed(wanted)).strip().casefold()
        found = [i for i, names in enumerate(self.headers) if text in map(str.casefold, names)]
        if not found and text.isdecimal() and 1 <= int(text) <= len(self.headers):
            return int(text) - 1
        if len(found) != 1:
            listed = ", ".join(
                f"{i + 1} ({'/'.join(n) or 'no name'})" for i, n in enumerate(self.headers)
            )
            raise InputError(f"{option} = {wanted!r} must name one column, or number it: {listed}")
        return found[0]


def composed(text: str | int) -> str:
    """Unicode can write an accent apart from its letter, as macOS does. Here the two are one."""
    return unicodedata.normalize("NFC", str(text))


def _join_wrapped_cells(lines: list[str]) -> None:
    """The head is read a line at a time, and a quoted cell may span several. They keep their
    numbers, as blank lines."""
    for n in range(min(len(lines), _HEAD)):
        if not (lines[n].count('"') % 2 and re.search(_OPENS_A_CELL, lines[n])):
            continue
        for end in range(n + 1, min(n + _WRAPPED, len(lines))):
            row = " ".join(lines[n : end + 1])
            if re.match(_CLOSES_A_CELL, lines[end]) and row.count('"') % 2 == 0:
                lines[n : end + 1] = [row] + [""] * (end - n)
                break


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
    """Whether it has a number and one more, or a date. A date in words still has five digits."""
    digits = [len(re.findall(r"\d", cell)) for cell in cells]
    worded = [re.search(r"[^\W\d_]{4}", cell) is not None for cell in cells]
    numeric = sum(n >= (5 if words else 1) for n, words in zip(digits, worded, strict=True))
    return numeric >= 2 and any(re.fullmatch(NUMBER, _bare(cell)) for cell in cells)


def _separator(lines: list[str]) -> str:
    for candidate in ("\t", ";", "|", ",", _SPACES):
        if sum(len(_fields(line, candidate)) > 1 for line in lines) > len(lines) / 2:
            return candidate
    raise InputError(
        "it has no columns separated by tabs, semicolons, commas or spaces: set separator"
    )


def split(text: str, separator: str | None = None) -> Sheet:
    lines = composed(text).split("\n")
    _join_wrapped_cells(lines)
    filled = [(n, line) for n, line in enumerate(lines[:_HEAD]) if re.search(r"\w", line)]
    if not filled:
        raise InputError("it is empty")
    separator = {"tab": "\t", "\\t": "\t", " ": _SPACES}.get(separator or "", separator)
    if separator is not None and separator != _SPACES and len(separator) != 1:
        raise InputError(f"separator = {separator!r} must be one character, or 'tab'")
    if not any(re.search(r"\d", line) for _, line in filled):
        where = f" in its first {_HEAD} lines" if len(lines) > _HEAD else ", only headers or text"
        raise InputError(f"it holds no numbers{where}")
    separator = separator or _separator([line for _, line in filled if re.search(r"\d", line)])
    first, width, named = _top({n: _fields(line, separator) for n, line in filled}, separator)
    _blank_wide_footer(lines, width, separator)
    cells = _body(lines, first, width, separator)
    headers = [
        [row[i].lstrip("# ") for row in named if i < len(row) and row[i]] for i in range(width)
    ]
    keep = (cells != "").any(axis=1) & ~cells[0].str.startswith("#")
    for row in named:  # Files that were joined repeat their headers.
        keep &= ~(cells.iloc[:, :2] == row[:2]).all(axis=1)
    return Sheet(cells[keep], headers, separator)


def _top(rows: dict[int, list[str]], separator: str) -> tuple[int, int, list[list[str]]]:
    """Where the data begin, how many cells they have in a row, and the header rows."""
    data = {n: cells for n, cells in rows.items() if _is_data(cells) and cells[0][:1] != "#"}
    if not data:
        raise InputError(
            f"no row in its first {_HEAD} lines holds a time and a number: check separator"
        )
    full = {n: sum(map(bool, cells)) for n, cells in rows.items()}
    width = Counter(map(len, data.values())).most_common(1)[0][0]
    used = Counter(full[n] for n in data).most_common(1)[0][0]
    first = next(n for n in data if full[n] > used / 2)
    above = [n for n in rows if n < first and full[n] > used / 2]
    reach = max(max(i for i, cell in enumerate(cells) if cell) + 1 for cells in data.values())
    named = [n for n in above if len(rows[n]) >= min(width, reach)]
    if above and not named and separator != _SPACES:
        raise InputError(
            f"its header has {len(rows[above[-1]])} columns and line {first + 1} has {width}. If "
            "the separator is also the decimal mark, export the file again with another separator"
        )
    # A shorter row that stands apart from the headers is a title.
    named = [n for n in named if full[n] >= full[named[-1]] or n + 1 in named]
    # Some programs name the time column alone, on the last header row.
    if named and rows.get(first - 1, [])[1:] == [""] * (width - 1):
        named.append(first - 1)
    return first, width, [rows[n] for n in named]


def _blank_wide_footer(lines: list[str], width: int, separator: str) -> None:
    """A closing sentence may hold more commas than the table has columns."""
    for n in reversed(range(max(len(lines) - _FOOT, 0), len(lines))):
        cells = _fields(lines[n], separator)
        if _is_data(cells) and not re.match(r"\W*[^\W\d]{2,}:? [^\W\d]+ ", lines[n]):
            return
        if len(cells) > width:
            lines[n] = ""


def _body(lines: list[str], first: int, width: int, separator: str) -> pd.DataFrame:
    try:
        cells = pd.read_csv(
            io.BytesIO("\n".join(lines[first:]).encode()),
            sep=separator,
            names=range(width + 1),
            index_col=False,
            dtype=object,  # pandas' own text type may match patterns by other rules than Python's.
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise InputError(
            f"counting from line {first + 1}, {str(error).split(': ')[-1].strip()}"
        ) from None
    stripped = {i: list(map(str.strip, cells[i].fillna("").tolist())) for i in cells}
    cells = pd.DataFrame(stripped, cells.index + first + 1, dtype=object)
    if (extra := cells[width] != "").any():
        raise InputError(f"line {extra.idxmax()} has more than the {width} cells of the others")
    return cells.drop(columns=width)


def first_of(cells: pd.Series, marked: pd.Series) -> str:
    """The first marked cell and its line, for a message."""
    return f"line {marked.idxmax()}: {cells[marked].iloc[0]!r}"


def is_missing(column: pd.Series) -> pd.Series:
    return pd.Series([cell.lower() in _MISSING for cell in column.tolist()], column.index, bool)


def _plain(column: pd.Series) -> pd.Series:
    return column.str.replace(_ORNAMENTS, "", regex=True).str.replace("\u2212", "-")


def sample(column: pd.Series) -> pd.Series:
    """The filled cells among a column's first, and among some from all through it."""
    cells = pd.concat([column.iloc[:_SAMPLE], column.iloc[_SAMPLE :: len(column) // _SAMPLE + 1]])
    return cells[~is_missing(cells)]


def mostly(column: pd.Series, pattern: str) -> bool:
    """Whether most of a column's `sample` matches."""
    cells = _plain(sample(column)) if pattern == NUMBER else sample(column)
    return len(cells) > 0 and float(cells.str.fullmatch(pattern).mean()) > 0.5


def decimal_mark(sheet: Sheet, chosen: list[int], numeric: list[int]) -> str:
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

    cells = pd.concat([_plain(sheet.cells[i].drop_duplicates()) for i in chosen])
    marked = cells[cells.str.contains(r"[.,]")]
    if marked.empty:
        return "."
    for evidence in (marked, pd.concat([_plain(sheet.cells[i].iloc[:5000]) for i in numeric])):
        marks = [mark for mark in ".," if proves(mark, evidence)]
        if marks:
            return (
                max(marks, key=lambda mark: int(evidence.str.contains(mark, regex=False).sum()))
                if len(marks) > 1
                else marks[0]
            )
    if sheet.separator != ";" and not marked.str.contains(",").any():
        return "."
    raise InputError(
        f"line {marked.index[0]}: {marked.iloc[0]!r} could hold a decimal mark or a thousands "
        "separator: set decimal to '.' or ','"
    )


def numbers(sheet: Sheet, column: int, mark: str, strict: bool = True) -> pd.Series:
    """A column as floats, with NaN where a cell is marked as missing. Any other cell that is not a
    number is an error if `strict`, and otherwise NaN too."""
    cells = sheet.cells[column].drop_duplicates()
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
    return sheet.cells[column].map(found.set_axis(cells)).astype(float)
