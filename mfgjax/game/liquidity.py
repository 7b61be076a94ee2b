"""Curves that are constant over each of their equal slices of the horizon, as liquidity is.

They take arrays of NumPy or of JAX.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import A, Either, Scalar, epsilon, library
from mfgjax.game.matrices import Matrix, beside_assets
from mfgjax.game.parameters import Parameters

_ROUNDINGS = 8  # A time that rounding leaves this near to an edge is on it.
_SLIVER = 1e-9  # Of an interval. Only rounding puts so little of it in a slice.


def at(game: Parameters, t: Float[A, "*T"]) -> Float[A, "*T D"]:
    """The liquidity. At an edge, it is that of the slice which starts there."""
    xp = library((game.liquidity, t))
    slices = len(game.liquidity)
    if slices == 1:
        return xp.broadcast_to(game.liquidity[0], (*xp.shape(t), *game.per_asset))
    index = (t / game.horizon * slices * (1 + _ROUNDINGS * epsilon())).astype(int)
    return xp.asarray(game.liquidity)[xp.clip(index, 0, slices - 1)]


def integrals(
    curve: Float[Either, "L *D"], horizon: Scalar | float, times: Float[A, "*B T"]
) -> Float[A, "*B T-1 D"]:
    """Between each time and the next. A single asset's curve may be infinite."""
    xp = library((curve, horizon, times))
    start, end = times[..., :-1], times[..., 1:]
    if np.shape(curve) == (1,):
        return xp.where(end > start, curve[0], 0.0) * (end - start)
    # The last slice runs on, since rounding may leave a time just past the horizon.
    edges = horizon * xp.asarray(np.append(np.arange(len(curve)) / len(curve), 2.0))
    shared = xp.minimum(end[..., None], edges[1:]) - xp.maximum(start[..., None], edges[:-1])
    is_real = shared > _SLIVER * (end - start)[..., None]
    if np.ndim(curve) > 1:
        return xp.where(is_real, shared, 0.0) @ curve
    return xp.sum(xp.where(is_real, curve, 0.0) * shared, axis=-1)


def own_integrals(
    curve: Float[np.ndarray, "L *D"], horizon: float, times: Float[np.ndarray, "*B T"]
) -> Float[np.ndarray, "*B T-1"]:
    """The same in NumPy, with a basket's assets before the times. Each may have its own times."""
    if curve.ndim == 1:
        return integrals(curve, horizon, times)
    if times.ndim == 1:
        return np.ascontiguousarray(integrals(curve, horizon, times).T)
    place, assets = times / horizon * len(curve), np.arange(curve.shape[1])[:, None]
    index = np.minimum(place.astype(int), len(curve) - 1)
    before = np.cumulative_sum(curve, axis=0, include_initial=True)[index, assets]
    return np.diff(before + (place - index) * curve[index, assets]) * (horizon / len(curve))


class Liquidity(NamedTuple):
    """Its means over a step. A rate v pays a v^2 / liquidity, so if the step crosses an edge, the
    mean that counts depends on how the trade is spread."""

    mean: Either  # For a rate in proportion to the liquidity, as the equilibrium's and VWAP's are.
    harmonic_mean: Either  # For a constant rate. It is the smaller, so that costs more.

    @staticmethod
    def between(game: Parameters, times: Float[A, "*B T"]) -> "Liquidity":
        """For the step from each time to the next."""
        h = beside_assets(game, times[..., 1:] - times[..., :-1])
        mean = integrals(game.liquidity, game.horizon, times) / h
        return Liquidity(mean, h / integrals(1 / game.liquidity, game.horizon, times))


def rate(
    game: Parameters, unit_rate: Float[Array, "R D N"], liquidity: Float[Either, "D 1"]
) -> Array:
    """From a *unit rate*, which unlike the rate never jumps. For a single asset that is the rate at
    a liquidity of 1. In a basket it is the value of a share at the margin, which is 2 a v.

    The R traders are the populations, or several rounds of them.
    """
    if game._mobility is None:
        return unit_rate * liquidity
    mobility = Matrix(game._mobility, jnp.sqrt(liquidity))
    by_round = unit_rate.reshape(-1, game.size, *unit_rate.shape[1:])
    return (mobility * by_round).reshape(unit_rate.shape)


def unit_rate(
    game: Parameters, rate: Float[Array, "K D N"], liquidity: Float[Either, "D 1"]
) -> Array:
    """The reverse, for the populations."""
    if game._mobility is None:
        return rate / liquidity
    return Matrix(2 * game.temporary_impact) / liquidity * rate  # pyright: ignore
