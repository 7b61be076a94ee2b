"""Draws from a normal mixture and from a Poisson law, each from one standard normal number.

None of them loops until it converges: on a GPU the host would wait for that at every step.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, gammaln
from jaxtyping import Array, Float, Int

from mfgjax.foundations.arrays import Scalar, epsilon, floats
from mfgjax.foundations.kernels import largest, total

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
    return 0.5 - 0.5 * erfc(x * 0.5**0.5)  # XLA vectorises erfc, and not erf.


def _bell(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def pick(probabilities: Parts, uniform: Scalar) -> Int[Array, ""]:
    """The part into whose share of the unit interval a uniform number falls."""
    level, passed, position = (
        uniform * total(probabilities),
        0.0,
        jnp.zeros_like(uniform, jnp.int32),
    )
    for j in range(len(probabilities) - 1):
        passed += probabilities[j]
        position += level >= passed
    return position


def _rough_quantile(level: Scalar) -> Scalar:
    """The inverse of `_level` to 0.2%, by Winitzki's formula. An exact one is slow to compile."""
    tails = jnp.maximum(1 - 4 * level**2, epsilon())
    log = jnp.log(tails.astype(jnp.float32)).astype(float) / _WINITZKI  # Only so is it vectorised.
    shift = 2 / (math.pi * _WINITZKI) + _WINITZKI * log / 2
    return jnp.sign(level) * jnp.sqrt(2 * jnp.maximum(jnp.sqrt(shift**2 - log) - shift, 0))


class _Part(NamedTuple):
    """Of a mixture. Taken one at a time, parts leave XLA only the paths to vectorise across."""

    weight: Scalar
    mean: Scalar
    std: Scalar


def _cornish_fisher(z: Scalar, parts: list[_Part]) -> Scalar:
    centre = sum(weight * mean for weight, mean, _ in parts)
    variance = third = jnp.zeros(())
    for weight, mean, std in parts:
        variance += weight * (std**2 + (mean - centre) ** 2)
        third += weight * (mean - centre) * ((mean - centre) ** 2 + 3 * std**2)
    return centre + jnp.sqrt(variance) * z + third / variance * (z**2 - 1) / 6


def _correction(x: Scalar, level: Scalar, parts: list[_Part]) -> Scalar:
    """One step of Householder's method, of fourth order, towards the quantile at this level."""
    excess = -level
    density = slope = bend = jnp.zeros(())
    for weight, mean, std in parts:
        score = (x - mean) * (1 / std)
        height, steep = weight * _bell(score) * (1 / std), score * (1 / std)
        excess += weight * _level(score)
        density += height
        slope -= height * steep
        bend += height * (steep**2 - 1 / std**2)
    ahead = density**2 - excess * slope / 2
    return -excess * ahead / (density**3 - excess * (density * slope - excess * bend / 6))


def _picked(position: Int[Array, ""], parts: list[_Part]) -> tuple[_Part, Scalar]:
    """That part, and the weight of those before it."""
    chosen, before = parts[0], jnp.zeros(())
    for j in range(1, len(parts)):
        chosen = jax.tree.map(functools.partial(jnp.where, position == j), parts[j], chosen)
        before += jnp.where(position >= j, parts[j - 1].weight, 0.0)
    return chosen, before


@jax.custom_jvp
def mixture(z: Scalar, weights: Parts, means: Parts, stds: Parts) -> Scalar:
    """A draw from a mixture of normal laws, whose derivatives of any order are unbiased.

    Where the parts overlap, it is the point that is as far into the mixture as z is into the
    standard normal, so it is smooth in the weights. Otherwise z picks a part, and where it falls
    within that part's share gives the draw. Its derivatives are always those of the quantile that
    passes through it.
    """
    scale, level = largest(1 / stds), _level(z)
    means, stds = means * scale, stds * scale
    parts = list(map(_Part, *map(jnp.unstack, (weights, means, stds))))
    overlap = largest(means) + largest(-means) + 8 * (largest(stds) - 1) <= OVERLAP
    position = pick(weights, level + 0.5)
    one, before = _picked(position, parts)
    within = (level + 0.5 - before) / (one.weight + 1e-30) - 0.5

    x = jnp.where(overlap, _cornish_fisher(z, parts), one.mean + one.std * _rough_quantile(within))
    counted = [
        part._replace(weight=jnp.where(overlap, part.weight, position == j))
        for j, part in enumerate(parts)
    ]
    x += jnp.clip(_correction(x, jnp.where(overlap, level, within), counted), -_TRUSTED, _TRUSTED)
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
