"""Exact flows of the linear system: g2, and the weights that move g1 and the forward states.

The system is stiff in both directions of time, so its flow over a length of time is kept in
two-point form (`Span`), whose entries stay bounded. One of them obeys the Riccati equation.
diffrax integrates it over a short length, and joining a span to itself doubles its length exactly,
so the work is the same whatever the stiffness, and no step has to resolve the layer at T.
The spans of 1, 2, 4, ... units of time are the rungs of a *ladder*. Each slice of the horizon has
a ladder of its own, and a span that crosses an edge is joined from theirs.
"""

import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfgjax.foundations.arrays import Scalar, epsilon, floats, joined, take, where
from mfgjax.foundations.kernels import inverse, inverse_and_sign, product
from mfgjax.linear.mesh import Mesh
from mfgjax.linear.system import System

_RUNGS = 28  # Lengths in a ladder, each twice the last.
_POLE_STEPS = 1024  # A pole is placed within one of this many parts of an interval.
#: After so many squarings, a trace above the limit shows an eigenvalue outside the unit circle.
_CAYLEY_SQUARINGS, _CAYLEY_LIMIT = 5, 50


class Forcing(NamedTuple):
    """A drift A = `reading` z, whose state moves as dz/dt = `motion` z."""

    reading: Float[Array, "Y Z"]
    motion: Float[Array, "Z Z"]


def constant(system: System) -> Forcing:
    return Forcing(reading=jnp.eye(system.costates), motion=jnp.zeros((system.costates,) * 2))


def ramp(system: System) -> Forcing:
    """A drift that is linear in time: z is its value, then its change over one horizon."""
    size = system.costates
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
    # The motion of (x, z, w) follows from that of (x, y), since y = w + reference x.
    of_x, of_w = jnp.split(motion, [system.states], axis=1)
    of_z = jnp.pad(-forcing.reading, ((system.states, 0), (0, 0)))
    rows = jnp.hstack([of_x + product(of_w, system.reference), of_z, of_w])
    dx, dy = jnp.split(rows, [system.states])
    dz = jnp.pad(forcing.motion, ((0, 0), (system.states, system.costates)))
    motion = jnp.vstack([dx, dz, dy - product(system.reference, dx)])
    identity = np.eye(len(motion))
    is_f = np.arange(len(motion)) < len(motion) - system.costates

    def field(t: Scalar, change: Array, args: None) -> Array:
        """The Riccati equation for C, with the linear equations that it drives."""
        span = change + identity
        speed = motion @ jnp.where(is_f[:, None], identity, span)
        return jnp.where(is_f, span, -identity) @ speed

    # The solver's own step: `diffeqsolve` and the Runge-Kutta stages are loops of unknown length.
    solver = diffrax.ReversibleHeun()
    problem = diffrax.ODETerm(field), jnp.zeros(()), length, jnp.zeros_like(motion), None  # pyright: ignore
    change, *_ = solver.step(*problem, solver.init(*problem), made_jump=False)
    return Span(change, sign=jnp.ones(()))


def _joined(system: System, first: Span, second: Span) -> Span:
    """End to end. Every matrix here acts on (f at the very start, w at the very end)."""
    f, w = slice(-system.costates), slice(-system.costates, None)

    # Where they meet, f depends on w through the first's B, and w on f through the second's C.
    response = second.change[w, f] @ first.change[f]
    solving, sign = inverse_and_sign(jnp.eye(system.costates) - response[:, w])
    middle_w = product(solving, second.change[w] + response)
    middle_f = first.change[f] + product(first.change[f, w], middle_w)
    middle = jnp.concatenate([middle_f, middle_w])  # Less the identity, as a span is.

    # From there, the second's E takes f on to the end, and the first's P takes w back to the start.
    is_w = np.arange(len(middle)) >= len(middle_f)
    outer = jnp.where(is_w[:, None], first.change, second.change)
    e_and_p = jnp.where(is_w[:, None] == is_w, outer, 0)
    return Span(outer + middle + e_and_p @ middle, sign=sign * first.sign * second.sign)


class Closed(NamedTuple):
    """A span whose relation at the far end is known: w(0) = relation f(0) + back g1(h)."""

    relation: Relation
    back: Float[Array, "*N Y Y"]
    at_end: Float[Array, "*N Y F+Y"]  # w(h), as a matrix times (f(0), g1(h)).
    pole: Bool[Array, "*N"]  # Whether g2 passes through infinity an odd number of times.


def close(span: Span, relation: Relation) -> Closed:
    """Carry a relation back over a span."""
    f, w = slice(relation.shape[1]), slice(relation.shape[1], None)

    # A row with an infinite entry is divided by it, which leaves a condition on f alone.
    infinite = jnp.isinf(relation)
    pinned = jnp.any(infinite, axis=1, keepdims=True)
    relation = jnp.where(pinned, jnp.where(infinite, -1.0, 0.0), relation)
    free = jnp.where(pinned, 0.0, np.eye(len(relation)))

    # At the far end, w = relation (E f(0) + B w) + g1. Solve that for w.
    response = product(relation, span.change[f])
    solving, sign = inverse_and_sign(free - response[:, w])
    at_end = product(solving, jnp.hstack([relation + response[:, f], free]))

    # Then w(0) = C f(0) + P w(h).
    carried = at_end + product(span.change[w, w], at_end)
    return Closed(
        relation=span.change[w, f] + carried[:, f],
        back=carried[:, w],
        at_end=at_end,
        pole=sign * span.sign < 0,
    )


def forward(system: System, span: Span, closed: Closed, later: Relation) -> Float[Array, "X F+Y"]:
    """x at the end of a span, as a matrix times (x(0), z(0), g1(h)): E f(0) + B w(h). A state that
    the `later` relation holds at zero is left with no rounding."""
    rows = span.change[: system.states]
    w = slice(-system.costates, None)
    e = jnp.eye(system.states, rows.shape[1]) + rows.at[:, w].set(0)
    must_be_zero = jnp.any(jnp.isinf(later[:, : system.states]), axis=0)
    return jnp.where(must_be_zero[:, None], 0.0, e + product(rows[:, w], closed.at_end))


def g2(system: System, relation: Relation) -> Float[Array, "*N Y X"]:
    return relation[..., : system.states] + system.reference


def forced(system: System, relation: Relation) -> Float[Array, "*N Y Z"]:
    """The matrix that gives g1 from the forcing's state z."""
    return relation[..., system.states :]


def unforced(system: System, relation: Relation) -> Relation:
    """g2 alone. Closing a span on it gives the weights of that span's own drift."""
    return jnp.where(np.arange(relation.shape[-1]) < system.states, relation, 0)


def span_of(
    system: System, motion: Motion, forcing: Forcing, length: Scalar, doublings: int = _RUNGS
) -> Span:
    first = _shortest(system, motion, forcing, length / 2**doublings)
    return jax.lax.fori_loop(0, doublings, lambda _, span: _joined(system, span, span), first)


def _at_the_end(system: System, forcing: Forcing) -> Relation:
    return jnp.pad(system.terminal - system.reference, ((0, 0), (0, len(forcing.motion))))


def _climb(
    system: System, last: Relation, lowest: Span, used: Bool[ArrayLike, "U N"]
) -> tuple[Relation, Span]:
    """Double a span again and again. Each of N relations goes back from `last` by the rungs that
    it uses among these U, shortest first, which crosses the layer at T with little rounding."""

    @jax.checkpoint  # pyright: ignore
    def rung(carry: tuple[Span, Relation], used: Array) -> tuple[tuple[Span, Relation], Span]:
        span, relations = carry
        earlier = jax.vmap(close, (None, 0))(span, relations).relation
        relations = jnp.where(used[:, None, None], earlier, relations)
        return (_joined(system, span, span), relations), span

    start = lowest, jnp.tile(last, (np.shape(used)[1], 1, 1))
    (_, relations), ladder = jax.lax.scan(rung, start, used)
    return relations, ladder


def on_grid(
    system: System, forcing: Forcing, integer_times: Int[np.ndarray, "N"]
) -> tuple[Relation, Span]:
    """The relation at times that are whole numbers of some unit, which include T and the start of
    every slice; and each slice's ladder."""
    per_slice = int(integer_times[-1]) // system.slices
    rungs = per_slice.bit_length()

    # The binary digits of the time that is left in a slice say which rungs lead back to that time.
    slices = system.slice_of(integer_times)
    places = np.arange(len(integer_times)) - np.searchsorted(slices, slices)
    left = np.zeros((system.slices, 1, places.max() + 1), int)
    left[slices, 0, places] = (slices + 1) * per_slice - integer_times
    used = (left >> np.arange(rungs)[:, None]) & 1 > 0

    def lowest_rung(motion: Motion) -> Span:
        unit = system.horizon / int(integer_times[-1])
        return span_of(system, motion, forcing, unit, doublings=_RUNGS - rungs)

    def back_through_slice(last: Relation, given: tuple) -> tuple[Relation, tuple]:
        relations, ladder = _climb(system, last, *given)
        return relations[0], (relations, ladder)

    each_slice = jax.vmap(lowest_rung)(system.motion), used
    last = _at_the_end(system, forcing)
    _, (relations, ladders) = jax.lax.scan(back_through_slice, last, each_slice, reverse=True)
    return relations[slices, places] if system.slices > 1 else relations[0], ladders


def at_ends(system: System) -> Float[Array, "L Y F"]:
    """The relation at the end of each slice, for a constant drift."""
    if system.slices == 1:
        return _at_the_end(system, constant(system))[None]
    at_edges, _ = on_grid(system, constant(system), np.arange(system.slices + 1))
    return at_edges[1:]


def at(system: System, t: Scalar, ends: Float[Array, "L Y F"] | None = None) -> Relation:
    """The relation at any time, for a constant drift. Given `at_ends`, it climbs one ladder."""
    ends = at_ends(system) if ends is None else ends
    index = jnp.sum(t >= system.edges[1:-1]) if system.slices > 1 else 0

    # All the rungs together make up the time that is left in t's slice. If none is, none is used.
    left = system.edges[index + 1] - t
    unit = jnp.where(left > 0, left, system.edges[1]) / (2**_RUNGS - 1)
    lowest = _shortest(system, system.motion[index], constant(system), unit)
    relations, _ = _climb(system, ends[index], lowest, used=jnp.full((_RUNGS, 1), left > 0))
    return relations[0]


def _between(system: System, times: Float[Array, "T"]) -> Span:
    """The spans between rising times, for a constant drift."""

    def span(motion: Motion, length: Scalar) -> Span:
        return span_of(system, motion, constant(system), length)

    if system.slices == 1:
        return jax.vmap(span, (None, 0))(system.motion[0], jnp.diff(times))

    # Cut at the edges too, so that each piece lies in one slice.
    cuts = jnp.concatenate([times, system.edges[1:-1]])
    order = jnp.argsort(cuts)
    starts_at_edge = order[:-1] >= len(times)
    pieces = jax.vmap(span)(system.motion[jnp.cumsum(starts_at_edge)], jnp.diff(cuts[order]))

    # Join a piece that starts at an edge to those before it. Keep what ends at one of the times.
    def extend(so_far: Span, given: tuple[Span, Array]) -> tuple[Span, Span]:
        piece, continues = given
        longer = where(continues, _joined(system, so_far, piece), piece)
        return longer, longer

    _, spans = jax.lax.scan(extend, take(pieces, 0), (pieces, starts_at_edge))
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
    """The relation at a mesh's nodes, for a constant drift, and the spans of all its steps."""
    nodes = np.array(mesh.integer_times)
    starts, ends = nodes[mesh.starts], nodes[mesh.ends]
    slices = system.slice_of(nodes)[mesh.starts]

    # If no step crosses an edge, each is a rung of its slice's ladder.
    if np.all(ends * system.slices <= (slices + 1) * nodes[-1]):
        relations, ladders = on_grid(system, constant(system), nodes)
        return relations, take(ladders, (slices, np.log2(ends - starts).round().astype(int)))

    times = system.horizon * floats(mesh.fractions)
    levels = [_between(system, times[level]) for level in mesh.levels]
    relations = _back_through(system, levels[-1], _at_the_end(system, constant(system)))
    placeholder = take(levels[-1], slice(1))
    return relations, functools.reduce(lambda x, y: joined(x, placeholder, y), levels)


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
