"""Draws from a normal mixture and from a Poisson law, each from one standard normal number.

None of them loops until it converges: on a GPU the host would wait for that at every step.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, gammaln
from jaxtyping import Array, Float, Int

from mfgjax.foundations.arrays import Scalar, epsilon, floats
from mfgjax.foundations.kernels import largest, total, weighted

Parts = Float[Array, "J"]

#: Parts within this many standard deviations of one another overlap. A draw is then the mixture's
#: quantile to 3e-8 in probability, and to 1e-12 within half that distance, as on default steps.
OVERLAP = 1.0
_WINITZKI = 0.147
_TRUSTED = 0.25  # In standard deviations. Only rounding, far in a tail, asks for a larger change.
#: Up to this mean, a Poisson draw is read from a table of this length. Above it, the asymptotic
#: quantile is right to 2e-5 in probability.
_SMALL_MEAN, _TABLE = 16.0, 48


def _level(x: Array) -> Array:
    """The standard normal's distribution function, less a half."""
    return 0.5 * erf(x * 0.5**0.5)


def _bell(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def pick(probabilities: Parts, uniform: Scalar) -> Int[Array, ""]:
    """The part into whose share of the unit interval a uniform number falls."""
    level, passed, position = uniform * total(probabilities), 0.0, jnp.zeros((), jnp.int32)
    for j in range(len(probabilities) - 1):
        passed += probabilities[j]
        position += level >= passed
    return position


def _rough_quantile(level: Scalar) -> Scalar:
    """The inverse of `_level` to 0.2%, by Winitzki's formula. An exact one is slow to compile."""
    log = jnp.log(jnp.maximum(1 - 4 * level**2, epsilon())) / _WINITZKI
    shift = 2 / (math.pi * _WINITZKI) + _WINITZKI * log / 2
    return jnp.sign(level) * jnp.sqrt(2 * jnp.maximum(jnp.sqrt(shift**2 - log) - shift, 0))


def _cornish_fisher(z: Scalar, weights: Parts, means: Parts, stds: Parts) -> Scalar:
    mean = weighted(weights, means)
    variance = weighted(weights, stds**2 + (means - mean) ** 2)
    third = weighted(weights, (means - mean) * ((means - mean) ** 2 + 3 * stds**2))
    return mean + jnp.sqrt(variance) * z + third / variance * (z**2 - 1) / 6


def _correction(x: Scalar, level: Scalar, weights: Parts, means: Parts, stds: Parts) -> Scalar:
    """One step of Householder's method, of fourth order, towards the quantile at this level."""
    scores = (x - means) * (1 / stds)
    each, steep = _bell(scores) * (1 / stds), scores * (1 / stds)
    excess, density = weighted(weights, _level(scores)) - level, weighted(weights, each)
    slope = -weighted(weights, each * steep)
    bend = weighted(weights, each * (steep**2 - 1 / stds**2))
    ahead = density**2 - excess * slope / 2
    return -excess * ahead / (density**3 - excess * (density * slope - excess * bend / 6))


@jax.custom_jvp
def mixture(z: Scalar, weights: Parts, means: Parts, stds: Parts) -> Scalar:
    """A draw from a mixture of normal laws, whose derivatives of any order are unbiased.

    Where the parts overlap, it is the point that is as far into the mixture as z is into the
    standard normal, so it is smooth in the weights. Otherwise z picks a part, and where it falls
    within that part's share gives the draw. Its derivatives are always those of the quantile that
    passes through it.
    """
    scale, level, parts = largest(1 / stds), _level(z), np.arange(len(weights))
    means, stds = means * scale, stds * scale
    overlap = largest(means) + largest(-means) + 8 * (largest(stds) - 1) <= OVERLAP
    picked = pick(weights, level + 0.5)
    share, mean, std = (total(jnp.where(parts == picked, x, 0)) for x in (weights, means, stds))
    within = (level + 0.5 - total(jnp.where(parts < picked, weights, 0))) / (share + 1e-30) - 0.5
    rough = _rough_quantile(within)

    x = jnp.where(overlap, _cornish_fisher(z, weights, means, stds), mean + std * rough)
    given = jnp.where(overlap, level, within), jnp.where(overlap, weights, parts == picked)
    x += jnp.clip(_correction(x, *given, means, stds), -_TRUSTED, _TRUSTED)
    return x / scale  # XLA repeats cheap work for each use, but not a division.


@mixture.defjvp
def _mixture_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    x, (_, weights, means, stds) = mixture(*primals), primals

    def excess(z: Scalar, weights: Parts, means: Parts, stds: Parts) -> Scalar:
        side = jnp.where(z > 0, 0.5, -0.5)  # From the nearer tail, as weights may not sum to 1.
        return total(weights * (_level((x - means) / stds) - side)) - _level(z)

    _, change = jax.jvp(excess, primals, tangents)
    return x, -change / total(weights * _bell((x - means) / stds) / stds)


def poisson_log_mass(n: Array, mean: Array) -> Array:
    """Defined for any real n, since quadrature nodes fall between whole numbers."""
    return n * jnp.log(mean) - mean - gammaln(jnp.maximum(n, 0) + 1)


def poisson(z: Scalar, means: Parts, part: Int[Array, ""]) -> Scalar:
    """The count with mean `means[part]` that is as far into its law as z is into the normal."""
    counts = np.arange(_TABLE)
    masses = jnp.exp(poisson_log_mass(floats(counts), means[:, None]))
    beyond = masses @ floats(counts[:, None] > counts)  # Tables for all paths at once.
    tabled = jnp.sum(beyond[part] > 0.5 - _level(z), dtype=float)
    mean, root = means[part], jnp.sqrt(means[part])
    skew = 1 / 3 + z**2 / 6 - (z / 36 + z**3 / 72) / root
    skew += (z**4 / 270 + 7 * z**2 / 810 - 8 / 405) / mean
    return jnp.where(mean <= _SMALL_MEAN, tabled, jnp.floor(jnp.maximum(mean + root * z + skew, 0)))
