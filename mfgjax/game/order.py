"""The terms of an order, which a game carries beside its numbers."""

import dataclasses
import datetime
from typing import Any, TypedDict, Unpack

import numpy as np
from jaxtyping import Float

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import SECONDS, short_time
from mfgjax.prices.clock import Clock, hours_of, required
from mfgjax.prices.hours import Hours

ARRIVAL, VWAP, CLOSE = BENCHMARKS = "arrival", "vwap", "close"
_EXPONENTS = 0.1, 3.0  # Measured ones are 0.4 to 1.
_DIGITS = 6  # Of a horizon in seconds. In float32, the rest is rounding.
_SLACK = 0.1  # In seconds.
BY_ASSET = "max_share_of_volume", "spread", "alpha", "lot", "expected_volume"
_OF_THE_MARKET = "clock", "time_unit", "delay", "expected_volume"


class Terms(TypedDict, total=False):
    """The fields of an `Order`, as the keywords that override them."""

    max_rate: Any
    max_share_of_volume: Any
    one_way: bool
    exponent: float
    spread: Any
    alpha: Any
    lot: Any
    intervals: int | datetime.timedelta | None
    benchmark: str
    clock: Any
    time_unit: str | None
    delay: float | None
    expected_volume: Any
    from_arrival: bool
    fitted_until: datetime.date | None
    signals: tuple[str, ...]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Order:
    """The terms on which a game's first population trades. Its size is that population's
    `inventory_mean`, less any final target.

    A scenario states them, and its game holds them as `game.order`. `schedule`, `start_trading`,
    `replay` and `backtest` keep to them, and take any one as a keyword in its place. A trader of
    another population has no cap, may trade both ways, pays the linear cost, and is judged against
    the arrival price.

    In a basket, `max_share_of_volume`, `spread`, `alpha`, `lot` and `expected_volume` may be lists
    with an entry for each asset, and so may each slice of `max_rate`.

    Attributes:
        max_rate: A cap on the trading rate, in shares per unit of time: a number, or a list over
            equal slices of the horizon. One that is in proportion to the liquidity counts as a
            share of `expected_volume`.
        max_share_of_volume: In its place, a cap as a fraction of what the market trades.
        one_way: Whether it must never trade against the order, or past its end.
        exponent: The power of the rate by which the cost of a share grows, such as 0.6. At the
            pace that finishes the order in step with the liquidity, it is the game's linear cost.
        spread: The distance from bid to ask, in currency at the game's price. Each share pays half
            of it.
        alpha: In a basket, a steady drift in the price for each unit of time, of which only this
            trader knows.
        lot: A schedule's trades are multiples of this. The default is one share, or less for a
            small order.
        intervals: How many equal intervals a schedule lists, or on a clock how long each is. The
            default is one for each step.
        benchmark: The price against which costs count: "arrival", "vwap" or "close". It changes
            no target.
        clock: The market's hours.
        time_unit: The game's unit of time: "second", "minute", "hour" or "day".
        delay: The trading time from the open until the order starts, in that unit.
        expected_volume: The shares that the market is expected to trade over the horizon. They
            are spread as the liquidity is.
        from_arrival: Whether the game's price stands for any day's arrival price, as a desk's
            does. Observed prices are then scaled to it. In a back-test they always are.
        fitted_until: The last day of the prices that the game's model came from.
        signals: The names of the signals that the model observes.

    Raises:
        InputError: A term cannot be used.

    Example:
        >>> import mfgjax
        >>> order = mfgjax.Order(max_rate=300, one_way=True)
        >>> mfgjax.load("market").replace(order=order).order
        Order(max_rate=(300.0,), one_way=True)
    """

    max_rate: Any = None
    max_share_of_volume: Any = None
    one_way: bool = False
    exponent: float = 1.0
    spread: Any = 0.0
    alpha: Any = 0.0
    lot: Any = None
    intervals: int | datetime.timedelta | None = None
    benchmark: str = ARRIVAL
    clock: Clock | None = None
    time_unit: str | None = None
    delay: float = 0.0
    expected_volume: Any = None
    from_arrival: bool = False
    fitted_until: datetime.date | None = None
    signals: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        vars(self).update({name: _checked(name, x) for name, x in self._stated().items()})
        if self.max_share_of_volume and self.max_rate is not None:
            raise InputError("give either max_rate or max_share_of_volume, but not both")
        if self.max_share_of_volume and not self.expected_volume:
            raise InputError("max_share_of_volume needs expected_volume, over the horizon")

    def __repr__(self) -> str:
        shown = {n: checks.show(x) if n in BY_ASSET else repr(x) for n, x in self._stated().items()}
        return f"Order({', '.join(f'{name}={x}' for name, x in shown.items())})"

    def replace(self, **terms: Unpack[Terms]) -> "Order":
        """This order with other terms.

        Args:
            terms: New values for any fields. Either cap takes the place of the other. None lifts a
                cap, but keeps the `clock`, `time_unit`, `delay` or `expected_volume`.

        Returns:
            A new `Order`.

        Raises:
            InputError: A term is unknown, or cannot be used.
        """
        checks.known(terms, vars(self), "an order", "term")
        given = {n: x for n, x in terms.items() if x is not None or n not in _OF_THE_MARKET}
        caps = dict.fromkeys(("max_rate", "max_share_of_volume"))
        return dataclasses.replace(self, **(caps if caps.keys() & given else {}) | given)

    def _stated(self) -> dict[str, Any]:
        """The terms that are not at their defaults."""
        each = ((x.name, getattr(self, x.name), x.default) for x in dataclasses.fields(self))
        return {n: x for n, x, usual in each if type(x) is not type(usual) or x != usual}

    @property
    def _is_plain(self) -> bool:
        """Whether the trader is as the game has it, with no limits or costs of its own."""
        is_capped = self.max_share_of_volume or np.isfinite(self.max_rate or []).any()
        has_costs = np.any(self.spread) or np.any(self.alpha) or self.exponent != 1
        return not (is_capped or self.one_way or has_costs)

    def _check_shapes(self, per_asset: tuple[int, ...]) -> None:
        shapes = {name: np.shape(getattr(self, name)) for name in BY_ASSET}
        for name, shape in (
            shapes | {"each slice of max_rate": np.shape(self.max_rate)[1:]}
        ).items():
            if shape not in ((), per_asset):
                more = f", or one for each of the {per_asset[0]} assets" if per_asset else ""
                raise InputError(f"{name} has shape {shape}, but must be one number{more}")
        if self.alpha and not per_asset:
            raise InputError("alpha is for a basket: a single asset's model states its drift")

    def _of(self, k: int) -> "Order":
        """For a trader of this population."""
        plain = Terms(max_rate=None, one_way=False, exponent=1.0, alpha=0.0, benchmark=ARRIVAL)
        return self.replace(**plain) if k else self

    def _cap(self, horizon: Any, liquidity: Any) -> Float[np.ndarray, "L *D"]:
        """The rate on a day of the expected volume, over equal slices of the horizon."""
        if not (self.max_share_of_volume and self.expected_volume):
            return np.array(self.max_rate or [np.inf])
        curve = np.asarray(liquidity, float) / np.mean(np.asarray(liquidity, float), axis=0)
        return np.multiply(self.max_share_of_volume, self.expected_volume) / float(horizon) * curve

    def _share(self, horizon: Any, liquidity: Any) -> Any:
        """The cap as a share of the volume, if it is one."""
        if np.ndim(liquidity) > 1:
            return self.max_share_of_volume and np.array(self.max_share_of_volume)
        cap, curve = self._cap(horizon, liquidity), np.asarray(liquidity, float)
        if not self.expected_volume or cap.shape != curve.shape or not 0 < cap.sum() < np.inf:
            return None
        follows = np.allclose(cap / curve, cap[0] / curve[0], atol=0)
        return float(cap.mean() * horizon / self.expected_volume) if follows else None

    def _seconds(self, time: Any) -> float:
        if self.time_unit is None:
            raise InputError("clock times need the game's time_unit, such as 'hour'")
        return float(time) * SECONDS[self.time_unit]

    def _length(self, time: Any) -> float:
        """Its seconds, without what rounding has added."""
        return float(f"{self._seconds(time):.{_DIGITS}g}")

    def _hours(self, horizon: Any) -> Hours:
        assert self.clock is not None
        day, delay, length = hours_of(self.clock), self._length(self.delay), self._length(horizon)
        rest = day.length - delay
        if length > rest + _SLACK:
            raise InputError(
                f"the horizon, {float(horizon):g} {self.time_unit}s from "
                f"{short_time(float(day.at(delay)))}, runs past the close at "
                f"{self.clock.close}: check the time unit, or cut the horizon"
            )
        return day.part(delay, rest if length > rest - _SLACK else length)


def _checked(name: str, value: Any) -> Any:
    """A term, as a value that can be compared and hashed."""
    match name:
        case "max_rate":
            checks.non_negative(name, checks.array(name, value, infinite=True))
            if (curve := np.atleast_1d(np.asarray(value, float))).ndim > 2:
                raise InputError(f"{name} has shape {curve.shape}, but must be a number or a list")
            if curve.ndim > 1:
                checks.require(name, curve, np.isfinite, "finite, if it goes by asset")
            checks.count("the length of max_rate", len(curve), 1, checks.LIMITS["slices"])
            return tuple(map(tuple, curve.tolist()) if curve.ndim > 1 else curve.tolist())
        case "one_way" | "from_arrival":
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} = {checks.show(value)} must be true or false")
            return bool(value)
        case "exponent":
            value, (least, most) = checks.amount(name, value), _EXPONENTS
            checks.require(name, value, lambda x: least <= x <= most, f"from {least} to {most:g}")
        case "max_share_of_volume":
            return _by_asset(name, value, lambda x: (x > 0) & (x <= 1), "a fraction: 0.1 is 10%")
        case "lot" | "expected_volume":
            return _by_asset(name, value, lambda x: x > 0, "positive")
        case "spread":
            return _by_asset(name, value, lambda x: x >= 0, "zero or positive")
        case "alpha":
            return _by_asset(name, value, np.isfinite, "finite")
        case "delay":
            return checks.amount(name, value)
        case "intervals" if not isinstance(value, datetime.timedelta):
            return checks.count(name, value, 1, checks.LIMITS["steps"])
        case "benchmark" | "time_unit":
            checks.known(
                [str(value)], BENCHMARKS if name == "benchmark" else SECONDS, name, "value"
            )
        case "clock":
            return required(value)
        case "fitted_until" if type(value) is not datetime.date:
            raise InputError(f"{name} = {value!r} must be a date with no quotes, like 2025-05-16")
        case "signals":
            if not isinstance(value, list | tuple) or not all(isinstance(x, str) for x in value):
                raise InputError(f"signals = {checks.show(value)} must be a list of names")
            return tuple(value)
    return value


def _by_asset(name: str, value: Any, test: Any, wanted: str) -> float | tuple[float, ...]:
    """One number, or in a basket one for each asset."""
    is_plain = isinstance(value, tuple) and set(map(type, value)) == {float}
    if checks.on_host(name, np.array(value) if is_plain else value).ndim > 1:
        raise InputError(f"{name} must be one number, or in a basket a list")
    checks.require(name, values := np.asarray(value, float), test, wanted)
    return tuple(values.tolist()) if values.ndim else float(values)


def carried(order: Any) -> Order | None:
    """A user's argument, as a game holds it."""
    if not isinstance(order, Order | None):
        raise InputError(f"order = {checks.show(order)} must be an Order, or None")
    return None if order == Order() else order


def terms_for(order: Order | None, k: int, terms: Terms) -> Order:
    """What a trader of population k keeps to: a game's order, and a user's keywords."""
    return (order or Order())._of(k).replace(**terms)


def benchmark_holding(
    benchmark: str, volume: Float[np.ndarray, "N *D"]
) -> Float[np.ndarray, "N+1 *D"]:
    """The part of an order that is held by one who gets the benchmark's price, at the edges of
    intervals with these volumes. For the close, it is all traded at the last."""
    checks.known([benchmark], BENCHMARKS, "benchmark", "value")
    if benchmark == VWAP:
        return np.cumulative_sum(volume[::-1], axis=0, include_initial=True)[::-1] / volume.sum(0)
    return np.full((len(volume) + 1, *volume.shape[1:]), float(benchmark == CLOSE))


def targets(benchmark: str, order: Any, liquidity: Float[np.ndarray, "L *D"]) -> dict[str, Any]:
    """Those of a population whose risk is its distance from that holding."""
    knots = order * benchmark_holding(benchmark, liquidity)
    return {} if benchmark == ARRIVAL else {"target": knots, "final_target": 0.0}
