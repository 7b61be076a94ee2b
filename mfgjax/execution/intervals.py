"""The rows of a schedule, in the game's time and on the clock."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.game import Game
from mfgjax.prices.clock import Clock, hours_of, span_after
from mfgjax.prices.hours import Hours

_ON_EDGE = 1e-4  # Of a step.


class Intervals(NamedTuple):
    """The game's time stands still in a break, so an interval there has no length."""

    time: Float[np.ndarray, "N+1"]
    hours: Hours | None = None
    on_clock: Float[np.ndarray, "N+1"] | None = None  # In seconds since midnight.

    @staticmethod
    def of(intervals: Any, hours: Hours | None, horizon: float) -> "Intervals":
        """From a count, or a length of time."""
        most = checks.LIMITS["steps"]
        if not isinstance(intervals, datetime.timedelta):
            count = checks.count("intervals", intervals, 1, most)
            if hours is None:
                return Intervals(np.linspace(0, horizon, count + 1))
            on_clock = hours.divided(count)
        elif hours is None:
            raise InputError(f"intervals = {intervals} needs a clock: give one, or a count")
        elif intervals.total_seconds() * most < hours.end - hours.start:
            raise InputError(f"intervals = {intervals} is too short")
        else:
            on_clock = hours.every(intervals.total_seconds())
        return Intervals(hours.elapsed(on_clock) / hours.length * horizon, hours, on_clock)

    def pattern(self, most: int) -> int:
        """The fewest equal steps of which one ends at every edge, or 1 if `most` are too few."""
        fractions = np.unique(self.time) / self.time[-1]
        for count in range(len(fractions) - 1, most + 1):
            if np.abs(fractions * count - np.round(fractions * count)).max() < _ON_EDGE:
                return count
        return 1


def order_hours(clock: Any, game: Game) -> Hours | None:
    """From a user's `clock`. The game's own hours hold, unless it names others."""
    if isinstance(clock, Clock):
        mandate = game._mandate.given(clock, None)
        return mandate.hours(game.horizon) if mandate.time_unit else hours_of(clock)
    if isinstance(clock, list | tuple) and len(clock) == 2:
        return Hours((span_after(0, ("clock", "clock"), clock),))
    if clock is not None:
        raise InputError(f'clock = {checks.show(clock)} must be like ("09:30", "16:00")')
    try:
        return game.clock and game._mandate.hours(game.horizon)
    except InputError:  # Its horizon has been replaced by one that outlasts the day.
        return None
