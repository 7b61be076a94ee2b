"""The rows under a text table's headers, parsed by pandas.

A column is given a type if its first cells plainly have one, and all the rest turn out to. Any
other stays text, for the slower rules that know vendors' habits.
"""

import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mfgjax.foundations.errors import InputError
from mfgjax.prices import vocabulary
from mfgjax.prices.sheet import Sheet

#: What loses nothing by being parsed: no code with a leading zero, nor a long decimal, which may be
#: a time.
_NUMBER = r"-?(?:(?:0|[1-9]\d{0,7})\.\d+|0|[1-9]\d{0,18})"
_OFFSET = r"Z|[-+]\d\d:\d\d|"
_STAMP = rf"(?:19|20)\d\d-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?({_OFFSET})"
_BLANK = ["", "NaN", "nan", "NA", "N/A", "null"]
_FEW = 50  # Words that a column repeats.
_WHOLE = 2**53  # Beyond this, a float has lost digits.


def parsed(
    lines: list[str],
    first: int,
    headers: list[list[str]],
    head: list[list[str]],
    separator: str,
    options: Mapping[str, Any],
) -> Sheet:
    """The `lines` begin at the number `first`, and `head` holds the cells of some."""
    begun = [{row[i] for row in head if i < len(row)} - {*_BLANK} for i in range(len(headers))]
    is_marked = options.get("decimal") == "," or separator == ";"
    has_commas = is_marked or any("," in cell for cells in begun for cell in cells)
    numeric = [i for i, x in enumerate(begun) if not has_commas and _are_numbers(x, headers[i])]
    offsets = {i: _offset(cells) for i, cells in enumerate(begun) if not options.get("time_format")}
    offsets = {i: length for i, length in offsets.items() if length is not None}

    # pandas' own text type may match patterns by other rules than Python's.
    kinds: dict[Any, Any] = dict.fromkeys(range(len(begun)), object)
    kinds |= {i: "category" for i, x in enumerate(begun) if len(x) < _FEW and _are_words(x)}
    last = max(n for n, line in enumerate(lines) if line and not line.isspace())
    data = b"\n".join(map(str.encode, lines[: last + 1]))
    cells = _read(data, first, separator, kinds, numeric, [*offsets])
    if rounded := [i for i in numeric if cells[i].dtype == float and cells[i].abs().max() > _WHOLE]:
        cells = _read(data, first, separator, kinds, [*{*numeric} - {*rounded}], [*offsets])
    zones = {}
    for i in kinds:
        if i in offsets and (stamps := _stamps(cells[i], offsets[i])):
            cells[i], zones[i] = stamps
        elif cells[i].dtype.kind not in "if":
            cells[i] = _text(cells[i])
    return Sheet(cells, headers, separator, zones)


def _are_numbers(cells: set[str], names: list[str]) -> bool:
    is_code = any(re.fullmatch(vocabulary.SYMBOL, vocabulary.word(name)) for name in names)
    return not is_code and all(re.fullmatch(_NUMBER, cell) for cell in cells)


def _are_words(cells: set[str]) -> bool:
    return any(cell.isalpha() and cell.lower() not in ("true", "false", "inf") for cell in cells)


def _offset(cells: set[str]) -> int | None:
    """Its length, if these are all time stamps in ISO 8601."""
    lengths = {len(found[1]) if (found := re.fullmatch(_STAMP, cell)) else None for cell in cells}
    return lengths.pop() if len(lengths) == 1 else None


def _read(
    data: bytes, first: int, separator: str, kinds: dict, numeric: list[int], stamped: list[int]
) -> pd.DataFrame:
    width, blank = len(kinds), dict.fromkeys(numeric, _BLANK)
    try:
        cells = pd.read_csv(
            io.BytesIO(data),
            sep=separator,
            names=range(width + 1),
            index_col=False,
            dtype={i: kind for i, kind in kinds.items() if i not in numeric + stamped},
            keep_default_na=False,
            na_values=blank | {i: [""] for i in (width, *stamped)},  # pyright: ignore
            low_memory=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise InputError(
            f"counting from line {first}, {str(error).split(': ')[-1].strip()}"
        ) from None
    cells.index += first
    if (extra := cells[width].notna()).any():
        raise InputError(f"line {extra.idxmax()} has more than the {width} cells of the others")
    return cells.drop(columns=width)


def _text(column: pd.Series) -> pd.Series:
    if column.dtype == "category":
        words = np.array([*map(str.strip, column.cat.categories), ""], object)
        return pd.Series(words[column.cat.codes], column.index, object)
    cells = map(str.strip, map(str, column.to_numpy(object, na_value="")))
    return pd.Series(list(cells), column.index, object)


def _stamps(column: pd.Series, offset: int) -> tuple[pd.Series, pd.Series] | None:
    """The readings of the clock, and the offsets that follow them; or None if any cell is other."""
    kind, zones = pd.factorize(column.str.slice(-offset) if offset else column.iloc[:0])
    wall = column.str.slice(stop=-offset) if offset else column
    is_whole = wall.str.len().min() >= len("1970-01-01 00:00")
    if not (is_whole and all(re.fullmatch(_OFFSET, zone) for zone in zones)):
        return None
    try:
        times = pd.to_datetime(wall, format="ISO8601", cache=False).dt.as_unit("ns")
    except (ValueError, AttributeError):
        return None
    names = np.array([*zones, ""], object)[kind] if offset else ""
    return None if times.dt.tz else (times, pd.Series(names, column.index, object))
