"""A desk's `volume_curve`, as breaks and as a game's liquidity."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import interpolated
from mfgjax.foundations.errors import InputError
from mfgjax.prices.hours import Hours

_MOST_SLICES = 80  # For an order's window. Beyond that, the curve is averaged over fewer.
_DORMANT = 1e-9  # Of its mean: the volume of a name that has none while others trade.


class VolumeCurve(NamedTuple):
    hours: Hours  # The day's, without the slices in which nothing trades.
    edges: Float[np.ndarray, "L+1"]  # In seconds of trading time.
    volume: Float[np.ndarray, "L *D"]  # A basket has a curve for each name.

    @staticmethod
    def of(value: Any, hours: Hours) -> "VolumeCurve":
        checked = checks.array("volume_curve", value)
        if checked.ndim > 1 or not checked.size:
            raise InputError("volume_curve must be a list of numbers")
        checks.non_negative("volume_curve", checked)
        return VolumeCurve.over(np.array(value, float, ndmin=1), hours)

    @staticmethod
    def over(volume: Float[np.ndarray, "L *D"], hours: Hours) -> "VolumeCurve":
        """The slices divide the trading time, or the whole day if a zero marks a break."""
        has_volume = volume.reshape(len(volume), -1).any(axis=1)
        volume = np.where(volume > 0, volume, _DORMANT * volume.mean(axis=0))
        if has_volume.all():
            return VolumeCurve(hours, np.linspace(0, hours.length, len(volume) + 1), volume)
        times = np.linspace(hours.start, hours.end, len(volume) + 1)
        for i in np.flatnonzero(~has_volume):
            if not (hours := hours.without(*times[i : i + 2].round(3))).spans:
                raise InputError("volume_curve has no volume while the market is open")
        edges = hours.elapsed(times)
        is_open = has_volume & (np.diff(edges) > 0)
        return VolumeCurve(hours, np.append(0, edges[1:][is_open]), volume[is_open])

    def liquidity(self, delay: float, window: float) -> Float[np.ndarray, "_ *D"]:
        """Over equal slices of this much trading time, as a multiple of the day's mean. If they
        can, they have an edge wherever the curve has one."""
        size, length = len(self.volume), self.edges[-1]
        whole = np.round(size * np.append(self.edges, [delay, window])).astype(int)
        slices = round(window * size / np.gcd.reduce(whole))
        if slices > max(_MOST_SLICES, size):
            slices = math.ceil(window / length * size)
        edges = delay + np.linspace(0, window, 1 + (max(slices, 1) if size > 1 else 1))
        done = np.cumulative_sum(self.volume, axis=0, include_initial=True) / self.volume.sum(0)
        return (length * np.diff(interpolated(done.T, self.edges, edges)) / np.diff(edges)).T
