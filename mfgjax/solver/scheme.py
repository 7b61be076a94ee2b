"""One step of g1 backwards in time, given one-step expectations from anywhere.

A step is half the coupling, each belief's expectation, and the other half (Strang splitting),
with exact weights for a drift that is linear in time. Its local error is of order h^3, so a
step from the next node and a longer one from the node after it combine to cancel that term:
the scheme is of third order, with one regression for each node.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.kernels import product
from mfgjax.solver.riccati import Coupling, close, crosses_pole, integrate, ramp


class Steps(NamedTuple):
    """For each node and for both reaches, the terms of

        g1 = outer E[inner g1' + inner_drift A'] + later E[A'] + now A,

    where a prime marks the far end and row r of E is under trader r's belief. `outer`, `later`
    and `now` include the extrapolation's weight for the reach.
    """

    start: Float[Array, "*S"]
    length: Float[Array, "*S 2"]
    outer: Float[Array, "*S 2 R R"]
    inner: Float[Array, "*S 2 R R"]
    inner_drift: Float[Array, "*S 2 R R"]
    later: Float[Array, "*S 2 R R"]
    now: Float[Array, "*S R R"]


class Schedule(NamedTuple):
    """Everything deterministic on one time grid."""

    times: Float[Array, "T"]
    g2: Float[Array, "T R R"]
    steady: Float[Array, "T R R"]  # g1 for a constant unit drift.
    steps: Steps
    poles: Bool[Array, "S"]


def schedules(coupling: Coupling, *grids: Float[np.ndarray, "T"]) -> list[Schedule]:
    """A schedule for each grid of fractions of the horizon, from one batch of flows."""
    size, horizon = len(coupling.believes), coupling.horizon
    nodes = np.concatenate(grids)
    offsets = np.cumsum([0, *map(len, grids)])
    starts = np.delete(np.arange(len(nodes)), offsets[1:] - 1)
    last = np.repeat(offsets[1:] - 1, np.diff(offsets) - 1)
    ends = np.minimum(starts[:, None] + [1, 2], last[:, None])
    lengths = nodes[ends] - nodes[starts, None]
    cubes = (lengths[:, 1] / lengths[:, 0]) ** 3
    extra = np.where(cubes > 1, 1 / np.maximum(cubes - 1, 1), 0)
    weights = np.stack([1 + extra, -extra], axis=1)[..., None, None]

    whole, halves = integrate(
        coupling, horizon * (1 - nodes), horizon * lengths.ravel() / 2, ramp(coupling)
    )

    def half(g2: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        closed = close(halves, g2)
        return closed.g2, (closed.back, closed.source, crosses_pole(closed))

    _, both = jax.lax.scan(half, whole.g2[ends.ravel()], length=2)
    (inner, outer), sources, poles = (x.reshape(2, *ends.shape, *x.shape[2:]) for x in both)
    level, slope = sources[..., :size], sources[..., size:] / lengths[..., None, None]
    later = slope[1] + product(outer, slope[0] - level[0] / 2)
    steps = Steps(
        horizon * nodes[starts],
        horizon * lengths,
        outer * weights,
        inner,
        level[0],
        later * weights,
        jnp.sum((level[1] - later) * weights, axis=1),
    )
    return [
        Schedule(
            horizon * nodes[a:b],
            whole.g2[a:b],
            whole.steady[a:b],
            jax.tree.map(lambda x, at=slice(a - i, b - i - 1): x[at], steps),
            poles[:, a - i : b - i - 1, 0].any(axis=0),
        )
        for i, (a, b) in enumerate(itertools.pairwise(offsets))
    ]


def per_trader(coupling: Coupling, values: Float[Array, "... K"], drift: bool) -> Array:
    """Each trader's entry of a per-population quantity. Who ignores the signal has no drift."""
    believes = np.array(coupling.believes)
    if np.array_equal(believes, np.arange(values.shape[-1])):
        return values
    picked = values[..., np.maximum(believes, 0)]
    return jnp.where(believes >= 0, picked, 0.0) if drift else picked


def at_outcomes(matrices: Float[Array, "2 R M"], values: Float[Array, "2 Q M N"]) -> Array:
    """Each reach's matrix times its values, without moving the paths off the last axis."""
    return jnp.broadcast_to(matrices[:, None], values.shape[:2] + matrices.shape[1:]) @ values


def step_back(
    step: Steps,
    next_g1: Float[Array, "2 Q R N"],
    drift: Float[Array, "R N"],
    next_drift: Float[Array, "2 Q R N"],
    weights: Float[Array, "2 Q R N"],
) -> Float[Array, "R N"]:
    """g1 at N states, from its values at each one's Q outcomes over both reaches."""
    inside = at_outcomes(step.inner, next_g1) + at_outcomes(step.inner_drift, next_drift)
    each = step.outer @ jnp.sum(weights * inside, axis=1)
    each += step.later @ jnp.sum(weights * next_drift, axis=1)
    return each[0] + each[1] + step.now @ drift
