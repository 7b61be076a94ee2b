"""Trading along a whole path of observed prices."""

from typing import Any

import jax
import numpy as np

from mfgjax.execution.agent import in_numpy
from mfgjax.execution.live import start_trading
from mfgjax.execution.trader import Terms
from mfgjax.foundations.arrays import take
from mfgjax.market import replay as crowds
from mfgjax.market.replay import Replay
from mfgjax.prices import series
from mfgjax.solver import Equilibrium, ready


def replay(
    eq: Equilibrium,
    time: Any,
    price: Any,
    *,
    impacted: bool = False,
    population: int | str | None = None,
    max_rate: Any = None,
    one_way: bool = False,
    exponent: float = 1.0,
    spread: float = 0.0,
    time_unit: str | None = None,
    signal: Any = None,
) -> Replay:
    """Follow the equilibrium along one path of prices. No trade depends on a later price.

    Args:
        eq: The equilibrium.
        time: Times that rise from 0 to at most T, in the game's units; they need not be regular.
            With `time_unit` they may be time stamps.
        price: The price at each time.
        impacted: By default the prices are F: those of a market without these populations, whose
            impact is added to give S. If true, the prices are S, and the populations' impact is
            taken out before they are filtered.
        population: That of the trader, by name or position: one agent who has the limits, while
            all others keep their strategies. By default there is one in each population.
        max_rate: As in `schedule`.
        one_way: As in `schedule`.
        exponent: As in `schedule`. The trader's profit and its TWAP's count that cost.
        spread: As in `schedule`. The trader weighs it, but no profit counts it.
        time_unit: The game's: "second", "minute", "hour" or "day".
        signal: For a model that observes signals: a row for each time, and a column for each
            signal. If it and the prices have time stamps, it may have other rows, and each price
            gets the last value known by then. A gap brings an `AccuracyWarning`.

    Returns:
        A `Replay`, with time as the first axis. If the prices leave the region on which the
        solution was fitted, there is an `AccuracyWarning`.

    Raises:
        InputError: An argument cannot be used, or the order cannot be completed within the limits.
        SolverError: `eq` is a solve that failed, or no un-impacted price explains these prices.

    Example:
        >>> import mfgjax
        >>> eq = mfgjax.solve(mfgjax.load("market"))
        >>> traded = mfgjax.replay(eq, time=[0, 0.1, 0.2], price=[5.0, 5.02, 4.99])
        >>> [round(held) for held in traded.inventory[:, 0].tolist()]
        [100, 30, 10]
    """
    eq = ready(eq)
    signal = series.signal_at(signal, time, price)
    time = series.elapsed(time, time_unit)
    time, seen = crowds.checked_path(eq, time, series.column(price), signal)
    if (terms := Terms(max_rate, one_way, exponent, spread)).are_usual:
        eq.game.index(population or 0)
        return crowds.along(eq, time, seen, impacted)
    time, seen = in_numpy((time, seen))
    settings = terms._asdict() | {"population": population, "impacted": impacted}
    first = take(seen, 0)
    live = start_trading(eq, first.price, signal=first.signal, **settings)
    moments = [live.now]
    for i in range(1, len(time)):
        price, signal = take(seen, i)
        live = live.step(time[i], price, signal=signal)
        moments.append(live.now)
    return jax.tree.map(lambda *x: np.stack(x), *moments)
