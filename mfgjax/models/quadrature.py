"""Rules for an expectation over independent standard normal numbers."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import A, floats, library

_MOST_NODES = 81  # Of a product rule in several dimensions.
_FEWEST_EACH = 3  # Nodes in each of its dimensions. Two would miss a fourth moment.
_PAIRS_EACH = 4  # A matched sample has at least so many pairs of points for each dimension.
_TAIL = 1e-4  # No draw falls further than this part of its stratum into a tail.


@functools.cache
def standard(size: int, count: int) -> tuple[Float[np.ndarray, "Q W"], Float[np.ndarray, "Q"]]:
    """Nodes, and weights that sum to 1: the product of Gauss-Hermite rules of up to `count` nodes.
    Where that is too large, they are a matched sample, which is exact for cubics."""
    each = count if size == 1 else min(count, int((_MOST_NODES + 0.5) ** (1 / size)))
    if each < min(count, _FEWEST_EACH):
        pairs = max(_MOST_NODES // 2, _PAIRS_EACH * size)
        nodes = _matched(np.random.default_rng(0).normal(size=(pairs, size)))
        return nodes, np.full(len(nodes), 1 / len(nodes))
    nodes, weights = np.polynomial.hermite_e.hermegauss(each)
    chosen = np.array(list(itertools.product(range(each), repeat=size)))
    return nodes[chosen], np.prod(weights[chosen] / weights.sum(), axis=1)


def stratified(count: int, noise: Float[Array, "W"]) -> Float[Array, "Q W"]:
    """A matched sample of at least `count` points, with one in each stratum of each dimension.

    `noise` places them within their strata, so that a rare event is met as often as it should be.
    """
    size, random = len(noise), np.random.default_rng(0)
    pairs = max(count // 2, _PAIRS_EACH * size)
    strata = random.permuted(np.tile(np.arange(pairs), (size, 1)), axis=1).T
    signs = random.choice([-1.0, 1.0], strata.shape)
    within = jnp.clip(ndtr(noise), _TAIL, 1 - _TAIL)
    return _matched(floats(signs) * ndtri((floats(strata) + within) / (2 * pairs)))


def _matched(draws: Float[A, "P W"]) -> Float[A, "2P W"]:
    """The draws and their mirror images, with unit variances and no correlation."""
    xp, columns = library(draws), []
    for column in draws.T:
        for earlier in columns:
            column = column - earlier * xp.mean(earlier * column)
        columns.append(column / xp.sqrt(xp.mean(column**2)))
    half = xp.stack(columns, axis=1)
    return xp.concatenate([half, -half])
