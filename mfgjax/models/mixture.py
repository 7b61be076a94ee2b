"""The quantile of a mixture of normal distributions, differentiable to any order."""

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, epsilon
from mfgjax.models.base import normal_log_density

Parts = Float[Array, "J"]


def _tail(x: Array) -> Array:
    return 0.5 * erfc(x * 0.5**0.5)


def _excess(x: Scalar, z: Scalar, weights: Parts, means: Parts, stds: Parts) -> Scalar:
    """The mixture's distribution function at x less the normal's at z, from the nearer tail."""
    side = jnp.where(z > 0, 1.0, -1.0)
    parts = (weights[j] * _tail(side * (x - means[j]) / stds[j]) for j in range(len(means)))
    return side * (_tail(side * z) - sum(parts))  # Term by term, which vectorises across paths.


def _density(x: Scalar, weights: Parts, means: Parts, stds: Parts) -> Scalar:
    parts = (jnp.exp(normal_log_density(x, means[j], stds[j])) * w for j, w in enumerate(weights))
    return jnp.asarray(sum(parts))


@jax.custom_jvp
def quantile(z: Scalar, weights: Parts, means: Parts, stds: Parts) -> Scalar:
    """The point that is as far into the mixture as z is into the standard normal.

    Drawing this way, and not by first picking a component, makes a draw smooth in the weights.
    Newton's method starts from the Cornish-Fisher expansion and is kept inside a bracket.
    """
    mean = jnp.sum(weights * means)
    variance = jnp.sum(weights * (stds**2 + (means - mean) ** 2))
    third = jnp.sum(weights * (means - mean) * ((means - mean) ** 2 + 3 * stds**2))
    low, high = jnp.min(means + stds * z), jnp.max(means + stds * z)
    start = mean + jnp.sqrt(variance) * z + third / variance * (z**2 - 1) / 6
    close = 4 * epsilon() ** 0.45 * jnp.min(stds)  # Newton's next error is the square of this.

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, _, tries = carry
        excess = _excess(x, z, weights, means, stds)
        low, high = jnp.where(excess < 0, x, low), jnp.where(excess > 0, x, high)
        newton = x - excess / _density(x, weights, means, stds)
        inside = (newton >= low - close) & (newton <= high + close)
        better = jnp.where(inside, newton, (low + high) / 2)
        return better, low, high, jnp.abs(better - x) > close, tries + 1

    carry = (jnp.clip(start, low, high), low, high, jnp.asarray(True), jnp.asarray(0))
    return jax.lax.while_loop(lambda c: c[3] & (c[4] < 100), improve, carry)[0]


@quantile.defjvp
def _quantile_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    x = quantile(*primals)
    _, change = jax.jvp(lambda *given: _excess(x, *given), primals, tangents)
    return x, -change / _density(x, *primals[1:])
