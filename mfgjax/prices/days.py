"""Prices by trading day. Times are in seconds since 1970."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.units import SECONDS
from mfgjax.prices import alignment, bars, series, sessions
from mfgjax.prices.alignment import Aligned
from mfgjax.prices.clock import Clock, hours_of
from mfgjax.prices.hours import Hours
from mfgjax.prices.sessions import Session
from mfgjax.prices.stamps import EXACT, Stamping, Times

_NIGHT = 4 * SECONDS["hour"]  # Longer than any lunch break.
#: A closing auction prints within so many seconds of the close, and has this part of the volume.
_AUCTION, _LEAST_AUCTION = 600, 0.01
_BESIDE = 5  # It outweighs each of so many rows before the close,
_LULL, _QUIET = 1800, 0.25  # and so many seconds after it have at most this part of those before.
_TIGHT = 0.2  # The quantile of the spreads at which a market is fully open.


class Day(NamedTuple):
    """One trading day: the N rows within the market's hours."""

    session: Session
    table: pd.DataFrame  # All days' bars.
    rows: Int[np.ndarray, "N"]
    times: Float[np.ndarray, "N"]  # When each row's price was known.
    stamping: Stamping
    auction: int | None = None  # The row of one that printed after the close.
    signals: Aligned | None = None
    opening_signal: Float[np.ndarray, "S"] | None = None  # At the order's start. NaN if unknown.

    def column(self, name: str) -> Float[np.ndarray, "N"]:
        return self.table[name].to_numpy(float)[self.rows]

    @property
    def prices(self) -> pd.Series:
        return self.table["close"].iloc[self.rows]

    @property
    def opening(self) -> float:
        return float(self.column("open" if "open" in self.table else "close")[0])

    @property
    def is_traded(self) -> np.ndarray:
        return (
            self.column("volume") > 0 if "volume" in self.table else np.ones(len(self.rows), bool)
        )

    def stamps_at(self, times: Any) -> pd.DatetimeIndex:
        return sessions.stamps_at(times, pd.DatetimeIndex(self.table.index).tz)

    @property
    def start(self) -> pd.Timestamp:
        """Its first row's time stamp, or else the open."""
        stamps = self.prices.index if len(self.rows) else self.stamps_at(self.session.hours.start)
        return stamps[0]

    @property
    def can_be_fitted(self) -> bool:
        has_signal = self.signals is None or bool(self.signals.is_fresh.any())
        return len(self.rows) > 1 and has_signal and self.session.closure != sessions.HOLIDAY

    def only(self, chosen: Any) -> "Day":
        signals = self.signals and self.signals.rows(chosen)
        return self._replace(rows=self.rows[chosen], times=self.times[chosen], signals=signals)


class Tape(NamedTuple):
    """All that was recorded of a market."""

    table: pd.DataFrame
    signal: Any

    @staticmethod
    def of(prices: Any, volume: Any = None, signal: Any = None) -> "Tape":
        return Tape(bars.checked(prices, volume), signal)

    def require_positive(self) -> None:
        lowest = np.min(self.table.filter(["close", "open", "vwap"]).to_numpy(float), initial=1)
        checks.positive("the lowest price", lowest)

    @property
    def stamps(self) -> pd.DatetimeIndex:
        """In the zone in which a clock that names none is read."""
        return series.as_shown(self.table.index, self.table)

    @property
    def activity(self) -> Float[np.ndarray, "T"] | None:
        """How busy the market was at each row: its volume, or else how tight its quotes were."""
        if "volume" in self.table:
            return self.table["volume"].to_numpy()
        if not np.any((spread := np.asarray(self.table.get("spread", 0.0))) > 0):
            return None
        tight = np.quantile(spread[spread > 0], _TIGHT)
        return np.nan_to_num(tight / np.maximum(spread, tight))

    def on_clock(self, clock: Clock, order: Hours | None = None) -> list[Day]:
        """Each session that has prices, or by a calendar should have. The `order`'s hours are by
        default the whole day."""
        if not len(stamps := self.stamps):
            return []
        times, found = sessions.seconds(stamps), []
        for session in sessions.around(stamps, clock, order or hours_of(clock)):
            hours, own = session.hours, times[session.hours.rows(times)]
            is_due = clock.calendar and not session.closure and times[0] < hours.start < times[-1]
            if is_due or np.any((hours.start < own) & (own < hours.end)):
                found.append(session)

        zone = sessions.zone_for(clock, stamps)
        table = self.table.tz_convert(zone) if zone else self.table
        stamping, days = Stamping.on_clock(table, times, [x.hours for x in found]), []
        for session in found:
            rows = session.hours.rows(times)
            rows = rows[stamping.kept(session.hours, times[rows])]
            day = Day(session, table, rows, stamping.known(session.hours, times[rows]), stamping)
            days.append(day._replace(auction=_auction(day, times)))
        return self.with_signals(days)

    def by_night(self, delay: float = 0.0, length: float = SECONDS["day"]) -> list[Day]:
        """With no clock, an order starts at the first price that is `delay` seconds into a day."""
        stamps = pd.DatetimeIndex(self.table.index)
        times, days = sessions.seconds(stamps), []
        stamping = Stamping.with_no_clock(self.table, times)
        for rows in _by_night(stamps, times):
            known = times[rows] + stamping.lag
            starts = known - stamping.length
            start = next(iter(starts[starts >= starts[0] + delay - EXACT]), starts[0] + delay)
            session = Session(Hours(((starts[0], known[-1]),)), Hours(((start, start + length),)))
            days.append(Day(session, self.table, rows, known, stamping))
        return self.with_signals(days)

    def with_signals(self, days: list[Day]) -> list[Day]:
        """A signal is judged only at the rows that are used."""
        used = np.unique(np.concatenate([np.zeros(0, int), *(day.rows for day in days)]))
        if self.signal is None or not len(used):
            return days
        given, lag = (self.signal, self.table.index), days[0].stamping.lag
        signals = alignment.aligned(*given, used, lag)
        starts = days[0].stamps_at([day.session.order.start for day in days])
        return [
            day._replace(signals=signals.rows(np.searchsorted(used, day.rows)), opening_signal=x)
            for day, x in zip(days, alignment.known_at(*given, starts, lag), strict=True)
        ]


def _by_night(stamps: pd.DatetimeIndex, times: Times) -> list[Int[np.ndarray, "N"]]:
    """Nights divide the days. In a market that has none, midnight does."""
    days, dates = [], np.asarray(stamps.day)
    for run in np.split(np.arange(len(times)), 1 + np.flatnonzero(np.diff(times) >= _NIGHT)):
        is_long = len(run) and np.ptp(times[run]) >= SECONDS["day"]
        days += np.split(run, 1 + np.flatnonzero(np.diff(dates[run]))) if is_long else [run]
    return [rows for rows in days if len(rows)]


def _auction(day: Day, times: Times) -> int | None:
    """The heaviest row just after the close, if trading stops there."""
    if "volume" not in day.table or not len(day.rows):
        return None
    volume, own, close = day.table["volume"].to_numpy(), day.column("volume"), day.session.hours.end
    last, lull = np.searchsorted(times, close + np.cumsum([_AUCTION, _LULL]), "right")
    if not len(after := np.arange(day.rows[-1] + 1, last)):
        return None
    row = int(after[volume[after].argmax()])
    is_heavy = volume[row] > max(own[-_BESIDE:].max(), _LEAST_AUCTION * own.sum())
    stops = volume[last:lull].sum() <= _QUIET * own[day.times > close - _LULL].sum()
    return row if is_heavy and stops else None
