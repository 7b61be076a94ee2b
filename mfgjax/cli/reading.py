"""Reading the files of prices and signals that a command's options name."""

import argparse
import functools
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mfgjax.cli.output import say
from mfgjax.foundations.errors import InputError

_NO_COLUMN = "none"


def read_market(options: argparse.Namespace, order: Sequence[str] = ()) -> tuple[Any, Any]:
    """The price file's bars, and any signals by name, having said how they were read. If these are
    the signals' names, they come in `order`."""
    from mfgjax.prices import read

    own = [name for file, name in _places(options) if not file]
    bars, beside, no_volume = read.read_file(options.prices, *_layout(options), own)
    _say_how(bars, no_volume)
    return bars, _signals(options, beside, order)


def read_basket(
    options: argparse.Namespace,
    symbols: Sequence[str],
    optional: Sequence[str] = (),
    order: Sequence[str] = (),
) -> tuple[dict[str, Any], Any]:
    """The same for each of these symbols, and for the `optional` ones that are there."""
    from mfgjax.prices import panel

    if not all(file for file, _ in _places(options)):
        raise InputError("a basket's signals are in a file of their own: give --signal FILE:COLUMN")
    each = panel.read_names(options.prices, *_layout(options), symbols, optional)
    say(f"read {sum(map(len, each.values())):,} prices of {len(each):,} names. For {symbols[0]!r}:")
    _say_how(each[symbols[0]], None)
    return each, _signals(options, None, order)


def _places(options: argparse.Namespace) -> list[tuple[str, str]]:
    places = [_place(text) for text in options.signal or []]
    if options.signal_timezone and not any(file for file, _ in places):
        raise InputError("--signal-timezone is used only with --signal FILE:COLUMN")
    return places


def _layout(options: argparse.Namespace) -> tuple[Any, Any]:
    """A reader's options, and the volume's column."""
    from mfgjax.prices import read, rows

    layout = rows.Options(**{x: getattr(options, x) for x in rows.Options.__annotations__})
    column = options.volume_column or read.BY_HEADER
    return layout, None if column == _NO_COLUMN else column


def _say_how(bars: Any, no_volume: str | None) -> None:
    how = bars.attrs
    notes = [f"price: {how['price_columns']}", f"time: {how['time_columns']}"]
    if no_volume:
        notes.append(f"no volume is used, as {no_volume}")
    if "volume" in bars:
        notes.append(f"volume: {how['volume_column']}")
    if others := [name for name in ("open", "vwap", "spread") if name in bars]:
        notes.append(f"also: {', '.join(others)}")
    say("; ".join([f"read {len(bars):,} prices {_span(bars)}", *notes, *how["notes"]]))


def _signals(options: argparse.Namespace, beside: Any, order: Sequence[str]) -> dict | None:
    """By their headers. Those in the price file have been read `beside` the prices."""
    columns, places = {}, _places(options)
    for file in dict(places):
        names = [name for own, name in places if own == file]
        table = _signal_table(options, file, names) if file else beside
        columns |= {(file, name): table.iloc[:, i] for i, name in enumerate(names)}
        found = f"read {len(table):,} rows of {', '.join(map(repr, table))} {_span(table)}"
        say("; ".join([found, *(table.attrs["notes"] if file else [])]))
    signals = {columns[place].name: columns[place] for place in places}
    if len(signals) < len(places):
        raise InputError(f"two of the signals {', '.join(options.signal)} have the same header")
    return {x: signals[x] for x in (order if set(order) == set(signals) else signals)} or None


def _span(table: Any) -> str:
    return f"from {table.index[0]} to {table.index[-1]}"


def clock(options: argparse.Namespace) -> Any:
    """That of --hours and --calendar, or None."""
    from mfgjax.prices.clock import Clock

    if options.hours is None:
        return options.calendar and Clock(calendar=options.calendar)
    spans = [span.split("-") for span in options.hours.split(",")]
    if any(len(span) != 2 for span in spans):
        raise InputError(f"--hours {options.hours} must be like 09:30-11:30,13:00-15:00")
    breaks = [(before[1], after[0]) for before, after in itertools.pairwise(spans)]
    return Clock(spans[0][0], spans[-1][1], breaks=breaks, calendar=options.calendar)


def _place(text: str) -> tuple[str, str]:
    """The file, which is empty for the prices', and the column. A header may hold a colon."""
    file, _, column = text.rpartition(":")
    return (file, column) if Path(file).suffix or Path(file).is_file() else ("", text)


def _signal_table(options: argparse.Namespace, file: str, columns: list[str]) -> Any:
    """The options for a file's layout are those of the price file alone."""
    from mfgjax.prices.signals import read_signals

    zone = options.signal_timezone or options.timezone
    read = functools.partial(read_signals, file, columns, timezone=zone, dayfirst=options.dayfirst)
    try:
        return read(date=options.date)
    except InputError as error:
        if options.instrument is not None:  # It may hold several too.
            return read(date=options.date, instrument=options.instrument)
        hint = ". Such an option is for the price file alone, so make this file plainer"
        raise InputError(f"{error}{hint * (': set ' in str(error))}") from None
