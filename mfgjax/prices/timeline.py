"""Time stamps as numbers, and the breaks between trading sessions."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import SECONDS
from mfgjax.prices import series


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
        usual = max(10 * float(np.median(np.diff(elapsed))), 1800 / SECONDS[unit])
        return Timeline(elapsed, unit, usual if longest_step is None else longest_step)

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
