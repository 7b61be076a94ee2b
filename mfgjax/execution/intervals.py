"""The rows of a schedule, in the game's time and on the clock."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.game.order import Order
from mfgjax.prices.clock import hours_of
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
        if not isinstance(intervals, datetime.timedelta):
            if hours is None:
                return Intervals(np.linspace(0, horizon, intervals + 1))
            on_clock = hours.divided(intervals)
        elif hours is None:
            raise InputError(f"intervals = {intervals} needs a clock: give one, or a count")
        elif intervals.total_seconds() * checks.LIMITS["steps"] < hours.end - hours.start:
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


def order_hours(terms: Order, is_given: bool, horizon: float) -> Hours | None:
    """`is_given` says whether the clock is a user's argument, and not the game's own."""
    if terms.clock is None:
        return None
    try:
        return terms._hours(horizon) if terms.time_unit else hours_of(terms.clock)
    except InputError:
        if is_given:
            raise
        return None  # The game's horizon has been replaced by one that outlasts the day.
