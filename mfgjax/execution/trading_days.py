"""The days of a back-test: which there are, which are only fitted to, and what to say of them."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from mfgjax.foundations import checks
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.game.order import VWAP, Order
from mfgjax.prices.days import Day, Tape
from mfgjax.prices.usual_hours import in_another_zone
from mfgjax.prices.windows import NO_SIGNAL

FITTED = "fitted to"
_MOST_DAYS = 10  # In a fit that nobody has asked for.


def to_fit(terms: Order, days: list[Day], asked: int | None, notes: list[str]) -> int:
    """Unless a number is asked for, enough to keep a model that has seen these days off them."""
    if asked is not None:
        return checks.count("fit_days", asked, 1, 100_000)
    if terms.fitted_until is None or not days or terms.fitted_until < days[0].start.date():
        return 0
    count = min(max(len(days) // 2, 1), _MOST_DAYS)
    notes.append(
        f"The scenario has seen prices until {terms.fitted_until}, so it was fitted again, as "
        f"with --fit-days {count}."
    )
    return count


def of(tape: Tape, terms: Order, horizon: float) -> tuple[list[Day], list[str]]:
    """And a note on the zone, if that was left to the prices."""
    if (clock := terms.clock) is None:
        return tape.by_night(terms._length(terms.delay), terms._length(horizon)), []
    notes = []
    if clock.timezone is None and (zone := tape.stamps.tz):
        if moved := in_another_zone(clock, tape):
            warnings.warn(
                f"no timezone is stated, and these prices trade from {moved}: those hours are "
                f"taken for {clock}. State the timezone to be sure",
                AccuracyWarning,
                stacklevel=3,
            )
            clock = moved
        else:
            notes.append(f"No timezone is stated, so the hours are read in the prices', {zone}.")
    return tape.on_clock(clock, terms.replace(clock=clock)._hours(horizon)), notes


def require_one(used: Sequence[Any], tape: Tape, terms: Order, horizon: float) -> None:
    if not all(isinstance(x, str) for x in used):
        return
    later = Counter(cause for cause in used if cause != FITTED)
    after, fewer = (" after the first fit", ", or fit_days") if FITTED in used else ("", "")
    needed = "prices and signals" if NO_SIGNAL in later else "prices"
    causes = ", ".join(f"{count} {cause}" for cause, count in later.items())
    remedy = f"check the time unit, or cut the horizon{fewer}"
    if terms.clock is not None and len(tape.table):
        remedy = (
            f"the market's hours are {terms.clock}, and the first price is at "
            f"{tape.table.index[0]}. Check the hours and the time zone of each{fewer}"
        )
    raise InputError(
        f"none of the {later.total()} days{after} has {needed} throughout the order's {horizon:g} "
        f"{terms.time_unit}s{causes and f' ({causes})'}: {remedy}"
    )


def on_volume(tape: Tape, terms: Order, is_refitted: bool) -> Iterator[str]:
    if "volume" in tape.table:
        if is_refitted and terms.expected_volume:
            yield "The volume and its curve too came from earlier days."
        return
    if column := tape.table.attrs.get("volume_column"):
        yield f"The file's {column} was not used, so no fill was capped by it."
    if terms.benchmark == VWAP:
        yield "With no volume, VWAP is that of the volume curve."
