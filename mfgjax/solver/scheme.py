"""The backward pass: g1's coefficients in time, given each belief's expectation as a matrix.

A step is half the coupling, each belief's expectation, and the other half (Strang splitting),
with exact weights for a drift that is linear in time. It is symmetric, so its error holds only
even powers of its length, and passes with steps of two lengths combine to one of fourth order.
A third pass, with longer steps still, shows the error that is left.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations.arrays import Either, floats, take
from mfgjax.foundations.blocks import split
from mfgjax.foundations.kernels import product
from mfgjax.foundations.programs import compiled, on_host
from mfgjax.game import Pace, Parameters, rules
from mfgjax.linear import Flows, System, nodes, riccati
from mfgjax.solver import grid
from mfgjax.solver.grid import Grid
from mfgjax.solver.interpolation import Stencil

Coefficients = Float[Array, "T Y M"]
_BLOCK = 266  # Steps, of all strides.
_PER_PAIR = 100  # Numbers in a step's flows and their rungs, for each pair of states or costates.


class Weights(NamedTuple):
    """For each step, the terms of

        g1 = outer E[inner g1' + inner_drift A'] + later E[A'] + now A,

    where a prime marks the far end and each row of E is under that costate's belief.
    """

    outer: Float[Array, "*S Y Y"]
    inner: Float[Array, "*S Y Y"]
    inner_drift: Float[Array, "*S Y Y"]
    later: Float[Array, "*S Y Y"]
    now: Float[Array, "*S Y Y"]


class _Half(NamedTuple):
    """Half a step: g1 at its start = back g1' + level A + slope (the change in A over the step)."""

    back: Float[Array, "S Y Y"]
    level: Float[Array, "S Y Y"]
    slope: Float[Array, "S Y Y"]
    has_pole: Bool[Array, "S"]


class Coupling(NamedTuple):
    """All that the linear system does on a grid. Steps are in the order of `Grid.steps`."""

    system: System
    grid: Grid
    steady: Float[Array, "T Y Y"]  # g1 for a constant unit drift.
    weights: Weights
    poles: Bool[Array, "S"]

    @staticmethod
    def of(flows: Flows, on: Grid) -> "Coupling":
        system, (starts, ends) = flows.system, on.steps
        relations, ladders, unit = nodes.on_grid(flows, on.integer_times)
        rungs = system.piece_of(on.fractions[starts]), unit + on.octaves
        lengths = on.fractions[ends] - on.fractions[starts]
        steps = split((take(on_host(ladders.ramped), rungs), relations[ends], lengths), _BLOCK)
        weights, poles = steps.map(functools.partial(_weights, system)).whole()
        return Coupling(system, on, riccati.forced(system, relations), weights, poles)

    @property
    def times(self) -> Float[Array, "T"]:
        return self.system.horizon * floats(self.grid.fractions)

    def pole_interval(self) -> Float[Array, "2"]:
        """One that holds the latest pole of g2. If there is none, it ends at 0."""
        intervals = floats(self.grid.fractions[np.stack(self.grid.steps, axis=1)])
        return self.times[-1] * jnp.max(jnp.where(self.poles[:, None], intervals, 0), axis=0)


@compiled()
def _weights(
    system: System, steps: tuple[riccati.Span, riccati.Relation, Float[Either, "S"]]
) -> tuple[Weights, Bool[Array, "S"]]:
    """And whether each step holds a pole. It is given the span of half the step, the relation at
    its end, and its length as a fraction of the horizon."""
    halves, at_end, lengths = steps

    def half_back(later: riccati.Relation, _: None) -> tuple[riccati.Relation, _Half]:
        closed = jax.vmap(riccati.close)(halves, riccati.unforced(system, later))
        level, slope = jnp.split(riccati.forced(system, closed.relation), 2, axis=-1)
        slope /= lengths[:, None, None]
        return closed.relation, _Half(closed.back, level, slope, riccati.crosses_pole(closed))

    # From the end of every step at once. As a scan, the two halves are compiled only once.
    with_ramp = jnp.pad(at_end, ((0, 0), (0, 0), (0, system.costates)))
    _, both = jax.lax.scan(half_back, with_ramp, length=2)
    late, early = take(both, 0), take(both, 1)

    # The drift is taken to go linearly from A to E[A'], and the late half begins midway.
    later = early.slope + product(early.back, late.slope - late.level / 2)
    weights = Weights(early.back, late.back, late.level, later=later, now=early.level - later)
    return weights, early.has_pole | late.has_pole


def numbers_held(game: Parameters, pace: Pace, steps: int) -> int:
    """By a `Coupling`, while it is made."""
    traders, decays = game.size, len(game.resilience)
    size = 2 * traders + decays * (1 + traders if game.players == rules.FINITE else 1)  # X + Y.
    return _PER_PAIR * len(grid.graded(pace, steps, len(game.liquidity)).nodes) * size**2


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

    now: Float[Array, "S Y M"]
    next: Float[Array, "S Y M"]
    expected: Float[Array, "S Y M"]


def backward(coupling: Coupling, expectations: Expectations) -> Passes:
    system, used = coupling.system, expectations.used
    changes = jax.vmap(system.by_costate)(expectations.change)
    drift = jax.vmap(system.signal)(expectations.drift)
    next_drift = jax.vmap(system.signal)(expectations.next_drift)
    expected_drift = next_drift + jnp.einsum("pym,pymn->pyn", next_drift, changes)
    drifts = Drifts(drift[used], next_drift[used], expected_drift[used])

    # Shared matrices are looked up within the scan, which spares a copy for every step.
    def change(values: Float[Array, "Y M"], own: Array) -> Float[Array, "Y M"]:
        return jnp.einsum("ym,ymn->yn", values, changes[own] if expectations.are_shared else own)

    each = jnp.asarray(used) if expectations.are_shared else changes[used]
    return passes(coupling, drifts, change, each)


def passes(coupling: Coupling, drifts: Drifts, change: Callable, each: Any) -> Passes:
    """All three, one after another in one scan. `change` gives E[f] - f, from a function's
    coefficients and the step's row of `each`."""
    weights, (_, ends) = coupling.weights, coupling.grid.steps

    # g1 = outer E[...] + outside, where the last term needs no later g1.
    outside = product(weights.later, drifts.expected) + product(weights.now, drifts.now)

    # The scan carries E[...]. What lies between two of those is found beforehand, in one batch.
    following = np.minimum(np.arange(len(ends)) + 1, len(ends) - 1)
    inner = jnp.where((ends < ends[-1])[:, None, None], weights.inner, 0)  # A pass starts from 0.
    mixing = product(inner, weights.outer[following])
    source = product(inner, outside[following]) + product(weights.inner_drift, drifts.next)

    def step(later: Array, given: tuple[Array, Array, Any]) -> tuple[Array, Array]:
        mixing, source, own = given
        inside = product(mixing, later) + source
        expected = inside + change(inside, own)
        return expected, expected

    _, expected = jax.lax.scan(
        step, jnp.zeros_like(source[0]), (mixing, source, each), reverse=True
    )
    return _extrapolated(coupling.grid, product(weights.outer, expected) + outside)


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
