"""Trading along observed prices, one at a time or all at once."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from mfgjax.execution.agent import Agent, in_numpy
from mfgjax.execution.limits import Limits
from mfgjax.execution.orders import Orders
from mfgjax.execution.trader import Terms, Trader
from mfgjax.foundations import checks
from mfgjax.foundations.arrays import take
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import Part
from mfgjax.market import replay as crowds
from mfgjax.market.replay import Replay, Seen
from mfgjax.prices import series
from mfgjax.solver import Equilibrium, ready

_RESERVE = 0.05
#: A trader's own impact and the crowd's reply depend on each other, but so weakly that this many
#: rounds settle them.
_ROUNDS = 4


class Trading(Printed, eqx.Module):
    """The equilibrium in live use. `now` holds what to do; `step` takes the next price."""

    eq: Equilibrium = eqx.field(repr=False)
    now: Replay
    impacted: bool = eqx.field(static=True)
    #: The populations that have a trader whose fills can be reported.
    populations: tuple[int, ...] = eqx.field(static=True, default=())
    #: Until there are limits or fills, everyone follows the equilibrium.
    _orders: Orders | None = None

    def step(
        self, time: ArrayLike, price: ArrayLike, inventory: Any = None, *, signal: Any = None
    ) -> "Trading":
        """The position after a new price. This object is left as it was.

        Args:
            time: Since the start, in the game's units.
            price: The price now.
            inventory: What the trader really holds, after its fills. The rest of the order is
                planned from there. If it is left out, the trader has followed its plan.
            signal: The last known value of each signal, if the model observes any.

        Returns:
            A new `Trading`. If a missed fill cannot be made up, there is an `AccuracyWarning`.

        Raises:
            InputError: The time is not later than the last, or is past the horizon.
            SolverError: No un-impacted price explains this one.
        """
        seen = Seen.of(self.eq, price, signal)
        if inventory is None and self._orders is None:
            now = crowds.step(self.eq, self.now, time, seen, self.impacted)
            return Trading(self.eq, now, self.impacted, self.populations)
        before = self._orders or self._with_traders(Terms(), reserve=0.0)
        held = self._holdings(inventory)
        orders = before.moved(crowds.step(self.eq, before.crowd, time, seen, self.impacted), held)

        # A price that holds the traders' own impact too is seen again without it.
        for _ in range(_ROUNDS if self.impacted and orders.impact() else 0):
            without = Seen.of(self.eq, np.asarray(price) - orders.impact(), signal)
            orders = before.moved(crowds.step(self.eq, before.crowd, time, without, True), held)

        orders = orders.planned(lasting=float(orders.crowd.time - before.crowd.time))
        for old, new in zip(before.traders, orders.traders, strict=True):
            if (short := new.shortage()) and not old.shortage():
                warnings.warn(f"{self.now.names[new.k]!r}: {short}", AccuracyWarning, stacklevel=2)
        now = orders.shown_after(before, self.now if self._orders else before.crowd)
        return Trading(self.eq, now, self.impacted, self.populations, orders)

    def _holdings(self, inventory: Any) -> list[float | None]:
        count = len(self.populations)
        if inventory is None:
            return [None] * count
        held = checks.on_host("inventory", inventory)
        if held.shape != (count,) and (held.shape or count > 1):
            hint = ", or name the trader with start_trading(..., population=)" * (count > 1)
            wanted = "one number" + " for each population" * (count > 1)
            raise InputError(f"inventory has shape {held.shape}: give {wanted}{hint}")
        return np.asarray(in_numpy(held)).reshape(-1).tolist()

    def _with_traders(self, terms: Terms, reserve: float) -> Orders:
        """From now on. The arguments are as in `Trader.of`."""
        game, crowd = in_numpy((self.eq.game, self.now))
        traders = []
        for k in self.populations:
            with checks.naming(f"population {game.names[k]!r}"):
                traders.append(Trader.of(self.eq, k, crowd, terms, reserve))
        return Orders(game, crowd, tuple(traders))

    def _summary(self) -> list[Part]:
        return self.now._summary()

    def _tables(self) -> Tables:
        return {"now": self.now._rows}


def start_trading(
    eq: Equilibrium,
    price: ArrayLike,
    *,
    impacted: bool = False,
    population: int | str | None = None,
    max_rate: Any = None,
    one_way: bool = False,
    exponent: float = 1.0,
    spread: float = 0.0,
    reserve: float = _RESERVE,
    signal: Any = None,
) -> Trading:
    """Begin at t = 0 with this price. The arguments that are not listed are as in `replay`.

    Args:
        reserve: Once fills are reported, the trader keeps this part of what `max_rate` still
            allows in hand, so that it can make up those that it misses.
        signal: The value of each signal now, if the model observes any.

    Returns:
        `Trading`, whose `now` says what to do and whose `step` takes the next price.

    Raises:
        InputError: An argument cannot be used, or the order cannot be completed within the limits.
        SolverError: `eq` is a solve that failed.

    Example:
        >>> import mfgjax
        >>> eq = mfgjax.solve(mfgjax.load("market"))
        >>> live = mfgjax.start_trading(eq, price=5.0)
        >>> round(float(live.step(time=0.01, price=5.02).now.inventory[0]))
        89
    """
    eq = ready(eq)
    if checks.amount("reserve", reserve) >= 1:
        raise InputError(f"reserve = {reserve} must be a fraction below 1")
    chosen = tuple(range(eq.game.size)) if population is None else (eq.game.index(population),)
    live = Trading(eq, crowds.start(eq, Seen.of(eq, price, signal)), impacted, chosen)
    if (terms := Terms(max_rate, one_way, exponent, spread)).are_usual:
        return live
    orders = live._with_traders(terms, float(reserve)).planned()
    return dataclasses.replace(live, now=orders.shown(), _orders=orders)


def restarted(live: Trading, seen: Seen) -> Trading:
    """The same opening with other signals. Its traders keep their forecasts."""
    now = crowds.start(live.eq, seen)
    if live._orders is None:
        return dataclasses.replace(live, now=now)
    orders = dataclasses.replace(live._orders, crowd=in_numpy(now)).planned()
    return dataclasses.replace(live, now=orders.shown(), _orders=orders)


def limits_of(live: Trading) -> Limits:
    """Those of its first trader."""
    if live._orders is not None:
        return live._orders.traders[0].planner.limits
    agent = Agent(in_numpy(live.eq.game), live.populations[0])
    return Limits.of(agent.order, agent.horizon, None, False)


def moments(live: Trading, time: Any, seen: Seen) -> Iterator[tuple[Replay, Replay]]:
    """At each price from the first: what `live` shows, and the equilibrium's crowd."""
    for i, t in enumerate(np.asarray(time)):
        price, signal = take(seen, i)
        live = live.step(t, price, signal=signal) if i else live
        yield live.now, live.now if live._orders is None else live._orders.crowd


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
    return jax.tree.map(lambda *x: np.stack(x), *(now for now, _ in moments(live, time, seen)))
