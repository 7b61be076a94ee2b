"""Trading a basket along observed prices, one moment at a time."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mfgjax.execution import watch as watches
from mfgjax.execution.agent import Agent
from mfgjax.execution.baskets import crowd as crowds
from mfgjax.execution.baskets.crowd import Others, Quotes
from mfgjax.execution.baskets.planner import BasketPlanner
from mfgjax.execution.limits import ROUNDING
from mfgjax.execution.trader import Trader
from mfgjax.execution.watch import Watch
from mfgjax.foundations import checks
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import Part, Table, named
from mfgjax.game import Game, assets, factors
from mfgjax.solver import Equilibrium
from mfgjax.solver.solution import PAST_HORIZON

PerName = Float[np.ndarray, "D"]


@dataclasses.dataclass(frozen=True, repr=False)
class Book(Printed):
    """A basket's trader at one moment.

    Attributes:
        time: Since the start, in the game's units.
        price: Each name's last.
        inventory: The trader's, in its population's row. Other rows have the equilibrium's, or the
            starting inventories if they move no price.
        rate: Likewise, from now on. A sale is negative.
        halted: Whether each name came with no price.
        names: The populations'.
        assets: The symbols.
        population: The trader's row.
    """

    time: float
    price: PerName
    inventory: Float[np.ndarray, "K D"]
    rate: Float[np.ndarray, "K D"]
    halted: Bool[np.ndarray, "D"]
    names: tuple[str, ...]
    assets: tuple[str, ...]
    population: int

    def _summary(self) -> list[Part]:
        return [f"{self.names[self.population]!r} at time {self.time:.6g}:", self._rows()]

    def _tables(self) -> Tables:
        return {"now": self._rows}

    def _rows(self) -> Table:
        own = {name: getattr(self, name)[self.population] for name in ("inventory", "rate")}
        return {"symbol": list(self.assets), "price": self.price} | own | {"halted": self.halted}


class _Moment(NamedTuple):
    trader: Trader
    others: Others
    price: PerName
    priced_at: PerName  # When each name last had one.
    quoted: dict[str, float]  # The factors' last prices.
    held: PerName | None = None  # As it was reported for the step that ends here,
    volume: PerName | None = None  # as was this.


@dataclasses.dataclass(frozen=True, repr=False)
class BasketTrading(Printed):
    """A basket's order in live use, from `start_trading`. It can be pickled, to resume after a
    restart.

    Attributes:
        now: What to do now. It has the `time`, each name's last `price` and whether it is `halted`,
            and an `inventory` and a `rate` of shape (K, D). The trader's row is `population`.
    """

    now: Book
    _last: _Moment
    _earlier: _Moment  # From which a repeated time is reached again.
    _scales: dict[str, float]  # By which the quoted factors' prices are the game's.
    _watch: Watch

    def step(
        self,
        time: Any,
        price: Any,
        inventory: Any = None,
        *,
        filled: Any = None,
        volume: Any = None,
        lasting: Any = None,
        signal: Any = None,
    ) -> "BasketTrading":
        """The position after new prices, as in `Trading.step`. All the names are planned again.

        Each amount is a list in the order of the assets, or a dictionary or Series by symbol. A
        name that is left out, or is NaN, has its last price, the fills last reported, or no volume.

        Args:
            price: Each name's price. A name whose price is NaN or None is *halted*. Its rate is
                zero, and the plan expects it to stay so for as long again. A factor's price may be
                given under its name, and is otherwise read off the names' prices.
            signal: For a factor that observes any, their last values. If several do, it is a
                dictionary by factor.
            time, lasting: As in `Trading.step`.
            inventory, filled, volume: As in `Trading.step`, for each name.

        Returns:
            A new `BasketTrading`. There is an `AccuracyWarning` if a name can no longer be
            completed, or if its `filled` falls.

        Raises:
            InputError: The time is earlier than the last or past the horizon, or a symbol is
                unknown.
        """
        watch, is_open, agent = self._watch, True, self._last.others.agent
        if isinstance(time, watches.KINDS):
            watch, time, is_open = watch.read(time, agent.game)
        start, t = self._last, self._checked(checks.amount("time", time))
        held = _holdings(self._last, inventory, filled)
        volume = _amounts(agent, "volume", volume, 0.0)
        if t == self.now.time:
            start, held = self._earlier, self._last.held if held is None else held
            volume = self._watch.volume_after(self._last.volume, volume)

        prices, quoted = _prices(agent, price, self._last.price)
        is_halted = np.isnan(prices)
        prices, quoted = np.where(is_halted, self._last.price, prices), self._last.quoted | quoted
        quotes = _quotes(agent, prices, quoted, self._scales, signal)
        others = start.others.at(t, quotes) if t > start.trader.book.position.t else start.others
        priced_at = np.where(is_halted, self._last.priced_at, t)

        # A halt is expected to last as long again, but for no more than half of what is left.
        trader = start.trader.moved(
            t, others.own[0], *(x if x is None else x[None] for x in (held, volume))
        )
        until = is_halted * (
            t + np.minimum(t - priced_at, (agent.horizon - t) / 2) + agent.horizon / 1e4
        )
        trader = trader._replace(planner=trader.planner._replace(closed_until=until))
        lasting = lasting if lasting is None else watch.duration(lasting)
        trader = trader.planned(others.features, others.own[1], lasting)
        last = _Moment(trader, others, prices, priced_at, quoted, held, volume)
        _warn_of_shortages(self._last.trader, trader)
        now = _book(last, is_halted, is_open)
        return BasketTrading(now, last, start, self._scales, watch._replace(was_open=is_open))

    def _checked(self, t: float) -> float:
        """A report that is a little late counts as one at the last time."""
        last, horizon = self.now.time, self._last.others.agent.horizon
        if watches.is_repeated(t, last, horizon):
            return last
        within = f"from the last, {last:g}, to the horizon, {horizon:g}"
        checks.require("time", t, lambda t: last < t <= horizon * PAST_HORIZON, within)
        return min(t, horizon)

    def _summary(self) -> list[Part]:
        return self.now._summary()

    def _tables(self) -> Tables:
        return self.now._tables()


def start(
    eq: Equilibrium | Game, agent: Agent, price: Any, signal: Any, reserve: float, time: Any
) -> BasketTrading:
    """`start_trading`, once its arguments are known to be for a basket."""
    prices, quoted = _prices(agent, price, np.full(agent.game.asset_count, np.nan))
    assets.require("the opening price", prices, agent.game.assets, np.isfinite, "given")  # pyright: ignore
    watch = Watch(agent.terms) if time is None else Watch(agent.terms).started(time, agent.game)
    watch.rehearse(agent.game)
    own = crowds.priced(agent, prices)
    usual = dict(zip(factors.names(own.game), factors.views(own.game), strict=True))
    scales = {
        n: float(usual[n].market.price) / x if agent.terms.from_arrival else 1.0
        for n, x in quoted.items()
    }
    quotes = _quotes(own, prices, quoted, scales, signal)
    planner, others = crowds.opening(eq if own is agent else None, own, quotes)
    planner.require_room()
    first = _Moment(opening_trader(planner, others, reserve), others, prices, 0 * prices, quoted)
    return BasketTrading(_book(first, np.isnan(prices), True), first, first, scales, watch)


def opening_trader(
    planner: BasketPlanner, others: Others, reserve: float, lasting: Any = None
) -> Trader:
    trader = Trader.of(planner, reserve, 0.0, planner.limits.order[None])
    trader = trader.moved(0.0, others.own[0], None, None)
    return trader.planned(others.features, others.own[1], lasting)


def _book(moment: _Moment, is_halted: np.ndarray, is_open: bool) -> Book:
    (planner, _, book, _), others = moment.trader, moment.others
    game, k = agent = others.agent
    held = np.array(game.inventory_mean if planner.forecast is None else others.inventory)
    rate = np.array(others.rate)
    held[k], rate[k] = book.position.held[0] + agent.final, np.where(is_halted, 0.0, book.rate[0])
    rate = rate * is_open + 0.0
    return Book(book.position.t, moment.price, held, rate, is_halted, game.names, game.assets, k)


def _quotes(
    agent: Agent, prices: PerName, quoted: dict[str, float], scales: dict[str, float], signal: Any
) -> Quotes:
    if late := [name for name in quoted if name not in scales]:
        raise InputError(f"the factor {named(late)} had no price at the start, so it can have none")
    own = {name: x * scales[name] for name, x in quoted.items()}
    return Quotes(prices, own, crowds.signals_by_factor(agent, signal))


def _amounts(
    agent: Agent, name: str, given: Any, otherwise: Any, is_signed: bool = False
) -> PerName | None:
    """In float64, by the order of the assets. NaN and what is left out are as `otherwise`."""
    if given is None:
        return None
    values = _listed(agent, name, given, np.nan)
    wanted = "finite" if is_signed else "zero or positive, for a sale too"
    test = lambda x: np.isnan(x) | (np.isfinite(x) & (is_signed | (x >= 0)))  # noqa: E731
    assets.require(name, values, agent.game.assets, test, wanted)  # pyright: ignore
    return np.where(np.isnan(values), otherwise, values)


def _listed(agent: Agent, name: str, given: Any, absent: Any) -> PerName:
    symbols = agent.game.assets
    if (labelled := assets.labelled(name, given, symbols)) is not None:
        given = [
            labelled.get(*x)
            for x in zip(symbols, np.broadcast_to(absent, len(symbols)), strict=True)
        ]
    try:
        values = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} = {checks.show(given)} must be numbers") from None
    if values.shape != (len(symbols),):
        raise InputError(f"{name} has shape {values.shape}, but there are {len(symbols)} names")
    return values


def _prices(agent: Agent, given: Any, last: PerName) -> tuple[PerName, dict[str, float]]:
    """The names', and those of any factors."""
    quoted = {}
    if hasattr(given, "keys") and (named := [x for x in factors.names(agent.game) if x in given]):
        quoted = {name: float(checks.on_host(name, given[name], ())) for name in named}
        given = {
            key: x for key, x in given.items() if key in agent.game.assets or key not in quoted
        }
    prices = _listed(agent, "price", given, last)
    test = lambda x: np.isnan(x) | (np.isfinite(x) & (x > 0 if agent.terms.from_arrival else True))  # noqa: E731
    assets.require("price", prices, agent.game.assets, test, "positive, or NaN in a halt")  # pyright: ignore
    return prices, quoted


def _holdings(last: _Moment, inventory: Any, filled: Any) -> PerName | None:
    """From a report of either kind."""
    agent, before = last.others.agent, last.trader.book.position.held[0]
    if inventory is not None and filled is not None:
        raise InputError("give either inventory or filled, but not both")
    if (held := _amounts(agent, "inventory", inventory, before + agent.final, True)) is not None:
        return held - agent.final
    side = np.where(agent.order < 0, -1, 1)
    so_far = side * (agent.order - before)
    if (done := _amounts(agent, "filled", filled, so_far, not agent.terms.one_way)) is None:
        return None
    falls = (done < so_far - ROUNDING * np.abs(agent.order)) & agent.terms.one_way
    if last.held is not None and falls.any():
        warnings.warn(
            f"filled fell for {named([agent.game.assets[i] for i in np.flatnonzero(falls)])}, and "
            "is taken as it stands. It counts all the shares done so far, not those of one step",
            AccuracyWarning,
            stacklevel=3,
        )
    return agent.order - side * done


def _warn_of_shortages(before: Trader, now: Trader) -> None:
    """Of those that are new."""
    old, new = (
        x.planner.shortages(x.book.position.held[0], x.book.position.t)  # pyright: ignore
        for x in (before, now)
    )
    if names := [name for name in new if name not in old]:
        warnings.warn(
            f"{named(names)} can no longer be completed: the cap of the first {new[names[0]]}",
            AccuracyWarning,
            stacklevel=3,
        )
