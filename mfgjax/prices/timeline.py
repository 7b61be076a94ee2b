"""Time stamps as numbers, and the breaks between trading sessions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import SECONDS
from mfgjax.prices import series
from mfgjax.prices.days import Day

_STEPS_IN_A_BREAK = 10
_LEAST_BREAK = 1800  # In seconds.


class Timeline(NamedTuple):
    time: Float[np.ndarray, "T"]
    unit: str | None
    longest_step: float | None

    @staticmethod
    def of(prices: Any, time: Any, unit: str, longest_step: float | None) -> "Timeline":
        if longest_step is not None:
            checks.positive("longest_step", checks.array("longest_step", longest_step, ()))
        if time is not None:
            return Timeline(np.asarray(time, float), None, longest_step)
        index = getattr(prices, "index", None)
        if not series.is_stamped(index) or index is None or len(index) < 2:
            raise InputError(
                "prices must be a Series of two or more on a time index, or come with time="
            )
        elapsed = series.elapsed(index, unit)
        return Timeline(elapsed, unit, longest_step or _longest_step(elapsed, unit))

    @staticmethod
    def of_days(days: Sequence[Day], unit: str, longest_step: float | None = None) -> "Timeline":
        """Their rows, end to end. Each night and each break divides two sessions."""
        checks.known([unit], SECONDS, "the time units", "time_unit")
        times = np.concatenate([day.times for day in days])
        is_new = np.concatenate([_opens(day) for day in days])
        elapsed = (times - times[0]) / SECONDS[unit]
        longest_step = longest_step or _longest_step(elapsed, unit)
        return Timeline(elapsed + 2 * longest_step * np.cumsum(is_new), unit, longest_step)

    def sessions(self) -> list[Float[np.ndarray, "_"]]:
        breaks = np.diff(self.time) > (np.inf if self.longest_step is None else self.longest_step)
        return np.split(self.time, np.flatnonzero(breaks) + 1)

    def first_stretch(self, horizon: float) -> tuple[int, Float[np.ndarray, "_"]]:
        """The first price that another follows in time; and the times since it, up to the horizon
        or the end of its session."""
        reached = np.diff(self.time) <= min(horizon, self.longest_step or horizon)
        if not reached.any():
            raise InputError(
                f"no two prices are within the horizon of {horizon:g} {self.unit}s and the same "
                "session: check the time unit and --longest-step"
            )
        first = int(np.argmax(reached))
        time = self._replace(time=self.time[first:] - self.time[first]).sessions()[0]
        return first, time[time <= horizon * (1 + 1e-6)]

    def session_length(self) -> float:
        return float(np.median([np.ptp(times) for times in self.sessions() if len(times) > 1]))


def _longest_step(time: Float[np.ndarray, "T"], unit: str) -> float:
    return max(_STEPS_IN_A_BREAK * float(np.median(np.diff(time))), _LEAST_BREAK / SECONDS[unit])


def _opens(day: Day) -> Bool[np.ndarray, "N"]:
    """Whether each row is the first of the day, or the first after a break."""
    span = np.searchsorted([start for start, _ in day.session.hours.spans], day.times, "right")
    return np.diff(span, prepend=-1) > 0
