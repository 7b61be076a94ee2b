"""What a market's usual day is like, by a file of its prices."""

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import SECONDS
from mfgjax.prices.clock import Clock, hours_of
from mfgjax.prices.days import Day, Tape
from mfgjax.prices.usual_hours import usual_clock
from mfgjax.prices.windows import Window, usable, volume_curve, windows_of

_SAMPLE = 60  # In seconds.
_SLICE = 1800  # About so many seconds are in each of a curve's.
_PLAINLY_ONE = 9.5, 17  # Between these hours, a day may be a session with its extended hours.
#: A split moves the price overnight by more than this, and to within the second of a ratio whose
#: smaller number is at most the third.
_SPLIT, _NEAR, _SIMPLE = np.log(1.09), 0.015, 10


class UsualDay(NamedTuple):
    clock: Clock
    days: list[Day]  # Those that can be fitted.
    whole: list[Window]  # Those that run from the open to the close.

    @staticmethod
    def of(tape: Tape, clock: Clock | None) -> "UsualDay":
        """On this clock, or else on the one that the prices show."""
        tape.require_positive()
        clock = clock or _shown_by(tape)
        days = [] if clock is None else tape.on_clock(clock)
        if clock is None or not any(day.can_be_fitted for day in days):
            within = f" within the hours {clock}" if clock else ""
            raise InputError(
                f"no day has two prices{within}: an order within a day needs prices within days"
            )
        some = usable(windows_of([day._replace(signals=None) for day in days], has_clock=True)[0])
        whole = [window for window in some if not window.gaps] or some
        return UsualDay(clock, [day for day in days if day.can_be_fitted], whole)

    @property
    def volatility(self) -> float:
        """Of the return from open to close, without the breaks. Ticks are sampled each minute,
        since over less their noise is most of their moves."""
        squares = seconds = 0.0
        for day in self.days:
            times, logs = day.times, np.log(day.column("close"))
            for start, end in day.session.hours.spans:
                rows = np.flatnonzero((start <= times) & (times <= end))
                rows = rows[np.diff(times[rows] // _SAMPLE, prepend=-np.inf) > 0]
                squares += np.sum(np.diff(logs[rows]) ** 2)
                seconds += np.sum(np.diff(times[rows]))
        return float(np.sqrt(squares / max(seconds, _SAMPLE) * hours_of(self.clock).length))

    @property
    def has_volume(self) -> bool:
        return bool(self.whole) and self.whole[0].volume is not None

    @property
    def spread(self) -> float | None:
        """The median, as a part of the price."""
        each = [day.column("spread") for day in self.days if "spread" in day.table]
        known = np.concatenate([[], *each])
        return float(np.nanmedian(known)) if np.any(known > 0) else None

    @property
    def volume_curve(self) -> Float[np.ndarray, "L"]:
        """In percent."""
        return 100 * volume_curve(self.whole, self.slices) / self.slices

    @property
    def slices(self) -> int:
        return max(round(hours_of(self.clock).length / _SLICE), 1)


def _shown_by(tape: Tape) -> Clock | None:
    clock, (shortest, longest) = usual_clock(tape), _PLAINLY_ONE
    hours = hours_of(clock).length / SECONDS["hour"] if clock else 0
    if tape.activity is None and shortest < hours < longest:
        raise InputError(
            f"the prices run from {clock}, and with no volume or quotes the regular session cannot "
            "be told from extended hours: give --hours, or --calendar"
        )
    return clock


def mean_volume(windows: list[Window]) -> tuple[float, list[str]]:
    """In the last day's shares; and each split that came between the days, in words."""
    volumes, splits = (
        np.array([x.all_volume.sum() for x in windows if x.all_volume is not None]),
        [],
    )
    for i, (before, after) in enumerate(itertools.pairwise(windows), start=1):
        ratio = before.price[-1] / after.price[0]
        simple = Fraction(max(ratio, 1 / ratio)).limit_denominator(_SIMPLE) ** (
            1 if ratio > 1 else -1
        )
        if abs(np.log(ratio)) > _SPLIT and abs(ratio / simple - 1) < _NEAR:
            volumes[:i] *= float(simple)
            splits.append(
                f"{simple.numerator} for {simple.denominator} on {after.day.start.date()}"
            )
    return float(volumes.mean()), splits
