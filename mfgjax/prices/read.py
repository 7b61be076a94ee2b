"""Reading a price file, step by step."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgjax.foundations import checks
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.foundations.files import PathLike
from mfgjax.foundations.text import read_bytes
from mfgjax.prices import (
    columns,
    delimited,
    instruments,
    table,
    times,
    values,
    vocabulary,
    volume as volumes,
    zones,
)
from mfgjax.prices.delimited import Sheet

Names = str | int | Sequence[str | int] | None
BY_HEADER = ""  # In place of a column's name.


class Options(NamedTuple):
    """As in `read_prices`."""

    price_column: Names = None
    time_column: Names = None
    time_format: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    instrument: Names = None
    timezone: str | None = None
    date: str | None = None
    price_divisor: float | None = None


class _Layout(NamedTuple):
    time: list[int]
    price: list[int]  # Empty until the columns' shape has been looked at.
    numeric: list[int]
    role: str = ""
    mark: str = "."  # The decimal one.

    def source(self, sheet: Sheet) -> str:
        names = " and ".join(map(sheet.label, self.price))
        return ("mid of " if len(self.price) == 2 else "") + names + self.role


def read_prices(
    path: PathLike,
    *,
    price_column: Names = None,
    time_column: Names = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    instrument: Names = None,
    timezone: str | None = None,
    date: str | None = None,
    price_divisor: float | None = None,
) -> pd.Series:
    """Read one instrument's prices from a text or Parquet table of at most 200 MB, unpacked.

    The price is the close, or the mid of bid and ask. The result is sorted by time; of repeated
    times, the last is kept. Its `attrs` hold "price_columns", "time_columns", "volume_column",
    "timezone" and "notes", which say how the file was read. A jump of scale gives an
    `AccuracyWarning`. The options are needed only where the file is ambiguous, and the error then
    names the one that settles it.

    Args:
        path: The file.
        price_column: A header, or a position counted from 1; or two, for their mid.
        time_column: Likewise; or two, for a date and a time of day.
        time_format: A `strptime` pattern; "excel"; or "s", "ms", "us" or "ns" since 1970. For a
            time of day written as a number: one of those units since midnight, or "hhmmss".
        dayfirst: Whether 01/02/2024 is in February.
        decimal: "." or ",".
        separator: One character, or "tab".
        encoding: For text that is neither Unicode nor Windows-1252.
        instrument: Keep only the rows that hold this value, such as "XYZ" or "id=501". In a list,
            values of one column are alternatives, and different columns must all match.
        timezone: Such as "America/New_York": that of times which name none, and of the result.
        date: Such as "2024-03-14", for a file that has only times of day.
        price_divisor: Such as 1e4, for prices written as whole numbers of a small unit.

    Returns:
        A Series of prices on a time index.

    Raises:
        InputError: The file cannot be read, or is ambiguous.

    Example:
        >>> import mfgjax
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> with open(f"{folder.name}/closes.csv", "w") as file:
        ...     print("date,close", "2025-03-13,12.5", "2025-03-14,12.75", sep="\\n", file=file)
        >>> mfgjax.read_prices(file.name).tolist()
        [12.5, 12.75]
        >>> folder.cleanup()
    """
    options = Options(
        price_column=price_column,
        time_column=time_column,
        time_format=time_format,
        dayfirst=dayfirst,
        decimal=decimal,
        separator=separator,
        encoding=encoding,
        instrument=instrument,
        timezone=timezone,
        date=date,
        price_divisor=price_divisor,
    )
    return read_file(path, options)[0]


def read_volume(path: PathLike, column: str | int | None = None, **options: Any) -> pd.Series:
    """Read the shares that traded at each of a file's prices, as `backtest` takes them.

    Trades at one time are added up, and a running total for each day is undone.

    Args:
        path: The file.
        column: A header, or a position counted from 1. By default the headers say.
        options: As in `read_prices`.

    Returns:
        A Series on the prices' index.

    Raises:
        InputError: The file cannot be read, or has no volume.

    Example:
        >>> import mfgjax
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> with open(f"{folder.name}/bars.csv", "w") as file:
        ...     print("date,close,vol\\n2025-03-13,12.5,900\\n2025-03-14,12.75,400", file=file)
        >>> mfgjax.read_volume(file.name).tolist()
        [900.0, 400.0]
        >>> folder.cleanup()
    """
    checks.known(options, Options._fields, "read_volume", "option")
    _, volume = read_file(path, Options(**options), column or BY_HEADER)
    if isinstance(volume, str | None):
        raise InputError(f"{path}: {volume or 'no header says volume: name its column'}")
    return volume


def read_file(
    path: PathLike, options: Options, volume_column: str | int | None = None
) -> tuple[pd.Series, pd.Series | str | None]:
    """The prices, and any volume that is asked for. If the column was found `BY_HEADER` and cannot
    be used, the reason stands in its place."""
    with checks.naming(str(path)):
        checks.known([options.decimal or "."], (".", ","), "read_prices", "decimal")
        if (divisor := options.price_divisor) is not None:
            checks.positive("price_divisor", checks.array("price_divisor", divisor, ()))
        notes: list[str] = []
        with table.opened(
            read_bytes(path, delimited.SIZE_LIMIT), options.separator, options.encoding, notes
        ) as sheet:
            prices, volume, doubts = _read(sheet, options, volume_column, notes)
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", AccuracyWarning, stacklevel=3)
    return prices, volume


def _read(
    sheet: Sheet, options: Options, volume_column: str | int | None, notes: list[str]
) -> tuple[pd.Series, pd.Series | str | None, list[str]]:
    """As `read_file`, with any doubts. Until the end, rows go by their line numbers."""
    sheet, settled = instruments.selected(sheet, options.instrument)
    layout, total = _layout(sheet, options), len(sheet.cells)
    sheet = _priced_rows(sheet, layout)
    hints = times.Hints(options.time_format, options.dayfirst, options.date)
    moments = moments_of(sheet, layout.time, hints, options.timezone, notes)
    layout, price = _price(sheet, layout, moments, options, notes)
    if len(price) < total:
        notes.append(f"{total - len(price)} rows without a price were left out")
    instruments.require_one(sheet, moments, price, {*layout.time, *settled}, layout.price)
    single = moments[price.index].drop_duplicates(keep="last")
    if len(single) < len(price):
        notes.append(f"{len(price) - len(single)} repeated times were merged, keeping the last")
    scaled, doubt = _scaled(sheet, price[single.index], options.price_divisor, notes)
    prices = scaled.set_axis(pd.DatetimeIndex(single, name="time")).rename(layout.source(sheet))
    prices.attrs = {
        "price_columns": prices.name,
        "time_columns": " and ".join(
            (sheet.headers[i] or [sheet.label(i)])[-1] for i in layout.time
        ),
        "volume_column": " or ".join(map(sheet.label, volumes.candidates(sheet, layout.price))),
        "timezone": moments.attrs["timezone"],
        "rows": len(price),
        "notes": notes,
    }
    volume = _volume(sheet, layout, volume_column, moments[price.index], notes)
    return prices, volume, list(filter(None, (doubt, values.describe_jumps(scaled, single))))


def _volume(
    sheet: Sheet, layout: _Layout, wanted: str | int | None, moments: pd.Series, notes: list[str]
) -> pd.Series | str | None:
    def of(column: int) -> pd.Series:
        return volumes.traded(sheet, column, layout.price, moments, layout.mark, notes)

    if wanted != BY_HEADER:
        return None if wanted is None else of(sheet.find(wanted, "the volume's column"))
    found = volumes.candidates(sheet, layout.price)
    if len(found) > 1:
        return f"the columns {found[0] + 1} and {found[1] + 1} both hold a volume: name one"
    try:
        return of(found[0]) if found else None
    except InputError as error:
        return str(error)


def given_columns(sheet: Sheet, wanted: Names, option: str) -> list[int]:
    if wanted is None:
        return []
    names = [wanted] if isinstance(wanted, str | int) else list(wanted)
    checks.count(f"the number of columns in {option}", len(names), 1, 2)
    return [sheet.find(name, option) for name in names]


def _layout(sheet: Sheet, options: Options) -> _Layout:
    when = given_columns(sheet, options.time_column, "time_column")
    clocks = [when] if when else columns.clocks(sheet)
    timed = [i for clock in clocks for i in clock]
    numeric = columns.numeric(sheet, timed)
    price = given_columns(sheet, options.price_column, "price_column")
    price = price or columns.price_by_header(sheet, numeric, timed)
    return _Layout(columns.time_of(sheet, clocks, price), price, numeric)


def without_totals(sheet: Sheet, time: int) -> pd.DataFrame:
    """The cells, without those rows or the footer."""
    cells = times.without_footer(sheet, time).cells
    words = (cells[i].str.fullmatch(r"(?i)(?:totals?|sum|average)\W*") for i in {0, time})
    return cells[~np.any([x.to_numpy(bool) for x in words], axis=0)]


def _priced_rows(sheet: Sheet, layout: _Layout) -> Sheet:
    """Without the footer, totals, and rows that say that the price is missing."""
    cells = without_totals(sheet, layout.time[0])
    empty = np.all([delimited.is_missing(cells[i]) for i in layout.price or layout.numeric[:4]], 0)
    if (~empty).sum() < 2:
        raise InputError("it holds fewer than two prices")
    return sheet._replace(cells=cells[~empty])


def moments_of(
    sheet: Sheet, when: list[int], hints: times.Hints, zone: str | None, notes: list[str]
) -> pd.Series:
    """Each row's time, in rising order. Unless a `zone` is given, its `attrs` name the file's."""
    stated = times.parse(sheet, when, hints, notes)
    for i in columns.headed(sheet, range(len(sheet.headers)), vocabulary.ZONE):
        stated = stated._replace(zone=stated.zone.where(stated.zone != "", sheet.cells[i]))
    if np.sign(np.diff(stated.wall.to_numpy().astype(np.int64))).sum() < 0:
        notes.append("the newest row came first")
        stated = times.Stated(stated.wall.iloc[::-1], stated.zone.iloc[::-1])
    headed = zones.in_headers([name for i in when for name in sheet.headers[i]])
    moments = zones.moments(stated, headed, zones.given(zone), notes)
    if not zone and sheet.zones and (stored := sheet.zones[when[0]]):
        moments = zones.as_stored(moments, stated, stored)
    if not moments.is_monotonic_increasing:
        notes.append("rows that were out of order were sorted")
    moments.attrs["timezone"] = None if zone else zones.shown_in(moments, stated)
    return moments.sort_values(kind="stable")


def _price(
    sheet: Sheet, layout: _Layout, moments: pd.Series, options: Options, notes: list[str]
) -> tuple[_Layout, pd.Series]:
    """The prices in order of time, on an index of line numbers; and the columns they came from."""
    needed = layout.price or columns.worth_shaping(sheet, layout.numeric)
    mark = options.decimal or delimited.decimal_mark(
        sheet, needed, sorted({*layout.numeric, *needed})
    )
    notes.append(f"the decimal mark is '{mark}'")

    def numbers(among: list[int], strict: bool) -> pd.DataFrame:
        found = {i: delimited.numbers(sheet, i, mark, strict) for i in among}
        return pd.DataFrame(found, sheet.cells.index).loc[moments.index]

    layout = layout._replace(mark=mark)
    if not layout.price:
        chosen, role = columns.price_by_shape(sheet, numbers(needed, False), layout.numeric)
        layout = layout._replace(price=chosen, role=role)
    price = _cleaned(sheet, numbers(layout.price, True), moments, notes)
    if options.price_column is None and len(layout.price) == 1:
        named = columns.headed(sheet, layout.numeric, vocabulary.ADJUSTED)
        for i in named + (layout.numeric if values.jumps(price).any() else []):
            other = _cleaned(sheet, numbers([i], False), moments, [], least=0)
            if (line := values.split_at(price, other, i in named)) is not None:
                notes.append(
                    f"{layout.source(sheet)} was split at line {line}, so the adjusted prices in "
                    f"{sheet.label(i)} were used"
                )
                return layout._replace(price=[i], role=""), other
    return layout, price


def _cleaned(
    sheet: Sheet, quotes: pd.DataFrame, moments: pd.Series, notes: list[str], least: int = 2
) -> pd.Series:
    """One price from one column or two, without markers."""
    quotes = values.carried(quotes, moments, notes) if quotes.shape[1] == 2 else quotes
    real = quotes.apply(values.without_markers)
    if (marked := (real.isna() & quotes.notna()).any(axis=1)).any():
        line, marker = marked.idxmax(), quotes.where(real.isna())[marked].iloc[0].max()
        notes.append(f"{marked.sum()} rows mark a missing price, such as {marker:g} on line {line}")
    signed = bool(columns.headed(sheet, map(int, quotes.columns), vocabulary.SIGNED_MID))
    price = real.apply(values.unsigned, args=(notes, signed)).mean(axis=1, skipna=False).dropna()
    if len(price) < least:
        raise InputError("it holds fewer than two prices that are not markers, such as 0")
    return price


def _scaled(
    sheet: Sheet, price: pd.Series, divisor: float | None, notes: list[str]
) -> tuple[pd.Series, str | None]:
    doubt = None
    if divisor is None:
        billionths = columns.headed(sheet, range(len(sheet.headers)), vocabulary.BILLIONTHS)
        divisor, doubt = values.divisor(price, bool(billionths))
    if divisor != 1:
        notes.append(f"the prices were divided by {divisor:g}")
    return price / divisor, doubt
