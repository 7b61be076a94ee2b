"""A cost or an impact as a matrix over the assets. For a single asset it is a number."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Either, epsilon, library
from mfgjax.foundations.kernels import cholesky
from mfgjax.game.assets import ROUNDING
from mfgjax.game.parameters import Parameters


@dataclasses.dataclass(frozen=True)
class Matrix:
    """It stands for a number in the ledger's formulas, whose terms then have a row for each asset.
    Amounts have the assets and the paths as their last two axes."""

    values: Float[Array, "*K D D"]
    root: Float[Either, "D #N"] | float = 1.0  # It multiplies both the rows and the columns.

    def __mul__(self, amounts: Float[Array, "*K D N"]) -> Any:
        return self.root * (self.values @ (self.root * amounts))

    def __truediv__(self, liquidity: Float[Array, "D 1"]) -> "Matrix":
        """Entry (i, j) is divided by the geometric mean of the two assets' liquidities."""
        return Matrix(self.values, self.root / jnp.sqrt(liquidity))


def coefficient(game: Parameters, values: Array) -> Any:
    """What multiplies amounts, from values that have been given a last axis to meet the paths'."""
    return Matrix(values[..., 0]) if game.per_asset else values


def as_matrices(game: Parameters, values: Array) -> Float[Array, "... D D"]:
    return values if game.per_asset else values[..., None, None]


def as_vectors(game: Parameters, values: Array) -> Float[Array, "... D"]:
    return values if game.per_asset else values[..., None]


def over_assets(game: Parameters, terms: Any) -> Any:
    """The sum of terms that have the paths last."""
    return terms.sum(axis=-2) if game.per_asset and np.ndim(terms) else terms


def beside_assets(game: Parameters, values: Any) -> Any:
    """With an axis of length one where a basket's amounts have the assets."""
    return values[..., None] if game.per_asset else values


def between_pairs(game: Parameters, liquidity: Float[Array, "L *D"]) -> Float[Array, "L D D"]:
    """The geometric mean for each pair of assets."""
    if not game.per_asset:
        return liquidity[:, None, None]
    root = library(liquidity).sqrt(liquidity)
    return root[:, :, None] * root[:, None]


def _scaled_root(matrix: Float[Array, "D D"], shift: float) -> tuple[Array, Array]:
    """The square roots of the diagonal; and Cholesky's factor once the matrix is scaled to a unit
    diagonal, which is then shifted."""
    is_zero = jnp.diag(matrix) == 0
    scale = jnp.sqrt(jnp.where(is_zero, 1.0, jnp.diag(matrix)))
    scaled = matrix / jnp.outer(scale, scale) + jnp.diag(jnp.where(is_zero, 1.0, shift))
    return jnp.where(is_zero, 0.0, scale), cholesky(scaled)


def is_definite(matrix: Float[Array, "D D"]) -> Bool[Array, ""]:
    if len(matrix) == 1:
        return matrix[0, 0] > 0
    scale, root = _scaled_root(matrix, 0.0)
    return jnp.all(scale > 0) & jnp.all(jnp.isfinite(root))


def is_semidefinite(matrix: Float[Array, "D D"]) -> Bool[Array, ""]:
    scale, root = _scaled_root(matrix, max(2 * ROUNDING, len(matrix) * epsilon()))
    return jnp.all(jnp.isfinite(root)) & jnp.all((scale > 0) | (matrix == 0))


def square_root(matrix: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """Of a covariance, which may be singular."""
    scale, root = _scaled_root(matrix, max(2 * ROUNDING, len(matrix) * epsilon()))
    return scale[:, None] * root
