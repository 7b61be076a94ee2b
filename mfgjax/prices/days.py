"""Prices by trading day."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import SECONDS
from mfgjax.prices import series, sessions
from mfgjax.prices.alignment import Aligned, aligned
from mfgjax.prices.bars import Bars, Rows
from mfgjax.prices.clock import Clock, hours_of
from mfgjax.prices.hours import Hours
from mfgjax.prices.sessions import Session

_NIGHT = pd.Timedelta(hours=4)  # Longer than any lunch break.
_EXACT = 1e-5  # In seconds.
_DAY = pd.Timedelta(days=1)


def checked(prices: Any) -> pd.Series:
    """A user's argument."""
    prices = series.column(prices)
    index = getattr(prices, "index", None)
    if not isinstance(prices, pd.Series) or not isinstance(index, pd.DatetimeIndex):
        raise InputError("prices must be a Series on a time index, as from read_prices")
    series.require_rising(index)
    values = checks.on_host("prices", prices.to_numpy())
    checks.require("the lowest price", np.min(values, initial=1), lambda x: x > 0, "positive")
    return prices


def _by_night(prices: pd.Series) -> list[pd.Series]:
    """Nights divide the days. In a market that has none, midnight does."""
    days = []
    for _, run in prices.groupby((prices.index.to_series().diff() >= _NIGHT).cumsum().to_numpy()):
        times = pd.DatetimeIndex(run.index)
        is_long = times[-1] - times[0] >= _DAY
        days += [day for _, day in run.groupby(times.date)] if is_long else [run]
    return days


class Day(NamedTuple):
    """One trading day. It holds the rows within the market's hours."""

    session: Session
    prices: pd.Series
    volume: Float[np.ndarray, "N"] | None = None
    signals: Aligned | None = None

    @property
    def start(self) -> pd.Timestamp:
        """Its first price's time, or else the open."""
        stamps = pd.DatetimeIndex(self.prices.index)
        if len(stamps):
            return stamps[0]
        return sessions.stamps_at(self.session.hours.start, stamps.tz)[0]

    @property
    def times(self) -> Float[np.ndarray, "N"]:
        return sessions.seconds(pd.DatetimeIndex(self.prices.index))

    @property
    def can_be_fitted(self) -> bool:
        has_signal = self.signals is None or bool(self.signals.is_fresh.any())
        return len(self.prices) > 1 and has_signal and self.session.closure != sessions.HOLIDAY

    def rows(self, chosen: Any) -> "Day":
        volume = None if self.volume is None else self.volume[chosen]
        signals = self.signals and self.signals.rows(chosen)
        return Day(self.session, self.prices.iloc[chosen], volume, signals)


class Tape(NamedTuple):
    """All that was recorded of a market."""

    prices: pd.Series
    volume: Float[np.ndarray, "T"] | None
    signal: Any

    @staticmethod
    def of(prices: Any, volume: Any = None, signal: Any = None) -> "Tape":
        prices = checked(prices)
        return Tape(prices, None if volume is None else _volume_at(volume, prices), signal)

    @property
    def stamps(self) -> pd.DatetimeIndex:
        """In the zone in which a clock that names none is read."""
        return series.as_shown(self.prices.index, self.prices)

    def on_clock(self, clock: Clock, order: Hours | None = None) -> list[Day]:
        """Each session that has prices, or by a calendar should have. The `order`'s hours are by
        default the whole day."""
        if not len(stamps := self.stamps):
            return []
        times, found = sessions.seconds(stamps), []
        for session in sessions.around(stamps, clock, order or hours_of(clock)):
            hours = session.hours
            rows = sessions.rows_within(hours, times)
            has_prices = np.any((hours.start < times[rows]) & (times[rows] < hours.end))
            is_due = clock.calendar and not session.closure and times[0] < hours.start < times[-1]
            if has_prices or is_due:
                found.append((session, rows))

        each = [Rows(session.hours, times[rows], self._volume(rows)) for session, rows in found]
        bars = Bars.of(each)
        pairs = zip(found, each, strict=True)
        found = [(session, rows[bars.kept(own)]) for (session, rows), own in pairs]
        zone = sessions.zone_for(clock, stamps)
        return self._days(self.prices.tz_convert(zone) if zone else self.prices, found)

    def by_night(self, delay: float = 0.0, length: float = SECONDS["day"]) -> list[Day]:
        """With no clock, an order starts at the first price that is `delay` seconds into a day."""
        times, found = sessions.seconds(pd.DatetimeIndex(self.prices.index)), []
        ends = np.cumsum([len(day) for day in _by_night(self.prices)], dtype=int)
        for rows in np.split(np.arange(len(times)), ends)[:-1]:
            own = times[rows]
            start = next(iter(own[own >= own[0] + delay - _EXACT]), own[0] + delay)
            session = Session(Hours(((own[0], own[-1]),)), Hours(((start, start + length),)))
            found.append((session, rows))
        return self._days(self.prices, found)

    def _volume(self, rows: np.ndarray) -> Float[np.ndarray, "N"] | None:
        return None if self.volume is None else self.volume[rows]

    def _days(self, prices: pd.Series, found: list[tuple[Session, np.ndarray]]) -> list[Day]:
        """A signal is judged only at the rows that are used."""
        days = [Day(session, prices.iloc[rows], self._volume(rows)) for session, rows in found]
        used = np.unique(np.concatenate([np.zeros(0, int), *(rows for _, rows in found)]))
        if self.signal is None or not len(used):
            return days
        signals = aligned(self.signal, self.prices.index, used)
        places = [np.searchsorted(used, rows) for _, rows in found]
        return [day._replace(signals=signals.rows(x)) for day, x in zip(days, places, strict=True)]


def _volume_at(volume: Any, prices: pd.Series) -> Float[np.ndarray, "T"]:
    volume = series.column(volume)
    if isinstance(volume, pd.Series) and isinstance(volume.index, pd.DatetimeIndex):
        if not volume.index.is_unique or not prices.index.isin(volume.index).all():
            raise InputError("volume must have one row at each price's time, as from read_volume")
        volume = volume.reindex(prices.index)
    checks.non_negative("volume", checks.on_host("volume", np.asarray(volume), prices.shape))
    return np.asarray(volume, float)
