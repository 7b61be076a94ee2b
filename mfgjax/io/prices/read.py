"""Price files, as people export them."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.io import delimited
from mfgjax.io.delimited import Grid
from mfgjax.io.files import PathLike
from mfgjax.io.prices import columns, zones
from mfgjax.io.prices import times as timestamps
from mfgjax.io.text import decode, read_bytes

_CLOSE = (
    r"(?:close|closing|last|closelast|fechamento|schluss|schlusskurs|cierre|cloture|ultimo|dernier)"
    r"(?:price)?"
)
_PREFERENCE = (
    (_CLOSE,),
    (r"bid(?:price|px|close)?", r"(?:ask|offer)(?:price|px|close)?"),
    (r"adj(?:usted)?close",),
    (r"mid(?:price)?|price|preco|precio|prix|preis|kurs",),
)
_SYMBOL = r"symbol|ticker|instrument|pair|ativo"
Columns = str | int | Sequence[str | int] | None


def read_prices(
    path: PathLike,
    *,
    price_column: Columns = None,
    time_column: Columns = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read one instrument's prices from a CSV or TSV file of at most 200 MB.

    The price is the close, or the mid of bid and ask. The result is sorted by time; of repeated
    times, the last is kept. Its `attrs` hold "price_columns", "time_columns" and "notes", which
    say how the file was read. The options are needed only where the file is ambiguous, and the
    error then names the one that settles it.

    Args:
        path: The file.
        price_column: A header, or a position counted from 1; or two, for their mid.
        time_column: Likewise; or two, for a date and a time of day.
        time_format: A `strptime` pattern; "s", "ms", "us" or "ns" since 1970; or "excel".
        dayfirst: Whether 01/02/2024 is in February.
        decimal: "." or ",".
        separator: One character, or "tab".
        encoding: For text that is neither Unicode nor Windows-1252.
    """
    try:
        text = decode(read_bytes(path, delimited.SIZE_LIMIT), encoding).content
        checks.known([decimal or "."], (".", ","), "read_prices", "decimal")
        grid = delimited.split(text, separator)
        when = _given(grid, time_column, "time_column") or columns.clocks(grid)[0]
        return _series(
            grid, when, _given(grid, price_column, "price_column"), time_format, dayfirst, decimal
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _given(grid: Grid, wanted: Columns, option: str) -> list[int]:
    if wanted is None:
        return []
    names = [wanted] if isinstance(wanted, str | int) else list(wanted)
    checks.count(f"the number of columns in {option}", len(names), 1, 2)
    return [grid.find(name, option) for name in names]


def _headed(grid: Grid, among: Sequence[int], pattern: str) -> list[int]:
    def word(name: str) -> str:
        return re.sub(r"\(.*\)|\[.*\]|[^a-z]", "", unicodedata.normalize("NFKD", name).lower())

    return [i for i in among if any(re.fullmatch(pattern, word(name)) for name in grid.headers[i])]


def _by_header(grid: Grid, numeric: list[int]) -> list[int]:
    for patterns in _PREFERENCE:
        found = [_headed(grid, numeric, pattern) for pattern in patterns]
        if all(found):
            if len(found[0]) > 1:
                listed = ", ".join(f"{i + 1} ({'/'.join(grid.headers[i])})" for i in found[0])
                raise InputError(
                    f"several columns hold prices: set price_column to one of {listed}"
                )
            return [columns[0] for columns in found]
    return numeric if len(numeric) == 1 else []


def _by_shape(values: pd.DataFrame) -> tuple[list[int], str]:
    """Without names: four columns that behave as open, high, low and close, or a bid and an ask."""
    x, columns = values.dropna().to_numpy().T, list(map(int, values.columns))
    if len(x) == 4:
        first, high, low, last = x
        if np.mean((high >= np.maximum(first, last)) & (low <= np.minimum(first, last))) > 0.99:
            # A bar opens near the last one's close, which tells the two apart.
            onward, back = (np.abs(a[1:] - b[:-1]).sum() for a, b in ((first, last), (last, first)))
            if onward != back:
                return [columns[3 if onward < back else 0]], " (close)"
    if len(x) >= 2 and np.mean((x[0] <= x[1]) & (x[1] - x[0] < 0.01 * x[0])) > 0.99 and len(x) < 4:
        return columns[:2], " (bid and ask)"
    return [], ""


def _refuse_several_instruments(grid: Grid, text_columns: list[int]) -> None:
    unnamed = [i for i in text_columns[:1] if i == 0 and not grid.headers[i]]
    for i in _headed(grid, text_columns, _SYMBOL) + unnamed:
        if len(symbols := grid.cells[i][grid.cells[i] != ""].unique()) > 1:
            raise InputError(
                f"{grid.label(i)} lists several instruments, such as {symbols[0]!r} and "
                f"{symbols[1]!r}: keep the rows of one"
            )


def _series(
    grid: Grid,
    when: list[int],
    chosen: list[int],
    layout: str | None,
    dayfirst: bool | None,
    mark: str | None,
) -> pd.Series:
    others = [i for i in range(len(grid.headers)) if i not in when]
    numeric = [i for i in others if delimited.mostly(grid.cells[i], delimited.NUMBER)]
    chosen = chosen or _by_header(grid, numeric)
    needed = chosen or numeric[:4]
    if not needed:
        raise InputError("no column beside the time holds numbers: check separator and time_column")

    # Footers, and rows that say a price is missing, are left out and counted.
    blank = pd.concat([delimited.is_missing(grid.cells[i]) for i in needed], axis=1)
    empty = blank.any(axis=1) if chosen else blank.all(axis=1)
    for i in {0, when[0]}:
        empty |= grid.cells[i].str.fullmatch(r"(?i)(?:totals?|sum|average)\W*")
    grid = grid._replace(cells=grid.cells[~empty])
    if len(grid.cells) < 2:
        raise InputError("it holds fewer than two prices")
    _refuse_several_instruments(grid, [i for i in others if i not in numeric])
    stated = timestamps.parse(grid, when, timestamps.Hints(layout, dayfirst, None), [])
    times = zones.moments(stated, None, None, [])
    mark = mark or delimited.decimal_mark(grid, needed, sorted({*numeric, *needed}))
    values = pd.DataFrame({i: delimited.numbers(grid, i, mark) for i in needed})

    steps = np.sign(np.diff(times.astype("int64").to_numpy()))
    newest_first = steps.sum() < 0
    values.index = pd.DatetimeIndex(times, name="time")
    values = (values.iloc[::-1] if newest_first else values).sort_index(kind="stable")
    role = ""
    if not chosen and not any(grid.headers[i] for i in numeric):
        chosen, role = _by_shape(values)
    if not chosen:
        listed = ", ".join(f"{i + 1} ({grid.label(i)})" for i in numeric)
        raise InputError(
            f"it is not clear which column is the price: set price_column to one of {listed}"
        )

    source = ("mid of " if len(chosen) == 2 else "") + " and ".join(map(grid.label, chosen)) + role
    every = values[chosen].mean(axis=1, skipna=False).dropna()
    prices = every[~every.index.duplicated(keep="last")].rename(source)
    notes = {
        f"the decimal mark is '{mark}'": True,
        "the newest row came first": newest_first,
        "rows that were out of order were sorted": len(set(steps) - {0}) > 1,
        f"{len(every) - len(prices)} repeated times were merged, keeping the last": len(every)
        > len(prices),
        f"{int(empty.sum())} rows without a price were left out": empty.any(),
    }
    prices.attrs = {
        "price_columns": source,
        "time_columns": " and ".join(
            grid.headers[i][-1] if grid.headers[i] else grid.label(i) for i in when
        ),
        "rows": len(every),
        "notes": [note for note, holds in notes.items() if holds],
    }
    return prices
