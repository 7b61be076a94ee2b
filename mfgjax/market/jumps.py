"""Derivatives of the mean of a function that may jump as its path moves.

A path's own derivative misses the paths that cross a jump. Differences over a move of some size
count them, but are not linear in the move, so they serve only in forward mode.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar, epsilon, take
from mfgjax.foundations.tracing import frozen, leaves_read

#: Of what all paths share, and of what has the N paths on its last axis.
OnPaths = Callable[[Any, Any], Float[Array, "R N"]]
#: Differences move the paths by so many standard deviations, and by twice that. What has little
#: spread is moved by about the second part of itself instead, and what all share by the third.
_MOVE, _OF_ITSELF, _OF_SHARED = 0.2, 1e-3, 0.05
_HALVINGS = 16
_JUMP = 1e-2  # After those, a change of this part of the function's range is a jump.


def _is_real(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _moved(given: Any, direction: Any, size: Array) -> Any:
    return jax.tree.map(lambda x, dx: x + size * dx if _is_real(x) else x, given, direction)


def _sizes_of_moves(function: OnPaths, given: tuple, direction: tuple) -> Float[Array, "N"]:
    """For each path, such that no array that the function reads moves by more than `_MOVE`. Paths
    differ widely in how fast they move, so one size for all would blur the fastest."""

    def size(x: Array, kept: int = 0) -> Array:
        return jnp.sqrt(
            jnp.mean(jnp.where(jnp.isfinite(x), x, 0) ** 2, tuple(range(x.ndim - kept)))
        )

    def of_shared(x: Array, move: Array) -> tuple[Array, Scalar]:
        return size(move), _OF_SHARED * size(x)

    def of_own(x: Array, move: Array) -> tuple[Array, Scalar]:
        return size(move, 1), size(x - x.mean(axis=-1, keepdims=True)) + _OF_ITSELF * size(x)

    shared, own = map(jax.tree.leaves, given)
    kinds = [of_shared] * len(shared) + [of_own] * len(own)
    each = zip(kinds, shared + own, jax.tree.leaves(direction), strict=True)
    fastest = jnp.full(own[0].shape[-1], epsilon())
    for kind, x, move in itertools.compress(each, leaves_read(function, *given)):
        if x.size and _is_real(x):
            distance, scale = kind(x, move)
            fastest = jnp.maximum(fastest, jnp.where(scale > 0, distance / scale, 0))
    return _MOVE / fastest


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differenced(function: OnPaths, shared: Any, own: Any) -> Float[Array, "R N"]:
    """The function, whose derivative is its differences of fourth order."""
    return function(shared, own)


@differenced.defjvp
def _differenced_jvp(function: OnPaths, given: tuple, direction: tuple) -> tuple[Array, Array]:
    def on_one(own: Any, own_direction: Any, size: Scalar) -> Float[Array, "R"]:
        shared, own = _moved((given[0], own), (direction[0], own_direction), size)
        return function(shared, take(own, (..., None)))[:, 0]

    size = _sizes_of_moves(function, given, direction)
    on_each = functools.partial(jax.vmap(on_one, -1, -1), given[1], direction[1])
    values = jax.lax.map(on_each, jnp.array([-2.0, -1.0, 1.0, 2.0])[:, None] * size)
    slope = (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * size)
    value, own_slope = jax.jvp(function, given, direction)
    return value, jnp.where(jnp.isfinite(slope), slope, own_slope)  # A move may leave its domain.


def _does_jump(function: OnPaths, shared: Any, own: Any) -> Bool[Array, "R"]:
    """On the way from each path to the next, by halving towards the larger change."""
    towards = jax.tree.map(lambda x: jnp.roll(x, 1, axis=-1) - x if _is_real(x) else x, own)
    values = function(shared, own)
    scale = jnp.ptp(values, axis=1, keepdims=True) + 1e3 * epsilon() * jnp.abs(values)

    def halved(search: tuple, length: Scalar) -> tuple[tuple, None]:
        start, low, high = search
        middle = function(shared, _moved(own, towards, start + length))
        first, second = (jnp.max(jnp.abs(x - middle) / (scale + 1e-30), 0) for x in (low, high))
        is_later = second > first
        low, high = jnp.where(is_later, middle, low), jnp.where(is_later, high, middle)
        return (start + is_later * length, low, high), None

    search = (
        jnp.zeros(values.shape[1]),
        values,
        function(shared, _moved(own, towards, jnp.ones(()))),
    )
    (_, low, high), _ = jax.lax.scan(halved, search, 0.5 ** jnp.arange(1, _HALVINGS + 1))
    return jnp.any(jnp.abs(high - low) > _JUMP * scale, axis=1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refused(function: OnPaths, shared: Any, own: Any) -> Float[Array, "R N"]:
    """The function, whose derivative is NaN if it is seen to jump."""
    return function(shared, own)


@refused.defjvp
def _refused_jvp(function: OnPaths, given: tuple, direction: tuple) -> tuple[Array, Array]:
    value, slope = jax.jvp(function, given, direction)
    return value, slope * jnp.where(_does_jump(function, *frozen(given)), jnp.nan, 1.0)[:, None]
