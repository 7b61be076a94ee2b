"""A plan's trades in whole lots."""

import math
from decimal import Decimal
from typing import Any

import numpy as np
from jaxtyping import Float

from mfgjax.execution.limits import ROUNDING, Amounts, Limits

_FEWEST = 10_000  # Default lots in an order.
_WHOLE = 4 * np.finfo(float).eps  # A count of lots is whole if only a division's rounding says not.


def usual_lot(size: float) -> float:
    """One share, or the largest power of ten that is small beside an order of this size."""
    return min(10.0 ** math.floor(math.log10(size / _FEWEST)), 1.0) if size else 1.0


def in_lots(
    limits: Limits, time: Float[np.ndarray, "N+1"], held: Float[np.ndarray, "N+1"], lot: float
) -> tuple[Float[np.ndarray, "N"], list[str]]:
    """Trades that follow these holdings, and notes on any rule that they cannot keep."""
    # All amounts here are in lots, and count in the direction of the order.
    side = -1 if held[0] > held[-1] or limits.order > 0 else 1
    done = side * (held - held[0]) / lot
    order = abs(limits.order) / lot
    most = np.minimum(limits.capacity(time) / lot, np.ceil(order + np.ptp(done)) + 1)

    # The goal is a total of whole lots, and perhaps an odd one.
    goal = order if limits.finishes else float(np.round(done[-1]))
    goal = min(goal, order) if limits.one_way else goal
    total = math.floor(goal + _WHOLE * abs(goal))
    odd = goal - total if goal - total > _WHOLE * abs(goal) else 0.0

    notes = []
    high = np.floor(most * (1 + ROUNDING))
    odd_needs_a_lot = odd > 0 and np.all(most - high < odd)
    if high.sum() < abs(total) + odd_needs_a_lot:
        high = np.ceil(most)
        notes.append(
            f"Whole lots of {lot:g} do not fit under max_rate, so a trade may exceed it by less "
            "than a lot. Use smaller lots, or fewer intervals."
        )
    low = np.zeros_like(high) if limits.one_way else -high
    trades = _nearest(done, total, low, high)

    # The odd lot joins the last trade that has room. If none has, it replaces a further whole lot.
    if odd:
        spare = most - np.abs(trades)
        fits = np.flatnonzero((spare >= odd) & (np.diff(done) > 0))
        if not len(fits) and spare.max() < odd:
            trades = _nearest(done, total + 1, low, high)
            fits = np.flatnonzero(trades > 0)
            odd -= 1
        trades[fits[-1] if len(fits) else spare.argmax()] += odd
        notes.append(f"The order is not a whole number of lots of {lot:g}, so one trade is odd.")
    return without_dust(side * lot * trades, limits.order, lot), notes


def without_dust(amounts: Amounts, order: float, lot: float) -> Amounts:
    """Sums of an order and its lots, with no more decimals than those two have."""
    decimals = max(len(np.format_float_positional(x).partition(".")[2]) for x in (order, lot))
    return np.array([round(amount, decimals) for amount in amounts.tolist()]) + 0.0


def as_written(start: Any, final: Any) -> float:
    """The order between two holdings, each read as the shortest decimal in its precision."""
    start, final = (Decimal(str(np.asarray(x))) for x in (start, final))
    return float(start - final)


def _nearest(done: np.ndarray, total: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Whole trades between `low` and `high` that add up to `total`, and keep near to `done`."""
    least, most = (np.cumulative_sum(x[:0:-1], include_initial=True)[::-1] for x in (low, high))
    reached = [0.0]
    for i, wanted in enumerate(np.round(done[1:])):
        wanted = np.clip(wanted, total - most[i], total - least[i])
        reached.append(np.clip(wanted, reached[-1] + low[i], reached[-1] + high[i]))
    return np.diff(reached)
