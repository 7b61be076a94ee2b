"""The law of decaying impact, dY = (gamma v - rho Y) dt, where v is the average agent's rate.

A displacement Y has an entry on its first axis for each rate of decay, and then the axes of the
trades. Arrays may be of NumPy or of JAX. Only `speed` takes a basket.
"""

import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import A, Either, beside, library
from mfgjax.foundations.kernels import decay_mean
from mfgjax.game import Parameters

Displacement = Float[Either, "M *N"]


def _gamma_and_rho(game: Parameters, trades: Float[Either, "*N"]) -> tuple[Array, Array]:
    shape = (len(game.resilience),) + (1,) * np.ndim(trades)
    return game.transient_impact.reshape(shape), game.resilience.reshape(shape)


def speed(
    game: Parameters, displacement: Displacement, rate: Float[Array, "*N"]
) -> Float[Array, "M *N"]:
    """dY / dt."""
    if game.per_asset:
        return game.transient_impact @ rate - beside(game.resilience, rate) * displacement
    gamma, rho = _gamma_and_rho(game, rate)
    return gamma * rate - rho * displacement


def after(
    game: Parameters, before: Displacement | float, bought: Float[A, "*N"], h: Either | float
) -> Float[A, "M *N"]:
    """Y after a step over which the average agent buys this much, evenly."""
    gamma, rho = _gamma_and_rho(game, bought)
    return before * library((rho, h)).exp(-rho * h) + gamma * decay_mean(rho * h) * bought


def mean(
    game: Parameters, before: Displacement | float, bought: Float[A, "*N"], h: Either | float
) -> Float[A, "M *N"]:
    """The mean of Y over such a step."""
    gamma, rho = _gamma_and_rho(game, bought)
    kept = decay_mean(rho * h)
    return library(kept).asarray(before * kept + gamma * (1 - kept) / (rho * h) * bought)


def along(
    game: Parameters,
    start: Displacement | float,
    bought: Float[np.ndarray, "P S"],
    h: Float[np.ndarray, "S"],
) -> Float[np.ndarray, "M P S+1"]:
    """Y at the start and after each of S such steps, in NumPy."""
    kept = after(game, 1.0, np.zeros((1, len(h))), h)
    added = after(game, 0.0, bought, h)
    path = [np.broadcast_to(start, added.shape[:-1])]
    for step in range(len(h)):
        path.append(path[-1] * kept[..., step] + added[..., step])
    return np.stack(path, axis=-1)
