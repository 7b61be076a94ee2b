"""Stretches of an order's hours in which nothing traded. Steps are in seconds of trading time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mfgjax.prices.days import Day
from mfgjax.prices.hours import Hours, Span
from mfgjax.prices.sessions import LATE_OPEN as LATE_OPEN

EARLY_CLOSE, HALT = "early close", "halt"
_USUAL = 0.9  # The quantile of the steps that is usual.
_GAP, _LEAST_GAP = 2.5, 300.0  # A gap is longer than so many usual steps, and than so many seconds.
_COMMON = 0.8  # A gap that this part of the days have is a break.
_MISSING_STEPS, _MOST_MISSING = 1.5, 0.1  # In usual steps, and of the order's time.


def _traded(day: Day) -> np.ndarray:
    return day.session.order.elapsed(day.times[day.is_traded])


def usual_step(days: Sequence[Day]) -> float:
    """From one trade to the next. If there are none, a second stands in."""
    steps = np.concatenate([[], *(np.diff(_traded(day)) for day in days)])
    return float(np.quantile(steps[steps > 0], _USUAL, method="lower")) if steps.any() else 1.0


def is_gap(step: Any, usual: float) -> np.ndarray:
    return np.greater(step, max(_GAP * usual, _LEAST_GAP))


def is_late(missing: float, usual: float, order: Hours) -> bool:
    """Whether a day that lacks so much at either end is of no use to the order."""
    return missing > max(_MISSING_STEPS * usual, _MOST_MISSING * order.length)


def common(days: Sequence[Day], usual: float) -> list[Span]:
    """In seconds from the order's start. Each is a gap of the fullest day that most days share."""
    traded = [day.times[day.is_traded] - day.session.order.start for day in days]
    if len(traded := [times for times in traded if len(times) > 1]) < 2:
        return []
    order = days[0].session.order
    hours, fullest, found = Hours.of(np.array(order.spans) - order.start), max(traded, key=len), []
    for i in np.flatnonzero(is_gap(np.diff(hours.elapsed(fullest)), usual)):
        middle = (fullest[i] + fullest[i + 1]) / 2
        spanning = [times for times in traded if times[0] < middle < times[-1]]
        before = np.array([times[times < middle][-1] for times in spanning])
        after = np.array([times[times >= middle][0] for times in spanning])
        is_shared = is_gap(hours.elapsed(after) - hours.elapsed(before), usual)
        if is_shared.sum() < max(_COMMON * len(spanning), 2):
            continue
        start, end = before[is_shared].max(), after[is_shared].min()
        if is_gap(end - start, usual):
            found.append((start, end - days[0].stamping.length))
    return found


def of_day(day: Day, usual: float) -> dict[str, str]:
    """By kind, when the longest was."""
    order = day.session.order
    edges = np.concatenate([[0], _traded(day), [order.length]])
    steps = np.diff(edges)
    steps[[0, -1]] += usual
    longest = {LATE_OPEN: 0, EARLY_CLOSE: len(steps) - 1}
    if len(steps) > 2:
        longest[HALT] = 1 + int(np.argmax(steps[1:-1]))
    found = {kind: i for kind, i in longest.items() if is_gap(steps[i], usual)}
    return {kind: in_words(day, order.at(edges[i : i + 2])) for kind, i in found.items()}


def in_words(day: Day, span: np.ndarray) -> str:
    return "from {:%H:%M} to {:%H:%M}".format(*day.stamps_at(span))
