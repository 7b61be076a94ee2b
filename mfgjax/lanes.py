"""`vmap` with the paths on the last axis of every intermediate array.

`jax.vmap` puts the batch first, which leaves an axis of two or three regimes innermost, and XLA
cannot vectorise such loops. `over_paths` traces a function of one path and replays it with the
batch innermost. Results are those of `vmap(in_axes=-1, out_axes=-1)`, several times sooner.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array

T = TypeVar("T")
Value = tuple[Any, bool]  # An array, and whether it has the batch axis.

# fmt: off
_ELEMENTWISE = frozenset([
    "abs", "add", "and", "clamp", "convert_element_type", "div", "eq", "erf", "erfc", "exp",
    "expm1", "ge", "gt", "integer_pow", "le", "lgamma", "log", "log1p", "logistic", "lt", "max",
    "min", "mul", "ne", "neg", "not", "or", "pow", "rsqrt", "select_n", "sign", "sqrt", "square",
    "stop_gradient", "sub", "tanh",
])
# fmt: on


def fenced(x: Array) -> Array:
    """x itself, computed in a loop of its own.

    On a CPU, XLA hands sums and products to a library together with the arithmetic that feeds
    them, where broadcasting is several times slower. The library takes no selection.
    """
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    return jnp.where(x < jnp.finfo(x.dtype).min, -jnp.inf, x)


def _bind(equation: JaxprEqn, *operands: Any) -> Any:
    primitive = equation.primitive
    return primitive.bind(*operands, **primitive.get_bind_params(equation.params))


def _widen(value: Value, shape: Sequence[int], size: int) -> Array:
    array, batched = value
    if not batched and jnp.ndim(array):
        array = jax.lax.expand_dims(array, (jnp.ndim(array),))
    return jnp.broadcast_to(array, (*shape, size))


def _apply(equation: JaxprEqn, inputs: list[Value], size: int) -> Any:
    name, params, first = equation.primitive.name, equation.params, inputs[0][0]
    shapes = [variable.aval.shape for variable in (*equation.invars, *equation.outvars[:1])]  # pyright: ignore
    if name in _ELEMENTWISE:
        return _bind(equation, *(_widen(value, shapes[-1], size) for value in inputs))
    if name == "broadcast_in_dim":
        kept = (*params["broadcast_dimensions"], len(shapes[-1]))
        return jax.lax.broadcast_in_dim(first, (*shapes[-1], size), kept)
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return first.reshape(*shapes[-1], size)
    if name.startswith("reduce_") and "axes" in params:
        return _bind(equation, fenced(first))
    if name == "dot_general" and not inputs[0][1] and not params["dimension_numbers"][1][0]:
        return _bind(equation, first, fenced(inputs[1][0]))
    if name == "concatenate":
        parts = [_widen(value, shape, size) for value, shape in zip(inputs, shapes, strict=False)]
        return jnp.concatenate(parts, params["dimension"])
    axes = [-1 if batched else None for _, batched in inputs]
    return jax.vmap(lambda *x: _bind(equation, *x), axes, -1)(*(array for array, _ in inputs))


def _replay(program: ClosedJaxpr, inputs: list[Value], size: int) -> list[Value]:
    jaxpr = program.jaxpr
    known: dict[Any, Value] = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {v: (c, False) for v, c in zip(jaxpr.constvars, program.consts, strict=True)}

    def read(variable: Any) -> Value:
        return (variable.val, False) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        batched = any(flag for _, flag in operands)
        if batched and equation.primitive.name == "jit":
            results = _replay(equation.params["jaxpr"], operands, size)
        else:
            arrays = (array for array, _ in operands)
            out = _apply(equation, operands, size) if batched else _bind(equation, *arrays)
            results = [
                (x, batched) for x in (out if equation.primitive.multiple_results else [out])
            ]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def over_paths(function: Callable[..., T], *arguments: Any) -> T:
    """Apply a function of one path to arguments whose leaves all end in an axis of paths."""
    leaves = jax.tree.leaves(arguments)
    size = leaves[0].shape[-1]
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    shapes, structure = jax.tree.flatten(shapes)
    results = _replay(program, [(jnp.asarray(leaf), True) for leaf in leaves], size)
    widened = [_widen(value, like.shape, size) for value, like in zip(results, shapes, strict=True)]
    return jax.tree.unflatten(structure, widened)
