"""The law of decaying impact, dY = (gamma v - rho Y) dt, where v is the average agent's rate.

A displacement Y has an entry on its first axis for each rate of decay, and then the axes of the
trades. Arrays may be of NumPy or of JAX. A basket's trades have the assets as their last axis
but one.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import A, Either, beside, library
from mfgjax.foundations.kernels import decay_mean
from mfgjax.game import Parameters
from mfgjax.game.factored import Factored

Displacement = Float[Either, "M *N"]


def at_once(game: Parameters, trades: Float[Either, "*N"]) -> Any:
    """What these trades would add to Y if they took no time."""
    gamma = game.transient_impact
    if not game.per_asset:
        return beside(gamma, trades) * trades
    if not isinstance(gamma, Factored):
        return gamma.reshape(len(gamma), *[1] * (trades.ndim - 2), *gamma.shape[1:]) @ trades
    each = [gamma[m] @ trades for m in range(len(gamma))]
    return library(trades).asarray(each).reshape(len(gamma), *trades.shape)


def speed(
    game: Parameters, displacement: Displacement, rate: Float[Array, "*N"]
) -> Float[Array, "M *N"]:
    """dY / dt."""
    return at_once(game, rate) - beside(game.resilience, rate) * displacement


def after(
    game: Parameters, before: Displacement | float, bought: Float[A, "*N"], h: Either | float
) -> Float[A, "M *N"]:
    """Y after a step over which the average agent buys this much, evenly."""
    pushed, rho = at_once(game, bought), beside(game.resilience, bought)
    return before * library((rho, h)).exp(-rho * h) + decay_mean(rho * h) * pushed


def mean(
    game: Parameters, before: Displacement | float, bought: Float[A, "*N"], h: Either | float
) -> Float[A, "M *N"]:
    """The mean of Y over such a step."""
    pushed, rho = at_once(game, bought), beside(game.resilience, bought)
    kept = decay_mean(rho * h)
    return library(kept).asarray(before * kept + (1 - kept) / (rho * h) * pushed)


def along(
    game: Parameters,
    start: Displacement | float,
    bought: Float[np.ndarray, "*P S"],
    h: Float[np.ndarray, "S"],
) -> Float[np.ndarray, "M *P S+1"]:
    """Y at the start and after each of S such steps, in NumPy."""
    kept = np.exp(-beside(game.resilience, bought) * h)
    added = after(game, 0.0, bought, h)
    path = [np.broadcast_to(start, added.shape[:-1])]
    for step in range(len(h)):
        path.append(path[-1] * kept[..., step] + added[..., step])
    return np.stack(path, axis=-1)
