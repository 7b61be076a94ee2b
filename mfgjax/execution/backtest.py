"""An order, replayed on each trading day of a series of prices."""

import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgjax.execution.agent import Agent, in_numpy
from mfgjax.execution.benchmarks import Benchmarks
from mfgjax.execution.day import Traded, traded
from mfgjax.execution.fills import follows
from mfgjax.execution.limits import RESERVE, Limits
from mfgjax.execution.record import AS_GIVEN, Backtest
from mfgjax.execution.trader import Terms
from mfgjax.fitting.fit import MODELS, fitted
from mfgjax.foundations import checks, progress as bars
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.game import Game
from mfgjax.game.editing import with_market
from mfgjax.game.mandate import VWAP, Mandate, targets
from mfgjax.models import recorded
from mfgjax.prices.clock import Clock
from mfgjax.prices.days import Day, Tape
from mfgjax.prices.usual_hours import in_another_zone
from mfgjax.prices.windows import NO_SIGNAL, Window, Windows, usable, volume_curve
from mfgjax.solver import Equilibrium, ready, solve

_FITTED = "fitted to"


class _Block(NamedTuple):
    """Days that are traded on one model."""

    eq: Equilibrium
    terms: Terms
    model: str
    windows: list[Window]


def backtest(
    eq: Equilibrium,
    population: int | str,
    prices: pd.Series,
    *,
    time_unit: str | None = None,
    max_rate: Any = None,
    one_way: bool = False,
    spread: float = 0.0,
    exponent: float = 1.0,
    delay: float | None = None,
    fit_days: int | None = None,
    progress: bool | None = None,
    signal: Any = None,
    volume: Any = None,
    expected_volume: float | None = None,
    clock: Clock | None = None,
) -> Backtest:
    """Trade one agent's order on each day of these prices, beside TWAP, VWAP and Almgren-Chriss.

    Each day's prices are scaled to arrive at the game's opening price, and taken to be F. The
    game's true impact is added to them. A step's trade is filled at the F that ends the step.
    Only prices within the order's hours count. With no clock, a day opens at its first price.

    Args:
        eq: The equilibrium.
        population: The agent's, by name or position.
        prices: On a time index, as from `read_prices`.
        time_unit: The game's: "second", "minute", "hour" or "day". The default is its scenario's.
        max_rate: As in `schedule`.
        one_way: As in `schedule`.
        spread: As in `schedule`, at the game's opening price.
        exponent: As in `schedule`.
        delay: The trading time from the open to the order's start, in place of the scenario's.
        fit_days: Fit the price model to this many days, trade on it for as many again, and
            repeat. By default the game's own model is used, which must not come from these days.
        progress: Whether to show a bar on standard error. By default it comes after 3 seconds.
        signal: As in `replay`. With `fit_days`, the model that is fitted is an `ObservedSignal`.
        volume: The shares that traded at each price, as from `read_volume`. No fill exceeds it, and
            no plan sees it.
        expected_volume: Over the horizon. A desk's scenario gives it. The liquidity then rises and
            falls with `volume`, as does a `max_rate` that is in proportion to the liquidity.
        clock: The market's hours. The default is the game's own, if it has any.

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
    eq = ready(eq)
    tape = Tape.of(prices, volume, signal)
    agent = Agent(in_numpy(eq.game), eq.game.index(population))
    if not (agent.order and agent.game.market.price > 0):
        raise InputError(
            "a back-test needs an order, from inventory_mean to another final target, and a "
            "positive price"
        )
    mandate = _mandate(eq.game, clock, time_unit, delay, expected_volume)
    count = 0 if fit_days is None else checks.count("fit_days", fit_days, 1, 100_000)
    days, notes = _days(tape, mandate, agent.horizon)
    if signal is None or not count:  # Otherwise the fit's model takes the place of the game's.
        recorded.checked(eq.game.market, _opening_signal(days))
    windows, breaks, _ = Windows.of(days, has_clock=mandate.clock is not None)
    used = [_FITTED if i < count else window for i, window in enumerate(windows)]
    _require_a_day(used, tape, mandate, agent.horizon)

    given = _Block(eq, Terms(max_rate, one_way, exponent, spread), AS_GIVEN, usable(used))
    blocks = _refitted(given, days, windows, mandate, count) if count else [given]
    results, short = [], None
    with bars.bar("days", len(given.windows), progress) as bar:
        for block in blocks:
            planner = block.terms.planner(block.eq, agent.k)
            short = _shortage(planner.limits, has_volume=volume is not None)
            if volume is not None:  # Fills may then fall short, as a live trader's may.
                planner = planner._replace(limits=planner.limits._replace(reserve=RESERVE))
            others = Benchmarks.of(planner)
            for window in block.windows:
                results.append((block.model, traded(block.eq, others, window, mandate)))
                bar.update()
    if short:
        warnings.warn(short, AccuracyWarning, stacklevel=2)
    _warn_if_any([day.is_extrapolated for _, day in results])
    notes += [f"The days have no trades {when}, which is taken as a break." for when in breaks]
    notes += _on_volume(tape, mandate, is_refitted=count > 0)
    skipped = {day.start: x for day, x in zip(days, used, strict=True) if isinstance(x, str)}
    return _record(agent, results, skipped, notes)


def _mandate(game: Game, clock: Any, unit: str | None, delay: Any, volume: Any) -> Mandate:
    """The game's, with a user's arguments."""
    mandate = game._mandate.given(clock, unit)
    if delay is not None:
        mandate = mandate._replace(delay=mandate.seconds(checks.amount("delay", delay)))
    if volume is not None:
        checks.positive("expected_volume", checks.amount("expected_volume", volume))
        mandate = mandate._replace(volume=float(volume))
    return mandate


def _days(tape: Tape, mandate: Mandate, horizon: float) -> tuple[list[Day], list[str]]:
    """And a note on the zone, if that was left to the prices."""
    if (clock := mandate.clock) is None:
        return tape.by_night(mandate.delay, mandate.length(horizon)), []
    notes = []
    if clock.timezone is None and (zone := tape.stamps.tz):
        if moved := in_another_zone(clock, tape.prices, tape.volume):
            warnings.warn(
                f"no timezone is stated, and these prices trade from {moved}: those hours are "
                f"taken for {clock}. State the timezone to be sure",
                AccuracyWarning,
                stacklevel=3,
            )
            clock = moved
        else:
            notes.append(f"No timezone is stated, so the hours are read in the prices', {zone}.")
    return tape.on_clock(clock, mandate._replace(clock=clock).hours(horizon)), notes


def _opening_signal(days: list[Day]) -> np.ndarray | None:
    """Zeros in its shape, to check against the model before any day is traded."""
    signals = days[0].signals if days else None
    return signals and np.zeros(len(signals.names))


def _require_a_day(used: list[Window | str], tape: Tape, mandate: Mandate, horizon: float) -> None:
    if usable(used):
        return
    later = Counter(cause for cause in used if cause != _FITTED)
    after, fewer = (" after the first fit", ", or fit_days") if _FITTED in used else ("", "")
    needed = "prices and signals" if NO_SIGNAL in later else "prices"
    causes = ", ".join(f"{count} {cause}" for cause, count in later.items())
    remedy = f"check the time unit, or cut the horizon{fewer}"
    if mandate.clock is not None and len(tape.prices):
        remedy = (
            f"the market's hours are {mandate.clock}, and the first price is at "
            f"{tape.prices.index[0]}. Check the hours and the time zone of each{fewer}"
        )
    raise InputError(
        f"none of the {later.total()} days{after} has {needed} throughout the order's {horizon:g} "
        f"{mandate.time_unit}s{causes and f' ({causes})'}: {remedy}"
    )


def _shortage(limits: Limits, has_volume: bool) -> str | None:
    """Why the order may stay unfinished. With no volume to tell the days apart, none could complete
    it, and one that must be completed is refused."""
    short = limits.falls_short(limits.order, 0.0)
    if short and limits.finishes and not has_volume:
        raise InputError(short)
    return f"on a day of the expected volume, {short}" if short and has_volume else short


def _refitted(
    given: _Block, days: list[Day], windows: list[Window | str], mandate: Mandate, count: int
) -> Iterator[_Block]:
    """Each block of `count` days, on a model of as many before it."""
    game = given.eq.game
    several = len(game.market.opening()) > 1 and game.market.name in MODELS
    settings = {"model": game.market.name, "regimes": len(game.market.opening())} if several else {}
    price, unit = float(game.market.price), str(mandate.time_unit)
    for start in range(count, len(days), count):
        if block := usable(windows[start : start + count]):
            known = [day for day in days[:start] if day.can_be_fitted][-count:]
            with checks.naming(f"the fit to the days before {days[start].start}"):
                found = fitted(known, price, unit, **settings)
            refitted, terms = with_market(game, found.preferred), given.terms
            earlier = usable(windows[:start])[-count:]
            if earlier and earlier[0].volume is not None and mandate.volume is not None:
                refitted, terms = _with_curve(refitted, terms, earlier)
            yield _Block(solve(refitted), terms, found.finding, block)


def _with_curve(game: Game, terms: Terms, earlier: list[Window]) -> tuple[Game, Terms]:
    """With the shape of these days' volume for the liquidity, and for what follows that."""
    old = np.asarray(game.liquidity, float)
    new = old.mean() * volume_curve(earlier, len(old))
    if follows(np.asarray(terms.max_rate, float), old):
        terms = terms._replace(max_rate=terms.max_rate * new / old)
    if game._mandate.benchmark == VWAP:
        knots = targets(VWAP, float(game.inventory_mean[0]), new)["target"]
        game = game.replace(target={game.names[0]: knots})
    return game.replace(liquidity=new), terms


def _on_volume(tape: Tape, mandate: Mandate, is_refitted: bool) -> Iterator[str]:
    if tape.volume is not None:
        if is_refitted and mandate.volume is not None:
            yield "The volume curve too came from earlier days."
        return
    if column := tape.prices.attrs.get("volume_column"):
        yield f"The file's {column} was not used, so no fill was capped by it."
    if mandate.benchmark == VWAP:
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
        start=pd.DatetimeIndex([day.window.day.start for day in days]),
        arrival_price=np.array([day.window.price[0] for day in days]),
        shortfall=against[agent.benchmark],
        inventory=tuple(day.held for day in days),
        model=models,
        skipped=skipped,
        benchmark=agent.benchmark,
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
