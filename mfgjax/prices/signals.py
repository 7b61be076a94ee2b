"""Reading signals from a price file, or from a file of their own."""

import numpy as np
import pandas as pd

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import PathLike
from mfgjax.foundations.text import read_bytes
from mfgjax.prices import columns, delimited, instruments, read, table, times, vocabulary
from mfgjax.prices.delimited import Sheet
from mfgjax.prices.read import Names


def read_signals(
    path: PathLike,
    names: Names,
    *,
    time_column: Names = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    instrument: Names = None,
    timezone: str | None = None,
    date: str | None = None,
) -> pd.DataFrame:
    """Read columns of signals, with their times read as `read_prices` reads them.

    The result is sorted by time; of repeated times, the last value is kept. An empty cell is NaN.

    Args:
        path: The file. The options that are not listed are as in `read_prices`.
        names: A header, or a position counted from 1; or a list of them.

    Returns:
        A DataFrame on a time index, as `signal=` takes it. Its `attrs` hold "notes".

    Raises:
        InputError: The file cannot be read or is ambiguous, or a cell is not a number.

    Example:
        >>> import mfgjax
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> with open(f"{folder.name}/alphas.csv", "w") as file:
        ...     print("date,alpha", "2025-03-13,0.5", "2025-03-14,-0.25", sep="\\n", file=file)
        >>> mfgjax.read_signals(file.name, "alpha")["alpha"].tolist()
        [0.5, -0.25]
        >>> folder.cleanup()
    """
    wanted = [names] if isinstance(names, str | int) else list(names or ())
    notes: list[str] = []
    with checks.naming(str(path)):
        checks.count("signals", len(wanted))
        checks.known([decimal or "."], (".", ","), "read_signals", "decimal")
        data = read_bytes(path, delimited.SIZE_LIMIT)
        with table.opened(data, separator, encoding, notes) as sheet:
            sheet = _one_instrument(sheet, instrument)
            chosen = [sheet.find(name, "the signal") for name in wanted]
            when = read.given_columns(sheet, time_column, "time_column")
            when = when or columns.time_of(sheet, columns.clocks(sheet), chosen)
            sheet = _timed_rows(sheet, when, chosen)
            hints = times.Hints(time_format, dayfirst, date)
            moments = read.moments_of(sheet, when, hints, timezone, notes)
            values = _values(sheet, chosen, when, decimal).loc[moments.index]
    signals = values.groupby(pd.DatetimeIndex(moments, name="time")).last()
    if len(signals) < len(values):
        notes.append(f"{len(values) - len(signals)} repeated times were merged, keeping the last")
    signals.attrs = {"notes": notes}
    return signals


def _one_instrument(sheet: Sheet, instrument: Names) -> Sheet:
    symbols = columns.headed(sheet, range(len(sheet.headers)), vocabulary.SYMBOL)
    sheet, settled = instruments.selected(sheet, instrument)
    for i in set(symbols) - settled:
        if len(found := sorted(set(sheet.cells[i].unique()) - {""})) > 1:
            raise InputError(
                f"{sheet.label(i)} lists several instruments, such as {found[0]!r} and "
                f"{found[1]!r}: choose one by setting instrument"
            )
    return sheet


def _timed_rows(sheet: Sheet, when: list[int], chosen: list[int]) -> Sheet:
    """Without the footer, totals, and rows that have neither a time nor a signal."""
    if timed := set(when) & set(chosen):
        raise InputError(f"{sheet.label(timed.pop())} holds the times, so it cannot be a signal")
    cells = read.without_totals(sheet, when[0])
    is_blank = np.all([delimited.is_missing(cells[i]) for i in (when[0], *chosen)], axis=0)
    return sheet._replace(cells=cells[~is_blank])


def _values(sheet: Sheet, chosen: list[int], when: list[int], decimal: str | None) -> pd.DataFrame:
    numeric = sorted({*columns.numeric(sheet, when), *chosen})
    mark = decimal or delimited.decimal_mark(sheet, chosen, numeric)
    each = [delimited.numbers(sheet, i, mark).rename(sheet.label(i)) for i in chosen]
    return pd.concat(each, axis=1)
