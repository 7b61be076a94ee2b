"""Draws from a normal mixture and from a Poisson law, each from one standard normal number.

None of them loops until it converges: on a GPU the host would wait for that at every step.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, erfinv, gammaln
from jaxtyping import Array, Float, Int

from mfgjax.foundations.arrays import Scalar, epsilon, floats
from mfgjax.foundations.kernels import largest, total

Parts = Float[Array, "J"]

#: Parts within this many standard deviations of one another overlap. Two corrections then place
#: the mixture's quantile to 4e-8 in probability, and to rounding within half that distance.
OVERLAP, _CORRECTIONS = 2.0, 2
#: Up to this mean, a Poisson draw is read from a table of this length. Above it, the asymptotic
#: quantile is right to 2e-5 in probability.
_SMALL_MEAN, _TABLE = 16.0, 48


def _tail(x: Array) -> Array:
    return 0.5 * erfc(x * 0.5**0.5)


def _bell(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def pick(probabilities: Parts, uniform: Scalar) -> Int[Array, ""]:
    """The part into whose share of the unit interval a uniform number falls."""
    level, passed, position = uniform * total(probabilities), 0.0, jnp.zeros((), jnp.int32)
    for j in range(len(probabilities) - 1):
        passed += probabilities[j]
        position += level >= passed
    return position


def _excess(x: Scalar, z: Scalar, weights: Parts, means: Parts, stds: Parts) -> Scalar:
    """The mixture's distribution function at x less the normal's at z, from the nearer tail."""
    side = jnp.where(z > 0, 1.0, -1.0)
    return side * (_tail(side * z) - total(weights * _tail(side * (x - means) / stds)))


def _quantile(z: Scalar, weights: Parts, means: Parts, stds: Parts) -> Scalar:
    """The Cornish-Fisher expansion, then Householder's corrections of fourth order."""
    mean = total(weights * means)
    variance = total(weights * (stds**2 + (means - mean) ** 2))
    third = total(weights * (means - mean) * ((means - mean) ** 2 + 3 * stds**2))
    low, high = -largest(-means - stds * z), largest(means + stds * z)
    x = jnp.clip(mean + jnp.sqrt(variance) * z + third / variance * (z**2 - 1) / 6, low, high)
    for _ in range(_CORRECTIONS):
        scores = (x - means) / stds
        each = weights * _bell(scores) / stds
        newton = _excess(x, z, weights, means, stds) / total(each)
        slope = -newton * total(each * scores / stds) / total(each)
        bend = newton**2 * total(each * (scores**2 - 1) / stds**2) / total(each)
        x = jnp.clip(x - newton * (1 - slope / 2) / (1 - slope + bend / 6), low, high)
    return x


def _from_one_part(z: Scalar, weights: Parts, means: Parts, stds: Parts) -> Scalar:
    """z picks a part, and where it falls within that part's share gives the draw."""
    uniform, parts = _tail(-z), np.arange(len(weights))
    picked = pick(weights, uniform)
    weight, mean, std = (total(jnp.where(parts == picked, x, 0)) for x in (weights, means, stds))
    within = (uniform - total(jnp.where(parts < picked, weights, 0))) / (weight + 1e-30)
    return mean + std * 2**0.5 * erfinv(jnp.clip(2 * within - 1, epsilon() - 1, 1 - epsilon()))


@jax.custom_jvp
def mixture(z: Scalar, weights: Parts, means: Parts, stds: Parts) -> Scalar:
    """A draw from a mixture of normal laws, whose derivatives of any order are unbiased.

    Where the parts overlap, it is the point that is as far into the mixture as z is into the
    standard normal, so it is smooth in the weights. Otherwise it is drawn from one part. Its
    derivatives are always those of the quantile that passes through it.
    """
    narrowest = -largest(-stds)
    apart = largest(means) + largest(-means) + 8 * (largest(stds) - narrowest)
    given = z, weights, means, stds
    return jnp.where(apart <= OVERLAP * narrowest, _quantile(*given), _from_one_part(*given))


@mixture.defjvp
def _mixture_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    x, (_, weights, means, stds) = mixture(*primals), primals
    _, change = jax.jvp(lambda *given: _excess(x, *given), primals, tangents)
    return x, -change / total(weights * _bell((x - means) / stds) / stds)


def poisson_log_mass(n: Array, mean: Array) -> Array:
    """Defined for any real n, since quadrature nodes fall between whole numbers."""
    return n * jnp.log(mean) - mean - gammaln(jnp.maximum(n, 0) + 1)


def poisson(z: Scalar, means: Parts, part: Int[Array, ""]) -> Scalar:
    """The count with mean `means[part]` that is as far into its law as z is into the normal."""
    counts = np.arange(_TABLE)
    masses = jnp.exp(poisson_log_mass(floats(counts), means[:, None]))
    beyond = masses @ floats(counts[:, None] > counts)  # Tables for all paths at once.
    tabled = jnp.sum(beyond[part] > _tail(z), dtype=float)
    mean, root = means[part], jnp.sqrt(means[part])
    skew = 1 / 3 + z**2 / 6 - (z / 36 + z**3 / 72) / root
    skew += (z**4 / 270 + 7 * z**2 / 810 - 8 / 405) / mean
    return jnp.where(mean <= _SMALL_MEAN, tabled, jnp.floor(jnp.maximum(mean + root * z + skew, 0)))
