"""An order, replayed on each trading day of a series of prices."""

import warnings
from typing import Any, Unpack

import numpy as np

from mfgjax.execution import refits, trading_days
from mfgjax.execution.agent import Agent
from mfgjax.execution.baskets import backtest as baskets
from mfgjax.execution.day import Traded, traded
from mfgjax.execution.given import by_symbol, equilibrium, game_of
from mfgjax.execution.limits import Limits
from mfgjax.execution.record import AS_GIVEN, Backtest, gathered
from mfgjax.execution.trader import planner_for
from mfgjax.execution.trading_days import FITTED
from mfgjax.foundations import progress as bars
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.game import Game
from mfgjax.game.order import Terms, terms_for
from mfgjax.models import recorded
from mfgjax.prices.days import Day, Tape
from mfgjax.prices.windows import usable, windows_of
from mfgjax.solver import Equilibrium


def backtest(
    eq: Equilibrium | Game,
    population: int | str,
    prices: Any,
    *,
    volume: Any = None,
    signal: Any = None,
    fit_days: int | None = None,
    progress: bool | None = None,
    **terms: Unpack[Terms],
) -> Backtest:
    """Trade one agent's order on each day of these prices, beside TWAP, VWAP and Almgren-Chriss.

    The plan is that of a live trader, who holds its rate from each price to the next. Each day's
    prices are scaled so that they start at the game's price. They are taken to be un-impacted, and
    the game's true impact is added to them. Only prices within the order's hours count. With no
    clock, a day opens at its first price.

    Args:
        eq: The equilibrium, or its game.
        population: The trader's population, by name or position.
        prices: A Series on a time index, as from `read_prices`; or bars, as from `read_bars`. For a
            basket, a dictionary of either by symbol, as from `read_basket`; or one DataFrame, with
            a column of closes for each symbol, or of bars with a "symbol" column.
        volume: The shares that traded at each price, as from `read_volume`. No fill exceeds it, or
            the order's share of it. The trader learns a step's volume once that step is over.
        signal: Recorded signals, as in `replay`. Any fit is then of an `ObservedSignal`.
        fit_days: Fit the price model and the volume to this many days, trade on them for as many
            again, and repeat. By default the game's own are used, unless its order says that they
            were fitted to these days.
        progress: Whether to show a bar on standard error. By default it comes after 3 seconds.
        terms: Any fields of an `Order`, which override the game's own. A `time_unit` is needed.

    Returns:
        A `Backtest`: each day's shortfalls, and the days that were left out. For a basket it is a
        `BasketBacktest`.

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
    if (game := game_of(eq)).basket:
        own = terms_for(game.order, k := game.index(population), by_symbol(game, terms))
        return baskets.backtest(
            eq, Agent.of(game, k, own), prices, volume, signal, fit_days, progress
        )
    eq = equilibrium(eq)
    tape = Tape.of(prices, volume, signal)
    tape.require_positive()
    k = eq.game.index(population)
    agent = Agent.of(eq.game, k, own := terms_for(eq.game.order, k, terms))
    if not (agent.order and agent.game.market.price > 0):
        raise InputError(
            "a back-test needs an order, from inventory_mean to another final target, and a "
            "positive price"
        )
    days, notes = trading_days.of(tape, own, agent.horizon)
    count = trading_days.to_fit(own, days, fit_days, notes)
    if signal is None or not count:  # Otherwise the fit's model takes the place of the game's.
        recorded.checked(eq.game.market, _opening_signal(days))
    windows, breaks = windows_of(days, has_clock=own.clock is not None)
    used = [FITTED if i < count else window for i, window in enumerate(windows)]
    trading_days.require_one(used, tape, own, agent.horizon)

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
    notes += trading_days.on_volume(tape, own, is_refitted=count > 0)
    skipped = {day.start: x for day, x in zip(days, used, strict=True) if isinstance(x, str)}
    return _record(agent, results, skipped, notes)


def _opening_signal(days: list[Day]) -> np.ndarray | None:
    """Zeros in its shape, to check against the model before any day is traded."""
    signals = days[0].signals if days else None
    return signals and np.zeros(len(signals.names))


def _shortage(limits: Limits, has_volume: bool) -> str | None:
    """Why the order may stay unfinished. With no volume to tell the days apart, none could complete
    it, and one that must be completed is refused."""
    short = limits.falls_short(limits.order, 0.0)
    if short and limits.finishes and not has_volume:
        raise InputError(short)
    return f"on a day of the expected volume, {short}" if short and has_volume else short


def _record(
    agent: Agent, results: list[tuple[str, Traded]], skipped: dict[Any, str], notes: list[str]
) -> Backtest:
    models, days = zip(*results, strict=True)

    against = gathered([day.against for day in days])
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
