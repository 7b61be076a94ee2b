"""Reading signals from a price file, or from a file of their own."""

from typing import Unpack

import pandas as pd

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import PathLike
from mfgjax.prices import columns, instruments, rows, sheet as sheets
from mfgjax.prices.rows import Names, Options
from mfgjax.prices.sheet import Sheet


def read_signals(path: PathLike, names: Names, **options: Unpack[Options]) -> pd.DataFrame:
    """Read columns of signals, with their times read as `read_prices` reads them.

    The result is sorted by time; of repeated times, the last value is kept. An empty cell is NaN.

    Args:
        path: The file.
        names: A header, or a position counted from 1; or a list of them.
        options: As in `read_prices`.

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
    notes: list[str] = []
    with rows.opened(path, options, notes) as (sheet, settled):
        instruments.require_one_symbol(sheet, settled)
        chosen = named(sheet, [names] if isinstance(names, str | int) else list(names or ()))
        checks.count("signals", len(chosen))
        when = columns.given(sheet, options.get("time_column"), "time_column")
        when = when or columns.time_of(sheet, columns.clocks(sheet), chosen)
        sheet = rows.filled(sheet, when[0], [when[0], *chosen])
        moments = rows.moments(sheet, when, options, notes)
        return table(sheet, chosen, when, moments, options, notes)


def named(sheet: Sheet, names: list) -> list[int]:
    return [sheet.find(name, "the signal") for name in names]


def table(
    sheet: Sheet,
    chosen: list[int],
    when: list[int],
    moments: pd.Series,
    options: Options,
    notes: list[str],
) -> pd.DataFrame:
    if timed := set(when) & set(chosen):
        raise InputError(f"{sheet.label(timed.pop())} holds the times, so it cannot be a signal")
    numeric = sorted({*columns.numeric(sheet, when), *chosen})
    mark = options.get("decimal") or sheets.decimal_mark(sheet, chosen, numeric)
    values = pd.concat(
        [sheets.numbers(sheet, i, mark).rename(sheet.label(i)) for i in chosen], axis=1
    )
    signals = values.loc[moments.index].groupby(pd.DatetimeIndex(moments, name="time")).last()
    if len(signals) < len(values):
        notes.append(f"{len(values) - len(signals)} repeated times were merged, keeping the last")
    signals.attrs = {"notes": notes}
    return signals
