"""Priors in which g1 has a slope that its basis cannot resolve. Such a derivative is NaN.

A small probability that switching does not replenish matters through the rare paths on which its
regime wins. g1 then bends on the scale of that probability, which is far below a radial function's
width.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.tracing import frozen
from mfgjax.game import Parameters
from mfgjax.models.regime import RegimeModel

Scarce = Bool[Array, "K J"]
#: Radial functions are off by over a few percent below this probability for each unit of
#: information, up to the second number. With less information than the third, they are right at any
#: probability.
_PER_INFORMATION, _MOST, _LEAST_INFORMATION = 3e-3, 0.025, 1.5
_REPLENISHING = 20  # What flows in during so many learning times counts as held already.
#: The slope at a prior of zero is exponential in the information. A line follows it up to this.
_MOST_INFORMATION = 16


def _information(game: Parameters) -> Float[Array, "K 1"]:
    assert isinstance(game.beliefs, RegimeModel)
    return jax.vmap(lambda belief: belief._learning())(game.beliefs)[:, None] * game.horizon


def for_radial_basis(game: Parameters, ruled_out: Scarce | None) -> Scarce:
    """What is `ruled_out` has radial functions of its own."""
    information = _information(game)
    flows = jax.vmap(lambda belief: belief.prior[:, None] * belief.rates())(game.beliefs)
    arrivals = flows.sum(axis=1) * game.horizon
    held = game.priors + _REPLENISHING * jnp.maximum(arrivals, 0) / jnp.maximum(information, 1)
    is_scarce = held < jnp.minimum(_PER_INFORMATION * information, _MOST)
    is_scarce &= information > _LEAST_INFORMATION
    return is_scarce if ruled_out is None else is_scarce & ~ruled_out


def for_a_line(game: Parameters) -> Scarce:
    return (game.priors == 0) & (_information(game) > _MOST_INFORMATION)


@jax.custom_jvp
def refusing(priors: Float[Array, "K J"], is_scarce: Scarce) -> Float[Array, "K J"]:
    """The priors, with a derivative of NaN in those that are scarce."""
    return priors


@refusing.defjvp
def _refusing_jvp(given: tuple[Array, Scarce], moves: tuple[Array, Array]) -> tuple[Array, Array]:
    priors, is_scarce = given

    # A product with NaN would also spoil the directions in which these priors stay still. JAX takes
    # any function as a linear solve, and so as its own transpose.
    def spoilt(_: object, move: Array) -> Array:
        return jnp.where(frozen(is_scarce) & (move != 0), jnp.nan, move)

    return priors, jax.lax.custom_linear_solve(lambda x: x, moves[0], spoilt, symmetric=True)
