"""Compiling, and telling traced values from known ones."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def compiled(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` with the named arguments static, and no TF32 in float32 products."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def precise(*args: P.args, **kwargs: P.kwargs) -> T:
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        return cast(Callable[P, T], jax.jit(precise, static_argnames=static))

    return decorate


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore


def concrete(value: Any) -> np.ndarray | None:
    """The value in NumPy, or None under `jit` or `vmap`. Differentiation alone hides nothing."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
        if is_traced(value):
            return None
    return np.asarray(value)
