"""Telling traced values from known ones, and asking what a traced function does."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
_MARK = 7919  # A length that no other axis has.
#: Primitives whose result bends, and those whose result jumps.
_KINKS = {"abs", "clamp", "max", "min", "reduce_max", "reduce_min", "sort"}
_JUMPS = {"ceil", "floor", "rem", "round", "sign"}
with jax.core.eval_context():  # pyright: ignore
    _EAGER = get_opaque_trace_state()


def by_shape(function: Callable[..., T]) -> Callable[..., T]:
    """Remember a function that needs only a tree's structure, shapes and types, the backend, and
    further arguments that can be hashed."""

    @functools.lru_cache(maxsize=64)
    def remembered(structure: Any, leaves: tuple, backend: tuple, *rest: Any) -> T:
        shapes = [jax.ShapeDtypeStruct(*leaf) for leaf in leaves]
        return function(jax.tree.unflatten(structure, shapes), *rest)

    @functools.wraps(function)
    def recall(tree: Any, *rest: Any) -> T:
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return remembered(
            structure, shapes, (jax.default_backend(), jax.default_device.value), *rest
        )

    return recall


def branches_on(
    function: Callable[[Any, Any], Any], given: Any, x: Any, kinks: bool = True
) -> bool:
    """Whether `function(given, x)` compares or rounds anything that depends on x, or with `kinks`
    bends it. Only the shapes in x count.

    Under `vmap`, whatever depends on x has an axis of a length that nothing else has.
    """
    many = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((_MARK, *leaf.shape), leaf.dtype), x)
    sought = _JUMPS | _KINKS if kinks else _JUMPS
    for equation in _equations(jax.make_jaxpr(jax.vmap(function, (None, 0)))(given, many)):
        for result in (variable.aval for variable in equation.outvars):
            if _MARK in getattr(result, "shape", ()):
                is_real = jax.numpy.issubdtype(result.dtype, np.floating)
                if not is_real or equation.primitive.name in sought:
                    return True
    return False


def leaves_read(function: Callable, *arguments: Any) -> list[bool]:
    """For each leaf of the arguments, whether the function's result is computed from it."""
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    needed = set(map(id, program.outvars))
    for equation in reversed(program.eqns):
        if needed.intersection(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return [id(variable) in needed for variable in program.invars]


def _equations(program: Any) -> Iterator[Any]:
    """Those of a jaxpr, and of the jaxprs within it."""
    for equation in getattr(getattr(program, "jaxpr", program), "eqns", ()):
        yield equation
        for inner in jax.tree.leaves(equation.params):
            yield from _equations(inner)


def is_eager() -> bool:
    """Whether this runs outside `jit`, `vmap` and `grad`. Within them, even a function of known
    arguments may be staged, or hold a traced value."""
    return get_opaque_trace_state() == _EAGER


def is_traced(tree: Any) -> bool:
    if is_eager():
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore


def frozen(tree: T) -> T:
    """The tree, constant under differentiation. What was in NumPy stays there."""
    if is_eager():
        return tree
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
