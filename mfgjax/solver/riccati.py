"""The linear part of the equilibrium: g2, h2, and exact weights for g1 and the inventories.

With p = g1 + g2 q, the mean-field equations are, martingales aside,

    dq/dt = J p,      dp/dt = 2 phi q - Lambda J p - A.

They are stiff in both directions of time, so their flow over a span is kept in two-point form
(`Span`), whose entries stay bounded. One of those entries obeys the Riccati equation. diffrax
integrates it over a short span, and joining a span to itself doubles its length exactly, so the
cost is logarithmic in the stiffness and no step has to resolve the layer at T.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar, single_precision, take
from mfgjax.foundations.kernels import product
from mfgjax.game import Game
from mfgjax.lanes import over_paths

Square = Float[Array, "R R"]
_MOST_DOUBLINGS = 30


class Coupling(eqx.Module):
    """The coefficients of R linearly coupled traders: a game's K populations, or more."""

    inertia: Square  # p = inertia @ rate: 2a, and the crowd's temporary impact.
    mobility: Square  # J, the inverse of the inertia.
    impact: Square  # Lambda.
    running: Float[Array, "R"]
    terminal: Float[Array, "R"]
    horizon: Scalar
    #: The population whose belief each trader holds; -1 for a trader who ignores the signal.
    believes: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(game: Game) -> "Coupling":
        inertia = jnp.diag(2 * game.temporary_impact) + game.crowd_impact * game.shares
        return Coupling(
            inertia,
            jnp.linalg.inv(inertia),
            game.permanent_impact * game.shares,
            game.running_penalty,
            game.terminal_penalty,
            game.horizon,
            tuple(range(game.size)),
        )

    def stiffness(self) -> Scalar:
        """A bound on the fastest rate of the flow."""
        root = jnp.sqrt(jnp.diag(self.inertia))
        pull = root[:, None] * product(self.mobility, self.impact) / root
        urgency = jnp.sqrt(jnp.max(2 * jnp.abs(self.running) / root**2))
        return jnp.max(jnp.sum(jnp.abs(pull), axis=1)) + urgency + 1 / self.horizon


class Forcing(NamedTuple):
    """A drift A = `reading` z, whose state moves as dz/dt = `motion` z."""

    reading: Float[Array, "R Z"]
    motion: Float[Array, "Z Z"]


def ramp(coupling: Coupling) -> Forcing:
    """A drift that is linear in time: z is its value, then its change over one horizon."""
    size = len(coupling.believes)
    return Forcing(jnp.eye(size, 2 * size), jnp.eye(2 * size, k=size) / coupling.horizon)


# A span is the flow from time 0 to h, for y = p - reference q and the forcing's state z:
#
#     [q(h)]   [E F U] [q(0)]
#     [y(0)] = [C P V] [y(h)]
#     [z(h)]   [0 0 Z] [z(0)]
#
# It is one matrix, since XLA's compile time grows with the number of arrays.
Span = Float[Array, "S S"]


def _eliminate(matrix: Square, right: Float[Array, "R X"]) -> tuple[Float[Array, "R X"], Scalar]:
    """matrix^-1 right, and the sign of the determinant, by Gauss-Jordan with row pivoting.

    LAPACK would solve a batch of tiny systems one at a time. This form runs across the batch.
    """
    size = len(matrix)
    rows, sign = jnp.concatenate([matrix, right], axis=1), jnp.ones(())
    for i in range(size):
        here = np.arange(size) == i
        heights = jnp.abs(jax.lax.stop_gradient(rows[:, i])) - 1e30 * (np.arange(size) < i)
        best = jnp.argmax(heights) == np.arange(size)
        pivot = jnp.sum(jnp.where(best[:, None], rows, 0), axis=0)
        sign = sign * jnp.where(best[i] == (pivot[i] > 0), 1.0, -1.0)
        rows, pivot = jnp.where(best[:, None], rows[i], rows), pivot / pivot[i]
        rows = jnp.where(here[:, None], pivot, rows - rows[:, i : i + 1] * pivot)
    return rows[:, size:], sign


def _join(one: Span, two: Span, size: int) -> tuple[Span, Scalar]:
    """Two spans end to end, and the sign of the determinant that the joining divides by."""
    is_q, is_y = (np.arange(len(one)) // size == block for block in (0, 1))
    q, y, identity = slice(size), slice(size, 2 * size), np.eye(len(one))
    # Each of q, y and z where the spans meet is a matrix times the outer (q(0), y(h), z(0)).
    given = jnp.where(is_y[:, None], identity, one * ~is_q[:, None])
    free = product(two[y], given)  # y there, less its response C q.
    coupled = jnp.eye(size) - product(one[q, y], two[y, q])
    q_there, sign = _eliminate(coupled, one[q] * ~is_y + product(one[q, y], free))
    after = product(two, jnp.concatenate([q_there, given[size:]]))
    before = one[y] * ~is_y + product(one[y, y], after[y])
    return jnp.concatenate([after[q], before, after[2 * size :]]), sign


class Flow(NamedTuple):
    """A span, the g2 at its end that it assumes, and the sign of det Y1 across it."""

    span: Span
    reference: Square
    sign: Scalar


def _flows(
    coupling: Coupling, lengths: Float[Array, "N"], forcing: Forcing | None, in_layer: int = 0
) -> Flow:
    """The flow over each length of time, on the last axis. The first `in_layer` are near T."""
    reading, motion = forcing or (jnp.eye(len(coupling.believes)), jnp.zeros_like(coupling.impact))
    J, size = coupling.mobility, len(coupling.believes)
    constant = jnp.concatenate([-2 * jnp.diag(coupling.running), jnp.zeros_like(J), reading], 1)
    constant = jnp.pad(constant, ((size, len(motion)), (0, 0)))
    stiffness = jax.lax.stop_gradient(coupling).stiffness()
    frozen = jax.lax.stop_gradient(lengths)
    # Only rounding depends on the reference, and is least if it is near the g2 that will close
    # the flow: away from T, g2 cancels most of a strong impact.
    outside = np.arange(len(lengths)) >= in_layer
    references = coupling.impact[..., None] * outside
    references += coupling.inertia[..., None] / (frozen + np.where(outside, 1, 100) / stiffness)
    references = -jax.lax.stop_gradient(references)
    fastest = 3 * stiffness + jnp.max(jnp.abs(jnp.diag(jax.lax.stop_gradient(motion))))
    reach = 1.0 if single_precision() else 0.05  # Tsit5's error over this is about rounding.
    doublings = jnp.ceil(jnp.log2(jnp.maximum(fastest * frozen / reach, 1.0)))
    doublings = jnp.minimum(doublings, _MOST_DOUBLINGS)

    def field(span: Span, reference: Square, length: Scalar) -> Span:
        """The Riccati equation for C = g2 - reference, with the linear equations that it drives."""
        lower = span[size : 2 * size] + jnp.pad(reference, ((0, 0), (0, len(span) - size)))
        left = jnp.concatenate([span[:size, :size], coupling.impact + lower[:, :size]])
        growth = jnp.pad(product(product(left, J), lower), ((0, len(motion)), (0, 0)))
        driven = jnp.pad(product(span[:, 2 * size :], motion), ((0, 0), (2 * size, 0)))
        return length * (growth + driven + constant)

    def double(span: Span, sign: Scalar, needed: Bool[Array, ""]) -> tuple[Span, Scalar]:
        return jax.tree.map(
            lambda x, y: jnp.where(needed, x, y), _join(span, span, size), (span, sign)
        )

    @jax.checkpoint  # pyright: ignore
    def double_all(so_far: tuple[Span, Array], done: Scalar) -> tuple[tuple[Span, Array], None]:
        needed = done < doublings
        so_far = jax.lax.cond(
            needed.any(), lambda: over_paths(double, *so_far, needed), lambda: so_far
        )
        return so_far, None

    import diffrax  # Here, as a program from the cache needs none of its import time.

    # One step of the solver itself: diffeqsolve's checks are host callbacks, which would stop
    # export and the compilation cache.
    solver = diffrax.Tsit5(scan_kind="bounded")
    term = diffrax.ODETerm(lambda _, spans, given: over_paths(field, spans, *given))  # pyright: ignore
    start = jnp.repeat(jnp.eye(len(constant))[..., None], len(lengths), axis=-1)
    problem = term, jnp.zeros(()), jnp.ones(()), start, (references, lengths * 0.5**doublings)
    spans = solver.step(*problem, solver.init(*problem), False)[0]
    rounds = jnp.arange(_MOST_DOUBLINGS, dtype=float)
    (spans, signs), _ = jax.lax.scan(double_all, (spans, jnp.ones_like(lengths)), rounds)
    return Flow(spans, references, signs)


class Closed(NamedTuple):
    """A flow whose g2 at the far end is known. With the drift's state z at its start,

    g1(0) = back g1(h) + source z,      q(h) = forward q(0) + push g1(h) + drag z.
    """

    g2: Square
    back: Square
    source: Float[Array, "R Z"]
    forward: Square
    push: Square
    drag: Float[Array, "R Z"]
    pole: Bool[Array, ""]  # Whether g2 passes through infinity an odd number of times.


def _close(flow: Flow, g2: Square) -> Closed:
    size, span = len(g2), flow.span
    F, P = span[:size, size : 2 * size], span[size : 2 * size, size : 2 * size]
    end = g2 - flow.reference
    q_end, sign = _eliminate(jnp.eye(size) - product(F, end), span[:size])
    y_start = span[size : 2 * size] + product(product(P, end), q_end)
    C, P, V = jnp.split(y_start, [size, 2 * size], axis=1)
    pole = sign * flow.sign < 0  # det Y1 changes sign at a pole.
    E, F, U = jnp.split(q_end, [size, 2 * size], axis=1)
    return Closed(C + flow.reference, P, V, E, F, U, pole)


def close(stacked: Flow, g2: Float[Array, "N R R"]) -> Closed:
    """Close each of the N flows. The results have that axis first."""
    closed = over_paths(_close, stacked, jnp.moveaxis(g2, 0, -1))
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), closed)


def crosses_pole(closed: Closed) -> Bool[Array, "N"]:
    """For short flows. Two poles at once, as symmetric games have, leave det Y1's sign alone.

    They give `back` negative eigenvalues, which its Cayley transform maps outside the unit circle.
    """
    back = jax.lax.stop_gradient(closed.back)
    identity = np.eye(back.shape[-1])
    if len(identity) < 3:
        return closed.pole
    cayley = jnp.linalg.solve(back + identity, back - identity)
    power = jax.lax.fori_loop(0, 5, lambda _, x: x @ x, cayley)
    return closed.pole | (jnp.abs(jnp.trace(power, axis1=1, axis2=2)) > 50 + len(identity))


class Remainder(NamedTuple):
    """From some time to T: g2 then, and g1 = source z."""

    g2: Float[Array, "N R R"]
    source: Float[Array, "N R Z"]

    @property
    def steady(self) -> Float[Array, "N R R"]:
        """g1 for a constant unit drift, if the forcing is the default or the ramp."""
        return self.source[..., : self.g2.shape[-1]]


def integrate(
    coupling: Coupling,
    remaining: Float[Array, "N"],
    lengths: Float[Array, "L"] | None = None,
    forcing: Forcing | None = None,
) -> tuple[Remainder, Flow]:
    """The solution this long before T, and flows over any further lengths, from one batch.

    The default forcing is a constant drift.
    """
    count, remaining = len(remaining), jnp.maximum(remaining, 0)
    further = [] if lengths is None else [lengths]
    terminal = jnp.tile(jnp.diag(-2 * coupling.terminal), (count, 1, 1))
    if not single_precision():
        every = _flows(coupling, jnp.concatenate([remaining, *further]), forcing)
        whole = close(take(every, (..., slice(count))), terminal)
        return Remainder(whole.g2, whole.source), take(every, (..., slice(count, None)))

    # g2(T) may lie by an unstable fixed point. Closing a long flow on it then loses digits that
    # float32 cannot spare, so the layer at T is crossed first.
    layer = jnp.minimum(remaining, 16 / jax.lax.stop_gradient(coupling).stiffness())
    every = _flows(coupling, jnp.concatenate([layer, remaining - layer, *further]), forcing, count)
    late = close(take(every, (..., slice(count))), terminal)
    rest = take(every, (..., slice(count, 2 * count)))
    early = close(rest, late.g2)
    z = slice(-late.source.shape[-1], None)
    carried = product(early.back, product(late.source, jnp.moveaxis(rest.span[z, z], -1, 0)))
    return Remainder(early.g2, early.source + carried), take(every, (..., slice(2 * count, None)))


def g2_at(coupling: Coupling, times: Float[Array, "N"]) -> Float[Array, "N R R"]:
    return integrate(coupling, coupling.horizon - times)[0].g2


def pole_between(coupling: Coupling, early: Scalar, late: Scalar) -> Scalar:
    """The time of the latest pole in an interval that is known to hold one."""
    times = jnp.linspace(early, late, 1025)
    whole, steps = integrate(coupling, coupling.horizon - times[1:], jnp.diff(times))
    return jnp.max(
        jnp.where(crosses_pole(close(steps, whole.g2)), times[:-1] + (late - early) / 2048, early)
    )
