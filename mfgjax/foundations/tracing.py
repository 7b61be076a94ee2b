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


def scan_small_steps(
    step: Callable, carry: Any, given: Any, together: int, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan`, unrolled off the CPU. There, launching a step's kernels costs more than running
    them, and steps taken `together` share many. A CPU would only take longer to compile."""

    def scan(unroll: int) -> Callable:
        return functools.partial(jax.lax.scan, step, reverse=reverse, unroll=unroll)

    return jax.lax.platform_dependent(carry, given, cpu=scan(1), default=scan(together))


def by_shape(function: Callable[..., T]) -> Callable[..., T]:
    """Remember a function that needs only a tree's structure, shapes and types, the backend, and
    further arguments that can be hashed."""

    @functools.lru_cache(maxsize=64)
    def remembered(structure: Any, leaves: tuple, backend: str, *rest: Any) -> T:
        shapes = [jax.ShapeDtypeStruct(*leaf) for leaf in leaves]
        return function(jax.tree.unflatten(structure, shapes), *rest)

    @functools.wraps(function)
    def recall(tree: Any, *rest: Any) -> T:
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return remembered(structure, shapes, jax.default_backend(), *rest)

    return recall


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore


def frozen(tree: T) -> T:
    """The tree, constant under differentiation. What was in NumPy stays there."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def concrete(value: Any) -> np.ndarray | None:
    """The value in NumPy, or None under `jit` or `vmap`. Differentiation alone hides nothing."""
    if isinstance(value, np.ndarray):
        return value
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
        if is_traced(value):
            return None
    return np.asarray(value)
