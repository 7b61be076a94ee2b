"""Signals at the times of prices. Each gets the last value known by then, never a later one."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from mfgjax.foundations import checks
from mfgjax.foundations.errors import AccuracyWarning, InputError

_STALE = 5  # A value is stale after so many of its signal's usual steps.
_USUAL = 0.75  # The quantile that is a usual step. Updates often come in bursts.
_STUCK = 30  # A signal is stuck if it repeats a value so many times as long as it usually does.
_SHIFTS = np.arange(-28, 29) * 1800.0  # In seconds: between one time zone and another.
_FINER = 1.5  # A signal with so many times the rows of the prices has times of its own.
_AMISS = 0.02  # If so many of the prices lack a fresh value, another zone may explain it.


class Aligned(NamedTuple):
    """S signals at T prices."""

    values: Float[np.ndarray, "T S"]  # NaN before a signal's first value.
    is_fresh: Bool[np.ndarray, "T"]  # Whether all of them are known, and none is stale.
    names: tuple[str, ...]

    @staticmethod
    def end_to_end(parts: Sequence["Aligned"]) -> "Aligned":
        values, fresh, names = zip(*parts, strict=True)
        return Aligned(np.concatenate(values), np.concatenate(fresh), names[0])

    def rows(self, chosen: Any) -> "Aligned":
        return Aligned(self.values[chosen], self.is_fresh[chosen], self.names)

    @property
    def is_known(self) -> Bool[np.ndarray, "T"]:
        return np.isfinite(self.values.sum(axis=1))

    def known(self) -> Float[np.ndarray, "T S"]:
        """The values, if every price has them."""
        if count := int(np.sum(~self.is_known)):
            name = self.names[np.isnan(self.values[0]).argmax()]
            raise InputError(
                f"the first {count:,} prices come before any value of the signal {name!r}, and a "
                "later value cannot stand in: start after them"
            )
        return self.values


class _Column(NamedTuple):
    """One signal's known values. Times are in seconds, or count the rows."""

    time: Float[np.ndarray, "N"]
    value: Float[np.ndarray, "N"]
    lifetime: float

    @staticmethod
    def of(time: np.ndarray, values: np.ndarray, price_step: float) -> "_Column":
        known = ~np.isnan(values)
        steps = np.diff(np.unique(time[known]))
        usual = np.quantile(steps, _USUAL, method="lower") if len(steps) else np.inf
        return _Column(time[known], values[known], max(_STALE * usual, price_step))

    def last(self, at: Float[np.ndarray, "T"]) -> np.ndarray:
        """The position of the last value at each time, which is -1 if there is none."""
        return np.searchsorted(self.time, at, "right") - 1

    def is_fresh(self, at: Float[np.ndarray, "T"]) -> Bool[np.ndarray, "T"]:
        last = self.last(at)
        return (last >= 0) & (at - self.time[last] <= self.lifetime)

    def is_stuck(self) -> Bool[np.ndarray, "N"]:
        """Whether each value merely repeats the last, in a run far longer than the usual one."""
        changes = np.diff(self.value, prepend=np.nan) != 0
        run = np.cumsum(changes) - 1
        lengths = np.bincount(run)
        usual = (lengths.sum() - lengths.max()) / (len(lengths) - 1) if len(lengths) > 1 else 1
        return ~changes & (lengths[run] > _STUCK * usual)


def aligned(signal: Any, times: Any, used: Any = slice(None), lag: float = 0.0) -> Aligned:
    """By time if both have time stamps, and otherwise row by row. `times` are the prices', of
    which only some may be `used`, and each price was known `lag` seconds later. What is doubtful
    brings an `AccuracyWarning`."""
    if isinstance(signal, Aligned):
        return signal
    parts = [_aligned(table, times, used, lag) for table in _tables(signal)]
    values, fresh, names = zip(*parts, strict=True)
    return Aligned(np.hstack(values), np.all(fresh, axis=0), sum(names, ()))


def known_at(
    signal: Any, stamps: Any, moments: pd.DatetimeIndex, lag: float
) -> Float[np.ndarray, "N S"]:
    """At other moments than the prices', once it is `aligned`. It is NaN where it is not fresh."""
    found = []
    for table in _tables(signal):
        table = table if isinstance(table.index, pd.DatetimeIndex) else table.set_axis(stamps)
        own, at = _seconds(pd.DatetimeIndex(table.index), moments)
        own = own + lag * _is_of_the_bars(table.index, stamps)
        for column in (_Column.of(own, values, 0) for values in table.to_numpy().T):
            found.append(np.where(column.is_fresh(at), column.value[column.last(at)], np.nan))
    return np.column_stack(found)


def _tables(signal: Any) -> list[pd.DataFrame]:
    """In a dictionary, each signal may have times of its own."""
    named = signal if isinstance(signal, Mapping) else {None: signal}
    checks.count("signals", len(named))
    return [_table(values, name) for name, values in named.items()]


def _is_of_the_bars(signal: pd.Index, prices: pd.Index) -> bool:
    """Whether it has the prices' own rows, so that each value is known only as its bar ends."""
    within = signal[(signal >= prices[0]) & (signal <= prices[-1])]
    is_no_finer = len(within) < _FINER * len(prices) and prices.isin(within).all()
    return bool(is_no_finer or signal.isin(prices).all())


def _aligned(table: pd.DataFrame, times: Any, used: Any, lag: float) -> Aligned:
    stamps = pd.Index(times)[used]
    is_stamped = isinstance(stamps, pd.DatetimeIndex)
    if is_stamped and isinstance(table.index, pd.DatetimeIndex):
        own, at = _seconds(pd.DatetimeIndex(table.index), pd.DatetimeIndex(stamps))
        at = at + lag if lag and not _is_of_the_bars(table.index, times) else at
    elif is_stamped and pd.api.types.is_string_dtype(table.index):
        raise InputError("the signal's index holds text: make it time stamps, with pd.to_datetime")
    elif len(table) == len(times):
        table = table.iloc[used]
        own = at = np.arange(len(table), dtype=float)
    else:
        raise InputError(
            f"there are {len(table):,} rows of signal for {len(times):,} prices: give one for "
            "each price, or put both on time stamps"
        )

    names = tuple(map(str, table.columns))
    each = zip(names, table.to_numpy().T, strict=True)
    values, fresh = zip(*(_one(name, own, x, at, stamps) for name, x in each), strict=True)
    return Aligned(np.column_stack(values), np.all(fresh, axis=0), names)


def _table(signal: Any, label: Any = None) -> pd.DataFrame:
    """With a column of floats for each signal."""
    is_labelled = isinstance(signal, pd.Series | pd.DataFrame)
    try:
        table = pd.DataFrame(signal if is_labelled else np.asarray(signal))
    except ValueError:
        raise InputError("signal must have a row for each time, and a column for each") from None
    checks.count("signals", table.shape[1])
    table = table.rename(columns=lambda x: label or (f"signal {x}" if isinstance(x, int) else x))
    for name, column in table.items():
        if not pd.api.types.is_numeric_dtype(column) or pd.api.types.is_complex_dtype(column):
            raise InputError(f"the signal {name!r} must hold real numbers, not {column.dtype}")
        if np.isinf(column.astype(float)).any() or column.isna().all():
            raise InputError(f"the signal {name!r} has a value that is infinite, or has no value")
    if isinstance(table.index, pd.DatetimeIndex):
        table = table[table.index.notna()].sort_index(kind="stable")
    return table.astype(float)


def _seconds(signal: pd.DatetimeIndex, prices: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Both, since the first price."""
    if (signal.tz is None) != (prices.tz is None):
        raise InputError(
            f"the prices' time zone is {prices.tz or 'not stated'}, and the signal's is "
            f"{signal.tz or 'not stated'}: state both, with tz_localize, or in a command with "
            "--timezone and --signal-timezone"
        )
    own, at = (np.asarray((x - prices[0]) / pd.Timedelta(seconds=1)) for x in (signal, prices))
    return own, at


def _one(
    name: str, own: np.ndarray, values: np.ndarray, at: np.ndarray, stamps: pd.Index
) -> tuple[Float[np.ndarray, "T"], Bool[np.ndarray, "T"]]:
    """A signal that has these values at its `own` times: at each price, and whether it is fresh."""
    column = _Column.of(own, values, price_step=np.median(np.diff(at)) if len(at) > 1 else 0)
    last, fresh = column.last(at), column.is_fresh(at)
    is_by_time = own is not at
    zone = _other_zone(column, at) if is_by_time else ""
    if not fresh.any():
        raise InputError(
            f"the signal {name!r} has no recent value at any of the prices, which run from "
            f"{stamps[0]} to {stamps[-1]}{zone or '. Check the dates of both'}"
        )

    # A column that is mostly empty merely has fewer updates than the file has rows.
    is_empty = np.isnan(values) & (np.mean(np.isnan(values)) < 1 - _USUAL)
    stuck = column.is_stuck()[last] & fresh & is_by_time  # A plain array may be held on purpose.
    doubts = {
        "has no value yet": last < 0,
        "has a gap, or has ended, so a stale value stands in": ~fresh & (last >= 0),
        "is missing, so the one before stands in": np.isin(at, own[is_empty]) & fresh,
        "is stuck at one value, and so may be stale": stuck,
    }
    if found := "; ".join(_described(doubts, stamps)):
        warnings.warn(f"the signal {name!r} {found}{zone}", AccuracyWarning, stacklevel=6)
    return np.where(last >= 0, column.value[last], np.nan), fresh


def _described(doubts: dict[str, np.ndarray], stamps: pd.Index) -> Iterator[str]:
    for doubt, holds in doubts.items():
        if holds.any():
            yield f"{doubt}, at {holds.sum():,} of {len(holds):,} prices from {stamps[holds][0]}"


def _other_zone(column: _Column, at: Float[np.ndarray, "T"]) -> str:
    """A sentence, if moving the signal by hours would give nearly every price a fresh value."""
    lacking = np.mean(~column.is_fresh(at))
    if lacking < _AMISS:
        return ""
    shifted = np.array([np.mean(~column.is_fresh(at - shift)) for shift in _SHIFTS])
    best = np.lexsort((np.abs(_SHIFTS), shifted))[0]
    if shifted[best] > lacking / 4:
        return ""
    return (
        f". Its times would suit the prices' if they were {abs(_SHIFTS[best]) / 3600:g} hours "
        f"{'later' if _SHIFTS[best] > 0 else 'earlier'}, so its time zone may not match theirs"
    )
