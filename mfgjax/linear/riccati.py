"""Exact flows of the linear system: g2, and the weights that move g1 and the forward states.

The system is stiff in both directions of time, so its flow over a length of time is kept in
two-point form (`Propagator`), whose entries stay bounded. One of them obeys the Riccati equation.
diffrax integrates it over a short length, and joining a propagator to itself doubles its length
exactly, so the work is the same whatever the stiffness, and no step has to resolve the layer at T.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfgjax.foundations.arrays import Scalar, epsilon, floats, take
from mfgjax.foundations.kernels import inverse_and_sign, product
from mfgjax.linear.system import System

DOUBLINGS = 28  # From the propagator that diffrax integrates to the one that is wanted.
_FUSED = 10  # Matrices up to this size are multiplied term by term: up to 3 times as fast.


class Propagator(NamedTuple):
    """The flow from time 0 to h, for f = (x, z) and w = y - reference x:

        f(h) = E f(0) + B w(h),      w(0) = C f(0) + P w(h).

    `change` is [[E, B], [C, P]] less the identity, so that a short propagator keeps its digits.
    """

    change: Float[Array, "*N F+Y F+Y"]
    sign: Float[Array, "*N"]  # Of the determinant that the two-point form divides by.


#: The costates' response to f at one time: w = decoupling f + g1. It holds g2, and the part of g1
#: that the forcing accounts for. At T, an entry of -inf holds its state at zero.
Decoupling = Float[Array, "*N Y F"]


def shortest(system: System, piece: Int[ArrayLike, ""], length: Scalar) -> Propagator:
    """A propagator over which the motion is slight, by one step of diffrax."""
    # The motion of (x, z, w) follows from that of (x, y), since y = w + reference x.
    motion, reading = system.on_piece(piece)
    of_x, of_w = jnp.split(motion, [system.states], axis=1)
    of_z = jnp.pad(-reading, ((system.states, 0), (0, 0)))
    rows = jnp.hstack([of_x + product(of_w, system.reference), of_z, of_w])
    dx, dy = jnp.split(rows, [system.states])
    dz = jnp.pad(system.forcing.motion, ((0, 0), (system.states, system.costates)))
    motion = jnp.vstack([dx, dz, dy - product(system.reference, dx)])
    identity = np.eye(len(motion))
    is_f = np.arange(len(motion)) < len(motion) - system.costates

    def field(t: Scalar, change: Array, args: None) -> Array:
        """The Riccati equation for C, with the linear equations that it drives."""
        propagator = change + identity
        speed = motion @ jnp.where(is_f[:, None], identity, propagator)
        return jnp.where(is_f, propagator, -identity) @ speed

    # The solver's own step: `diffeqsolve` and the Runge-Kutta stages are loops of unknown length.
    import diffrax  # A process whose programs are all kept need not wait for it.

    solver = diffrax.ReversibleHeun()
    problem = diffrax.ODETerm(field), jnp.zeros(()), length, jnp.zeros_like(motion), None  # pyright: ignore
    change, *_ = solver.step(*problem, solver.init(*problem), made_jump=False)
    return Propagator(change, sign=jnp.ones(()))


def join(system: System, first: Propagator, second: Propagator) -> Propagator:
    """End to end. Every matrix here acts on (f at the very start, w at the very end)."""
    f, w = slice(-system.costates), slice(-system.costates, None)

    # Where they meet, f depends on w through the first's B, and w on f through the second's C.
    response = product(second.change[w, f], first.change[f], _FUSED)
    solving, sign = inverse_and_sign(jnp.eye(system.costates) - response[:, w])
    middle_w = product(solving, second.change[w] + response)
    middle_f = first.change[f] + product(first.change[f, w], middle_w)
    middle = jnp.concatenate([middle_f, middle_w])  # Less the identity, as a propagator is.

    # From there, the second's E takes f on to the end, and the first's P takes w back to the start.
    if system.is_basket:  # Two blocks are half the arithmetic of the whole, but more kernels.
        ahead = second.change[f] + middle_f + product(second.change[f, f], middle_f)
        back = first.change[w] + middle_w + product(first.change[w, w], middle_w)
        return Propagator(jnp.concatenate([ahead, back]), sign=sign * first.sign * second.sign)
    is_w = np.arange(len(middle)) >= len(middle_f)
    outer = jnp.where(is_w[:, None], first.change, second.change)
    e_and_p = jnp.where(is_w[:, None] == is_w, outer, 0)
    return Propagator(
        outer + middle + product(e_and_p, middle, _FUSED), sign=sign * first.sign * second.sign
    )


class Closed(NamedTuple):
    """A propagator whose decoupling at the far end is known: w(0) = decoupling f(0) + back
    g1(h)."""

    decoupling: Decoupling
    back: Float[Array, "*N Y Y"]
    at_end: Float[Array, "*N Y F+Y"]  # w(h), as a matrix times (f(0), g1(h)).
    pole: Bool[Array, "*N"]  # Whether g2 passes through infinity an odd number of times.


def close(propagator: Propagator, decoupling: Decoupling) -> Closed:
    """Carry a decoupling back over a propagator."""
    f, w = slice(decoupling.shape[1]), slice(decoupling.shape[1], None)

    # A row with an infinite entry is divided by it, which leaves a condition on f alone.
    infinite = jnp.isinf(decoupling)
    pinned = jnp.any(infinite, axis=1, keepdims=True)
    decoupling = jnp.where(pinned, jnp.where(infinite, -1.0, 0.0), decoupling)
    free = jnp.where(pinned, 0.0, np.eye(len(decoupling)))

    # At the far end, w = decoupling (E f(0) + B w) + g1. Solve that for w.
    response = product(decoupling, propagator.change[f])
    solving, sign = inverse_and_sign(free - response[:, w])
    of_f, is_free = decoupling + response[:, f], ~pinned.T

    # Then w(0) = C f(0) + P w(h).
    carrying = solving + product(propagator.change[w, w], solving)
    return Closed(
        decoupling=propagator.change[w, f] + product(carrying, of_f),
        back=jnp.where(is_free, carrying, 0.0),
        at_end=jnp.hstack([product(solving, of_f), jnp.where(is_free, solving, 0.0)]),
        pole=sign * propagator.sign < 0,
    )


def forward(
    system: System,
    propagator: Propagator,
    at_end: Float[Array, "Y C"],
    later: Decoupling,
    columns: Callable,
) -> Float[Array, "X C"]:
    """x at the end of a propagator: E f(0) + B w(h). `columns` takes a matrix on (f(0), g1(h)) to
    one on whatever `at_end` acts on. A state that the `later` decoupling holds at zero is left with
    no rounding."""
    rows = propagator.change[: system.states]
    w = slice(-system.costates, None)
    e = jnp.eye(system.states, rows.shape[1]) + rows.at[:, w].set(0)
    must_be_zero = jnp.any(jnp.isinf(later[:, : system.states]), axis=0)
    return jnp.where(must_be_zero[:, None], 0.0, columns(e) + product(rows[:, w], at_end))


def g2(system: System, decoupling: Decoupling) -> Float[Array, "*N Y X"]:
    return decoupling[..., : system.states] + system.reference


def forced(system: System, decoupling: Decoupling) -> Float[Array, "*N Y Z"]:
    """The matrix that gives g1 from the signal's part of z."""
    return decoupling[..., system.known :]


def unforced(system: System, decoupling: Decoupling) -> Decoupling:
    """Without the signal. Closing a propagator on it gives the weights of that propagator's own
    drift."""
    return jnp.where(np.arange(decoupling.shape[-1]) < system.known, decoupling, 0)


def targeted(system: System, decoupling: Decoupling, t: Scalar) -> Float[Array, "Y"] | float:
    """The targets' part of g1. At T it is 2 Psi times the final target."""
    if system.origin is None:
        return 0.0
    level, slope = decoupling.T[system.states : system.known]
    response = g2(system, decoupling)
    response = jnp.where(jnp.isinf(response) & (system.origin == 0), 0.0, response)
    return level + slope * t / system.horizon - response @ system.origin


def each_propagator(
    system: System, pieces: Int[ArrayLike, "S"], lengths: Float[Array, "S"]
) -> Propagator:
    """A `propagator_of` for each."""
    if system.is_basket:
        return jax.lax.map(lambda each: propagator_of(system, *each), (pieces, lengths))
    return jax.vmap(propagator_of, (None, 0, 0))(system, pieces, lengths)


def propagator_of(system: System, piece: Int[ArrayLike, ""], length: Scalar) -> Propagator:
    """Within one piece."""
    return doubled(system, shortest(system, piece, length / 2**DOUBLINGS), DOUBLINGS)


def doubled(system: System, propagator: Propagator, times: int) -> Propagator:
    twice = jax.checkpoint(lambda propagator: join(system, propagator, propagator))  # pyright: ignore
    return jax.lax.fori_loop(0, times, lambda _, propagator: twice(propagator), propagator)


def at_the_end(system: System) -> Decoupling:
    return jnp.hstack([system.terminal - system.reference, system.forcing.terminal])


def back_through(
    propagators: Propagator, last: Decoupling, used: Int[ArrayLike, "S"] | None = None
) -> Decoupling:
    """The decoupling at both ends of each of these propagators, which follow one another; or of
    those that are `used`, in that order."""

    def step(later: Decoupling, given: Any) -> tuple[Decoupling, Decoupling]:
        propagator = given if used is None else take(propagators, given)
        # A propagator of no length cannot be closed on an infinite decoupling.
        return jnp.where(
            jnp.any(propagator.change != 0), close(propagator, later).decoupling, later
        ), later

    first, later = jax.lax.scan(step, last, propagators if used is None else used, reverse=True)
    return jnp.concatenate([first[None], later])


class Flows(NamedTuple):
    """A system that has been carried back over the horizon, so that any time is one propagator
    away."""

    system: System
    ends: Float[Array, "P Y F"]  # The decoupling at the end of each piece.

    @staticmethod
    def of(system: System) -> "Flows":
        if len(system.breakpoints) == 2:
            return Flows(system, at_the_end(system)[None])
        lengths = system.horizon * floats(np.diff(system.breakpoints)[1:])
        propagators = each_propagator(system, 1 + np.arange(len(lengths)), lengths)
        return Flows(system, back_through(propagators, at_the_end(system)))


def at(flows: Flows, t: Scalar) -> Decoupling:
    """The decoupling at any time. It goes back from the end of t's piece by propagators that
    double, which crosses the layer at T with little rounding."""
    system, breakpoints = flows.system, flows.system.breakpoint_times
    piece = jnp.sum(t >= breakpoints[1:-1]) if len(breakpoints) > 2 else 0
    left = breakpoints[piece + 1] - t

    @jax.checkpoint  # pyright: ignore
    def back(
        carry: tuple[Propagator, Decoupling], _: None
    ) -> tuple[tuple[Propagator, Decoupling], None]:
        propagator, later = carry
        return (join(system, propagator, propagator), close(propagator, later).decoupling), None

    # At the very end, any other length will do: the propagator is thrown away.
    lowest = shortest(system, piece, jnp.where(left > 0, left, breakpoints[1]) / (2**DOUBLINGS - 1))
    (_, decoupling), _ = jax.lax.scan(back, (lowest, flows.ends[piece]), length=DOUBLINGS)
    return jnp.where(left > 0, decoupling, flows.ends[piece])


def flow_error(system: System) -> Scalar:
    """The relative error of the flows: rounding, and that of the step over the shortest
    propagator."""
    turns = system.stiffness * system.horizon
    return epsilon() * turns + (turns / 2**DOUBLINGS) ** 2
