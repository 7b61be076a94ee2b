"""What a market's usual day is like, by a file of its prices."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.foundations.errors import InputError
from mfgjax.prices.clock import Clock, hours_of
from mfgjax.prices.days import Day, Tape
from mfgjax.prices.usual_hours import usual_clock
from mfgjax.prices.windows import Window, Windows, usable, volume_curve

_SAMPLE = 60  # In seconds.
_SLICE = 1800  # About so many seconds are in each of a curve's.


class UsualDay(NamedTuple):
    clock: Clock
    days: list[Day]  # Those that can be fitted.
    whole: list[Window]  # Those that run from the open to the close.
    stamped: str | None  # At which end of its time a bar is, if the rows show that.

    @staticmethod
    def of(tape: Tape, clock: Clock | None) -> "UsualDay":
        """On this clock, or else on the one that the prices show."""
        clock = clock or usual_clock(tape.prices, tape.volume)
        days = [] if clock is None else tape.on_clock(clock)
        if clock is None or not any(day.can_be_fitted for day in days):
            within = f" within the hours {clock}" if clock else ""
            raise InputError(
                f"no day has two prices{within}: an order within a day needs prices within days"
            )
        windows = Windows.of([day._replace(signals=None) for day in days], has_clock=True)
        some = usable(windows.each)
        whole = [window for window in some if not window.gaps] or some
        return UsualDay(
            clock, [day for day in days if day.can_be_fitted], whole, windows.bars.stamped
        )

    @property
    def volatility(self) -> float:
        """Of the return from open to close, without the breaks. Ticks are sampled each minute,
        since over less their noise is most of their moves."""
        squares = seconds = 0.0
        for day in self.days:
            times, logs = day.times, np.log(day.prices.to_numpy(float))
            for start, end in day.session.hours.spans:
                rows = np.flatnonzero((start <= times) & (times <= end))
                rows = rows[np.diff(times[rows] // _SAMPLE, prepend=-np.inf) > 0]
                squares += np.sum(np.diff(logs[rows]) ** 2)
                seconds += np.sum(np.diff(times[rows]))
        return float(np.sqrt(squares / max(seconds, _SAMPLE) * hours_of(self.clock).length))

    @property
    def volume(self) -> float | None:
        """The mean over the whole days, to four digits."""
        each = [window.volume.sum() for window in self.whole if window.volume is not None]
        return float(f"{np.mean(each):.4g}") if each else None

    @property
    def volume_curve(self) -> Float[np.ndarray, "L"]:
        """In percent."""
        slices = max(round(hours_of(self.clock).length / _SLICE), 1)
        return 100 * volume_curve(self.whole, slices) / slices


def mean_volume(windows: list[Window]) -> tuple[float, list[str]]:
    return float(np.mean([x.volume.sum() for x in windows])), []
