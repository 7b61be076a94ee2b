"""From an exported text table to its cells: the separator, and the rows of headers."""

import csv
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mfgjax.foundations.errors import InputError
from mfgjax.prices import body
from mfgjax.prices.sheet import NUMBER, ORNAMENTS, Sheet, composed

_HEAD, _FOOT = 500, 50  # The lines in which headers and footers are sought.
_WRAPPED = 20  # Lines that a row there may span.
_OPENS_A_CELL = r'(?:^|[\t;|,]) *"(?:[^"]|"")*$'
_CLOSES_A_CELL = r'(?:[^"]|"")*" *(?:[\t;|,]|$)'
_SPACES = r"\s+"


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
    return re.sub(ORNAMENTS, "", cell).replace("\u2212", "-")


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


def split(text: str, options: Mapping[str, Any]) -> Sheet:
    separator = options.get("separator")
    *lines, rest = composed(text).split("\n", _HEAD + _WRAPPED)
    lines += rest.rsplit("\n", _FOOT)  # Those between the head and the foot stay in one piece.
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
    rows = {n: _fields(line, separator) for n, line in filled}
    first, width, named = _top(rows, separator)
    headers = [
        [row[i].lstrip("# ") for row in named if i < len(row) and row[i]] for i in range(width)
    ]
    _blank_wide_footer(lines, width, separator)
    head = [cells for n, cells in rows.items() if n >= first and _is_data(cells)]
    sheet = body.parsed(lines[first:], first + 1, headers, head, separator, options)

    # Files that were joined repeat their headers.
    cells = sheet.cells
    if cells[0].dtype == object and "#" in text:
        sheet = sheet.rows(~cells[0].str.startswith("#"))
    for row in [*named, [""] * width]:
        sheet = sheet.rows(~_repeats(sheet.cells, row[:2] if any(row) else row))
    return sheet


def _repeats(cells: pd.DataFrame, row: list[str]) -> np.ndarray:
    """Whether each row begins with these cells."""
    found = np.ones(len(cells), bool)
    for i, cell in enumerate(row):
        own = cells[i][found]
        found[found] = own == cell if own.dtype == object else own.isna() & (cell == "")
    return found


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
    usual = next(cells for n, cells in data.items() if full[n] > used / 2)
    first = next(n for n, cells in data.items() if _is_like(cells, usual))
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


def _is_like(cells: list[str], usual: list[str]) -> bool:
    """Features may be empty at first. What such a row has is written as usual, unlike a title."""
    shapes = [[re.sub(NUMBER, "0", cell) for cell in row] for row in (cells, usual)]
    return all(a == b for a, b in zip(*shapes, strict=False) if a and b)


def _blank_wide_footer(lines: list[str], width: int, separator: str) -> None:
    """A closing sentence may hold more commas than the table has columns."""
    for n in reversed(range(max(len(lines) - _FOOT, 0), len(lines))):
        cells = _fields(lines[n], separator)
        if _is_data(cells) and not re.match(r"\W*[^\W\d]{2,}:? [^\W\d]+ ", lines[n]):
            return
        if len(cells) > width:
            lines[n] = ""
