"""Array aliases, and small kernels whose values and derivatives are safe at zero."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
P = ParamSpec("P")
T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore


def compiled(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` with the named arguments static, and no TF32 in float32 products."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def precise(*args: P.args, **kwargs: P.kwargs) -> T:
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        return cast(Callable[P, T], jax.jit(precise, static_argnames=static))

    return decorate


def epsilon() -> float:
    """The rounding unit of the precision that the caller has chosen."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def single_precision() -> bool:
    return epsilon() > 1e-10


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

    def convert(leaf: Any) -> Any:
        return floats(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, tree)


def concrete(value: Any) -> np.ndarray | None:
    """The value in NumPy, or None under `jit` or `vmap`. Differentiation alone hides nothing."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
        if is_traced(value):
            return None
    return np.asarray(value)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def product(a: Float[Array, "*batch I J"], b: Float[Array, "*batch J L"]) -> Float[Array, "..."]:
    """A matrix product. For tiny ones XLA fuses the second form, where `@` would be a call each."""
    if a.shape[-1] > 3:
        return a @ b
    terms = (a[..., :, j : j + 1] * b[..., j : j + 1, :] for j in range(a.shape[-1]))
    return functools.reduce(jnp.add, terms)


def decay_mean(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """(1 - exp(-x)) / x."""
    small = jnp.abs(x) < 1e-2
    safe = jnp.where(small, 1.0, x)
    series = 1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5 * (1 - x / 6))))
    return jnp.where(small, series, -jnp.expm1(-safe) / safe)


def tanh_ratio(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """tanh(x) / x as a function of x^2, in which it is smooth at zero."""
    small = square < 1e-3
    x = jnp.sqrt(jnp.where(small, 1.0, square))
    series = 1 - square * (1 / 3 - square * (2 / 15 - square * (17 / 315 - square * 62 / 2835)))
    return jnp.where(small, series, jnp.tanh(x) / x)


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose value and derivative are zero at and below zero."""
    positive = x > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1.0)), 0.0)
