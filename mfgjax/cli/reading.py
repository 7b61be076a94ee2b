"""Reading the files of prices and signals that a command's options name."""

import argparse
import datetime
import functools
import inspect
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mfgjax.cli.output import say
from mfgjax.foundations.errors import InputError

_NO_COLUMN = "none"


def read_prices(options: argparse.Namespace) -> tuple[Any, Any]:
    """The price file's prices, and its volume or None, having said how it was read."""
    from mfgjax.prices import read

    layout = read.Options(*(getattr(options, name) for name in read.Options._fields))
    column = options.volume_column or read.BY_HEADER
    prices, volume = read.read_file(
        options.prices, layout, None if column == _NO_COLUMN else column
    )
    how = prices.attrs
    notes = [f"price: {how['price_columns']}", f"time: {how['time_columns']}"]
    if isinstance(volume, str):
        notes, volume = [*notes, f"no volume is used, as {volume}"], None
        how["volume_column"] = ""
    elif volume is not None:
        notes.append(f"volume: {volume.name}")
    span = f"from {prices.index[0]} to {prices.index[-1]}"
    say("; ".join([f"read {len(prices):,} prices {span}", *notes, *how["notes"]]))
    return prices, volume


def clock(options: argparse.Namespace, prices: Any = None) -> Any:
    """That of --hours and --calendar, or None. A calendar's hours are those at the last price."""
    from mfgjax.prices import calendars
    from mfgjax.prices.clock import Clock

    if options.hours is None:
        if options.calendar is None:
            return None
        date = datetime.date.max if prices is None else prices.index[-1].date()
        return Clock(**calendars.usual_hours(options.calendar, date), calendar=options.calendar)
    spans = [span.split("-") for span in options.hours.split(",")]
    if any(len(span) != 2 for span in spans):
        raise InputError(f"--hours {options.hours} must be like 09:30-11:30,13:00-15:00")
    breaks = [(before[1], after[0]) for before, after in itertools.pairwise(spans)]
    return Clock(spans[0][0], spans[-1][1], breaks=breaks, calendar=options.calendar)


def read_signals(options: argparse.Namespace, order: Sequence[str] = ()) -> dict[str, Any] | None:
    """By name, having said how they were read. If these are their names, they come in `order`."""

    texts = options.signal or []
    places = [_place(text) for text in texts]
    if options.signal_timezone and not any(file for file, _ in places):
        raise InputError("--signal-timezone is used only with --signal FILE:COLUMN")
    columns = {}
    for file in dict.fromkeys(file for file, _ in places):
        wanted = [column for own, column in places if own == file]
        table = _signal_table(options, file, wanted)
        columns |= {(file, column): table.iloc[:, i] for i, column in enumerate(wanted)}
        span = f"from {table.index[0]} to {table.index[-1]}"
        read = f"read {len(table):,} rows of {', '.join(map(repr, table))} {span}"
        say("; ".join([read, *(table.attrs["notes"] if file else [])]))
    signals = {columns[place].name: columns[place] for place in places}
    if len(signals) < len(places):
        raise InputError(f"two of the signals {', '.join(texts)} have the same header")
    names = order if set(order) == set(signals) else signals
    return {name: signals[name] for name in names} or None


def _place(text: str) -> tuple[str, str]:
    """The file, which is empty for the prices', and the column. A header may hold a colon."""
    file, _, column = text.rpartition(":")
    return (file, column) if Path(file).suffix or Path(file).is_file() else ("", text)


def _signal_table(options: argparse.Namespace, file: str, columns: list[str]) -> Any:
    """The options for a file's layout are those of the price file alone."""
    from mfgjax.prices.signals import read_signals

    if not file:
        _, _, *names = inspect.signature(read_signals).parameters
        return read_signals(options.prices, columns, **{x: getattr(options, x) for x in names})
    zone = options.signal_timezone or options.timezone
    read = functools.partial(read_signals, file, columns, timezone=zone, dayfirst=options.dayfirst)
    try:
        return read(date=options.date)
    except InputError as error:
        if options.instrument is not None:  # It may hold several too.
            return read(date=options.date, instrument=options.instrument)
        hint = ". Such an option is for the price file alone, so make this file plainer"
        raise InputError(f"{error}{hint * (': set ' in str(error))}") from None
