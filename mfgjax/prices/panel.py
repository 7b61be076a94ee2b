"""The bars of many names: from one file with a column of symbols, or a folder with a file each."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from mfgjax.foundations import checks, progress
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.foundations.files import PathLike
from mfgjax.foundations.tables import named
from mfgjax.prices import columns, read, rows, vocabulary
from mfgjax.prices.days import Tape
from mfgjax.prices.rows import Options
from mfgjax.prices.sheet import as_text, composed

_SUFFIXES = re.compile(r"(?i)(?:\.(?:csv|tsv|txt|parquet|parq|pq|gz|bz2|xz|zip))+$")


def read_basket(
    path: PathLike,
    symbols: Sequence[str] | None = None,
    volume_column: str | int | None = None,
    **options: Unpack[Options],
) -> dict[str, pd.DataFrame]:
    """Read the bars of many names, as `backtest` takes them for a basket.

    Args:
        path: A file with a column of symbols, or a folder with a file for each name, such as
            IBM.csv. Each is read as by `read_bars`.
        symbols: The names to read, in any letter case. The default is all.
        volume_column: As in `read_bars`.
        options: As in `read_prices`.

    Returns:
        Each name's bars, by its symbol.

    Raises:
        InputError: A file cannot be read or is ambiguous, or a symbol has no bars.

    Example:
        >>> import mfgjax
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> for symbol in "AB":
        ...     with open(f"{folder.name}/{symbol}.csv", "w") as file:
        ...         print("date,close\\n2025-03-13,12.5\\n2025-03-14,12.75", file=file)
        >>> mfgjax.read_basket(folder.name)["B"]["close"].tolist()
        [12.5, 12.75]
        >>> folder.cleanup()
    """
    return read_names(path, options, volume_column or read.BY_HEADER, symbols)


def read_names(
    path: PathLike,
    options: Options,
    volume_column: str | int | None,
    symbols: Sequence[str] | None,
    optional: Sequence[str] = (),
) -> dict[str, pd.DataFrame]:
    """The `optional` symbols are read if they are there."""
    if not (files := _files(path)):
        return dict(_from_one_file(path, options, volume_column, symbols, optional))
    with checks.naming(str(path)):
        files = _chosen(files, symbols, optional)
    each = _counted(files)
    return {name: read.read_file(file, options, volume_column).bars for name, file in each}


def _files(path: PathLike) -> list[tuple[str, Path]]:
    """A folder's, by symbol. A Parquet table in parts has none."""
    found = sorted(Path(path).iterdir()) if os.path.isdir(path) else []
    found = [x for x in found if x.is_file() and x.name[0] not in "._" and _SUFFIXES.search(x.name)]
    if all(re.match(r"part[-._]\d|[0-9a-f]{32}|data_\d", x.name) for x in found):
        return []
    return [(composed(_SUFFIXES.sub("", x.name)), x) for x in found]


def _chosen(
    each: Sequence[tuple[str, Any]], symbols: Sequence[str] | None, optional: Sequence[str] = ()
) -> dict[str, Any]:
    """Under the names that were asked for."""
    known: dict[str, list] = {}
    for name, value in each:
        known.setdefault(name.casefold(), []).append(value)
    symbols = [name for name, _ in each] if symbols is None else symbols
    if missing := [name for name in symbols if name.casefold() not in known]:
        has = named([name for name, _ in each])
        raise InputError(f"there are no prices for {named(missing)}, but only for {has}")
    wanted = [*symbols, *(name for name in optional if name.casefold() in known)]
    if twice := [name for name in wanted if len(known[name.casefold()]) > 1]:
        raise InputError(f"there are two sets of prices for {named(twice)}: keep one")
    return {name: known[name.casefold()][0] for name in wanted}


def _counted(each: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    with progress.bar("reading names", len(each), None) as bar:
        for item in each.items():
            yield item
            bar.update()


def _from_one_file(
    path: PathLike,
    options: Options,
    volume_column: str | int | None,
    symbols: Sequence[str] | None,
    optional: Sequence[str],
) -> Iterator[tuple[str, pd.DataFrame]]:
    with rows.opened(path, options, notes := []) as (sheet, settled):
        if not (found := columns.headed(sheet, sheet.every, vocabulary.SYMBOL)):
            raise InputError(
                "no column is headed symbol. A basket needs one, or a folder with a file for each "
                f"name; it has {sheet.listed(sheet.every)}"
            )
        place = min(
            found, key=lambda i: vocabulary.word(sheet.label(i)) not in ("symbol", "ticker")
        )
        names = as_text(sheet.cells[place])
        places = [(str(name), own) for name, own in names.groupby(names).indices.items() if name]
        layout = None
        for name, own in _counted(_chosen(places, symbols, optional)):
            one = sheet._replace(cells=sheet.cells.iloc[own])
            layout = layout or read.layout(one, options)
            with checks.naming(repr(name)):
                given = {*settled, *found}, layout, options, [*notes], volume_column
                contents, doubts = read.contents(one, *given, is_named=True)
            for doubt in doubts:
                warnings.warn(f"{path}: {name!r}: {doubt}", AccuracyWarning, stacklevel=4)
            yield name, contents.bars


def tapes(
    prices: Any, volume: Any, symbols: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Tape]:
    """From a user's arguments. A row with no price is one at which that name did not trade."""
    each = _chosen(_by_symbol(prices), symbols, optional)
    volumes = {} if volume is None else _chosen(_by_symbol(volume), symbols)
    found = {}
    for name, own in each.items():
        with checks.naming(repr(name)):
            own = own.dropna() if isinstance(own, pd.Series) else own
            found[name] = Tape.of(own, volumes.get(name))
            found[name].require_positive()
    return found


def _by_symbol(values: Any) -> list[tuple[str, Any]]:
    if isinstance(values, pd.DataFrame):
        for label in (x for x in values.columns if str(x).casefold() in ("symbol", "ticker")):
            return [(str(name), own) for name, own in values.groupby(label, observed=True)]
    elif not isinstance(values, Mapping):
        raise InputError("a basket's prices must go by symbol, as from read_basket")
    return [(str(name), own) for name, own in values.items()]
