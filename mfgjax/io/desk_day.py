"""The day and the order's hours, as a desk's scenario states them."""

import datetime
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.foundations import checks, units
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import SECONDS
from mfgjax.io import trading
from mfgjax.io.volume_curve import VolumeCurve
from mfgjax.prices import calendars, clock as clocks
from mfgjax.prices.clock import Clock
from mfgjax.prices.hours import Hours

_MINUTE = SECONDS["minute"]
_HALF_DAY = SECONDS["day"] / 2


def number(table: dict, key: str, default: float | None = None, most: float = math.inf) -> float:
    """Zero is allowed only where it is the default."""
    value = table.get(key, default)
    if default != 0:
        checks.positive(key, checks.array(key, value, ()))
    value = checks.amount(key, value)
    checks.require(key, value, lambda x: x <= most, f"a fraction of at most {most:g}: 0.01 is 1%")
    return value


def _order_hours(order: dict, clock: Clock, day: Hours) -> Hours:
    opens, closes = map(units.time_of_day, (day.start, day.end))
    times = order.get("start", opens), order.get("end", closes)
    start, end = clocks.span_after(day.start, ("start", "end"), times)
    hours = day.within(start, end)
    if end > day.end or not hours.spans:
        raise InputError(
            f"the order runs from {units.short_time(start)} to {units.short_time(end)}, which is "
            f"not within the day, {clocks.with_hours(clock, day)}"
        )
    return hours


def _hours_on(date: Any, clock: Clock) -> Hours:
    """A half day's are the first part of a usual day's."""
    if type(date) is not datetime.date or clock.calendar is None:
        raise InputError(f"date = {date} needs a calendar, and must be like 2025-11-28, unquoted")
    hours = clocks.hours_of(clock)
    times = calendars.hours_on(clock.calendar, date)
    length = units.between(*times)
    ends = hours.end + (times[1] - hours.end + _HALF_DAY) % SECONDS["day"] - _HALF_DAY
    if not (hours := hours.within(ends - length, ends)).spans:
        raise InputError(f"{clock.calendar} is closed from {clock} on {date}")
    return hours


class Day(NamedTuple):
    """The market, and the order's window in it. A basket has a price and a volume for each name."""

    price: Any
    volume: Any  # A day's.
    clock: Clock
    hours: Hours  # The order's.
    liquidity: Float[np.ndarray, "L *D"]  # Over those, as a multiple of the day's mean.
    unit: int  # In seconds.

    @staticmethod
    def of(
        desk: dict, order: dict, unit: int, price: Any, volume: Any, curves: Any = None
    ) -> "Day":
        """A basket's `curves` stand in place of the desk's."""
        stated = trading.clock_in(desk)
        curve = VolumeCurve.of(desk.get("volume_curve", 1.0), clocks.hours_of(stated))
        curve = curve if curves is None else VolumeCurve.over(curves, clocks.hours_of(stated))
        clock = clocks.with_hours(stated, curve.hours)
        day = _hours_on(order["date"], clock) if "date" in order else curve.hours
        hours = _order_hours(order, clock, day)

        # A short day has the whole curve, and so its rush at the close.
        stretch = curve.hours.length / day.length
        liquidity = curve.liquidity(
            stretch * float(day.elapsed(hours.start)), stretch * hours.length
        )
        return Day(price, volume, clock, hours, liquidity, unit)

    @property
    def length(self) -> float:
        """The day's seconds of trading time."""
        return clocks.hours_of(self.clock).length

    @property
    def horizon(self) -> float:
        return self.hours.length / self.unit

    @property
    def volume_rate(self) -> Any:
        """At a liquidity of 1."""
        return self.volume * self.unit / self.length

    @property
    def window_volume(self) -> Any:
        return self.volume_rate * self.horizon * self.liquidity.mean(axis=0)

    def rate(self, minutes: Any) -> Any:
        """One over a length of time."""
        return self.unit / (_MINUTE * minutes)
