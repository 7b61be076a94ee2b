"""A simulation's steps in time: even, or uneven in order to measure their error.

Uneven steps come in pairs of one long and one short, which span two even steps. There are as many
as before, so one compiled program runs both, and each pair's noise has the same sum in both.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations.arrays import floats

_EVEN, _LONG, _SHORT = range(3)
_LENGTHS = np.array([1, 15 / 8, 1 / 8])  # Of each kind, in even steps.
#: Uneven steps add this much of an error of first order, and three times as much of one of second.
GROWTH = float(np.mean(_LENGTHS[_LONG:] ** 2) - 1)


class Spacing(NamedTuple):
    """S steps, of three kinds. Times are fractions of the horizon."""

    times: Float[Array, "S+1"]
    lengths: Float[Array, "3"]
    kinds: Int[np.ndarray, "S"]
    #: A step's noise is this mix of the even steps' before it, at it and after it.
    mixing: Float[Array, "S 3"]

    @staticmethod
    def of(steps: int, slices: int, uneven: bool = False) -> "Spacing":
        parts = slices if fits(steps, slices) else 1
        kinds, partners = (np.tile(x, parts) for x in _pairs(steps // parts, uneven))
        times = np.cumulative_sum(_LENGTHS[kinds], include_initial=True) / steps
        # The rotation of a pair's two normals that keeps their sum, weighted by root lengths.
        long, short = np.sqrt(_LENGTHS[_LONG:]) / 2
        mixing = np.zeros((steps, 3))
        mixing[np.arange(steps), 1 + partners] = np.array([0, long - short, short - long])[kinds]
        mixing[:, 1] = np.where(partners, long + short, 1)
        return Spacing(floats(times), floats(_LENGTHS / steps), kinds, floats(mixing))


def fits(steps: int, slices: int) -> bool:
    """Whether every edge between slices is the end of a step, even or uneven."""
    return slices == 1 or (steps % slices == 0 and steps > slices)


def _pairs(steps: int, uneven: bool) -> tuple[Int[np.ndarray, "S"], Int[np.ndarray, "S"]]:
    """Each step's kind, and where its partner is. The steps at both ends are long, so that the
    errors from the two ends' layers do not cancel."""
    late = steps // 4 * uneven
    early = steps // 2 * uneven - late
    single = steps - 2 * (early + late)
    kinds = [_LONG, _SHORT] * early + [_EVEN] * single + [_SHORT, _LONG] * late
    return np.array(kinds, np.int32), np.array([1, -1] * early + [0] * single + [1, -1] * late)
