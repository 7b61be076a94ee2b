"""Reading a price file into a table of bars, step by step."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple, Unpack

import pandas as pd

from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.foundations.files import PathLike
from mfgjax.prices import bars, columns, companions, instruments, rows, signals, values, vocabulary
from mfgjax.prices.companions import Priced
from mfgjax.prices.rows import Options
from mfgjax.prices.sheet import Sheet, decimal_mark

BY_HEADER = ""  # In place of a column's name.


class Contents(NamedTuple):
    bars: pd.DataFrame
    signals: pd.DataFrame | None
    no_volume: str | None  # Why a column that was found `BY_HEADER` cannot be used.


class Layout(NamedTuple):
    """Which columns hold what."""

    when: list[int]
    price: list[int]  # If the headers say.
    numeric: list[int]


def read_prices(path: PathLike, **options: Unpack[Options]) -> pd.Series:
    """Read one instrument's prices from a text or Parquet table of at most 200 MB, unpacked.

    The price is the close, or the mid of bid and ask. The result is sorted by time; of repeated
    times, the last is kept. Its `attrs` hold "price_columns", "time_columns", "volume_column",
    "timezone" and "notes", which say how the file was read. A jump of scale gives an
    `AccuracyWarning`. The options are needed only where the file is ambiguous, and the error then
    names the one that settles it.

    Args:
        path: The file, or a folder of Parquet parts.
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
        stamped: "start" or "end": at which end of its time a bar is stamped.

    Returns:
        A Series of prices on a time index. It remembers its bars, for a back-test.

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
    return bars.closes(read_file(path, options).bars)


def read_bars(
    path: PathLike, volume_column: str | int | None = None, **options: Unpack[Options]
) -> pd.DataFrame:
    """Read all that a file says of one instrument's trading, as `backtest` takes it.

    Args:
        path: The file, or a folder of Parquet parts.
        volume_column: A header, or a position counted from 1. By default the headers say.
        options: As in `read_prices`.

    Returns:
        A DataFrame on the file's times, with the `attrs` of `read_prices`. It has a "close", and as
        far as the file says: an "open", a "vwap", a "volume", a "spread" as a part of the price,
        and each bar's "start" and "end".

    Raises:
        InputError: The file cannot be read, or is ambiguous.

    Example:
        >>> import mfgjax
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> with open(f"{folder.name}/bars.csv", "w") as file:
        ...     print("Date,Open,Close\\n2025-03-13,12.5,12.6\\n2025-03-14,12.7,12.8", file=file)
        >>> list(mfgjax.read_bars(file.name))
        ['close', 'open']
        >>> folder.cleanup()
    """
    return read_file(path, options, volume_column or BY_HEADER).bars


def read_volume(
    path: PathLike, column: str | int | None = None, **options: Unpack[Options]
) -> pd.Series:
    """Read the shares that traded at each of a file's prices, as `backtest` takes them.

    Trades at one time are added up, and a running total for each session is undone.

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
    table, _, no_volume = read_file(path, options, column or BY_HEADER)
    if "volume" not in table:
        raise InputError(f"{path}: {no_volume or 'no header says volume: name its column'}")
    return table["volume"].rename(table.attrs["volume_column"])


def read_file(
    path: PathLike,
    options: Options,
    volume_column: str | int | None = None,
    names: Sequence[str] = (),
) -> Contents:
    """With any volume that is asked for, and the signals that have these `names`."""
    notes: list[str] = []
    with rows.opened(path, options, notes) as (sheet, settled):
        found, doubts = contents(
            sheet, settled, layout(sheet, options), options, notes, volume_column, names
        )
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", AccuracyWarning, stacklevel=3)
    return found


def contents(
    sheet: Sheet,
    settled: set[int],
    found: Layout,
    options: Options,
    notes: list[str],
    volume_column: str | int | None,
    names: Sequence[str] = (),
    is_named: bool = False,
) -> tuple[Contents, list[str]]:
    """And any doubts. The `settled` columns are known to hold one instrument. If the rows have one
    symbol and no time repeats, no other column is searched for more."""
    when, price, numeric = found
    chosen, total = signals.named(sheet, list(names)), len(sheet.cells)
    sheet = rows.filled(sheet, when[0], (price or numeric[:4]) + chosen)
    if len(sheet.cells) < 2:
        raise InputError("it holds fewer than two prices")
    moments = rows.moments(sheet, when, options, notes)
    file, close, opens = _price(Priced(sheet, price, ".", moments), numeric, options, notes)
    if len(close) < total:
        notes.append(f"{total - len(close)} rows without a price were left out")
    if not (is_named and moments.is_unique):
        instruments.require_one(sheet, moments, close, {*when, *settled}, file.price)
    table, doubts = _bars(file, close, opens, options.get("price_divisor"), notes)
    volumes = companions.volume_columns(file)
    if volume_column not in (None, BY_HEADER):
        volumes = [sheet.find(volume_column, "the volume's column")]
    no_volume = None if volume_column is None else _add_volume(table, file, volumes, notes)
    if no_volume and volume_column != BY_HEADER:
        raise InputError(no_volume)
    recorded = signals.table(sheet, chosen, when, moments, options, []) if chosen else None

    said = (end for end, x in vocabulary.STAMPED.items() if columns.headed(sheet, when, x))
    table = bars.with_edges(table, options.get("stamped") or next(said, None))
    role = "" if price else " (close)" if opens else " (bid and ask)"
    table.attrs = {
        "price_columns": _source(file) + role,
        "time_columns": " and ".join((sheet.headers[i] or [sheet.label(i)])[-1] for i in when),
        "volume_column": "" if no_volume else " or ".join(map(sheet.label, volumes)),
        "timezone": moments.attrs["timezone"],
        "rows": len(close),
        "notes": notes,
    }
    return Contents(table, recorded, no_volume), list(filter(None, doubts))


def layout(sheet: Sheet, options: Options) -> Layout:
    when = columns.given(sheet, options.get("time_column"), "time_column")
    clocks = [when] if when else columns.clocks(sheet)
    timed = [i for clock in clocks for i in clock]
    numeric = columns.numeric(sheet, timed)
    price = columns.given(sheet, options.get("price_column"), "price_column")
    price = price or columns.price_by_header(sheet, numeric, timed)
    return Layout(columns.time_of(sheet, clocks, price), price, numeric)


def _source(file: Priced) -> str:
    return "mid of " * (len(file.price) == 2) + " and ".join(map(file.sheet.label, file.price))


def _price(
    file: Priced, numeric: list[int], options: Options, notes: list[str]
) -> tuple[Priced, pd.Series, list[int]]:
    """The file with only its priced rows, those prices, and any column shaped as an open."""
    sheet, moments, opens = file.sheet, file.moments, []
    needed = file.price or columns.worth_shaping(sheet, numeric)
    mark = options.get("decimal") or decimal_mark(sheet, needed, sorted({*numeric, *needed}))
    notes.append(f"the decimal mark is '{mark}'")
    file = file._replace(mark=mark)

    def quotes(among: list[int], strict: bool) -> pd.DataFrame:
        return pd.DataFrame({i: file.numbers(i, strict) for i in among})

    if not file.price:
        found, opens = columns.price_by_shape(sheet, quotes(needed, False), numeric)
        file = file._replace(price=found)
    price = _cleaned(sheet, quotes(file.price, True), moments, notes)
    if options.get("price_column") is None and len(file.price) == 1:
        named = columns.headed(sheet, numeric, vocabulary.ADJUSTED)
        for i in named + (numeric if values.jumps(price).any() else []):
            other = _cleaned(sheet, quotes([i], False), moments, [], least=0)
            if (line := values.split_at(price, other, i in named)) is not None:
                notes.append(
                    f"{_source(file)} was split at line {line}, so the adjusted prices in "
                    f"{sheet.label(i)} were used"
                )
                file, price = file._replace(price=[i]), other
                break
    return file._replace(moments=moments[price.index]), price, opens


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


def _bars(
    file: Priced, close: pd.Series, opens: list[int], divisor: float | None, notes: list[str]
) -> tuple[pd.DataFrame, list[str | None]]:
    """With a row for each time, and any doubts."""
    single, doubt = file.moments[file.moments != file.moments.shift(-1)], None
    if len(single) < len(close):
        notes.append(f"{len(close) - len(single)} repeated times were merged, keeping the last")
    if divisor is None:
        billionths = columns.headed(file.sheet, file.sheet.every, vocabulary.BILLIONTHS)
        divisor, doubt = values.divisor(close, bool(billionths))
    if divisor != 1:
        notes.append(f"the prices were divided by {divisor:g}")
    table = pd.DataFrame({"close": close / divisor})
    opens, vwaps = opens or file.beside(vocabulary.OPEN), file.beside(vocabulary.VWAP)
    for name, found in (("open", opens), ("vwap", vwaps)):
        if (own := companions.of_each_bar(file, found, close, notes)) is not None:
            table[name] = own / divisor
    if (spread := companions.spread(file)) is not None:
        table["spread"] = spread
    table = table.loc[single.index]
    doubts = [doubt, values.describe_jumps(table["close"], single)]
    return table.set_axis(pd.DatetimeIndex(single, name="time")), doubts


def _add_volume(
    table: pd.DataFrame, file: Priced, found: list[int], notes: list[str]
) -> str | None:
    """Or say why not."""
    if len(found) > 1:
        return f"the columns {found[0] + 1} and {found[1] + 1} both hold a volume: name one"
    try:
        if found:
            table["volume"] = companions.volume(file, found[0], notes)
    except InputError as error:
        return str(error)
    return None
