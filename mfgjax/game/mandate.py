"""What a scenario says of an order besides the game's numbers."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import SECONDS, short_time
from mfgjax.prices.clock import Clock, hours_of, required
from mfgjax.prices.hours import Hours

ARRIVAL, VWAP, CLOSE = BENCHMARKS = "arrival", "vwap", "close"
_DIGITS = 6  # Of a horizon in seconds. In float32, the rest is rounding.
_SLACK = 0.1  # In seconds.


class Mandate(NamedTuple):
    """It is static, and no compiled code sees it."""

    clock: Clock | None = None
    time_unit: str | None = None
    delay: float = 0.0  # The seconds of trading time from the open until t = 0.
    volume: float | None = None  # What the market is expected to trade over the horizon.
    benchmark: str = ARRIVAL  # The price against which the first population's order is judged.

    def benchmark_of(self, k: int) -> str:
        return ARRIVAL if k else self.benchmark

    def given(self, clock: Any, time_unit: str | None) -> "Mandate":
        """With a user's arguments. On another clock, the order starts as long after the open."""
        if time_unit is not None:
            checks.known([time_unit], SECONDS, "the time units", "time_unit")
        clock = required(clock) or self.clock
        return self._replace(clock=clock, time_unit=time_unit or self.time_unit)

    def seconds(self, horizon: Any) -> float:
        if self.time_unit is None:
            raise InputError("clock times need the game's time_unit, such as 'hour'")
        return float(horizon) * SECONDS[self.time_unit]

    def length(self, horizon: Any) -> float:
        """The horizon's `seconds`, without what rounding has added."""
        return float(f"{self.seconds(horizon):.{_DIGITS}g}")

    def hours(self, horizon: Any) -> Hours:
        """The order's."""
        assert self.clock is not None
        day, length = hours_of(self.clock), self.length(horizon)
        rest = day.length - self.delay
        if length > rest + _SLACK:
            raise InputError(
                f"the horizon, {float(horizon):g} {self.time_unit}s from "
                f"{short_time(float(day.at(self.delay)))}, runs past the close at "
                f"{self.clock.close}: check the time unit, or cut the horizon"
            )
        is_whole = length > rest - _SLACK
        return day.part(self.delay, rest if is_whole else length)


def benchmark_holding(benchmark: str, volume: Float[np.ndarray, "N"]) -> Float[np.ndarray, "N+1"]:
    """The part of an order that is held by one who gets the benchmark's price, at the edges of
    intervals with these volumes. For the close, it is all traded at the last."""
    checks.known([benchmark], BENCHMARKS, "benchmark", "value")
    if benchmark == VWAP:
        return np.cumulative_sum(volume[::-1], include_initial=True)[::-1] / volume.sum()
    return np.full(len(volume) + 1, float(benchmark == CLOSE))


def targets(benchmark: str, order: float, liquidity: Float[np.ndarray, "L"]) -> dict[str, Any]:
    """Those of a population whose risk is its distance from that holding."""
    knots = order * benchmark_holding(benchmark, liquidity)
    return {} if benchmark == ARRIVAL else {"target": knots, "final_target": 0.0}
