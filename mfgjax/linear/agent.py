"""An agent's distance from its population's mean, which has a closed form."""

import jax.numpy as jnp
from jaxtyping import Array

from mfgjax.foundations.kernels import tanh_ratio


def h2(a: Array, phi: Array, psi: Array, remaining: Array) -> Array:
    """The paper's closed form, divided through so that phi = 0 and large gamma T are safe."""
    s = remaining * tanh_ratio(phi / a * remaining**2)
    return -2 * (psi + phi * s) / (1 + psi * s / a)


def decay(a: Array, phi: Array, psi: Array, horizon: Array, t: Array) -> Array:
    """exp(integral of h2 / 2a from 0 to t): what is left of an agent's distance from the mean."""

    def log_cosh(square: Array) -> Array:
        small = square < 1e-3
        x = jnp.sqrt(jnp.where(small, 1.0, square))
        series = square * (1 / 2 - square * (1 / 12 - square * (1 / 45 - square * 17 / 2520)))
        return jnp.where(small, series, jnp.logaddexp(x, -x) - jnp.log(2.0))

    late, whole = phi / a * (horizon - t) ** 2, phi / a * horizon**2
    ratio = (a + psi * (horizon - t) * tanh_ratio(late)) / (a + psi * horizon * tanh_ratio(whole))
    return ratio * jnp.exp(log_cosh(late) - log_cosh(whole))
