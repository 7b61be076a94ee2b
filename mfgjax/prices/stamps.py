"""How a file's rows are stamped, as far as their times near a market's open and close show.

A bar may be stamped at its start or at its end. So a row at the open, or at the close, may belong
to the time outside. It counts if the days have it as regularly as its neighbour, and is not thin.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from mfgjax.foundations.errors import InputError
from mfgjax.prices import bars
from mfgjax.prices.hours import Hours

Times = Float[np.ndarray, "T"]  # In seconds since 1970.
_REGULAR = 0.9  # The part of its neighbour's days on which a regular row comes.
_THIN = 0.25  # Of the volume in the rows beside it.
_BESIDE = 5
_ROUND = 1800, 86_400  # Files begin and end at whole multiples of these seconds.
_BY_EDGES = {(True, False): "start", (False, True): "end"}
EXACT = 1e-3  # In seconds.


class Stamping(NamedTuple):
    """Ticks, and prices that are sampled at both the open and the close, have the defaults."""

    end: str | None = None  # At which a bar is stamped: "start" or "end".
    length: float = 0.0  # A bar's.
    keeps_open: bool = True
    keeps_close: bool = True

    @staticmethod
    def on_clock(table: pd.DataFrame, times: Times, days: Sequence[Hours]) -> "Stamping":
        is_traded = np.asarray(table.get("volume", np.ones(len(times)))) > 0
        within = (rows[is_traded[rows]] for rows in (day.rows(times) for day in days))
        steps = [np.diff(day.elapsed(times[rows])) for day, rows in zip(days, within, strict=True)]
        if not (length := _length(table, np.concatenate([[], *steps]))):
            return Stamping()
        file = _File(table, times, length)
        opens, closes = (
            np.array([getattr(day, edge) for day in days]) for edge in ("start", "end")
        )
        counts = file.counts(opens, side=1), file.counts(closes, side=-1)
        has_rows = len(file.rows(opens)) > 0, len(file.rows(closes)) > 0
        shown = counts[0] and has_rows[0], counts[1] and has_rows[1]
        is_clear = "open" in table or not all(counts)  # Or else prices may merely miss an edge.
        end = bars.stamped_at(table) or (_BY_EDGES.get(shown) if is_clear else None)
        if end is None and "open" not in table:
            return Stamping(None, 0.0, *counts)
        is_auction = (
            counts[0] and file.is_one_print(opens) and not file.is_one_print(opens + length)
        )
        if end is None and shown[0]:
            end = "end" if is_auction else "start" if file.begins_at(opens) else None
        if (end := end or file.by_its_own_ends()) is None:
            raise InputError(
                "these bars could be stamped at their start or at their end: set stamped "
                "(--stamped), or give the table a column start or end that holds its times"
            )
        return Stamping(end, length, end == "start" or is_auction, end == "end")

    @staticmethod
    def with_no_clock(table: pd.DataFrame, times: Times) -> "Stamping":
        """A day then opens with its first row, so which end it is matters only beside a signal."""
        end, length = bars.stamped_at(table), _length(table, np.diff(times))
        if not length or not (end or "open" in table):
            return Stamping()
        return Stamping(end or _File(table, times, length).by_its_own_ends() or "start", length)

    @property
    def lag(self) -> float:
        """From a row's stamp until its price was known."""
        return self.length * (self.end == "start")

    def kept(self, hours: Hours, times: Times) -> Bool[np.ndarray, "T"]:
        starts, ends = np.transpose(hours.spans)
        outside = [*(() if self.keeps_open else starts), *(() if self.keeps_close else ends)]
        return np.all(np.abs(times[:, None] - outside) >= EXACT, axis=1)

    def known(self, hours: Hours, times: Times) -> Times:
        """When the prices of rows within these hours were. A close cuts its bar short."""
        ends = np.array(hours.spans)[:, 1]
        return np.minimum(times + self.lag, ends[np.searchsorted(ends, times)])


def _length(table: pd.DataFrame, steps: Float[np.ndarray, "_"]) -> float:
    """A bar's, or zero if the rows are irregular. Bars in which nothing traded may be missing."""
    if not len(steps := steps[steps > 0]):
        return 0.0
    usual, least = float(np.quantile(steps, 0.5, method="lower")), float(steps.min())
    if np.mean(np.abs(steps - usual) < EXACT) >= 0.5:
        return usual
    are_bars = "open" in table or bars.stamped_at(table)
    return least if are_bars and least >= 1 and np.all(steps % least < EXACT) else 0.0


class _File(NamedTuple):
    table: pd.DataFrame
    times: Times
    length: float

    def rows(self, wanted: Times) -> Int[np.ndarray, "N"]:
        """Those that are stamped at any of these times."""
        found = np.minimum(np.searchsorted(self.times, wanted - EXACT), len(self.times) - 1)
        return found[np.abs(self.times[found] - wanted) < EXACT]

    def volume(self, wanted: Times) -> float:
        """The median at those rows, or NaN."""
        if "volume" not in self.table or not len(rows := self.rows(wanted)):
            return np.nan
        return float(np.median(self.table["volume"].to_numpy()[rows]))

    def counts(self, edges: Times, side: int) -> bool:
        """Whether the row at the open (`side` 1) or at the close (-1) is a regular one. One with no
        volume at all is a sampled price, and no bar from outside."""
        beside = edges[:, None] + side * self.length * np.arange(1, 1 + _BESIDE)
        is_regular = len(self.rows(edges)) >= _REGULAR * len(self.rows(beside[:, 0]))
        return is_regular and not 0 < self.volume(edges) < _THIN * self.volume(beside.ravel())

    def is_one_print(self, wanted: Times) -> bool:
        rows = self.table.iloc[self.rows(wanted)]
        return "open" in rows and (rows["open"] == rows["close"]).sum() > _REGULAR * len(rows)

    def begins_at(self, opens: Times) -> bool:
        """Whether little or nothing trades in the row before."""
        before = opens - self.length
        is_rare = 2 * len(self.rows(before)) < len(self.rows(opens))
        return is_rare or self.volume(before) < 2 * _THIN * self.volume(opens)

    def by_its_own_ends(self) -> str | None:
        first, last = self.times[[0, -1]]
        spans = np.array([[first, last + self.length], [first - self.length, last]])
        start, end = np.sum(spans[..., None] % np.array(_ROUND) == 0, axis=(1, 2))
        return None if start == end else "start" if start > end else "end"
