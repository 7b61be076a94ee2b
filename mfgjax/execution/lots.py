"""A plan's trades in whole lots."""

import math
from decimal import Decimal
from typing import Any

import numpy as np
from jaxtyping import Float

from mfgjax.execution.limits import ROUNDING, Amounts, Limits
from mfgjax.foundations.tables import counted

_FEWEST = 10_000  # Default lots in an order.
_WHOLE = 4 * np.finfo(float).eps  # A count of lots is whole if only a division's rounding says not.


def usual_lot(size: float) -> float:
    """One share, or the largest power of ten that is small beside an order of this size."""
    return min(10.0 ** math.floor(math.log10(size / _FEWEST)), 1.0) if size else 1.0


def in_lots(
    limits: Limits,
    time: Float[np.ndarray, "N+1"],
    held: Float[np.ndarray, "*D N+1"],
    lot: Any,
    leeway: Any = 0.0,
) -> tuple[Float[np.ndarray, "*D N"], list[str]]:
    """Trades that follow these holdings, and notes on any rule that they cannot keep. One may
    pass its cap by `leeway` shares."""
    # All amounts here are in lots, and count in the direction of the order. Each is a column.
    signed, size, finishes = (np.expand_dims(x, -1) for x in (limits.order, lot, limits.finishes))
    side = np.where((held[..., :1] > held[..., -1:]) | (signed > 0), -1, 1)
    done, order = side * (held - held[..., :1]) / size, np.abs(signed) / size
    enough = np.ceil(order + np.ptp(done, axis=-1, keepdims=True)) + 1
    most = np.minimum((limits.capacity(time) + np.expand_dims(leeway, -1)) / size, enough)

    # The goal is a total of whole lots, and perhaps an odd one.
    goal = np.where(finishes, order, np.round(done[..., -1:]))
    goal = np.minimum(goal, order) if limits.one_way else goal
    total = np.floor(goal + _WHOLE * np.abs(goal))
    odd = np.where(goal - total > _WHOLE * np.abs(goal), goal - total, 0.0)

    high = np.floor(most * (1 + ROUNDING))
    odd_needs_a_lot = (odd > 0) & np.all(most - high < odd, axis=-1, keepdims=True)
    is_tight = high.sum(axis=-1, keepdims=True) < np.abs(total) + odd_needs_a_lot
    high = np.where(is_tight, np.ceil(most), high)
    low = np.zeros_like(high) if limits.one_way else -high
    trades = _nearest(done, total, low, high)

    # The odd lot joins the last trade that has room. If none has, it replaces a further whole lot.
    if odd.any():
        spare = most - np.abs(trades)
        is_full = (odd > 0) & (spare.max(axis=-1, keepdims=True) < odd)
        trades = _nearest(done, total + is_full, low, high)
        fits = np.where(is_full, trades > 0, (spare >= odd) & (np.diff(done) > 0))
        last = np.where(fits.any(-1), fits.cumsum(-1).argmax(-1), spare.argmax(-1))
        trades += (np.arange(len(time) - 1) == last[..., None]) * (odd - is_full)
    return without_dust(side * size * trades, limits.order, lot), _notes(is_tight, odd > 0, lot)


def _notes(is_tight: np.ndarray, is_odd: np.ndarray, lot: Any) -> list[str]:
    def start(which: np.ndarray, words: str) -> str:
        many = f"For {counted(int(which.sum()), 'name')}, {words.lower()}"
        return many if which.ndim > 1 else words

    lots = "lots" if np.ndim(lot) else f"lots of {lot:g}"
    notes = {
        f"{start(is_tight, 'Whole')} {lots} do not fit under max_rate, so a trade may exceed it by "
        "less than a lot. Use smaller lots, or fewer intervals.": is_tight.any(),
        f"{start(is_odd, 'The')} order is not a whole number of {lots}, so one trade is "
        "odd.": is_odd.any(),
    }
    return [note for note, holds in notes.items() if holds]


def without_dust(amounts: Amounts, order: Any, lot: Any) -> Amounts:
    """Sums of an order and its lots, with no more decimals than those two have."""
    given = np.append(order, lot)
    if not (given := given[given % 1 != 0]).size:
        return np.round(amounts) + 0.0
    decimals = max(len(np.format_float_positional(x).partition(".")[2]) for x in given)
    return np.reshape([round(x, decimals) for x in amounts.ravel().tolist()], amounts.shape) + 0.0


def as_written(start: Any, final: Any) -> float:
    """The order between two holdings, each read as the shortest decimal in its precision."""
    start, final = (Decimal(str(np.asarray(x))) for x in (start, final))
    return float(start - final)


def _nearest(done: Amounts, total: Amounts, low: Amounts, high: Amounts) -> Amounts:
    """Whole trades between `low` and `high` that add up to `total`, and keep near to `done`."""
    least, most = (np.cumsum(x[..., ::-1], axis=-1)[..., ::-1] - x for x in (low, high))
    wanted = np.clip(np.round(done[..., 1:]), total - most, total - least)
    reached = [np.zeros(done.shape[:-1])]
    for own, below, above in zip(wanted.T, low.T, high.T, strict=True):
        reached.append(np.minimum(np.maximum(own, reached[-1] + below), reached[-1] + above))
    return np.diff(np.transpose(reached))
