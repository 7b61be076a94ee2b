"""Arrays in the caller's precision, and trees of them."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.tracing import is_traced

Scalar = Float[Array, ""]
Either = Array | np.ndarray
A = TypeVar("A", Array, np.ndarray)  # For a result of the same library as an argument.
T = TypeVar("T")


def epsilon() -> float:
    """The rounding unit of the precision that the caller has chosen."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def single_precision() -> bool:
    return epsilon() > 1e-10


def library(tree: Any) -> Any:
    """NumPy, unless the tree holds an array of JAX."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np


def floats(value: Any) -> Float[Array, "..."]:
    """An array in the current precision, made without compiling anything."""
    dtype = jnp.result_type(float)
    if is_traced(value):
        return jnp.asarray(value, dtype)
    if isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type:
        return value
    return jax.device_put(np.asarray(value, dtype))


def in_precision(tree: T) -> T:
    """The tree with its floating-point arrays in the current precision."""
    dtype = jnp.result_type(float)

    def is_right(leaf: Any) -> bool:
        if isinstance(leaf, jax.Array) and leaf.dtype == dtype:
            return not leaf.weak_type
        return not jnp.issubdtype(leaf.dtype, jnp.floating)

    if all(map(is_right, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: leaf if is_right(leaf) else floats(leaf), tree)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def beside(values: Array, paths: Any) -> Array:
    """With last axes of length one, to broadcast against an array that has these paths' axes."""
    return values[(...,) + (None,) * jnp.ndim(paths)]


def row(tree: T, index: int) -> T:
    """`take`, in NumPy for what is not traced, to compile nothing."""
    return jax.tree.map(lambda x: x[index] if is_traced(x) else floats(np.asarray(x)[index]), tree)


def stack(trees: Sequence[T]) -> T:
    """Stack each leaf on a new leading axis: in NumPy if nothing is traced, to compile nothing."""
    library = jnp if is_traced(trees) else np
    return jax.tree.map(lambda *each: floats(library.stack(each)), *trees)


def joined(*trees: T) -> T:
    """Trees, end to end along the first axis of every leaf."""
    return jax.tree.map(lambda *leaves: library(leaves).concatenate(leaves), *trees)


def where(condition: Any, chosen: T, otherwise: T) -> T:
    """`jnp.where`, on every leaf."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, otherwise)


def interpolated(
    values: Float[np.ndarray, "... T"], time: Float[np.ndarray, "T"], at: Float[np.ndarray, "N"]
) -> Float[np.ndarray, "... N"]:
    """`np.interp`, along the last axis."""
    place = np.interp(at, time, np.arange(len(time)))
    before = np.minimum(place.astype(int), len(time) - 2)
    return values[..., before] * (before + 1 - place) + values[..., before + 1] * (place - before)


def standard_error(values: Float[np.ndarray, "N *shape"]) -> Any:
    """Of the mean of N independent values. That of one value is infinite."""
    if len(values) == 1:
        return np.full(values.shape[1:], np.inf)
    return values.std(axis=0, ddof=1) / len(values) ** 0.5


def paths_first(tree: T) -> T:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tree)
