"""A live trader's time stamps and time deltas, in the game's time."""

import contextlib
import datetime
from typing import Any, NamedTuple

import numpy as np

from mfgjax.execution.limits import ROUNDING
from mfgjax.foundations import checks, units
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tracing import is_traced
from mfgjax.foundations.units import SECONDS
from mfgjax.game import Game
from mfgjax.game.order import Order
from mfgjax.prices.hours import Hours

KINDS = datetime.datetime, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
LATE = 1e-3  # Of the horizon. A report may come so late, and then counts as one at the last time.


def is_repeated(time: float, last: float, horizon: float) -> bool:
    """Whether a report counts as one at the last time."""
    return -LATE <= (time - last) / horizon <= ROUNDING


class Watch(NamedTuple):
    """It learns the order's date from the first time stamp."""

    terms: Order
    dated: Hours | None = None  # The order's, in seconds since 1970.
    has_zone: bool = False  # Whether that stamp had.
    was_open: bool = True  # At the last time that it read.

    def read(self, time: Any, game: Game) -> tuple["Watch", float, bool]:
        """The game's time, and whether the market is open. `time` is of one of the `KINDS`."""
        import pandas as pd  # Only those who have time stamps wait for it.

        if pd.isna(time):
            raise InputError(f"time = {time} must be a time")
        watch, horizon = self, float(game.horizon)
        if isinstance(time, datetime.timedelta | np.timedelta64):
            hours = self.dated or self._undated(horizon)
            moment = hours.start + pd.Timedelta(time).total_seconds()
        elif isinstance(time, datetime.time):
            hours, moment = self._time_of_day(time, horizon)
        else:
            watch, moment = self._stamped(pd.DatetimeIndex([time]), horizon)
            hours = watch.dated or Hours(())
        if moment > hours.end + LATE * hours.length:
            late = datetime.timedelta(seconds=round(moment - hours.end))
            raise InputError(f"time = {time} is past the order's end, by {late}")
        return watch, float(hours.elapsed(moment)) / hours.length * horizon, hours.is_open(moment)

    def volume_after(self, first: Any, second: Any) -> Any:
        """Two reports of one time add up, unless the market was closed between them."""
        volumes = [x for x in (first, second) if x is not None]
        return sum(volumes) if volumes and self.was_open else first

    def rehearse(self, game: Game) -> None:
        """Load what reading a time needs, so that no price has to wait for that."""
        if self.terms.time_unit is not None and not is_traced(game):
            with contextlib.suppress(InputError):
                self.read(datetime.datetime.now(), game)

    def duration(self, lasting: Any) -> float:
        if isinstance(lasting, datetime.timedelta | np.timedelta64):
            seconds = np.timedelta64(lasting) / np.timedelta64(1, "s")
            lasting = seconds / self.terms._seconds(1)
        checks.positive("lasting", checks.on_host("lasting", lasting, ()))
        return float(lasting)

    def _undated(self, horizon: float) -> Hours:
        if self.terms.clock is None:
            return Hours(((0.0, self.terms._seconds(horizon)),))
        return self.terms._hours(horizon)

    def _time_of_day(self, time: datetime.time, horizon: float) -> tuple[Hours, float]:
        """On the day that is nearest to the middle of the order."""
        if self.terms.clock is None or time.tzinfo is not None:
            raise InputError(f"time = {time} needs a clock, and no zone: or give it a date too")
        hours = self.terms._hours(horizon)
        earliest = (hours.start + hours.end - SECONDS["day"]) / 2
        return hours, earliest + (units.since_midnight("time", time) - earliest) % SECONDS["day"]

    def _stamped(self, stamps: Any, horizon: float) -> tuple["Watch", float]:
        from mfgjax.prices import sessions

        moment, has_zone = float(sessions.seconds(stamps)[0]), stamps.tz is not None
        if self.dated is not None:
            if has_zone != self.has_zone:
                raise InputError(f"time = {stamps[0]}: either all stamps name a zone, or none does")
            return self, moment
        if (clock := self.terms.clock) is None:
            raise InputError(
                f"time = {stamps[0]} needs the order's start: give start_trading its time=, or a "
                "clock="
            )
        near = sessions.around(stamps, clock, self.terms._hours(horizon))
        session = min(
            near[::-1], key=lambda x: max(x.order.start - moment, moment - x.order.end, 0)
        )
        if session.closure:
            raise InputError(
                f"the order's hours are not all open on {stamps[0].date()} ({session.closure} at "
                f"{clock.calendar}): state its date in [order], or other hours"
            )
        return Watch(self.terms, session.order, has_zone), moment

    def started(self, time: Any, game: Game) -> "Watch":
        """With the order's start at this time stamp, unless a clock says when that is."""
        import pandas as pd

        from mfgjax.prices import sessions

        if not isinstance(time, datetime.datetime | np.datetime64) or pd.isna(time):
            raise InputError(f"time = {checks.show(time)} must be a time stamp")
        stamps = pd.DatetimeIndex([time])
        if self.terms.clock is not None:
            return self._stamped(stamps, float(game.horizon))[0]
        start = float(sessions.seconds(stamps)[0])
        hours = Hours(((start, start + self.terms._seconds(game.horizon)),))
        return Watch(self.terms, hours, stamps.tz is not None)
