"""Trading along observed prices, one at a time."""

import warnings
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import numpy as np

from mfgjax.execution import watch as watches
from mfgjax.execution.agent import Agent, in_numpy
from mfgjax.execution.baskets import live as baskets
from mfgjax.execution.given import by_symbol, equilibrium, game_of
from mfgjax.execution.limits import RESERVE, ROUNDING
from mfgjax.execution.orders import Orders, Report
from mfgjax.execution.watch import Watch
from mfgjax.foundations import checks
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.foundations.modules import Module, with_fields
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import Part
from mfgjax.foundations.tracing import is_traced
from mfgjax.game import Game, rules
from mfgjax.game.order import Order, Terms, terms_for
from mfgjax.market import replay as crowds
from mfgjax.market.replay import Replay, Seen
from mfgjax.solver import Equilibrium

_WHOLE = 0.95  # A jump of this part of the order may be a buyer's report of what it has bought.
#: A trader's own impact and the crowd's reply depend on each other, but so weakly that this many
#: rounds settle them.
_ROUNDS = 4
_IN_CURRENCY = "price", "unimpacted_price", "displacement", "profit", "twap_profit"


class _Moment(NamedTuple):
    """Its prices are the observed ones times `scale`."""

    shown: Replay
    orders: Orders | None  # Until there are limits or fills, everyone follows the equilibrium.
    scale: Any


def scale_for(eq: Equilibrium, terms: Order, arrival: Any) -> Any:
    """What observed prices are multiplied by, to be the game's."""
    if not terms.from_arrival:
        return 1.0
    checks.positive("the opening price", arrival)
    return (
        eq.game.market.price / arrival if is_traced(eq) else float(eq.game.market.price) / arrival
    )


def as_observed(shown: Replay, scale: Any) -> Replay:
    if not is_traced(scale) and scale == 1:
        return shown
    return with_fields(shown, **{name: getattr(shown, name) / scale for name in _IN_CURRENCY})


class Trading(Printed, Module):
    """An order in live use, from `start_trading`. It can be pickled, to resume after a restart.

    Attributes:
        now: What to do now: a `Replay` of one moment, whose `rate` has an entry for each
            population.
    """

    eq: Equilibrium = eqx.field(repr=False)
    now: Replay
    impacted: bool = eqx.field(static=True)
    #: The populations that have a trader whose fills can be reported.
    populations: tuple[int, ...] = eqx.field(static=True)
    _last: _Moment
    _earlier: _Moment  # From which a repeated time is reached again.
    _watch: Watch = eqx.field(static=True)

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
    ) -> "Trading":
        """The position after a new price. This object is left as it was.

        The rest of the order is planned from what `filled` or `inventory` reports. If both are left
        out, the trader has followed its plan.

        Args:
            time: The time since the start, in the game's units. It may be a time delta since the
                start, or a time stamp; outside the order's hours the rates are then zero. A report
                at the last time, or a thousandth of the horizon before it at most, replaces the
                last.
            price: The price now.
            inventory: What the trader holds, on the way from its starting inventory to its final
                target. For a desk that buys, it is minus what is left to buy.
            filled: The shares of the order that are done, which are positive on either side.
            volume: The shares that the market has traded since the last step. A cap that is a share
                of the volume then follows it, and not the volume that was expected.
            lasting: How long the new rate will be held, as a time or a time delta. It keeps to the
                limits throughout. The default is as long as the last step took.
            signal: The last known value of each signal, if the model observes any.

        Returns:
            A new `Trading`. There is an `AccuracyWarning` if a missed fill cannot be made up, if
            `filled` falls, or if `inventory` jumps by the whole order.

        Raises:
            InputError: The time is earlier than the last, or is past the horizon.
            SolverError: No un-impacted price explains this one.
        """
        watch, is_open = self._watch, True
        if isinstance(time, watches.KINDS):
            watch, time, is_open = watch.read(time, self.eq.game)
        time, seen = checks.on_host("time", time, ()), Seen.of(self.eq, price, signal)
        volume = volume if volume is None else checks.amount("volume", volume)
        lasting = lasting if lasting is None else watch.duration(lasting)
        start, report = self._last, Report(_holdings(self, inventory, filled), volume)
        if _repeats(self, time):
            start, time, report = self._earlier, self.now.time, _amended(self, report)
            if not float(time):
                start = start._replace(scale=scale_for(self.eq, watch.terms, seen.price))
        seen = seen._replace(price=seen.price * start.scale)

        if report.held or self._last.orders or not is_open:
            shown, orders = _with_orders(self, start, time, seen, report, lasting)
            shown = shown if is_open else with_fields(shown, rate=np.zeros_like(shown.rate))
            _warn_of_shortages(self, orders)
        else:
            shown, orders = _crowd_at(self, start.shown, time, seen), None
        now, last = as_observed(shown, start.scale), _Moment(shown, orders, start.scale)
        watch = watch._replace(was_open=is_open)
        return Trading(self.eq, now, self.impacted, self.populations, last, start, watch)

    def _summary(self) -> list[Part]:
        return self.now._summary()

    def _tables(self) -> Tables:
        return {"now": self.now._rows}


def _repeats(live: Trading, time: Any) -> bool:
    """Whether this time counts as the last one."""
    if is_traced((time, live.now.time, live.eq.game.horizon)):
        return False
    return watches.is_repeated(float(time), float(live.now.time), float(live.eq.game.horizon))


def _crowd_at(live: Trading, before: Replay, time: Any, seen: Seen) -> Replay:
    """After a step, which has no length only if it opens the order again."""
    if time is live.now.time and not float(time):
        return crowds.start(live.eq, seen)
    return crowds.step(live.eq, before, time, seen, live.impacted)


def _amended(live: Trading, report: Report) -> Report:
    """By a second report of one time."""
    first = live._last.orders.report if live._last.orders else Report()
    return Report(report.held or first.held, live._watch.volume_after(first.volume, report.volume))


def _with_orders(
    live: Trading, start: _Moment, time: Any, seen: Seen, report: Report, lasting: float | None
) -> tuple[Replay, Orders]:
    """A step of the crowd and of the traders."""
    agents = [] if start.orders else [Agent.of(live.eq.game, k, Order()) for k in live.populations]
    before = start.orders or Orders.of(live.eq, start.shown, agents, reserve=0.0)
    orders = before.moved(_crowd_at(live, before.crowd, time, seen), report)

    # A price that holds the traders' own impact too is seen again without it.
    for _ in range(_ROUNDS if live.impacted and orders.impact() else 0):
        without = seen._replace(price=checks.on_host("price", seen.price - orders.impact()))
        orders = before.moved(_crowd_at(live, before.crowd, time, without), report)

    orders = orders.planned(lasting)
    if orders.crowd.time == before.crowd.time:
        return orders.shown(), orders
    return orders.shown_after(before, start.shown if start.orders else before.crowd), orders


def _holdings(live: Trading, inventory: Any, filled: Any) -> list[float] | None:
    """Each trader's, from a report of either kind."""
    if inventory is None and filled is None:
        return None
    if inventory is not None and filled is not None:
        raise InputError("give either inventory or filled, but not both")
    name, given = ("inventory", inventory) if filled is None else ("filled", filled)
    values, count = checks.on_host(name, given), len(live.populations)
    if values.shape != (count,) and (values.shape or count > 1):
        hint = " for each population, or name the trader with start_trading(..., population=)"
        raise InputError(
            f"{name} has shape {values.shape}: give one number{hint if count > 1 else ''}"
        )

    orders = live._last.orders
    game = orders.game if orders else in_numpy(live.eq.game)
    chosen, values = list(live.populations), np.asarray(in_numpy(values)).reshape(-1)
    starting = np.asarray(game.inventory_mean)[chosen]
    order = starting - rules.final_target(game, chosen)
    if filled is None:
        _warn_of_jumps(values, np.asarray(live.now.inventory)[chosen], order)
        return values.tolist()
    if np.any(values[order == 0]):
        raise InputError("filled needs an order: for a trader who has none, give its inventory")
    is_one_way = bool(orders and orders.traders[chosen[0]].planner.limits.one_way)
    if np.any(values < 0) and is_one_way:
        raise InputError(f"filled = {checks.show(filled)} must be positive, for a sale too")
    if orders and orders.last_held:
        before = np.sign(order) * (starting - orders.last_held)
        asked_for_more = is_one_way | (np.asarray(live.now.rate)[chosen] * order <= 0)
        _warn_of_falls(values, np.where(asked_for_more, before - ROUNDING * np.abs(order), -np.inf))
    return (starting - np.sign(order) * values).tolist()


def _warn_of_falls(filled: np.ndarray, least: np.ndarray) -> None:
    for i in np.flatnonzero(filled < least):
        warnings.warn(
            f"filled fell from {least[i]:,.8g} to {filled[i]:,.8g}, and is taken as it stands. It "
            "counts all the shares done so far, and not those of one step",
            AccuracyWarning,
            stacklevel=4,
        )


def _warn_of_jumps(held: np.ndarray, before: np.ndarray, order: np.ndarray) -> None:
    for i in np.flatnonzero((np.abs(held - before) >= _WHOLE * np.abs(order)) & (order != 0)):
        warnings.warn(
            f"inventory jumped from {before[i]:,.10g} to {held[i]:,.10g}, which is about the whole "
            "order. To report the shares that are done, on either side, use filled=",
            AccuracyWarning,
            stacklevel=4,
        )


def _warn_of_shortages(live: Trading, orders: Orders) -> None:
    """Of those that are new."""
    for k in orders.traders:
        was_short = live._last.orders and live._last.orders.shortage(k)
        if not was_short and (short := orders.shortage(k)):
            warnings.warn(f"{live.now.names[k]!r}: {short}", AccuracyWarning, stacklevel=3)


def traders_terms(game: Game, population: int | str | None, terms: Terms) -> dict[int, Order]:
    """By population. Unless one is chosen there is a trader in each, and only the first has the
    game's order."""
    if population is not None:
        return {(k := game.index(population)): terms_for(game.order, k, terms)}
    rival = terms_for(game.order, 1, Terms(spread=0.0) | terms)
    return {k: rival if k else terms_for(game.order, 0, terms) for k in range(game.size)}


def start_trading(
    eq: Equilibrium | Game,
    price: Any,
    *,
    impacted: bool = False,
    population: int | str | None = None,
    reserve: float = RESERVE,
    signal: Any = None,
    time: Any = None,
    **terms: Unpack[Terms],
) -> Trading:
    """Begin to trade an order live, at t = 0.

    Args:
        eq: The equilibrium, or its game.
        reserve: Once fills are reported, the trader keeps this part of what its cap still
            allows in hand, so that it can make up those that it misses.
        signal: The value of each signal now, if the model observes any.
        time: The time stamp of t = 0, for `step` to take stamps in a game that has no clock.
        price: The price now. For a basket, each name's price, as `BasketTrading.step` takes them.
        impacted, population, terms: As in `replay`.

    Returns:
        `Trading`, whose `now` says what to do and whose `step` takes the next price. For a basket
        it is a `BasketTrading`, whose trader is by default of the first population.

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
    if checks.amount("reserve", reserve) >= 1:
        raise InputError(f"reserve = {reserve} must be a fraction below 1")
    if (game := game_of(eq)).basket:
        if impacted:
            raise InputError("impacted is for a single asset: give a basket's prices as they are")
        own = terms_for(game.order, k := game.index(population or 0), by_symbol(game, terms))
        return baskets.start(eq, Agent.of(game, k, own), price, signal, float(reserve), time)  # pyright: ignore
    eq = equilibrium(eq)
    each = traders_terms(eq.game, population, terms)
    watch = Watch(each[min(each)])
    watch = watch if time is None else watch.started(time, eq.game)
    seen = Seen.of(eq, price, signal)
    scale = scale_for(eq, watch.terms, seen.price)
    seen = seen._replace(price=seen.price * scale)
    shown, orders = crowds.start(eq, seen), None
    crowds.rehearse(eq, shown, seen, impacted)
    watch.rehearse(eq.game)
    if not all(own._is_plain for own in each.values()):
        agents = [Agent.of(eq.game, k, own) for k, own in each.items()]
        orders = Orders.of(eq, shown, agents, float(reserve)).planned()
        shown = orders.shown()
    opening = _Moment(shown, orders, scale)
    return Trading(eq, as_observed(shown, scale), impacted, tuple(each), opening, opening, watch)
