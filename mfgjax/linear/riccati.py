"""Exact flows of the linear system: g2, and the weights that move g1 and the forward states.

The system is stiff in both directions of time, so its flow over a length of time is kept in
two-point form (`Span`), whose entries stay bounded. One of them obeys the Riccati equation.
diffrax integrates it over a short length, and joining a span to itself doubles its length exactly,
so the work is the same whatever the stiffness, and no step has to resolve the layer at T.
Each slice of the horizon has spans of its own, and one that crosses an edge is joined from theirs.
"""

import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfgjax.foundations.arrays import Scalar, epsilon, floats, joined, take
from mfgjax.foundations.kernels import inverse, inverse_and_sign, product
from mfgjax.linear.mesh import Mesh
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
#: that the forcing accounts for. At T, an entry of -inf holds its state at zero.
Relation = Float[Array, "*N Y F"]
Motion = Float[Array, "X+Y X+Y"]  # The system's, in one slice.


def _shortest(system: System, motion: Motion, forcing: Forcing, length: Scalar) -> Span:
    """A span over which the motion is slight, by one step of diffrax."""
    (costates, states), drivers = system.terminal.shape, len(forcing.motion)
    x, y, front = slice(states), slice(states, None), states + drivers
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


def _joined(first: Span, second: Span, costates: int) -> Span:
    """End to end. `middle` is (f, w) where they meet, less f at the start and w at the end."""
    early, late = first.change, second.change
    f, w = slice(-costates), slice(-costates, None)
    response = late[w, f] @ early[f]
    solving, sign = inverse_and_sign(jnp.eye(costates) - response[:, w])
    costate = product(solving, late[w] + response)
    middle = jnp.concatenate([early[f] + product(early[f, w], costate), costate])
    is_costate = np.arange(len(early)) >= len(early) - costates
    outer = early
    if first is not second:
        outer, sign = jnp.where(is_costate[:, None], early, late), sign * first.sign * second.sign
    onward = jnp.where(is_costate[:, None] == is_costate, outer, 0) @ middle
    return Span(outer + middle + onward, sign)


class Closed(NamedTuple):
    """A span whose relation at the far end is known: w(0) = relation f(0) + back g1(h)."""

    relation: Relation
    back: Float[Array, "*N Y Y"]
    meeting: Float[Array, "*N Y F+Y"]  # w(h), as a matrix times (f(0), g1(h)).
    pole: Bool[Array, "*N"]  # Whether g2 passes through infinity an odd number of times.


def close(span: Span, relation: Relation) -> Closed:
    costates, front = relation.shape
    change, identity = span.change, np.eye(costates)
    # A row with an infinite entry is divided by it, which leaves a condition on f alone.
    infinite = jnp.isinf(relation)
    pinned = jnp.any(infinite, axis=1, keepdims=True)
    relation = jnp.where(pinned, jnp.where(infinite, -1.0, 0.0), relation)
    free = jnp.where(pinned, 0.0, identity)
    response = product(relation, change[:front])
    solving, sign = inverse_and_sign(free - response[:, front:])
    given = jnp.concatenate([relation + response[:, :front], free], axis=1)
    meeting = product(solving, given)
    start = meeting + product(change[front:, front:], meeting)
    pole = sign * span.sign < 0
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


def _span(system: System, motion: Motion, forcing: Forcing, length: Scalar, doublings: int) -> Span:
    first = _shortest(system, motion, forcing, length / 2**doublings)
    return jax.lax.fori_loop(0, doublings, lambda _, x: _joined(x, x, len(system.beliefs)), first)


def _at_the_end(system: System, forcing: Forcing) -> Relation:
    return jnp.pad(system.terminal - system.reference, ((0, 0), (0, len(forcing.motion))))


def _climb(
    system: System, first: Span, last: Relation, used: Bool[ArrayLike, "U N"]
) -> tuple[Relation, Span]:
    """Double a span again and again. Each of N relations goes back from `last` by the rungs that
    it uses among these U, shortest first, which crosses the layer at T with little rounding."""

    @jax.checkpoint  # pyright: ignore
    def rung(carry: tuple[Span, Relation], used: Array) -> tuple[tuple[Span, Relation], Span]:
        span, relations = carry
        earlier = jax.vmap(close, (None, 0))(span, relations).relation
        relations = jnp.where(used[:, None, None], earlier, relations)
        return (_joined(span, span, len(system.beliefs)), relations), span

    start = first, jnp.tile(last, (np.shape(used)[1], 1, 1))
    (_, relations), spans = jax.lax.scan(rung, start, used)
    return relations, spans


def on_grid(
    system: System, forcing: Forcing, integer_times: Int[np.ndarray, "N"]
) -> tuple[Relation, Span]:
    """The relation at times that are whole numbers of a tick, which include T and the start of
    every slice; and each slice's spans of 1, 2, 4, ... ticks."""
    whole, slices = int(integer_times[-1]) // system.slices, system.slice_of(integer_times)
    places = np.arange(len(integer_times)) - np.searchsorted(slices, slices)
    left = np.zeros((system.slices, 1, places.max() + 1), int)
    left[slices, 0, places] = (slices + 1) * whole - integer_times
    used = (left >> np.arange(whole.bit_length())[:, None]) & 1 > 0
    tick, doublings = system.horizon / int(integer_times[-1]), _RUNGS - whole.bit_length()
    firsts = jax.vmap(lambda motion: _span(system, motion, forcing, tick, doublings))(system.motion)

    def ladder(last: Relation, given: tuple) -> tuple[Relation, tuple]:
        relations, spans = _climb(system, given[0], last, given[1])
        return relations[0], (relations, spans)

    last = _at_the_end(system, forcing)
    relations, spans = jax.lax.scan(ladder, last, (firsts, used), reverse=True)[1]
    return relations[slices, places] if system.slices > 1 else relations[0], spans


def at_ends(system: System) -> Float[Array, "L Y F"]:
    """The relation at the end of each slice, for a constant drift."""
    if system.slices == 1:
        return _at_the_end(system, constant(system))[None]
    return on_grid(system, constant(system), np.arange(system.slices + 1))[0][1:]


def at(system: System, t: Scalar, ends: Float[Array, "L Y F"] | None = None) -> Relation:
    """The relation at any time, for a constant drift. Given `at_ends`, it climbs one ladder."""
    ends = at_ends(system) if ends is None else ends
    index = jnp.sum(t >= system.edges[1:-1]) if system.slices > 1 else 0
    left = system.edges[index + 1] - t
    length = jnp.where(left > 0, left, system.edges[1]) / (2**_RUNGS - 1)
    first = _shortest(system, system.motion[index], constant(system), length)
    return _climb(system, first, ends[index], jnp.full((_RUNGS, 1), left > 0))[0][0]


def _between(system: System, times: Float[Array, "T"]) -> Span:
    """The spans between rising times, for a constant drift."""

    def span(motion: Motion, length: Scalar) -> Span:
        return _span(system, motion, constant(system), length, _RUNGS)

    if system.slices == 1:
        return jax.vmap(span, (None, 0))(system.motion[0], jnp.diff(times))

    def extend(so_far: Span, given: tuple[Span, Array]) -> tuple[Span, Span]:
        piece, begins = given
        longer = _joined(so_far, piece, len(system.beliefs))
        longer = jax.tree.map(lambda x, y: jnp.where(begins, x, y), piece, longer)
        return longer, longer

    # Cut at the edges too, and join the pieces that lie between two of the times.
    cuts = jnp.concatenate([times, system.edges[1:-1]])
    order = jnp.argsort(cuts)
    begins, slices = order[:-1] < len(times), jnp.cumsum(order[:-1] >= len(times))
    pieces = jax.vmap(span)(system.motion[slices], jnp.diff(cuts[order]))
    spans = jax.lax.scan(extend, take(pieces, 0), (pieces, begins))[1]
    return take(spans, jnp.argsort(order)[1 : len(times)] - 1)


def _back_through(system: System, spans: Span, last: Relation) -> Relation:
    def step(later: Relation, span: Span) -> tuple[Relation, Relation]:
        return close(span, later).relation, later

    first, later = jax.lax.scan(step, last, spans, reverse=True)
    return jnp.concatenate([first[None], later])


def on_times(system: System, times: Float[Array, "T"]) -> tuple[Relation, Span]:
    """The relation at any rising times, for a constant drift, and the spans between them."""
    spans = _between(system, times)
    return _back_through(system, spans, at(system, times[-1])), spans


def on_mesh(system: System, mesh: Mesh) -> tuple[Relation, Span]:
    """The relation at a mesh's nodes, for a constant drift, and the spans of all its steps.

    It is quicker if no step crosses the edge of a slice, as one ladder a slice then serves.
    """
    integer_times = np.array(mesh.integer_times)
    starts, lengths = (
        integer_times[mesh.starts],
        integer_times[mesh.ends] - integer_times[mesh.starts],
    )
    slices = starts * system.slices // integer_times[-1]
    if np.all((starts + lengths) * system.slices <= (slices + 1) * integer_times[-1]):
        relations, ladders = on_grid(system, constant(system), integer_times)
        return relations, take(ladders, (slices, np.log2(lengths).round().astype(int)))
    times = system.horizon * floats(mesh.fractions)
    levels = [_between(system, times[nodes]) for nodes in mesh.levels]
    relations = _back_through(system, levels[-1], _at_the_end(system, constant(system)))
    place = take(levels[-1], slice(1))
    return relations, functools.reduce(lambda x, y: joined(joined(x, place), y), levels)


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
    cayley = jax.vmap(inverse)(back + identity) @ (back - identity)
    power = jax.lax.fori_loop(0, _CAYLEY_SQUARINGS, lambda _, x: x @ x, cayley)
    return closed.pole | (jnp.abs(jnp.trace(power, 0, 1, 2)) > _CAYLEY_LIMIT + len(identity))


def has_pole(system: System) -> Bool[Array, ""]:
    """For a system that can have one at most."""
    whole = _between(system, jnp.stack([0, system.horizon]))
    return close(take(whole, 0), _at_the_end(system, constant(system))).pole


def pole_between(system: System, early: Scalar, late: Scalar) -> Scalar:
    """The time of the latest pole in an interval that is known to hold one."""
    times = jnp.linspace(early, late, _POLE_STEPS + 1)
    relations, spans = on_times(system, times)
    crosses = crosses_pole(jax.vmap(close)(spans, relations[1:]))
    return jnp.max(jnp.where(crosses, (times[:-1] + times[1:]) / 2, early))
