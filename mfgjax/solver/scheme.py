"""The backward pass: g1's coefficients in time, given each belief's expectation as a matrix.

A step is half the coupling, each belief's expectation, and the other half (Strang splitting),
with exact weights for a drift that is linear in time. It is symmetric, so its error holds only
even powers of its length, and passes with steps of two lengths combine to one of fourth order.
A third pass, with longer steps still, shows the error that is left.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations.kernels import product
from mfgjax.solver import grid
from mfgjax.solver.coupling import Coupling, Weights
from mfgjax.solver.grid import Grid
from mfgjax.solver.interpolation import Stencil

Coefficients = Float[Array, "T Y M"]


class Expectations(NamedTuple):
    """P expectations over a step, as matrices: under belief k, a function with coefficients c at
    the step's end has an expectation with coefficients c + c change[k] at its start."""

    change: Float[Array, "P K M M"]
    drift: Float[Array, "P K M"]  # Each population's filtered drift, at the start.
    next_drift: Float[Array, "P K M"]  # The same at the end.
    used: Int[np.ndarray, "S"]  # Which of them serves each step of a grid.

    @property
    def are_shared(self) -> bool:
        return len(self.change) < len(self.used)


class Passes(NamedTuple):
    """g1 at every node, and at every second node as a grid of half the steps would give it."""

    solution: Coefficients
    coarser: Coefficients


class Drifts(NamedTuple):
    """For each step: A, A', and E[A']."""

    now: Float[Array, "S Z M"]
    next: Float[Array, "S Z M"]
    expected: Float[Array, "S Z M"]


def backward(coupling: Coupling, expectations: Expectations) -> Passes:
    system, used = coupling.system, expectations.used
    changes, next_drift = expectations.change, expectations.next_drift
    expected = next_drift + jnp.einsum("pkm,pkmn->pkn", next_drift, changes)
    each_drift = expectations.drift, next_drift, expected
    drifts = Drifts._make(jax.vmap(system.signal)(x)[used] for x in each_drift)
    changes = jax.vmap(system.by_group)(changes)

    # Shared matrices are looked up within the scan, which spares a copy for every step.
    def change(values: Float[Array, "Y M"], own: Array) -> Float[Array, "Y M"]:
        matrices = changes[own] if expectations.are_shared else own
        return system.flat(jnp.einsum("g...m,gmn->g...n", system.grouped(values), matrices))

    each = jnp.asarray(used) if expectations.are_shared else changes[used]
    return passes(coupling, drifts, change, each)


def passes(coupling: Coupling, drifts: Drifts, change: Callable, each: Any) -> Passes:
    """All three, one after another in one scan. `change` gives E[f] - f, from a function's
    coefficients and the step's row of `each`."""
    weights, (_, ends) = coupling.weights, coupling.grid.steps

    # g1 = outer E[...] + outside, where the last term needs no later g1.
    outside = product(weights.later, drifts.expected) + product(weights.now, drifts.now)

    is_last = ends == ends[-1]  # Of its pass, which starts from 0.
    source = product(weights.inner_drift, drifts.next)
    run = _carrying_g1 if coupling.system.is_basket else _carrying_expectations
    return _extrapolated(coupling.grid, run(weights, outside, source, is_last, change, each))


def _carrying_g1(
    weights: Weights,
    outside: Array,
    source: Array,
    is_last: np.ndarray,
    change: Callable,
    each: Any,
) -> Float[Array, "S Y M"]:
    """With the least arithmetic."""

    def step(later: Array, given: tuple) -> tuple[Array, Array]:
        outer, inner, outside, source, is_last, own = given
        inside = product(inner, jnp.where(is_last, 0, later)) + source
        g1 = product(outer, inside + change(inside, own)) + outside
        return g1, g1

    given = weights.outer, weights.inner, outside, source, is_last, each
    return jax.lax.scan(step, jnp.zeros_like(source[0]), given, reverse=True)[1]


def _carrying_expectations(
    weights: Weights,
    outside: Array,
    source: Array,
    is_last: np.ndarray,
    change: Callable,
    each: Any,
) -> Float[Array, "S Y M"]:
    """With the fewest kernels. What lies between two expectations is found first, in one batch."""
    following = np.minimum(np.arange(len(is_last)) + 1, len(is_last) - 1)
    inner = jnp.where(is_last[:, None, None], 0, weights.inner)
    given = product(inner, weights.outer[following]), product(inner, outside[following]) + source

    def step(later: Array, given: tuple[Array, Array, Any]) -> tuple[Array, Array]:
        mixing, source, own = given
        inside = product(mixing, later) + source
        expected = inside + change(inside, own)
        return expected, expected

    _, expected = jax.lax.scan(step, jnp.zeros_like(source[0]), (*given, each), reverse=True)
    return product(weights.outer, expected) + outside


def _extrapolated(on: Grid, values: Float[Array, "S Y M"]) -> Passes:
    """Richardson's rule: fine + (fine - coarse) / 3. The correction is small and smooth, so it is
    interpolated to the nodes that the coarse pass lacks."""
    # The rows that hold each pass, with -1 for T, where g1 is zero.
    cuts = np.cumsum([(len(on.integer_times) - 1) // stride for stride in grid.STRIDES[:-1]])
    every, second, fourth = (np.append(x, -1) for x in np.split(np.arange(len(values)), cuts))

    def improved(fine: Int[np.ndarray, "F"], coarse: Int[np.ndarray, "C"], stride: int) -> Array:
        times = on.fractions[::stride]
        near, weights = Stencil.of(times[::2], times, on.breaks(2 * stride))
        rows = np.hstack([fine[:, None], fine[::2][near], coarse[near]])
        factors = np.hstack([np.ones((len(fine), 1)), weights / 3, -weights / 3])
        return Stencil(rows, np.where(rows >= 0, factors, 0))(values)

    return Passes(solution=improved(every, second, 1), coarser=improved(second, fourth, 2))
