"""One day of a back-test."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mfgjax.execution.benchmarks import Benchmarks
from mfgjax.execution.fills import Room
from mfgjax.execution.forecast import Free
from mfgjax.execution.planner import Planner
from mfgjax.execution.shortfall import Market
from mfgjax.foundations.units import BASIS_POINT
from mfgjax.game.mandate import ARRIVAL, CLOSE, VWAP, Mandate
from mfgjax.market import replay as crowds
from mfgjax.market.replay import Seen
from mfgjax.prices.windows import Window
from mfgjax.solver import Equilibrium


class Traded(NamedTuple):
    window: Window
    prices: dict[str, float]  # Each benchmark's.
    against: dict[str, dict[str, float]]  # For each of those, each strategy's shortfall.
    done: dict[str, float]
    held: pd.Series  # By the plan.
    is_extrapolated: bool


def traded(eq: Equilibrium, others: Benchmarks, window: Window, mandate: Mandate) -> Traded:
    """By the `others` and their planner."""
    planner = others.planner
    game, k = agent = planner.agent
    time = agent.horizon * window.time
    price = window.price * (float(game.market.price) / window.price[0])
    crowd = crowds.along(eq, time, Seen.of(eq, price, window.signal, len(time)), False, warn=False)
    free = Free.of(game, k, crowd)._replace(time=time)
    planned = {"plan": planner.along(free)} | others.at(time)

    room = Room.of(planner, window, mandate.volume)
    held = dict(zip(planned, room.filled(np.vstack(list(planned.values()))), strict=True))
    means = np.asarray(crowd.inventory, float)[None]
    market = Market(agent, planner.tariff, game.true_permanent_impact, time, price[None], means)
    unit = BASIS_POINT * abs(agent.order * price[0])
    costs = {
        name: market.costs(name, x[None], room.busy).total[0] / unit for name, x in held.items()
    }

    prices, against = _benchmark_prices(planner, window), {}
    for benchmark, level in prices.items():
        moved = np.sign(agent.order) * (level / prices[ARRIVAL] - 1) / BASIS_POINT
        against[benchmark] = {name: cost + moved for name, cost in costs.items()}
    done = {name: 1 - x[-1] / agent.order for name, x in held.items()}
    plan = pd.Series(held["plan"] + agent.final, time)
    return Traded(window, prices, against, done, plan, bool(np.any(crowd.unfamiliar)))


def _benchmark_prices(planner: Planner, window: Window) -> dict[str, float]:
    """As the file has them. With no volume there is a VWAP only for an order that aims at it."""
    agent, day = planner.agent, window.day
    prices = {ARRIVAL: window.price[0]}
    if day.volume is not None:
        prices[VWAP] = np.average(day.prices, weights=day.volume)
    elif agent.benchmark == VWAP:
        trades = np.diff(agent.holding_for(VWAP, agent.horizon * window.time))
        prices[VWAP] = np.average(window.price[1:], weights=trades)
    return prices | {CLOSE: window.price[-1]}
