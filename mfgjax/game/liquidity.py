"""Reading the liquidity curve, which is constant over each of its equal slices of the horizon."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import epsilon, floats
from mfgjax.game.parameters import Game

_ROUNDINGS = 8  # A time that rounding leaves this near to an edge is on it.


def at(game: Game, t: Float[Array, "*T"]) -> Float[Array, "*T"]:
    """At an edge, that of the slice which starts there."""
    slices = len(game.liquidity)
    if slices == 1:
        return jnp.broadcast_to(game.liquidity[0], jnp.shape(t))
    index = (t / game.horizon * slices * (1 + _ROUNDINGS * epsilon())).astype(int)
    return game.liquidity[jnp.clip(index, 0, slices - 1)]


def mean(game: Game, times: Float[Array, "T"], power: int = 1) -> Float[Array, "T-1"]:
    """The mean of the liquidity's `power` between each of these times and the next."""
    values, slices = game.liquidity**power, len(game.liquidity)
    if slices == 1:
        return jnp.broadcast_to(values, len(times) - 1)
    edges = game.horizon * floats(np.arange(1, slices) / slices)
    beyond = (times[1:, None] - edges) / jnp.diff(times)[:, None]
    return values[0] + jnp.clip(beyond, 0, 1) @ jnp.diff(values)
