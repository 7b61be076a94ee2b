"""An order, replayed on each trading day of a series of prices."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from mfgjax.execution import live
from mfgjax.execution.agent import Agent, in_numpy
from mfgjax.execution.benchmarks import benchmarks
from mfgjax.execution.limits import ROUNDING
from mfgjax.execution.planner import Planner
from mfgjax.execution.record import Backtest
from mfgjax.execution.replay import moments
from mfgjax.execution.shortfall import Market
from mfgjax.execution.tariff import Tariff
from mfgjax.fitting.fit import MODELS, fitted
from mfgjax.foundations import checks, progress as bars
from mfgjax.foundations.arrays import take
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.foundations.units import BASIS_POINT, SECONDS
from mfgjax.game.editing import with_market
from mfgjax.market.replay import Seen
from mfgjax.models import recorded
from mfgjax.prices import series
from mfgjax.prices.days import Day, with_signals
from mfgjax.solver import Equilibrium, ready, solve

_SLACK = 2  # A day may end this many of its usual steps before the order does.
_MARGIN = 1e-6  # Of the horizon: a time this near to it is at it.
_FITTED, _TOO_SHORT, _NO_SIGNAL = "fitted to", "too short", "without a signal"


class _Window(NamedTuple):
    """The order's part of a day. What was last seen is carried forward to the horizon."""

    start: pd.Timestamp
    time: Float[np.ndarray, "T"]
    seen: Seen

    @staticmethod
    def of(day: Day, unit: str, horizon: float, delay: float) -> "_Window | str":
        """Or why there is none."""
        stamps = pd.DatetimeIndex(day.prices.index)
        if len(stamps) < 3:
            return _TOO_SHORT
        time = series.elapsed(stamps, unit)
        usual_step = np.median(np.diff(time))
        first = int(np.searchsorted(time, delay * (1 - ROUNDING)))
        time = time[first:] - time[min(first, len(time) - 1)]
        inside = time[time < horizon * (1 - _MARGIN)]
        if len(inside) < 2 or time[-1] + _SLACK * usual_step < horizon * (1 - _MARGIN):
            return _TOO_SHORT

        last = np.searchsorted(time, horizon * (1 + _MARGIN)) - 1
        rows = first + np.append(np.arange(len(inside)), last)
        signals = day.signals and day.signals.rows(rows)
        if signals is not None and not (signals.is_known.all() and signals.is_fresh.any()):
            return _NO_SIGNAL
        seen = Seen(day.prices.to_numpy(float)[rows], signals and signals.values)
        return _Window(stamps[first], np.append(inside, horizon), seen)


def backtest(
    eq: Equilibrium,
    population: int | str,
    prices: pd.Series,
    *,
    time_unit: str = "hour",
    max_rate: Any = None,
    one_way: bool = False,
    spread: float = 0.0,
    delay: float = 0.0,
    fit_days: int | None = None,
    progress: bool = False,
    signal: Any = None,
) -> Backtest:
    """Trade one agent's order on each day of these prices, beside TWAP, VWAP and Almgren-Chriss.

    Each day's prices are scaled to arrive at the game's opening price, and taken to be F. The
    game's true impact is added to them. A step's trade is filled at the F that ends the step.

    Args:
        eq: The equilibrium.
        population: The agent's, by name or position.
        prices: On a time index, as from `read_prices`.
        time_unit: The game's: "second", "minute", "hour" or "day".
        max_rate: As in `schedule`.
        one_way: As in `schedule`.
        spread: As in `schedule`, at the game's opening price.
        delay: The time from each day's first price to the order's start.
        fit_days: Fit the price model to this many days, trade on it for as many again, and
            repeat. By default the game's own model is used, which must not come from these days.
        progress: Show a bar on standard error.
        signal: As in `replay`. With `fit_days`, the model that is fitted is an `ObservedSignal`.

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
    days = with_signals(prices, signal)
    game, k = agent = Agent(in_numpy(eq.game), eq.game.index(population))
    checks.known([time_unit], SECONDS, "the time units", "time_unit")
    spread, delay = checks.amount("spread", spread), checks.amount("delay", delay)
    if not (agent.order and game.market.price > 0):
        raise InputError(
            "a back-test needs an order, from inventory_mean to another final target, and a "
            "positive price"
        )
    first = 0 if fit_days is None else checks.count("fit_days", fit_days, 1, 100_000)
    if signal is None or not first:  # Otherwise the fit's model takes the place of the game's.
        recorded.checked(eq.game.market, _opening_signal(days))
    windows = [_Window.of(day, time_unit, agent.horizon, delay) for day in days]
    windows[:first] = [_FITTED] * len(windows[:first])
    _require_a_day(windows, f"{agent.horizon:g} {time_unit}s")

    traded = []
    terms = {"population": k, "max_rate": max_rate, "one_way": one_way}
    with bars.bar("days", len(_tradable(windows)), progress) as bar:
        for used, model, block in _models(eq, days, windows, time_unit, first):
            opening_signal = take(block[0].seen, 0).signal
            opening = live.start_trading(used, game.market.price, signal=opening_signal, **terms)
            for window in block:
                traded.append(_Traded.of(opening, model, window, spread))
                bar.update()
    _warn_if_any([x.is_extrapolated for x in traded])
    causes = zip(days, windows, strict=True)
    return Backtest(
        population=game.names[k],
        order=agent.order,
        start=pd.DatetimeIndex([x.window.start for x in traded]),
        arrival_price=np.array([x.window.seen.price[0] for x in traded]),
        shortfall={name: np.array([x.costs[name] for x in traded]) for name in traded[0].costs},
        inventory=tuple(x.held for x in traded),
        model=tuple(x.model for x in traded),
        skipped={day.prices.index[0]: cause for day, cause in causes if isinstance(cause, str)},
    )


def _opening_signal(days: list[Day]) -> Float[np.ndarray, "S"] | None:
    """Zeros in its shape, to check against the model before any day is traded."""
    signals = days[0].signals if days else None
    return signals and np.zeros(len(signals.names))


def _tradable(windows: list[_Window | str]) -> list[_Window]:
    return [window for window in windows if isinstance(window, _Window)]


def _require_a_day(windows: list[_Window | str], length: str) -> None:
    if _tradable(windows):
        return
    later = [cause for cause in windows if cause != _FITTED]
    after, fewer = ("", "") if later == windows else (" after the first fit", ", or fit_days")
    needed = "prices and signals" if _NO_SIGNAL in later else "prices"
    raise InputError(
        f"none of the {len(later)} days{after} has {needed} throughout the order's {length}: check "
        f"the time unit, or cut the horizon{fewer}"
    )


def _models(
    eq: Equilibrium, days: list[Day], windows: list[_Window | str], unit: str, count: int
) -> Iterator[tuple[Equilibrium, str, list[_Window]]]:
    """Each equilibrium, what it assumes, and the days to trade on it."""
    if not count:
        yield eq, "as given", _tradable(windows)
        return
    market = eq.game.market
    several = len(market.opening()) > 1 and market.name in MODELS
    settings = {"model": market.name, "regimes": len(market.opening())} if several else {}
    for start in range(count, len(days), count):
        if block := _tradable(windows[start : start + count]):
            earlier = [day for day in days[:start] if not day.lacks_signal][-count:]
            with checks.naming(f"the fit to the days before {days[start].prices.index[0]}"):
                found = fitted(earlier or days[:start], float(market.price), unit, **settings)
            yield solve(with_market(eq.game, found.preferred)), found.finding, block


class _Traded(NamedTuple):
    window: _Window
    model: str
    costs: dict[str, float]  # Each strategy's shortfall, in basis points.
    held: pd.Series  # By the plan.
    is_extrapolated: bool

    @staticmethod
    def of(opening: live.Trading, model: str, window: _Window, spread: float) -> "_Traded":
        game, k = agent = Agent(in_numpy(opening.eq.game), opening.populations[0])
        time, (price, signal) = window.time, window.seen
        price = price * (float(game.market.price) / price[0])
        with warnings.catch_warnings():  # One warning will speak for all the days.
            warnings.filterwarnings("ignore", ".* outside the region", AccuracyWarning)
            if signal is not None:
                opening = live.restarted(opening, Seen.of(opening.eq, price[0], signal[0]))
            own, crowd = zip(*moments(opening, time, Seen(price, signal)), strict=True)
        plan = np.array([x.inventory for x in own], float)[:, k]
        limits = live.limits_of(opening)
        planner = Planner.of(agent, limits, Tariff.of(agent, 1, spread), None)
        planner = planner._replace(limits=limits)
        held = {"plan": plan[None] - agent.final} | benchmarks(planner, time)

        means = np.array([x.inventory for x in crowd], float)
        market = Market(
            agent, planner.tariff, game.true_permanent_impact, time, price[None], means[None]
        )
        unit = BASIS_POINT * abs(agent.order * price[0])
        costs = {name: market.costs(name, x).total[0] / unit for name, x in held.items()}
        return _Traded(window, model, costs, pd.Series(plan, time), any(x.unfamiliar for x in own))


def _warn_if_any(strange: list[bool]) -> None:
    if any(strange):
        warnings.warn(
            f"on {sum(strange)} of {len(strange)} days the prices left the region on which the "
            "solution was fitted, so trades there are extrapolated. Check that the game's "
            "volatility and model suit these prices",
            AccuracyWarning,
            stacklevel=3,
        )
