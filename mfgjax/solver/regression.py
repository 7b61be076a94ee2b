"""Least squares that stays smooth, to any order, where the basis loses rank."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import epsilon, floats, single_precision
from mfgjax.foundations.kernels import inverse, product

Square = Float[Array, "M M"]
#: On the coefficients of a basis whose values are about 1, with weights that sum to 1.
_RIDGE, _RIDGE_32 = 1e-15, 3e-9
#: What is left of a function beside others counts only if its mean square is above this.
_LEFT, _LEFT_32 = 1e-15, 1e-6
#: The Gram matrix is right to this many rounding units for each basis function. With more points
#: than the second number, errors that are all alike may add up further.
_ROUNDING, _FEW = 8, 500


def _inverse_root(gram: Square) -> Square:
    factor = jax.lax.linalg.cholesky(gram, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(gram)), lower=True)


@jax.custom_jvp
def _inverse(gram: Square) -> Square:
    root = _inverse_root(gram)
    return product(root.T, root)


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = _inverse(*primals)
    return result, -product(product(result, tangents[0]), result)


class Whitened(NamedTuple):
    """Combinations of the basis that are nearly orthonormal on some weighted points.

    Working in them keeps every later matrix well scaled. Only rounding depends on which they are,
    so they are constant under differentiation.
    """

    combinations: Square  # Coefficients on them, times this, are coefficients on the basis.

    @staticmethod
    def of(design: Float[Array, "N M"], weights: Float[Array, "N"]) -> "Whitened":
        points, size = design.shape
        design = jax.lax.stop_gradient(design)
        gram = (design.T * weights) @ design
        rounding = _ROUNDING * size * epsilon() * max(points / _FEW, 1)
        return Whitened(_inverse_root(gram + rounding * np.eye(size)))

    def regress(
        self, design: Float[Array, "N M"], weights: Float[Array, "N"], targets: Float[Array, "N R"]
    ) -> Float[Array, "R M"]:
        """Each target's coefficients on the combinations. On many devices, only sums are shared."""
        ridge = _RIDGE_32 if single_precision() else _RIDGE
        values = design @ self.combinations.T
        weighted = values * weights[:, None]
        gram = weighted.T @ values + ridge * self.combinations @ self.combinations.T
        return (targets.T @ weighted) @ _inverse(gram)


class Projection(NamedTuple):
    """Least squares as one matrix, on points where the basis is known beforehand."""

    matrix: Float[Array, "N M"]  # From values at the points to coefficients on the combinations.
    combinations: Square  # As in `Whitened`.

    @staticmethod
    def of(
        fixed: Float[np.ndarray, "N F"], more: Float[Array, "N K"], weights: Float[np.ndarray, "N"]
    ) -> "Projection":
        """For functions whose values are the same in every game, and then a few that differ."""
        root = np.linalg.inv(np.linalg.cholesky((fixed.T * weights) @ fixed))
        values, by_point = floats(fixed @ root.T), floats(weights[:, None])
        within = more.T @ (by_point * values)
        left, least = more - values @ within.T, _LEFT_32 if single_precision() else _LEFT
        left -= values @ ((by_point * values).T @ left)  # Once more, for rounding.
        scale = 1 / jnp.sqrt(jnp.sum(by_point * left**2, axis=0) + least)
        left *= scale
        gram = left.T @ (by_point * left) + jnp.diag(least * scale**2)
        of_more = scale[:, None] * jnp.hstack([-within @ floats(root), np.eye(len(scale))])
        return Projection(
            by_point * jnp.hstack([values, left @ inverse(gram)]),
            jnp.vstack([floats(np.pad(root, ((0, 0), (0, len(scale))))), of_more]),
        )
