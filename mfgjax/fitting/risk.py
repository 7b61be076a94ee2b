"""A basket's usual day: each name's volume and its curve, and a factor model of their risk."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tables import named
from mfgjax.prices.basket_days import BasketWindow
from mfgjax.prices.usual_day import mean_volume
from mfgjax.prices.windows import volume_curve

#: Seconds between the prices that are compared. Over less, names seem less alike than they are.
_SAMPLE = 300
_FEWEST_RETURNS, _MOST_FACTORS = 6, 10


class RiskModel(NamedTuple):
    """Of returns over the order's hours. The factors have unit variance, and are independent."""

    loadings: Float[np.ndarray, "D F"]
    specific: Float[np.ndarray, "D"]  # A volatility.
    shrinkage: float

    @staticmethod
    def of(windows: Sequence[BasketWindow], symbols: Sequence[str]) -> "RiskModel":
        """The correlations are shrunk towards none by Ledoit and Wolf's rule. The factors are their
        leading principal components, and each name keeps its own variance."""
        from sklearn.covariance import ledoit_wolf_shrinkage

        returns = np.vstack([_returns(window, symbols) for window in windows])
        if len(returns) < _FEWEST_RETURNS:
            raise InputError(f"a model of risk needs {_FEWEST_RETURNS} returns, not {len(returns)}")
        if not (size := np.sqrt(np.mean(returns**2, axis=0))).all():
            still = named([x for x, own in zip(symbols, size, strict=True) if not own])
            raise InputError(f"the price of {still} never moves, so its risk is unknown")
        shrinkage = float(ledoit_wolf_shrinkage(returns / size, assume_centered=True))
        _, singular, vectors = np.linalg.svd(
            returns / size / len(returns) ** 0.5, full_matrices=False
        )

        # What the other components share evenly is specific, and the factors have the rest.
        count = min(_MOST_FACTORS, len(singular) - 1)
        values = singular[:count] ** 2
        level = (len(symbols) - values.sum()) / (len(symbols) - count)
        loadings = vectors[:count].T * np.sqrt((1 - shrinkage) * np.maximum(values - level, 0))
        loadings *= np.where(loadings.sum(axis=0) < 0, -1, 1)
        volatility = size * np.sqrt(len(returns) / len(windows))
        specific = np.sqrt(np.maximum(1 - np.sum(loadings**2, axis=1), 0))
        return RiskModel(volatility[:, None] * loadings, volatility * specific, shrinkage)


def _returns(window: BasketWindow, symbols: Sequence[str]) -> Float[np.ndarray, "N D"]:
    count = max(round(window.day.session.order.length / _SAMPLE), _FEWEST_RETURNS)
    rows = np.searchsorted(window.time, np.linspace(0, 1, count + 1) + 1e-8) - 1
    return np.diff(np.log(window.price[: len(symbols), np.unique(rows)])).T


def volumes(
    windows: Sequence[BasketWindow], names: int, slices: int
) -> tuple[Float[np.ndarray, "D"], Float[np.ndarray, "L D"]]:
    """Each name's mean over the order's hours, and its curve with a mean of one. Days on which it
    had a gap count only if it has no others. For a name that never traded, both are NaN."""
    total, curve = np.full(names, np.nan), np.full((slices, names), np.nan)
    for i in range(names):
        own = [x for window in windows if (x := window.own[i]) and np.any(x.all_volume)]  # pyright: ignore
        if own := [x for x in own if not x.gaps] or own:
            total[i], curve[:, i] = mean_volume(own)[0], volume_curve(own, slices)
    return total, curve
