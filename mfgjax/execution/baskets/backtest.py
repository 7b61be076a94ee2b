"""A basket's order, replayed on each trading day of its names' prices."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgjax.execution import trading_days
from mfgjax.execution.agent import Agent
from mfgjax.execution.baskets import benchmarks, crowd as crowds, market as markets, revaluing
from mfgjax.execution.baskets.crowd import Others, Quotes
from mfgjax.execution.baskets.live import opening_trader
from mfgjax.execution.baskets.market import BasketMarket
from mfgjax.execution.baskets.planner import BasketPlanner, too_large
from mfgjax.execution.baskets.record import BasketBacktest
from mfgjax.execution.day import in_currency
from mfgjax.execution.fills import Days, filled
from mfgjax.execution.given import equilibrium
from mfgjax.execution.limits import RESERVE
from mfgjax.execution.record import AS_GIVEN, gathered
from mfgjax.execution.trading_days import FITTED
from mfgjax.fitting.risk import RiskModel, volumes
from mfgjax.foundations import checks, progress as bars
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.foundations.tables import counted
from mfgjax.foundations.units import BASIS_POINT
from mfgjax.game import Game, factors
from mfgjax.game.factored import Factored
from mfgjax.game.order import ARRIVAL, CLOSE, VWAP
from mfgjax.models import recorded
from mfgjax.prices import basket_days, panel
from mfgjax.prices.basket_days import BasketWindow
from mfgjax.prices.days import Tape
from mfgjax.solver import Equilibrium


class _Traded(NamedTuple):
    """One day. Amounts are in currency, for each name."""

    window: BasketWindow
    model: str
    values: dict[str, np.ndarray]  # Of the order, at each benchmark's price.
    costs: dict[str, np.ndarray]  # Each strategy's, against the arrival price.
    held: dict[str, np.ndarray]
    short: dict[str, str]  # The names that the expected volume would not complete.


def backtest(
    eq: Equilibrium | Game,
    agent: Agent,
    prices: Any,
    volume: Any,
    signal: Any,
    fit_days: int | None,
    progress: bool | None,
) -> BasketBacktest:
    """`mfgjax.backtest`, once its arguments are known to be for a basket."""
    game, terms = agent.game, agent.terms
    if not (np.any(agent.order) and np.all(game.market.price > 0)):
        raise InputError("a back-test needs an order, and a positive price for each name")
    tapes = panel.tapes(prices, volume, game.assets, optional=factors.names(game))
    whole = basket_days.together({name: tapes[name] for name in game.assets})
    every, notes = trading_days.of(whole, terms, agent.horizon)
    tapes = {name: basket_days.stamped_as(x, every) for name, x in tapes.items()}
    tapes |= _signals(agent, whole, signal)
    # The names together have already given these warnings.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        own = {name: trading_days.of(x, terms, agent.horizon)[0] for name, x in tapes.items()}
    found = basket_days.basket_windows(own, len(game.assets))
    if (count := trading_days.to_fit(terms, every, fit_days, notes)) and not terms.from_arrival:
        raise InputError(
            "a basket is fitted again only if its order is from_arrival, as a desk's is"
        )
    windows = [window for _, window in found]
    used = [
        FITTED if i < count or not _before(windows, i, count) else x for i, x in enumerate(windows)
    ]
    trading_days.require_one(used, whole, terms, agent.horizon)

    days, eq = [], eq if markets.is_alone(agent) or terms.from_arrival else equilibrium(eq)
    with bars.bar("days", sum(not isinstance(x, str) for x in used), progress) as bar:
        for fitted, model, window in _with_models(agent, used, windows, count):
            days.append(
                _traded(eq if fitted is agent else None, fitted, model, window, list(tapes))
            )
            bar.update()
    if short := next((day.short for day in days if day.short), None):
        warnings.warn(f"on a day of the expected volume, {too_large(short)}", AccuracyWarning, 3)
    notes += trading_days.on_volume(whole, terms, is_refitted=count > 0)
    skipped = {day.start: x for (day, _), x in zip(found, used, strict=True) if isinstance(x, str)}
    return _record(agent, days, skipped, notes)


def _signals(agent: Agent, whole: Tape, signal: Any) -> dict[tuple[str], Tape]:
    """Each factor's are put at the times of all the names. A tuple is no name's symbol."""
    each = crowds.signals_by_factor(agent, signal)
    return {(name,): whole._replace(signal=own) for name, own in each.items()}


def _before(windows: list[BasketWindow | str], day: int, count: int) -> list[BasketWindow] | bool:
    """The days to which this one's block is fitted, or True if none is needed."""
    return not count or [x for x in windows[: day - day % count] if not isinstance(x, str)][-count:]


def _with_models(
    agent: Agent, used: list[BasketWindow | str], windows: list[BasketWindow | str], count: int
) -> Iterator[tuple[Agent, str, BasketWindow]]:
    """Each day that is traded, after what is known by then."""
    known = {}
    for i, window in enumerate(used):
        if isinstance(window, str):
            continue
        if count and i // count not in known:
            with checks.naming(f"the fit to the days before {window.day.start}"):
                known = {i // count: _refitted(agent, _before(windows, i, count))}  # pyright: ignore
        fitted, model = known.get(count and i // count, (agent, AS_GIVEN))
        yield fitted, model, window


def _refitted(agent: Agent, earlier: list[BasketWindow]) -> tuple[Agent, str]:
    game = agent.game
    if earlier[0].volume is not None and agent.terms.expected_volume:
        agent = revaluing.with_volume(
            agent, *volumes(earlier, game.asset_count, len(game.liquidity))
        )
    model = RiskModel.of(earlier, game.assets)
    agent = revaluing.with_risk(agent, Factored(model.specific**2, model.loadings))
    return agent, counted(model.loadings.shape[1], "risk factor")


def _quotes(agent: Agent, window: BasketWindow, keys: list) -> list[Quotes]:
    """At each time, scaled to arrive at the game's prices."""
    game, names = agent.game, agent.game.asset_count
    models = dict(zip(factors.names(game), (x.market for x in factors.views(game)), strict=True))
    growth = window.price / window.price[:, :1]
    quoted, signals = {}, {}
    for key, own, row in list(zip(keys, window.own, growth, strict=True))[names:]:
        if isinstance(key, str):
            quoted[key] = models[key].price * row
        elif own is not None:
            known = np.searchsorted(own.time, window.time + 1e-8) - 1
            signals[key[0]] = own.signal(recorded.neutral(models[key[0]]))[known]  # pyright: ignore
    return [
        Quotes(price, {n: x[i] for n, x in quoted.items()}, {n: x[i] for n, x in signals.items()})
        for i, price in enumerate(game.market.price * growth[:names].T)
    ]


def _traded(eq: Any, given: Agent, model: str, whole: BasketWindow, keys: list) -> _Traded:
    window = whole.first(given.game.asset_count)
    agent = crowds.priced(given, window.known)
    game, time, quotes = agent.game, agent.horizon * window.time, _quotes(agent, whole, keys)
    planner, others = crowds.opening(eq if agent is given else None, agent, quotes[0])
    volume = None if window.volume is None else np.pad(window.volume, ((0, 0), (1, 0)))
    is_open = np.pad(window.is_open, ((0, 0), (1, 0)))
    names = Days(planner, time, np.ones(window.price.shape, bool), is_open, volume)

    plan, crowd = _by_trader(names, others, quotes)
    reserve = 0.0 if volume is None else RESERVE  # Or else no fill falls short.
    careful = planner._replace(limits=planner.limits._replace(reserve=reserve))
    simple = benchmarks.simple(careful, time, np.linspace(0, agent.horizon, planner.cells + 1))
    held = {"plan": plan} | names.by_schedules({name: x[0] for name, x in simple.items()})

    scale = game.market.price / window.price[:, 0]
    price = scale[:, None] * np.hstack([window.price[:, :1], window.paid])
    market = BasketMarket(
        agent, planner.tariff, game.true_permanent_impact, time, price[None], crowd[None]
    )
    paid = in_currency(planner, market, held, window.volume, scale * window.price[:, -1])
    values = {name: agent.order * x for name, x in _benchmark_prices(agent, window).items()}
    costs = {name: x / scale for name, x in paid.items()}
    return _Traded(window, model, values, costs, held, planner.shortages(agent.order, 0.0))


def _by_trader(names: Days, others: Others, quotes: list[Quotes]) -> tuple[np.ndarray, np.ndarray]:
    """The live trader's holdings, whose rates stand until the next time; and the crowd's."""
    planner, most = names.planner, names.most()
    assert isinstance(planner, BasketPlanner)
    trader = opening_trader(planner, others, RESERVE, lasting=names.time[1])
    held, crowd = [planner.limits.order], [others.inventory]
    for i, t in enumerate(names.time[1:], start=1):
        others, now = others.at(t, quotes[i]), filled(trader, t, most[:, i])
        trader = trader.moved(
            t, others.own[0], now, None if names.volume is None else names.volume[None, :, i]
        )
        trader = trader.planned(others.features, others.own[1])
        held.append(now[0])
        crowd.append(others.inventory)
    return np.transpose(held), np.array(crowd)


def _benchmark_prices(agent: Agent, window: BasketWindow) -> dict[str, np.ndarray]:
    """As for one name."""
    prices = {ARRIVAL: window.price[:, 0]}
    if (vwap := window.vwap) is not None:
        prices[VWAP] = vwap
    elif agent.terms.benchmark == VWAP:
        parts = agent.parts_of_volume(agent.horizon * window.time)
        prices[VWAP] = np.average(window.paid, axis=1, weights=parts)
    return prices | {CLOSE: window.price[:, -1]}


def _record(agent: Agent, days: list[_Traded], skipped: dict, notes: list[str]) -> BasketBacktest:
    values, costs = gathered([x.values for x in days]), gathered([x.costs for x in days])
    worth, benchmark = np.abs(values[ARRIVAL]), agent.terms.benchmark
    by_name = {b: {n: x + y - values[ARRIVAL] for n, x in costs.items()} for b, y in values.items()}
    against = {
        b: {n: x.sum(axis=1) / (BASIS_POINT * worth.sum(axis=1)) for n, x in each.items()}
        for b, each in by_name.items()
    }
    left = gathered([{name: x[:, -1] for name, x in day.held.items()} for day in days])
    done = {name: 1 - x / np.where(agent.order, agent.order, np.inf) for name, x in left.items()}
    symbols = list(agent.game.assets)
    return BasketBacktest(
        population=agent.game.names[agent.k],
        order=agent.order,
        start=days[0].window.day.stamps_at([x.window.day.session.order.start for x in days]),
        arrival_price=worth.sum(axis=1),
        shortfall=against[benchmark],
        inventory=tuple(
            pd.DataFrame(x.held["plan"].T + agent.final, agent.horizon * x.window.time, symbols)
            for x in days
        ),
        model=tuple(x.model for x in days),
        skipped=skipped,
        benchmark=benchmark,
        against=against,
        prices={name: np.abs(x).sum(axis=1) for name, x in values.items()},
        done={name: np.average(x, axis=1, weights=worth) for name, x in done.items()},
        gaps=tuple(x.window.gaps for x in days),
        notes=tuple(notes),
        assets=agent.game.assets,
        shortfall_by_name=by_name[benchmark]["plan"] / np.where(worth, BASIS_POINT * worth, np.nan),
        done_by_name=done["plan"],
    )
