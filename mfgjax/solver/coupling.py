"""What the linear system does to g1 over each step of a grid. It knows only the costs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Either, floats, joined, library, take
from mfgjax.foundations.blocks import split
from mfgjax.foundations.kernels import product
from mfgjax.foundations.programs import compiled, compiled_if_traced, on_device, on_host
from mfgjax.game import Pace, Parameters, rules
from mfgjax.linear import Flows, System, nodes, poles, riccati
from mfgjax.solver import grid
from mfgjax.solver.grid import Grid

_BLOCK = 266  # Steps, of all strides.
#: Numbers in a step's flows and their rungs, for each pair of states or costates: if all steps are
#: taken at once, and in a sweep.
_PER_PAIR, _PER_PAIR_SWEPT = 100, 3


class _Half(NamedTuple):
    """Half a step: g1 at its start = back g1' + level A + slope (A's change in a horizon)."""

    back: Float[Array, "*S Y Y"]
    level: Float[Array, "*S Y Z"]
    slope: Float[Array, "*S Y Z"]

    @staticmethod
    def of(
        system: System, propagator: riccati.Propagator, later: riccati.Decoupling
    ) -> tuple["_Half", Any]:
        """And the propagator, closed on the `later` decoupling."""
        closed = riccati.close(propagator, riccati.unforced(system, later))
        forced = riccati.forced(system, closed.decoupling)
        columns = forced.shape[-1] // 2
        return _Half(closed.back, forced[:, :columns], forced[:, columns:]), closed

    def then(self, late: "_Half", length: Float[Array, "*S 1 1"]) -> "_Half":
        """Both as one. This one lasts that fraction of the horizon."""
        level = self.level + product(self.back, late.level)
        slope = self.slope + product(self.back, late.slope + length * late.level)
        return _Half(product(self.back, late.back), level, slope)


class Weights(NamedTuple):
    """For each step, the terms of

        g1 = outer E[inner g1' + inner_drift A'] + later E[A'] + now A,

    where a prime marks the far end and each row of E is under that costate's belief.
    """

    outer: Float[Array, "*S Y Y"]
    inner: Float[Array, "*S Y Y"]
    inner_drift: Float[Array, "*S Y Z"]
    later: Float[Array, "*S Y Z"]
    now: Float[Array, "*S Y Z"]

    @staticmethod
    def of(early: _Half, late: _Half, lengths: Float[Array, "S 1 1"]) -> "Weights":
        """The drift is taken to go linearly from A to E[A'], and the late half begins midway."""
        later = early.slope / lengths + product(early.back, late.slope / lengths - late.level / 2)
        return Weights(early.back, late.back, late.level, later=later, now=early.level - later)


class Coupling(NamedTuple):
    """Steps are in the order of `Grid.steps`."""

    system: System
    grid: Grid
    steady: Float[Array, "T Y Z"]  # g1 for a constant unit drift.
    weights: Weights
    #: One that holds the latest pole of g2, or a sweep's estimate of it. With none, it ends at 0.
    pole_interval: Float[Array, "2"]
    opening: riccati.Decoupling | None = None  # At t = 0, if a sweep has found it.

    @staticmethod
    def of(flows: Flows, on: Grid) -> "Coupling":
        if flows.system.is_basket:
            return swept(flows.system, on)
        system, (starts, ends) = flows.system, on.steps
        decouplings, ladders, unit = nodes.on_grid(flows, on.integer_times)
        rungs = system.piece_of(on.fractions[starts]), unit + on.octaves
        steps = split((take(on_host(ladders.ramped), rungs), decouplings[ends], on.lengths), _BLOCK)
        weights, has_pole = steps.map(functools.partial(_at_once, system)).whole()
        interval = on_device(_latest(system.horizon, on, has_pole))
        return Coupling(system, on, riccati.forced(system, decouplings), weights, interval)

    @property
    def times(self) -> Float[Array, "T"]:
        return self.system.horizon * floats(self.grid.fractions)

    def of_factor(self, index: int) -> "Coupling":
        """As if there were no other."""
        if not self.system.is_basket:
            return self
        own = self.steady, *self.weights[2:]
        system, (steady, *of_drift) = _columns(self.system, own, index)
        weights = Weights(self.weights.outer, self.weights.inner, *of_drift)
        return Coupling(system, self.grid, steady, weights, self.pole_interval)


@compiled_if_traced("on")
def _latest(horizon: Array, on: Grid, has_pole: Bool[Array, "S"]) -> Float[Array, "2"]:
    xp, intervals = library(has_pole), on.fractions[np.stack(on.steps, axis=1)]
    return horizon * xp.max(xp.where(has_pole[:, None], intervals.astype(horizon.dtype), 0), axis=0)


@compiled()
def _columns(system: System, forced: tuple[Array, ...], index: int) -> tuple[System, list[Array]]:
    assert system.exposures is not None
    own = [jnp.stack(system.by_factor(each))[index] for each in forced]
    return system.exposed(system.exposures[index, None]), own


def _for_a_ramp(system: System, decoupling: riccati.Decoupling) -> riccati.Decoupling:
    return jnp.concatenate([decoupling, 0 * riccati.forced(system, decoupling)], axis=-1)


@compiled()
def _at_once(
    system: System, steps: tuple[riccati.Propagator, riccati.Decoupling, Float[Either, "S"]]
) -> tuple[Weights, Bool[Array, "S"]]:
    """And whether each step holds a pole. It is given the propagator of half the step, the
    decoupling at its end, and its length as a fraction of the horizon."""
    halves, at_end, lengths = steps

    def half_back(later: riccati.Decoupling, _: None) -> tuple[riccati.Decoupling, tuple]:
        half, closed = jax.vmap(functools.partial(_Half.of, system))(halves, later)
        return closed.decoupling, (half, jax.vmap(poles.is_crossed)(closed))

    # From the end of every step at once. As a scan, the two halves are compiled only once.
    _, (both, crosses) = jax.lax.scan(half_back, _for_a_ramp(system, at_end), length=2)
    weights = Weights.of(take(both, 1), take(both, 0), jnp.asarray(lengths)[:, None, None])
    return weights, crosses[0] | crosses[1]


@compiled()
def swept(system: System, on: Grid) -> Coupling:
    """The same from T back, with one inverse for each half of the shortest steps. Longer steps are
    products of those."""
    count = len(on.nodes) - 1
    lengths = np.repeat(on.lengths[:count] / 2, 2)
    propagators, used = nodes.distinct(
        nodes.with_ramp(system), np.cumsum(lengths) - lengths, lengths
    )

    @jax.checkpoint  # pyright: ignore
    def half_back(carry: tuple[Array, Array], propagator: Array) -> tuple[tuple, tuple]:
        later, steady = carry
        half, closed = _Half.of(system, take(propagators, propagator), later)
        steady = half.level + product(half.back, steady)
        return (closed.decoupling, steady), (half, steady, closed.pole, poles.growth(half.back))

    last = riccati.at_the_end(system)
    none = riccati.forced(system, last)
    (first, _), (halves, steady, is_odd, growth) = jax.lax.scan(
        half_back, (_for_a_ramp(system, last), none), used, reverse=True
    )

    times = np.cumulative_sum(lengths, include_initial=True)
    pole = jax.lax.stop_gradient(system.horizon) * poles.latest(halves.back, is_odd, growth, times)

    by_stride = []
    for _ in grid.STRIDES:
        early, late = take(halves, slice(0, None, 2)), take(halves, slice(1, None, 2))
        lengths = 2 * lengths[::2]
        by_stride.append(Weights.of(early, late, floats(lengths[:, None, None])))
        halves = early.then(late, floats(lengths[:, None, None] / 2))
    opening = jnp.hstack([first[:, : system.known], steady[0]])
    steady = jnp.concatenate([steady[::2], none[None]])
    return Coupling(system, on, steady, joined(*by_stride), jnp.stack([pole, pole]), opening)


def numbers_held(game: Parameters, pace: Pace, steps: int) -> int:
    """By a `Coupling`, while it is made."""
    traders, decays = game.size, len(game.resilience)
    groups = 2 * traders + decays * (1 + traders if game.players == rules.FINITE else 1)  # X + Y.
    count = len(grid.graded(pace, steps, len(game.liquidity)).nodes)
    return (
        (_PER_PAIR_SWEPT if game.per_asset else _PER_PAIR)
        * count
        * (groups * game.asset_count) ** 2
    )
