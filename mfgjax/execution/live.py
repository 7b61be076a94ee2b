"""Trading along observed prices, one at a time."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from mfgjax.execution import watch as watches
from mfgjax.execution.agent import in_numpy
from mfgjax.execution.limits import RESERVE, ROUNDING
from mfgjax.execution.orders import Orders
from mfgjax.execution.trader import Terms, Trader
from mfgjax.execution.watch import Watch
from mfgjax.foundations import checks
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.foundations.modules import Module, with_fields
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import Part
from mfgjax.foundations.tracing import is_traced
from mfgjax.game import rules
from mfgjax.market import replay as crowds
from mfgjax.market.replay import Replay, Seen
from mfgjax.prices.clock import Clock
from mfgjax.solver import Equilibrium, ready

_WHOLE = 0.95  # A jump of this part of the order may be a buyer's report of what it has bought.
#: A trader's own impact and the crowd's reply depend on each other, but so weakly that this many
#: rounds settle them.
_ROUNDS = 4


class _Moment(NamedTuple):
    shown: Replay
    orders: Orders | None  # Until there are limits or fills, everyone follows the equilibrium.


class Trading(Printed, Module):
    """The equilibrium in live use. `now` holds what to do; `step` takes the next price. It can be
    pickled, to resume after a restart."""

    eq: Equilibrium = eqx.field(repr=False)
    now: Replay
    impacted: bool = eqx.field(static=True)
    #: The populations that have a trader whose fills can be reported.
    populations: tuple[int, ...] = eqx.field(static=True, default=())
    _orders: Orders | None = None
    _earlier: _Moment | None = None  # From which a repeated time is reached again.
    _watch: Watch = eqx.field(static=True, default=Watch())

    def step(
        self,
        time: Any,
        price: ArrayLike,
        inventory: Any = None,
        *,
        filled: Any = None,
        lasting: Any = None,
        signal: Any = None,
    ) -> "Trading":
        """The position after a new price. This object is left as it was.

        The rest of the order is planned from what `filled` or `inventory` reports. If both are left
        out, the trader has followed its plan.

        Args:
            time: Since the start, in the game's units. It may be a time delta since the start, or a
                time stamp; outside the order's hours the rates are then zero. A report at the last
                time, or a thousandth of the horizon before it at most, replaces the last.
            price: The price now.
            inventory: What the trader holds, on the way from its starting inventory to its final
                target. For a desk that buys, it is minus what is left to buy.
            filled: The shares of the order that are done, which are positive on either side.
            lasting: How long the new rate will be held, as a time or a time delta. It keeps to the
                limits throughout. The default is as long as the last step took.
            signal: The last known value of each signal, if the model observes any.

        Returns:
            A new `Trading`. There is an `AccuracyWarning` if a missed fill cannot be made up, or if
            `inventory` jumps by the whole order.

        Raises:
            InputError: The time is earlier than the last, or is past the horizon.
            SolverError: No un-impacted price explains this one.
        """
        watch, is_open = self._watch, True
        if isinstance(time, watches.KINDS):
            watch, time, is_open = watch.read(time, self.eq.game)
        time, seen = checks.on_host("time", time, ()), Seen.of(self.eq, price, signal)
        held = _holdings(self, inventory, filled)
        lasting = lasting if lasting is None else watch.duration(lasting)
        start = _Moment(self.now, self._orders)
        if _repeats(self, time):
            start, time = self._earlier or start, self.now.time
            held = held or (self._orders and self._orders.reported)

        if held or self._orders or not is_open:
            now, orders = _with_orders(self, start, time, seen, held, lasting)
            now = now if is_open else with_fields(now, rate=np.zeros_like(now.rate))
            _warn_of_shortages(self, orders)
        else:
            now, orders = _crowd_at(self, start.shown, time, seen), None
        return Trading(self.eq, now, self.impacted, self.populations, orders, start, watch)

    def _summary(self) -> list[Part]:
        return self.now._summary()

    def _tables(self) -> Tables:
        return {"now": self.now._rows}


def _repeats(live: Trading, time: Any) -> bool:
    """Whether this time counts as the last one."""
    if is_traced((time, live.now.time, live.eq.game.horizon)):
        return False
    step = (float(time) - float(live.now.time)) / float(live.eq.game.horizon)
    return -watches.LATE <= step <= ROUNDING


def _crowd_at(live: Trading, before: Replay, time: Any, seen: Seen) -> Replay:
    """After a step, which has no length only if it opens the order again."""
    if time is live.now.time and not float(time):
        return crowds.start(live.eq, seen)
    return crowds.step(live.eq, before, time, seen, live.impacted)


def _with_traders(live: Trading, crowd: Replay, terms: Terms, reserve: float) -> Orders:
    """From this moment on. The other arguments are as in `Trader.of`."""
    game, crowd = in_numpy((live.eq.game, crowd))
    traders = []
    for k in live.populations:
        with checks.naming(f"population {game.names[k]!r}"):
            traders.append(Trader.of(live.eq, k, crowd, terms, reserve))
    return Orders(game, crowd, tuple(traders))


def _with_orders(
    live: Trading, start: _Moment, time: Any, seen: Seen, held: Any, lasting: float | None
) -> tuple[Replay, Orders]:
    """A step of the crowd and of the traders."""
    before = start.orders or _with_traders(live, start.shown, Terms(), reserve=0.0)
    held = held or [None] * len(live.populations)
    orders = before.moved(_crowd_at(live, before.crowd, time, seen), held)

    # A price that holds the traders' own impact too is seen again without it.
    for _ in range(_ROUNDS if live.impacted and orders.impact() else 0):
        without = seen._replace(price=checks.on_host("price", seen.price - orders.impact()))
        orders = before.moved(_crowd_at(live, before.crowd, time, without), held)

    step = float(orders.crowd.time - before.crowd.time)
    step_before = float(start.shown.time) - float((live._earlier or start).shown.time)
    orders = orders.planned(lasting or orders.next_step(step, step_before))
    if not step:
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

    game = live._orders.game if live._orders else in_numpy(live.eq.game)
    chosen, values = list(live.populations), np.asarray(in_numpy(values)).reshape(-1)
    starting = np.asarray(game.inventory_mean)[chosen]
    order = starting - rules.final_target(game, chosen)
    if filled is None:
        _warn_of_jumps(values, np.asarray(live.now.inventory)[chosen], order)
        return values.tolist()
    if np.any(values[order == 0]):
        raise InputError("filled needs an order: for a trader who has none, give its inventory")
    if np.any(values < 0) and live._orders and live._orders.traders[0].planner.limits.one_way:
        raise InputError(f"filled = {checks.show(filled)} must be positive, for a sale too")
    return (starting - np.sign(order) * values).tolist()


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
    for i, trader in enumerate(orders.traders):
        was_short = live._orders and live._orders.traders[i].shortage()
        if not was_short and (short := trader.shortage()):
            warnings.warn(f"{live.now.names[trader.k]!r}: {short}", AccuracyWarning, stacklevel=3)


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
    reserve: float = RESERVE,
    signal: Any = None,
    time: Any = None,
    time_unit: str | None = None,
    clock: Clock | None = None,
) -> Trading:
    """Begin at t = 0 with this price. The arguments that are not listed are as in `replay`.

    Args:
        reserve: Once fills are reported, the trader keeps this part of what `max_rate` still
            allows in hand, so that it can make up those that it misses.
        signal: The value of each signal now, if the model observes any.
        time: The time stamp of t = 0, for `step` to take stamps in a game that has no clock.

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
    watch = Watch(eq.game._mandate.given(clock, time_unit))
    watch = watch if time is None else watch.started(time, eq.game)
    seen = Seen.of(eq, price, signal)
    now = crowds.start(eq, seen)
    crowds.rehearse(eq, now, seen, impacted)
    watch.rehearse(eq.game)
    live = Trading(eq, now, impacted, chosen, None, _Moment(now, None), watch)
    if (terms := Terms(max_rate, one_way, exponent, spread)).are_usual:
        return live
    orders = _with_traders(live, now, terms, float(reserve)).planned()
    now = orders.shown()
    return Trading(eq, now, impacted, chosen, orders, _Moment(now, orders), watch)
