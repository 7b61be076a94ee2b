"""Tables, as dictionaries of equally long columns, and as aligned text."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

Columns = Mapping[str, Any]
Table = dict[str, Any]
Part = str | Columns  # Of a report: a paragraph or a table.
LEGEND = "After +/- stands one standard error."
_ROUNDING = 1e-6  # Of a value. So small an error is beyond the digits that are printed.
_WHOLE = 1e5, 1e9  # Between these, a number is written out.
_SMALL_DIGIT = 3  # An error that starts with less keeps two digits.


def rows_of(columns: Columns) -> list[tuple]:
    lists = [c if isinstance(c, list | tuple) else np.asarray(c).tolist() for c in columns.values()]
    return list(zip(*lists, strict=True))


def measured(value: float, error: float) -> str:
    """A value and its standard error, to the error's first digit, or second if the first is small.

    An error that is only rounding is left out.
    """
    if not math.isfinite(value) or error <= _ROUNDING * abs(value):
        return _plain(value)
    if not math.isfinite(error):
        return f"{value:.2g} +/- {'unknown' if math.isnan(error) else 'inf'}"
    place = math.floor(math.log10(error / _SMALL_DIGIT))
    power = math.floor(math.log10(max(abs(value), error)))
    power *= not -4 <= power < 9
    value, error = (round(x, -place) / 10.0**power + 0 for x in (value, error))
    digits, scale = max(power - place, 0), f"e{power}" * bool(power)
    return f"{value:.{digits}f}{scale} +/- {error:.{digits}f}{scale}"


def with_errors(columns: Columns, errors: Mapping[str, str | Any]) -> dict[str, Any]:
    """A table to print, in which some columns are `measured`. Each one's errors are given, or are
    another column, which is dropped."""
    used = [error for error in errors.values() if isinstance(error, str)]
    table = {name: column for name, column in columns.items() if name not in used}
    for name, error in errors.items():
        pairs = rows_of(
            {"value": columns[name], "": columns[error] if isinstance(error, str) else error}
        )
        table[name] = [Figure(measured(float(x), float(y))) for x, y in pairs]
    return table


class Figure(str):
    """A number as text, which is aligned as numbers are."""


def _plain(value: float) -> str:
    if _WHOLE[0] <= abs(value) < _WHOLE[1]:
        return f"{value:.0f}"
    return "-" if math.isnan(value) else f"{value + 0:.5g}"


def as_text(columns: Columns) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return _plain(value)
        if isinstance(value, list):
            return f"[{', '.join(map(cell, value))}]"
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))

    body = rows_of(columns)
    rows = [[cell(value) for value in row] for row in [tuple(columns), *body]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    flush = (any(type(x) in (str, list) for x in column) for column in zip(*body, strict=True))
    aligns = [str.ljust if left else str.rjust for left in flush]
    lines = (zip(aligns, row, widths, strict=True) for row in rows)
    return "\n".join("  ".join(a(text, w) for a, text, w in line).rstrip() for line in lines)
