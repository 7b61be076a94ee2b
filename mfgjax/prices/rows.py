"""The rows of a file that count, and their times. Rows go by their line numbers."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import TypedDict

import numpy as np
import pandas as pd

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import PathLike
from mfgjax.prices import columns, instruments, table, times, vocabulary, zones
from mfgjax.prices.sheet import Sheet, as_text, is_missing

Names = str | int | Sequence[str | int] | None
_TOTAL = re.compile(r"(?i)(?:totals?|sum|average)\W*")


class Options(TypedDict, total=False):
    """As in `read_prices`."""

    price_column: Names
    time_column: Names
    time_format: str | None
    dayfirst: bool | None
    decimal: str | None
    separator: str | None
    encoding: str | None
    instrument: Names
    timezone: str | None
    date: str | None
    price_divisor: float | None
    stamped: str | None


@contextlib.contextmanager
def opened(path: PathLike, options: Options, notes: list[str]) -> Iterator[tuple[Sheet, set[int]]]:
    """As `instruments.selected`. Any error within names the file."""
    with checks.naming(str(path)):
        checks.known(options, Options.__annotations__, "a reader", "option")
        checks.known([options.get("decimal") or "."], (".", ","), "decimal", "value")
        checks.known([options.get("stamped") or "end"], vocabulary.STAMPED, "stamped", "value")
        if (divisor := options.get("price_divisor")) is not None:
            checks.positive("price_divisor", checks.array("price_divisor", divisor, ()))
        with table.opened(path, options, notes) as sheet:
            yield instruments.selected(sheet, options.get("instrument"))


def filled(sheet: Sheet, time: int, needed: list[int]) -> Sheet:
    """Without the footer, totals, and rows in which all the `needed` cells are missing."""
    sheet = times.without_footer(sheet, time)
    for i in {0, time}:
        if (cells := sheet.cells[i]).dtype == object:
            words = cells[np.strings.isalpha(cells.to_numpy("U1"))].unique()
            if totals := list(filter(_TOTAL.fullmatch, words)):
                sheet = sheet.rows(~cells.isin(totals))
    return sheet.rows(~np.all([is_missing(sheet.cells[i]) for i in needed], axis=0))


def moments(sheet: Sheet, when: list[int], options: Options, notes: list[str]) -> pd.Series:
    """Each row's time, in rising order. Unless a zone is given, its `attrs` name the file's."""
    cells, zone = sheet.cells[when[0]], zones.given(options.get("timezone"))
    if is_typed := len(when) == 1 and cells.dtype.kind == "M" and not options.get("date"):
        if cells.isna().any():
            raise InputError(f"line {cells.isna().idxmax()} has no time")
        cells = cells.dt.as_unit("ns")
        names = sheet.zones.get(when[0], pd.Series("", cells.index, object))
        stated = times.Stated(cells, names.loc[cells.index])
    else:
        hints = times.Hints(*(options.get(name) for name in ("time_format", "dayfirst", "date")))
        stated = times.parse(sheet, when, hints, notes)
    for i in columns.headed(sheet, sheet.every, vocabulary.ZONE):
        stated = stated._replace(zone=stated.zone.where(stated.zone != "", as_text(sheet.cells[i])))
    if np.sign(np.diff(stated.wall.astype(np.int64))).sum() < 0:
        notes.append("the newest row came first")
        stated = times.Stated(stated.wall.iloc[::-1], stated.zone.iloc[::-1])

    if is_typed and cells.dt.tz is not None:
        found, shown = stated.wall.dt.tz_convert(zone or cells.dt.tz), None
    else:
        headed = zones.in_headers([name for i in when for name in sheet.headers[i]])
        found = zones.moments(stated, headed, zone, notes)
        shown = None if zone else zones.shown_in(found, stated)
    if not found.is_monotonic_increasing:
        notes.append("rows that were out of order were sorted")
        found = found.sort_values(kind="stable")
    found.attrs["timezone"] = shown
    return found
