"""Small kernels whose values and derivatives are safe at zero."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import lu_solve
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import A, T, library
from mfgjax.foundations.devices import on_cpu

#: Axes up to this length are summed term by term, which XLA fuses with the work around it.
_SHORT = 4
_LARGEST_ELIMINATED = 16  # LAPACK inverts any larger matrix.
_PRECISE = "highest"  # Custom derivative rules are traced after `compiled` has stopped asking.


def total(x: Float[Array, "J *shape"]) -> Float[Array, "*shape"]:
    """The sum over the first axis."""
    return functools.reduce(jnp.add, jnp.unstack(x)) if 0 < len(x) <= _SHORT else jnp.sum(x, axis=0)


def weighted(weights: Float[Array, "J"], x: Float[Array, "J *shape"]) -> Float[Array, "*shape"]:
    """The weighted sum over the first axis."""
    if not 0 < len(x) <= _SHORT:
        return jnp.tensordot(weights, x, 1, precision=_PRECISE)
    return functools.reduce(jnp.add, map(jnp.multiply, jnp.unstack(weights), jnp.unstack(x)))


def largest(x: Float[Array, "J *shape"]) -> Float[Array, "*shape"]:
    """The maximum over the first axis."""
    return functools.reduce(jnp.maximum, jnp.unstack(x)) if len(x) <= _SHORT else jnp.max(x, axis=0)


def product(
    a: Float[Array, "*batch I J"], b: Float[Array, "*batch J L"], short: int = _SHORT
) -> Float[Array, "..."]:
    """A matrix product. For tiny ones XLA fuses the second form, where `@` would be a call each."""
    if not 0 < a.shape[-1] <= short:
        return jnp.matmul(a, b, precision=_PRECISE)
    terms = (a[..., :, j : j + 1] * b[..., j : j + 1, :] for j in range(a.shape[-1]))
    return functools.reduce(jnp.add, terms)


def applied(matrix: Float[Array, "I J"], vector: Float[Array, "J *N"]) -> Float[Array, "I *N"]:
    """`product` for a vector, or for one on each path."""
    return weighted(vector, matrix.T) if vector.ndim == 1 else product(matrix, vector)


def _eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
    """Column j of Gauss-Jordan elimination, with partial pivoting."""
    rows, sign = carry
    index = np.arange(len(rows))
    best = jnp.argmax(jnp.where(index >= j, jnp.abs(rows[:, j]), -1))
    pivot, swapped = rows[best], jnp.where((index == best)[:, None], rows[j], rows)
    scaled = pivot / pivot[j]
    rows = jnp.where((index == j)[:, None], scaled, swapped - swapped[:, j, None] * scaled)
    return rows, sign * jnp.sign(jnp.where(best == j, pivot[j], -pivot[j]))


def _one_at_a_time(factorise: Callable[[Array], T], matrix: Float[Array, "I I"]) -> T:
    """In jaxlib 0.10, a batch of LAPACK's factorisations waits for the CPU's other threads, so as
    many independent batches as there are cores wait for each other for ever."""
    return (sequential_vmap(factorise) if on_cpu() else factorise)(matrix)


def _factorised(matrix: Float[Array, "I I"]) -> tuple[Float[Array, "I I"], Float[Array, ""]]:
    both, pivots, _ = jax.lax.linalg.lu(matrix)
    signs = jnp.sign(jnp.diag(both)) * jnp.where(pivots == np.arange(len(matrix)), 1, -1)
    return lu_solve((both, pivots), jnp.eye(len(matrix))), jnp.prod(signs)


@jax.custom_jvp
def cholesky(matrix: Float[Array, "I I"]) -> Float[Array, "I I"]:
    """The lower factor, or NaN unless the matrix is positive definite."""
    return _one_at_a_time(jnp.linalg.cholesky, matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = cholesky(*primals)
    whitening = inverse(root)
    whitened = product(product(whitening, (tangents[0] + tangents[0].T) / 2), whitening.T)
    return root, product(root, whitened * (np.tri(len(root)) - np.eye(len(root)) / 2))


@jax.custom_jvp
def inverse_and_sign(matrix: Float[Array, "I I"]) -> tuple[Float[Array, "I I"], Float[Array, ""]]:
    """The inverse, whose derivatives are products alone, and the sign of the determinant. Small
    matrices come in large batches, so they are inverted without LAPACK."""
    size = len(matrix)
    if size > _LARGEST_ELIMINATED:
        return _one_at_a_time(_factorised, matrix)
    if size == 1:
        return 1 / matrix, jnp.sign(matrix[0, 0])
    if size == 2:
        adjugate = jnp.where(np.eye(2, dtype=bool), matrix[::-1, ::-1], -matrix)
        determinant = matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]
        return adjugate / determinant, jnp.sign(determinant)
    start = jnp.hstack([matrix, jnp.eye(size)]), jnp.ones(())
    rows, sign = jax.lax.fori_loop(0, size, _eliminate, start)
    return rows[:, size:], sign


@inverse_and_sign.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    result, sign = inverse_and_sign(*primals)
    return (result, sign), (-product(product(result, tangents[0]), result), jnp.zeros_like(sign))


def inverse(matrix: Float[Array, "I I"]) -> Float[Array, "I I"]:
    return inverse_and_sign(matrix)[0]


def decay_mean(x: Float[A, "*shape"]) -> Float[A, "*shape"]:
    """(1 - exp(-x)) / x, which is the mean of exp(-s) for s from 0 to x."""
    xp = library(x)
    small = xp.abs(x) < 1e-2
    safe = xp.where(small, 1.0, x)
    series = 1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5 * (1 - x / 6))))
    # XLA repeats cheap work in each kernel that uses its result, but it stops at a division.
    return xp.where(small, series, -xp.expm1(-safe)) / safe


def wander(x: Float[A, "*shape"]) -> Float[A, "*shape"]:
    """The variance of the integral over unit time of y, where dy = -x y dt + dB and y(0) = 0."""
    xp = library(x)
    small = xp.abs(x) < 0.05
    safe = xp.where(small, 1.0, x)
    series = 1 / 3 - x * (1 / 4 - x * (7 / 60 - x * (1 / 24 - x * 31 / 2520)))
    return xp.where(small, series, (1 - 2 * decay_mean(safe) + decay_mean(2 * safe)) / safe**2)


def tanh_ratio(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """tanh(x) / x as a function of x^2, in which it is smooth at zero."""
    xp = library(square)
    small = square < 1e-3
    x = xp.sqrt(xp.where(small, 1.0, square))
    series = 1 - square * (1 / 3 - square * (2 / 15 - square * (17 / 315 - square * 62 / 2835)))
    return xp.where(small, series, xp.tanh(x) / x)


def log_cosh(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(cosh(x)), likewise as a function of x^2."""
    xp = library(square)
    small = square < 1e-3
    x = xp.sqrt(xp.where(small, 1.0, square))
    series = square * (1 / 2 - square * (1 / 12 - square * (1 / 45 - square * 17 / 2520)))
    return xp.where(small, series, xp.logaddexp(x, -x) - xp.log(2.0))


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose value and derivative are zero at and below zero."""
    xp, not_positive = library(x), x <= 0
    return xp.where(not_positive, 0.0, xp.sqrt(xp.where(not_positive, 1.0, x)))
