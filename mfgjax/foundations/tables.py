"""Tables, as dictionaries of equally long columns, as aligned text, and as HTML."""

import collections
import html
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from tabulate import tabulate

Columns = Mapping[str, Any]
Table = dict[str, Any]
Part = str | Columns  # Of a report: a paragraph or a table.
LEGEND = "After +/- stands one standard error."
_ROUNDING = 1e-6  # Of a value. So small an error is beyond the digits that are printed.
_WHOLE = 1e5, 1e9  # Between these, a number is written out.
_MOST_ENTRIES = 16  # Of an array that is printed whole.
_MOST_SHOWN, _SHOWN_OF_EACH = 24, 2
_MOST_NAMED = 5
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
    power = 0 if -4 <= power < 9 else power
    value, error = (round(x, -place) / 10.0**power + 0 for x in (value, error))
    digits, scale = max(power - place, 0), f"e{power}" if power else ""
    return f"{value:.{digits}f}{scale} +/- {error:.{digits}f}{scale}"


def with_errors(columns: Columns, errors: Mapping[str, str | Any]) -> dict[str, Any]:
    """A table to print, in which some columns are `measured`. Each one's errors are given, or are
    another column, which is dropped."""
    used = [error for error in errors.values() if isinstance(error, str)]
    table = {name: column for name, column in columns.items() if name not in used}
    for name, error in errors.items():
        error = columns[error] if isinstance(error, str) else error
        pairs = rows_of({"value": columns[name], "error": error})
        table[name] = [Figure(measured(float(x), float(y))) for x, y in pairs]
    return table


class Figure(str):
    """A number as text, which is aligned as numbers are."""


def _plain(value: float) -> str:
    if _WHOLE[0] <= abs(value) < _WHOLE[1]:
        return f"{value:.0f}"
    return "-" if math.isnan(value) else f"{value + 0:.5g}"


def cell(value: Any) -> str:
    """Text stays on one line, and a large array is given by its shape."""
    if isinstance(value, np.ndarray | np.generic):
        if value.size > _MOST_ENTRIES:
            low, high = _plain(float(value.min())), _plain(float(value.max()))
            return f"{low} to {high}, shape {value.shape}"
        value = value.tolist()
    if isinstance(value, float):
        return _plain(value)
    if isinstance(value, list | tuple):
        more = [f"... {len(value)} in all"] if len(value) > _MOST_ENTRIES else []
        return f"[{', '.join([*map(cell, value[:_MOST_ENTRIES]), *more])}]"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def named(names: Sequence[str]) -> str:
    """The first few, for a message."""
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(repr(name[:40]) for name in names[:_MOST_NAMED]) + more


def amounts(values: Any, digits: int = 0) -> list[Figure]:
    return [Figure(f"{round(float(x), digits) + 0:,.{digits}f}") for x in values]


def from_rows(rows: Sequence[Mapping[str, Any]]) -> Table:
    return {name: [row[name] for row in rows] for name in rows[0]}


def without(columns: Columns, *names: str) -> Table:
    return {name: column for name, column in columns.items() if name not in names}


def as_html(columns: Columns) -> str:
    header, *body = ([escaped(cell(x)) for x in row] for row in [columns, *rows_of(columns)])
    return tabulate(body, header, "unsafehtml", disable_numparse=True, stralign=None)


def escaped(text: str) -> str:
    """For HTML in a notebook, which would typeset what lies between two dollar signs."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def as_text(columns: Columns) -> str:
    body = rows_of(columns)
    rows = [list(map(cell, row)) for row in [columns, *body]]
    sides = ["left" if type(value) is str else "right" for value in body[0]]
    return tabulate(rows, tablefmt="plain", colalign=sides, disable_numparse=True)


class Labels(NamedTuple):
    """A column that repeats a few names, each given by its position."""

    codes: Any
    names: tuple[str, ...]


def long(axes: Mapping[str, Any], values: Mapping[str, Any]) -> Table:
    """A row for each combination of the axes' labels. A value has the first few of those axes."""
    shape = tuple(map(len, axes.values()))
    table: Table = {}
    for (name, labels), places in zip(axes.items(), np.indices(shape), strict=True):
        codes = places.ravel()
        is_text = isinstance(labels, tuple)
        table[name] = Labels(codes, labels) if is_text else np.asarray(labels)[codes]
    for name, x in values.items():
        if x is not None:
            padded = np.reshape(np.asarray(x), np.shape(x) + (1,) * (len(shape) - np.ndim(x)))
            table[name] = np.broadcast_to(padded, shape).ravel()
    return table


def by_entry(name: str, values: Any) -> Table:
    """A column for each entry of the last axis."""
    return {f"{name}[{j}]": x for j, x in enumerate(np.moveaxis(np.asarray(values), -1, 0))}


def with_their_errors(columns: Columns) -> Table:
    """`with_errors`, where the errors of a column called x are in one called x_error."""
    errors = {name: f"{name}_error" for name in columns if f"{name}_error" in columns}
    return with_errors(columns, errors)


def foremost(labels: Sequence[str], sizes: Any) -> np.ndarray:
    """The positions of those that a summary or a figure shows. If they are many, it is the largest
    few of each name, which is what stands before a label's bracket."""
    if len(labels) <= _MOST_SHOWN:
        return np.arange(len(labels))
    by_name = collections.defaultdict(list)
    for i in np.argsort(-np.asarray(sizes), stable=True).tolist():
        by_name[labels[int(i)].partition("[")[0]].append(i)
    return np.sort(np.concatenate([each[:_SHOWN_OF_EACH] for each in by_name.values()]))


def left_out(shown: np.ndarray, labels: Sequence[str]) -> str:
    whole = (
        f"Of {len(labels):,} numbers, these are the most affected. The whole table has them all."
    )
    return whole if len(shown) < len(labels) else ""
