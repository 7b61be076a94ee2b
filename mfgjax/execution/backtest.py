"""An order, replayed on each trading day of a series of prices."""

import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mfgjax.execution import refits
from mfgjax.execution.agent import Agent
from mfgjax.execution.day import Traded, traded
from mfgjax.execution.limits import Limits
from mfgjax.execution.record import AS_GIVEN, Backtest
from mfgjax.execution.trader import planner_for
from mfgjax.foundations import checks, progress as bars
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.game.order import VWAP, Order, Terms, terms_for
from mfgjax.models import recorded
from mfgjax.prices.days import Day, Tape
from mfgjax.prices.usual_hours import in_another_zone
from mfgjax.prices.windows import NO_SIGNAL, Window, usable, windows_of
from mfgjax.solver import Equilibrium, ready

_FITTED = "fitted to"


def backtest(
    eq: Equilibrium,
    population: int | str,
    prices: pd.Series | pd.DataFrame,
    *,
    volume: Any = None,
    signal: Any = None,
    fit_days: int | None = None,
    progress: bool | None = None,
    **terms: Unpack[Terms],
) -> Backtest:
    """Trade one agent's order on each day of these prices, beside TWAP, VWAP and Almgren-Chriss.

    The plan is a live trader's, whose rate stands from each price to the next. Each day's prices
    are scaled to arrive at the game's, and taken to be F. The game's true impact is added to them.
    Only prices within the order's hours count. With no clock, a day opens at its first price.

    Args:
        eq: The equilibrium.
        population: The agent's, by name or position.
        prices: On a time index, as from `read_prices`; or bars, as from `read_bars`.
        volume: The shares that traded at each price, as from `read_volume`. No fill exceeds it, or
            the order's share of it. The trader sees each step's once that step is over.
        signal: As in `replay`. The model of any fit is then an `ObservedSignal`.
        fit_days: Fit the price model and the volume to this many days, trade on them for as many
            again, and repeat. By default the game's own are used, unless its order says that they
            were fitted to these days.
        progress: Whether to show a bar on standard error. By default it comes after 3 seconds.
        terms: Any of an `Order`'s, in place of the game's own. A `time_unit` is needed.

    Returns:
        A `Backtest`: each day's shortfalls, and the days that were left out.

    Raises:
        InputError: An argument cannot be used, or no day has prices throughout the order.
        SolverError: `eq` is a solve that failed, or so does a later fit or solve.

    Example:
        >>> import mfgjax
        >>> import pandas as pd
        >>> eq = mfgjax.solve(mfgjax.load("market"))
        >>> times = pd.date_range("2025-03-03 09:00", periods=5, freq="15min")
        >>> prices = pd.Series([5.0, 5.01, 4.98, 5.0, 5.02], times)
        >>> list(mfgjax.backtest(eq, "sellers", prices, time_unit="hour").shortfall)
        ['plan', 'twap', 'vwap', 'almgren-chriss']
    """
    eq = ready(eq, one_asset_for="backtest")
    tape = Tape.of(prices, volume, signal)
    tape.require_positive()
    k = eq.game.index(population)
    agent = Agent.of(eq.game, k, own := terms_for(eq.game.order, k, terms))
    if not (agent.order and agent.game.market.price > 0):
        raise InputError(
            "a back-test needs an order, from inventory_mean to another final target, and a "
            "positive price"
        )
    days, notes = _days(tape, own, agent.horizon)
    if fit_days is not None:
        count = checks.count("fit_days", fit_days, 1, 100_000)
    elif count := refits.days_to_fit(own, days):
        notes.append(
            f"The scenario has seen prices until {own.fitted_until}, so it was fitted again, as "
            f"with --fit-days {count}."
        )
    if signal is None or not count:  # Otherwise the fit's model takes the place of the game's.
        recorded.checked(eq.game.market, _opening_signal(days))
    windows, breaks = windows_of(days, has_clock=own.clock is not None)
    used = [_FITTED if i < count else window for i, window in enumerate(windows)]
    _require_a_day(used, tape, own, agent.horizon)

    given = refits.Block(eq, own, AS_GIVEN, usable(used))
    results, short = [], None
    with bars.bar("days", len(given.windows), progress) as bar:
        for block in refits.refitted(eq.game, own, days, windows, count) if count else [given]:
            planner = planner_for(block.eq, Agent.of(block.eq.game, k, block.terms))
            short = short or _shortage(planner.limits, has_volume="volume" in tape.table)
            each = traded(block.eq, planner, block.windows, bar.update)
            results += [(block.model, day) for day in each]
    if short:
        warnings.warn(short, AccuracyWarning, stacklevel=2)
    _warn_if_any([day.is_extrapolated for _, day in results])
    notes += [f"The days have no trades {when}, which is taken as a break." for when in breaks]
    notes += _on_volume(tape, own, is_refitted=count > 0)
    skipped = {day.start: x for day, x in zip(days, used, strict=True) if isinstance(x, str)}
    return _record(agent, results, skipped, notes)


def _days(tape: Tape, terms: Order, horizon: float) -> tuple[list[Day], list[str]]:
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


def _opening_signal(days: list[Day]) -> np.ndarray | None:
    """Zeros in its shape, to check against the model before any day is traded."""
    signals = days[0].signals if days else None
    return signals and np.zeros(len(signals.names))


def _require_a_day(used: list[Window | str], tape: Tape, terms: Order, horizon: float) -> None:
    if usable(used):
        return
    later = Counter(cause for cause in used if cause != _FITTED)
    after, fewer = (" after the first fit", ", or fit_days") if _FITTED in used else ("", "")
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


def _shortage(limits: Limits, has_volume: bool) -> str | None:
    """Why the order may stay unfinished. With no volume to tell the days apart, none could complete
    it, and one that must be completed is refused."""
    short = limits.falls_short(limits.order, 0.0)
    if short and limits.finishes and not has_volume:
        raise InputError(short)
    return f"on a day of the expected volume, {short}" if short and has_volume else short


def _on_volume(tape: Tape, terms: Order, is_refitted: bool) -> Iterator[str]:
    if "volume" in tape.table:
        if is_refitted and terms.expected_volume:
            yield "The volume and its curve too came from earlier days."
        return
    if column := tape.table.attrs.get("volume_column"):
        yield f"The file's {column} was not used, so no fill was capped by it."
    if terms.benchmark == VWAP:
        yield "With no volume, VWAP is that of the volume curve."


def _record(
    agent: Agent, results: list[tuple[str, Traded]], skipped: dict[Any, str], notes: list[str]
) -> Backtest:
    models, days = zip(*results, strict=True)

    def gathered(each: list[dict[str, float]]) -> dict[str, np.ndarray]:
        return {name: np.array([day[name] for day in each]) for name in each[0]}

    against = {name: gathered([day.against[name] for day in days]) for name in days[0].against}
    return Backtest(
        population=agent.game.names[agent.k],
        order=agent.order,
        start=days[0].window.day.stamps_at([day.window.day.session.order.start for day in days]),
        arrival_price=np.array([day.window.price[0] for day in days]),
        shortfall=against[agent.terms.benchmark],
        inventory=tuple(day.held for day in days),
        model=models,
        skipped=skipped,
        benchmark=agent.terms.benchmark,
        against=against,
        prices=gathered([day.prices for day in days]),
        done=gathered([day.done for day in days]),
        gaps=tuple(day.window.gaps for day in days),
        notes=tuple(notes),
    )


def _warn_if_any(strange: list[bool]) -> None:
    if any(strange):
        warnings.warn(
            f"on {sum(strange)} of {len(strange)} days the prices left the region on which the "
            "solution was fitted, so trades there are extrapolated. Check that the game's "
            "volatility and model suit these prices",
            AccuracyWarning,
            stacklevel=3,
        )
