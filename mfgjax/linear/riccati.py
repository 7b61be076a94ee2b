"""Exact flows of the linear system: g2, and the weights that move g1 and the forward states.

The system is stiff in both directions of time, so its flow over a length of time is kept in
two-point form (`Span`), whose entries stay bounded. One of them obeys the Riccati equation.
diffrax integrates it over a short length, and joining a span to itself doubles its length exactly,
so the work is the same whatever the stiffness, and no step has to resolve the layer at T.
"""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations.arrays import Scalar, epsilon
from mfgjax.foundations.kernels import determinant_sign, inverse, product
from mfgjax.linear.system import System

_RUNGS = 28  # Lengths in a ladder, each twice the last.
_POLE_STEPS = 1024  # A pole is placed within one of this many parts of an interval.
_CAYLEY_SQUARINGS, _CAYLEY_LIMIT = 5, 50


class Forcing(NamedTuple):
    """A drift A = `reading` z, whose state moves as dz/dt = `motion` z."""

    reading: Float[Array, "Y Z"]
    motion: Float[Array, "Z Z"]


def constant(system: System) -> Forcing:
    size = len(system.beliefs)
    return Forcing(jnp.eye(size), jnp.zeros((size, size)))


def ramp(system: System) -> Forcing:
    """A drift that is linear in time: z is its value, then its change over one horizon."""
    size = len(system.beliefs)
    return Forcing(jnp.eye(size, 2 * size), jnp.eye(2 * size, k=size) / system.horizon)


class Span(NamedTuple):
    """The flow from time 0 to h, for f = (x, z) and w = y - reference x:

        f(h) = E f(0) + B w(h),      w(0) = C f(0) + P w(h).

    `change` is [[E, B], [C, P]] less the identity, so that a short span keeps its digits.
    """

    change: Float[Array, "*N F+Y F+Y"]
    sign: Float[Array, "*N"]  # Of the determinant that the two-point form divides by.


#: The costates' response to f at one time: w = relation f + g1. It holds g2, and the part of g1
#: that the forcing accounts for.
Relation = Float[Array, "*N Y F"]


def _shortest(system: System, forcing: Forcing, length: Scalar) -> Span:
    """A span over which the motion is slight, by one step of diffrax."""
    (costates, states), drivers = system.terminal.shape, len(forcing.motion)
    x, y, front = slice(states), slice(states, None), states + drivers
    motion = system.motion
    shifted = motion[:, x] + product(motion[:, y], system.reference)
    drift = jnp.pad(-forcing.reading, ((states, 0), (0, 0)))
    rows = jnp.concatenate([shifted, drift, motion[:, y]], axis=1)
    driven = jnp.pad(forcing.motion, ((0, 0), (states, costates)))
    motion = jnp.concatenate([rows[x], driven, rows[y] - product(system.reference, rows[x])])
    identity = np.eye(len(motion))
    forward = identity[:, :front].sum(1) > 0

    def field(_: Scalar, change: Array, __: None) -> Array:
        """The Riccati equation for C, with the linear equations that it drives."""
        span = change + identity
        speed = motion @ jnp.where(forward[:, None], identity, span)
        return jnp.where(forward, span, -identity) @ speed

    # The solver's own step: `diffeqsolve` and the Runge-Kutta stages are loops of unknown length.
    solver, term = diffrax.ReversibleHeun(), diffrax.ODETerm(field)  # pyright: ignore
    problem = term, jnp.zeros(()), length, jnp.zeros_like(motion), None
    return Span(solver.step(*problem, solver.init(*problem), False)[0], jnp.ones(()))


def _doubled(span: Span, costates: int) -> Span:
    """Two copies end to end. `middle` is (f, w) where they meet, less (f(0), w(2h))."""
    change = span.change
    f, w = slice(-costates), slice(-costates, None)
    response = change[w, f] @ change[f]
    coupled = jnp.eye(costates) - response[:, w]
    costate = product(inverse(coupled), change[w] + response)
    middle = jnp.concatenate([change[f] + product(change[f, w], costate), costate])
    is_costate = np.arange(len(change)) >= len(change) - costates
    onward = jnp.where(is_costate[:, None] == is_costate, change, 0) @ middle
    return Span(change + middle + onward, determinant_sign(coupled))


class Closed(NamedTuple):
    """A span whose relation at the far end is known: w(0) = relation f(0) + back g1(h)."""

    relation: Relation
    back: Float[Array, "*N Y Y"]
    meeting: Float[Array, "*N Y F+Y"]  # w(h), as a matrix times (f(0), g1(h)).
    pole: Bool[Array, "*N"]  # Whether g2 passes through infinity an odd number of times.


def close(span: Span, relation: Relation) -> Closed:
    costates, front = relation.shape
    change, identity = span.change, jnp.eye(costates)
    response = product(relation, change[:front])
    coupled = identity - response[:, front:]
    given = jnp.concatenate([relation + response[:, :front], identity], axis=1)
    meeting = product(inverse(coupled), given)
    start = meeting + product(change[front:, front:], meeting)
    pole = determinant_sign(coupled) * span.sign < 0
    return Closed(change[front:, :front] + start[:, :front], start[:, front:], meeting, pole)


def forward(system: System, span: Span, closed: Closed) -> Float[Array, "X F+Y"]:
    """x at the end of a span, as a matrix times (x(0), z(0), g1(h))."""
    costates, states = system.terminal.shape
    rows = span.change[:states]
    direct = jnp.eye(states, rows.shape[1]) + rows.at[:, -costates:].set(0)
    return direct + product(rows[:, -costates:], closed.meeting)


def parts(system: System, relation: Relation) -> tuple[Float[Array, "*N Y X"], Array]:
    """g2, and the matrix that gives g1 from the forcing's state."""
    states = system.terminal.shape[1]
    return relation[..., :states] + system.reference, relation[..., states:]


def unforced(system: System, relation: Relation) -> Relation:
    """g2 alone. Closing a span on it gives the weights of that span's own drift."""
    return jnp.where(np.arange(relation.shape[-1]) < system.terminal.shape[1], relation, 0)


def _span(system: System, forcing: Forcing, length: Scalar, doublings: int) -> Span:
    first = _shortest(system, forcing, length / 2**doublings)
    return jax.lax.fori_loop(0, doublings, lambda _, x: _doubled(x, len(system.beliefs)), first)


def _climb(
    system: System, forcing: Forcing, longest: Scalar, used: Bool[np.ndarray, "L N"]
) -> tuple[Relation, Span]:
    """Double a short span up to `longest`. Each of N relations goes back from T by the rungs
    that it uses among the last L, shortest first, which crosses the layer at T with little
    rounding."""

    @jax.checkpoint  # pyright: ignore
    def rung(carry: tuple[Span, Relation], used: Array) -> tuple[tuple[Span, Relation], Span]:
        span, relations = carry
        earlier = jax.vmap(close, (None, 0))(span, relations).relation
        relations = jnp.where(used[:, None, None], earlier, relations)
        return (_doubled(span, len(system.beliefs)), relations), span

    last = jnp.pad(system.terminal - system.reference, ((0, 0), (0, len(forcing.motion))))
    first = _span(system, forcing, longest / 2 ** (len(used) - 1), _RUNGS - len(used))
    (_, relations), spans = jax.lax.scan(rung, (first, jnp.tile(last, (used.shape[1], 1, 1))), used)
    return relations, spans


def on_ticks(
    system: System, forcing: Forcing, ticks: Int[np.ndarray, "N"]
) -> tuple[Relation, Span]:
    """The relation at times that are whole numbers of a tick, of which the last is T; and the
    spans of 1, 2, 4, ... ticks. One ladder serves them all."""
    whole = int(ticks[-1])
    used = (whole - ticks >> np.arange(whole.bit_length())[:, None]) & 1 > 0
    longest = system.horizon * (2 ** (whole.bit_length() - 1) / whole)
    return _climb(system, forcing, longest, used)


def at(system: System, t: Scalar) -> Relation:
    """The relation at any time, for a constant drift."""
    longest = jnp.maximum(system.horizon - t, 0) * (2 ** (_RUNGS - 1) / (2**_RUNGS - 1))
    return _climb(system, constant(system), longest, np.ones((_RUNGS, 1), bool))[0][0]


def on_times(system: System, times: Float[Array, "T"]) -> tuple[Relation, Span]:
    """The relation at any rising times, for a constant drift, and the spans between them."""

    def step(later: Relation, span: Span) -> tuple[Relation, Relation]:
        return close(span, later).relation, later

    spans = jax.vmap(lambda h: _span(system, constant(system), h, _RUNGS))(jnp.diff(times))
    first, later = jax.lax.scan(step, at(system, times[-1]), spans, reverse=True)
    return jnp.concatenate([first[None], later]), spans


def flow_error(system: System) -> Scalar:
    """The relative error of the flows: rounding, and that of the step over the shortest span."""
    turns = system.stiffness * system.horizon
    return epsilon() * turns + (turns / 2**_RUNGS) ** 2


def crosses_pole(closed: Closed) -> Bool[Array, "N"]:
    """For short spans. Two poles at once, as symmetric games have, leave the determinant's sign.

    They give `back` negative eigenvalues, which its Cayley transform maps outside the unit circle.
    """
    back = jax.lax.stop_gradient(closed.back)
    identity = np.eye(back.shape[-1])
    if len(identity) < 3:
        return closed.pole
    cayley = jnp.linalg.solve(back + identity, back - identity)
    power = jax.lax.fori_loop(0, _CAYLEY_SQUARINGS, lambda _, x: x @ x, cayley)
    return closed.pole | (jnp.abs(jnp.trace(power, 0, 1, 2)) > _CAYLEY_LIMIT + len(identity))


def pole_between(system: System, early: Scalar, late: Scalar) -> Scalar:
    """The time of the latest pole in an interval that is known to hold one."""
    times = jnp.linspace(early, late, _POLE_STEPS + 1)
    relations, spans = on_times(system, times)
    crosses = crosses_pole(jax.vmap(close)(spans, relations[1:]))
    return jnp.max(jnp.where(crosses, (times[:-1] + times[1:]) / 2, early))
