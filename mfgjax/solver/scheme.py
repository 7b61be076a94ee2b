"""The backward pass: g1's coefficients in time, given each belief's expectation as a matrix.

A step is half the coupling, each belief's expectation, and the other half (Strang splitting),
with exact weights for a drift that is linear in time. It is symmetric, so its error holds only
even powers of its length, and passes with steps of two lengths combine to one of fourth order.
A third pass, with longer steps still, shows the error that is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations.arrays import floats, take
from mfgjax.foundations.kernels import product
from mfgjax.game import Game
from mfgjax.linear import riccati, traders
from mfgjax.linear.system import System
from mfgjax.solver import grid
from mfgjax.solver.grid import Grid

Coefficients = Float[Array, "T Y M"]
WIDTH = 6  # Nodes that interpolation in time uses.
_PER_PAIR = 100  # Numbers in a step's flows and their rungs, for each pair of states or costates.


class Steps(NamedTuple):
    """For each step, the terms of

        g1 = outer E[inner g1' + inner_drift A'] + later E[A'] + now A,

    where a prime marks the far end and each row of E is under that costate's belief.
    """

    outer: Float[Array, "*S Y Y"]
    inner: Float[Array, "*S Y Y"]
    inner_drift: Float[Array, "*S Y Y"]
    later: Float[Array, "*S Y Y"]
    now: Float[Array, "*S Y Y"]


class Coupling(NamedTuple):
    """Everything deterministic on a grid. Steps are in the order of `Grid.steps`."""

    grid: Grid
    times: Float[Array, "T"]
    steady: Float[Array, "T Y Y"]  # g1 for a constant unit drift.
    steps: Steps
    poles: Bool[Array, "S"]

    @staticmethod
    def of(system: System, on: Grid) -> "Coupling":
        size, (starts, ends) = system.costates, on.steps()
        relations, ladders = riccati.on_grid(system, riccati.ramp(system), on.integer_times)
        halves = take(ladders, (system.slice_of(on.integer_times)[starts], on.octaves()))
        states = system.states

        def half(later: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            closed = jax.vmap(riccati.close)(halves, riccati.unforced(system, later))
            weights = jnp.concatenate([closed.back, closed.relation[..., states:]], axis=-1)
            return closed.relation, (weights, riccati.crosses_pole(closed))

        _, (weights, poles) = jax.lax.scan(half, relations[ends], length=2)
        (inner, outer), level, slope = jnp.split(weights, 3, axis=-1)
        slope = slope / floats(on.fractions[ends] - on.fractions[starts])[:, None, None]
        later = slope[1] + product(outer, slope[0] - level[0] / 2)
        steps = Steps(outer, inner, level[0], later, level[1] - later)
        steady = riccati.forced(system, relations)[..., :size]
        times = system.horizon * floats(on.fractions)
        return Coupling(on, times, steady, steps, poles[0] | poles[1])

    def pole(self) -> tuple[Bool[Array, ""], Float[Array, "2"]]:
        """Whether g2 has a pole, and an interval that holds the latest."""
        starts, ends = self.grid.steps()
        edges = floats(self.grid.fractions[np.stack([starts, ends], axis=1)])
        latest = jnp.max(jnp.where(self.poles[:, None], edges, 0), axis=0)
        return latest[1] > 0, latest * self.times[-1]


def numbers_held(game: Game, steps: int) -> int:
    """By a `Coupling`, while it is made."""
    motion = jax.eval_shape(traders.means, game).motion
    return (
        _PER_PAIR
        * len(grid.graded(game.pace, steps, len(motion)).integer_times)
        * motion.shape[-1] ** 2
    )


class Expectations(NamedTuple):
    """P expectations over a step, as matrices: under belief k, a function with coefficients c at
    the step's end has an expectation with coefficients c + c change[k] at its start."""

    change: Float[Array, "P K M M"]
    drift: Float[Array, "P K M"]  # Each population's filtered drift, at the start.
    next_drift: Float[Array, "P K M"]  # The same at the end.


class Passes(NamedTuple):
    """g1 at every node, and at every second node as a grid of half the steps would give it."""

    solution: Coefficients
    coarser: Coefficients


def backward(
    system: System, coupling: Coupling, expectations: Expectations, used: Int[np.ndarray, "S"]
) -> Passes:
    """All three passes, in one scan. `used` says which of the expectations serves each step."""
    steps, (_, ends) = coupling.steps, coupling.grid.steps()
    change = jax.vmap(system.by_costate)(expectations.change)
    drift, next_drift = (jax.vmap(system.signal)(x) for x in expectations[1:])
    expected_drift = next_drift + jnp.einsum("pym,pymn->pyn", next_drift, change)
    outside = product(steps.later, expected_drift[used]) + product(steps.now, drift[used])

    # What lies between one step's expectation and the next's is found beforehand, in one batch.
    following = np.minimum(np.arange(len(used)) + 1, len(used) - 1)
    inner = steps.inner * (ends < ends[-1])[:, None, None]  # g1(T) = 0 begins each pass.
    mixing = product(inner, steps.outer[following])
    source = product(inner, outside[following]) + product(steps.inner_drift, next_drift[used])
    shared = len(change) < len(used)

    def step(later: Array, given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        mixing, source, own = given
        inside = product(mixing, later) + source
        expected = inside + jnp.einsum("ym,ymn->yn", inside, change[own] if shared else own)
        return expected, expected

    given = mixing, source, jnp.asarray(used) if shared else change[used]
    expected = jax.lax.scan(step, jnp.zeros_like(source[0]), given, reverse=True)[1]
    return _extrapolated(coupling.grid, product(steps.outer, expected) + outside)


def _extrapolated(on: Grid, values: Float[Array, "S Y M"]) -> Passes:
    """Richardson's rule. Its correction is small and smooth, so it is interpolated to odd nodes."""
    edges = np.cumsum([(len(on.integer_times) - 1) // stride for stride in grid.STRIDES[:-1]])
    # The rows of each pass, and -1 for T.
    every, second, fourth = (np.append(x, -1) for x in np.split(np.arange(len(values)), edges))

    def improved(fine: np.ndarray, coarse: np.ndarray, stride: int) -> Array:
        times = on.fractions[::stride]
        nodes, weights = grid.stencil(times[::2], times, WIDTH, on.breaks(2 * stride))
        used = np.hstack([fine[:, None], fine[::2][nodes], coarse[nodes]])
        weights = np.hstack([np.ones((len(fine), 1)), weights / 3, -weights / 3])
        return grid.interpolate(values, used, weights * (used >= 0))

    return Passes(improved(every, second, 1), improved(second, fourth, 2))
