"""Least squares that stays smooth, to any order, where the basis loses rank."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import epsilon, single_precision
from mfgjax.foundations.kernels import product

Square = Float[Array, "M M"]
#: On the coefficients of a basis whose values are about 1, with weights that sum to 1.
_RIDGE, _RIDGE_32 = 1e-15, 3e-9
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
