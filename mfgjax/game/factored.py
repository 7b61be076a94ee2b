"""A matrix over many assets that is kept as a diagonal and a few columns, as a risk model is."""

from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float
from numpy.lib.mixins import NDArrayOperatorsMixin

from mfgjax.foundations.arrays import Either, floats, stack
from mfgjax.foundations.modules import Module
from mfgjax.foundations.tracing import is_traced

T = TypeVar("T")
_NEGLIGIBLE = 1e-14  # Of the largest eigenvalue.


class Factored(NDArrayOperatorsMixin, Module):
    """diag(diagonal) + loadings loadings'. It takes room for D numbers in each column, where the
    matrix would take D squared. NumPy reads it as that matrix."""

    diagonal: Float[Either, "*K D"]
    loadings: Float[Either, "*K D F"]

    @staticmethod
    def of(matrix: Any) -> "Factored":
        """From one that is semidefinite, in either form, or from its diagonal."""
        if isinstance(matrix, Factored):
            return matrix._narrow()
        if np.ndim(matrix) == 1 or is_diagonal(matrix):
            diagonal = np.asarray(matrix) if np.ndim(matrix) == 1 else np.diag(matrix)
            return Factored(diagonal, np.zeros((len(diagonal), 0)))
        scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        least = max(values[0], 0.0)
        used = values - least > _NEGLIGIBLE * values[-1]
        loadings = scale[:, None] * vectors[:, used] * np.sqrt(values[used] - least)
        return Factored(least * scale**2, loadings)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.diagonal.shape, self.diagonal.shape[-1])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return len(self.diagonal)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer) and self.ndim > 2:
            return Factored(self.diagonal[index], self.loadings[index])
        return np.asarray(self)[index]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(jax.tree.map(np.asarray, self).whole(), dtype)

    def __array_ufunc__(self, function: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        arrays = (np.asarray(x) if _is_factored(x) else x for x in given)
        return getattr(function, method)(*arrays, **options)

    def whole(self) -> Float[Either, "*K D D"]:
        eye = np.eye(self.shape[-1], dtype=bool)
        return self.diagonal[..., None] * eye + self.loadings @ self.loadings.mT

    __jax_array__ = whole

    def __matmul__(self, amounts: Any) -> Any:
        if self.ndim > 2 or np.ndim(amounts) < 2:
            return np.asarray(self) @ amounts
        return self.diagonal[:, None] * amounts + self.loadings @ (self.loadings.T @ amounts)

    def _narrow(self) -> "Factored":
        """With no more columns than rows."""
        if self.loadings.shape[1] <= len(self.loadings):
            return self
        return Factored(self.diagonal, np.linalg.qr(self.loadings.T).R.T)

    def scaled(self, factor: Any) -> "Factored":
        """Entry (i, j) is multiplied by the geometric mean of two factors."""
        root = np.sqrt(factor * np.ones(self.shape[-1]))
        return Factored(factor * self.diagonal, root[:, None] * self.loadings)


def is_diagonal(matrices: Any) -> bool:
    if isinstance(matrices, Factored):
        return not np.any(matrices.loadings)
    return np.count_nonzero(matrices) == np.count_nonzero(diagonal_of(matrices))


def diagonal_of(matrices: Any) -> Float[np.ndarray, "*K D"]:
    if isinstance(matrices, Factored):
        return np.asarray(matrices.diagonal) + np.sum(np.square(matrices.loadings), axis=-1)
    return np.diagonal(np.asarray(matrices), 0, -2, -1)


def _is_factored(part: Any) -> bool:
    return isinstance(part, Factored)


def has_factored(tree: Any) -> bool:
    return any(map(_is_factored, jax.tree.leaves(tree, _is_factored)))


def written_out(tree: T) -> T:
    """With every such matrix as an array."""

    def whole(part: Any) -> Any:
        if not _is_factored(part):
            return part
        return floats(part.whole() if is_traced(part) else np.asarray(part))

    return jax.tree.map(whole, tree, is_leaf=_is_factored) if has_factored(tree) else tree


def stacked(matrices: list, join: Any = None) -> Any:
    """They stay factored if all are, with as many columns. `join` may keep them in NumPy."""
    forms = {x.loadings.shape if _is_factored(x) else None for x in matrices}
    alike = matrices if len(forms) == 1 else written_out(matrices)
    return stack(alike) if join is None else jax.tree.map(lambda *each: join(each), *alike)
