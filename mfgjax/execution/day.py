"""Trading some days of a back-test, and what each strategy cost on each."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgjax.execution.benchmarks import AT_ONE_RATE, Benchmarks
from mfgjax.execution.fills import Days
from mfgjax.execution.forecast import Free
from mfgjax.execution.limits import RESERVE
from mfgjax.execution.planner import Planner
from mfgjax.execution.shortfall import Market
from mfgjax.foundations.units import BASIS_POINT
from mfgjax.game.order import ARRIVAL, CLOSE, VWAP
from mfgjax.market import replay as crowds
from mfgjax.market.replay import Replay, Seen
from mfgjax.models import recorded
from mfgjax.prices.windows import Window
from mfgjax.solver import Equilibrium

_TOGETHER = 256  # Days that are traded side by side.
_IDLE = 1e-12  # Of the expected volume, where there was none. Nothing trades there.


class Traded(NamedTuple):
    window: Window
    prices: dict[str, float]  # Each benchmark's.
    against: dict[str, dict[str, float]]  # For each of those, each strategy's shortfall.
    done: dict[str, float]
    held: pd.Series  # By the plan.
    is_extrapolated: bool


def traded(
    eq: Equilibrium, planner: Planner, windows: Sequence[Window], done: Callable[[], object]
) -> Iterator[Traded]:
    """`done` is called once for each day."""
    reserve = 0.0 if windows[0].volume is None else RESERVE  # Or else no fill falls short.
    others = Benchmarks.of(planner._replace(limits=planner.limits._replace(reserve=reserve)))
    for start in range(0, len(windows), _TOGETHER):
        some, each = windows[start : start + _TOGETHER], []
        for window in some:
            each.append(_crowd(eq, window))
            done()
        yield from _side_by_side(planner, others, some, each)


def _side_by_side(
    planner: Planner, others: Benchmarks, windows: Sequence[Window], each: list[Replay]
) -> list[Traded]:
    days = Days.of(planner, windows)
    features = days.laid_out([Free.of(*planner.agent, crowd).features[0] for crowd in each])
    free_rate = days.laid_out([np.asarray(crowd.rate)[:, planner.agent.k] for crowd in each])
    held = {"plan": days.by_trader(features, free_rate)}
    held |= days.by_schedules({name: curve[0] for name, curve in others.at(days.time).items()})
    return [
        _costed(planner, window, crowd, {name: x[i, days.has_price[i]] for name, x in held.items()})
        for i, (window, crowd) in enumerate(zip(windows, each, strict=True))
    ]


def _crowd(eq: Equilibrium, window: Window) -> Replay:
    """The equilibrium along the day's prices, scaled to arrive at the game's."""
    time = float(eq.game.horizon) * window.time
    price = window.price * (float(eq.game.market.price) / window.price[0])
    seen = Seen.of(eq, price, window.signal(recorded.neutral(eq.game.market)), len(time))
    return crowds.along(eq, time, seen, impacted=False, warn=False)


def _costed(planner: Planner, window: Window, crowd: Replay, held: dict[str, np.ndarray]) -> Traded:
    game, _ = agent = planner.agent
    time, arrival = agent.horizon * window.time, float(game.market.price)
    scale = arrival / window.price[0]
    price = np.append(arrival, scale * window.paid)
    means = np.asarray(crowd.inventory, float)[None]
    market = Market(agent, planner.tariff, game.true_permanent_impact, time, price[None], means)
    paid = in_currency(planner, market, held, window.volume, scale * window.price[-1])
    costs = {name: x / (BASIS_POINT * abs(agent.order * arrival)) for name, x in paid.items()}

    prices, against = _benchmark_prices(planner, window), {}
    for benchmark, level in prices.items():
        moved = np.sign(agent.order) * (level / prices[ARRIVAL] - 1) / BASIS_POINT
        against[benchmark] = {name: cost + moved for name, cost in costs.items()}
    done = {name: 1 - x[-1] / agent.order for name, x in held.items()}
    plan = pd.Series(held["plan"] + agent.final, time)
    return Traded(window, prices, against, done, plan, bool(np.any(crowd.unfamiliar)))


def in_currency(
    planner: Planner, market: Market, held: dict[str, np.ndarray], volume: Any, close: Any
) -> dict[str, Any]:
    """Each strategy's shortfall against the arrival price. What it has left goes at the close."""
    agent, busy, costs = planner.agent, 1.0, {}
    if volume is not None and agent.terms.expected_volume:
        expected = np.expand_dims(agent.terms.expected_volume, -1) * agent.parts_of_volume(
            market.time
        )
        busy = np.maximum(volume / expected, _IDLE)
    for name, holding in held.items():
        paid = market.costs(holding[None], name in (*AT_ONE_RATE, "plan"), busy)
        total = paid.total[0] + market.finishing(holding, paid, planner.limits.share)
        costs[name] = total - holding[..., -1] * (close - market.price[0, ..., -1])
    return costs


def _benchmark_prices(planner: Planner, window: Window) -> dict[str, float]:
    """As the file has them. With no volume there is a VWAP only for an order that aims at it."""
    agent, prices = planner.agent, {ARRIVAL: window.price[0]}
    if window.vwap is not None:
        prices[VWAP] = window.vwap
    elif agent.terms.benchmark == VWAP:
        parts = agent.parts_of_volume(agent.horizon * window.time)
        prices[VWAP] = np.average(window.paid, weights=parts)
    return prices | {CLOSE: window.price[-1]}
