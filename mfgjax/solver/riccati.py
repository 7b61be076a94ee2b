"""The linear part of the equilibrium: g2, h2, and exact weights for g1 and the inventories.

With p = g1 + g2 q, the mean-field equations are, martingales aside,

    dq/dt = J p,      dp/dt = 2 phi q - Lambda J p - A.

They are stiff in both directions of time, so their flow over a span is kept in two-point form
(`Span`), whose entries stay bounded. One of those entries obeys the Riccati equation. diffrax
integrates it over a short span, and joining a span to itself doubles its length exactly, so the
cost is logarithmic in the stiffness and no step has to resolve the layer at T.
"""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.game import Game
from mfgjax.lanes import over_paths
from mfgjax.numerics import Scalar, product, single_precision, take, tanh_ratio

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


class Span(NamedTuple):
    """The flow from time 0 to h, for y = p - reference q and the forcing's state z:

    q(h) = E q(0) + F y(h) + U z(0),    y(0) = C q(0) + P y(h) + V z(0),    z(h) = Z z(0).
    """

    E: Square
    F: Square
    U: Float[Array, "R Z"]
    C: Square
    P: Square
    V: Float[Array, "R Z"]
    Z: Float[Array, "Z Z"]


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


def _join(one: Span, two: Span) -> tuple[Span, Scalar]:
    size = len(one.E)
    later = product(two.V, one.Z)
    given = jnp.concatenate([one.E, product(one.F, two.P), one.U + product(one.F, later)], axis=1)
    middle, sign = _eliminate(jnp.eye(size) - product(one.F, two.C), given)  # q where they meet.
    E, F, U = jnp.split(product(two.E, middle), [size, 2 * size], axis=1)
    C, P, V = jnp.split(product(product(one.P, two.C), middle), [size, 2 * size], axis=1)
    joined = Span(
        E,
        F + two.F,
        U + product(two.U, one.Z),
        C + one.C,
        P + product(one.P, two.P),
        V + one.V + product(one.P, later),
        product(two.Z, one.Z),
    )
    return joined, sign


def _empty(size: int, forcing_size: int) -> Span:
    one, zero, none = jnp.eye(size), jnp.zeros((size, size)), jnp.zeros((size, forcing_size))
    return Span(one, zero, none, zero, one, none, jnp.eye(forcing_size))


class Flow(NamedTuple):
    """A span, the g2 at its end that it assumes, and the sign of det Y1 across it."""

    span: Span
    reference: Square
    sign: Scalar


def flows(coupling: Coupling, lengths: Float[Array, "N"], forcing: Forcing | None = None) -> Flow:
    """The flow over each of several lengths of time, which are on the last axis."""
    reading, motion = ramp(coupling) if forcing is None else forcing
    J = coupling.mobility
    stiffness = jax.lax.stop_gradient(coupling).stiffness()
    frozen = jax.lax.stop_gradient(lengths)
    # Only rounding depends on the reference. This one keeps the impact from amplifying P.
    references = coupling.impact[..., None] + coupling.inertia[..., None] / (frozen + 1 / stiffness)
    references = -jax.lax.stop_gradient(references)
    fastest = 3 * stiffness + jnp.max(jnp.abs(jnp.diag(jax.lax.stop_gradient(motion))))
    reach = 1.0 if single_precision() else 0.05  # Tsit5's error over this is about rounding.
    doublings = jnp.ceil(jnp.log2(jnp.maximum(fastest * frozen / reach, 1.0)))
    doublings = jnp.minimum(doublings, _MOST_DOUBLINGS)

    def field(span: Span, reference: Square, length: Scalar) -> Span:
        g2 = reference + span.C
        G, EJ = product(coupling.impact + g2, J), product(span.E, J)
        growth = Span(
            E=product(EJ, g2),
            F=product(EJ, span.P),
            U=product(EJ, span.V) + product(span.U, motion),
            C=product(G, g2) - 2 * jnp.diag(coupling.running),
            P=product(G, span.P),
            V=reading + product(G, span.V) + product(span.V, motion),
            Z=product(span.Z, motion),
        )
        return jax.tree.map(lambda x: length * x, growth)

    def double(span: Span, sign: Scalar, needed: Bool[Array, ""]) -> tuple[Span, Scalar]:
        return jax.tree.map(lambda x, y: jnp.where(needed, x, y), _join(span, span), (span, sign))

    @jax.checkpoint  # pyright: ignore
    def double_all(so_far: tuple[Span, Array], done: Scalar) -> tuple[tuple[Span, Array], None]:
        needed = done < doublings
        so_far = jax.lax.cond(needed.any(), lambda: over_paths(double, *so_far, needed), lambda: so_far)
        return so_far, None

    # One step of the solver itself: diffeqsolve's checks are host callbacks, which would stop
    # export and the compilation cache.
    solver = diffrax.Tsit5(scan_kind="bounded")
    term = diffrax.ODETerm(lambda _, spans, given: over_paths(field, spans, *given))  # pyright: ignore
    start = jax.tree.map(lambda x: jnp.repeat(x[..., None], len(lengths), -1), _empty(*reading.shape))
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
    pole: Bool[Array, ""]  # Whether g2 passes through infinity on the way.


def _close(flow: Flow, g2: Square) -> Closed:
    end = _empty(*flow.span.V.shape)._replace(C=g2 - flow.reference)
    span, sign = _join(flow.span, end)
    # det Y1 changes sign at a pole. Two poles at once, as symmetric games have, leave the sign
    # alone, but just past them two eigenvalues of `back` are large and negative.
    pole = (sign * flow.sign < 0) | (jnp.sum(span.P * np.eye(len(g2))) < -0.5)
    return Closed(span.C + flow.reference, span.P, span.V, span.E, span.F, span.U, pole)


def close(stacked: Flow, g2: Float[Array, "N R R"]) -> Closed:
    """Close each of the N flows. The results have that axis first."""
    closed = over_paths(_close, stacked, jnp.moveaxis(g2, 0, -1))
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), closed)


class Remainder(NamedTuple):
    """From some time to T: g2 then, and g1 = source z."""

    g2: Float[Array, "N R R"]
    source: Float[Array, "N R Z"]

    @property
    def steady(self) -> Float[Array, "N R R"]:
        """g1 for a constant unit drift, if the forcing is the ramp."""
        return self.source[..., : self.g2.shape[-1]]


def integrate(
    coupling: Coupling,
    remaining: Float[Array, "N"],
    lengths: Float[Array, "L"] | None = None,
    forcing: Forcing | None = None,
) -> tuple[Remainder, Flow]:
    """The solution this long before T, and flows over any further lengths, from one batch."""
    count, remaining = len(remaining), jnp.maximum(remaining, 0)
    further = [] if lengths is None else [lengths]
    terminal = jnp.tile(jnp.diag(-2 * coupling.terminal), (count, 1, 1))
    if not single_precision():
        every = flows(coupling, jnp.concatenate([remaining, *further]), forcing)
        whole = close(take(every, (..., slice(count))), terminal)
        return Remainder(whole.g2, whole.source), take(every, (..., slice(count, None)))

    # g2(T) may lie by an unstable fixed point. Closing a long flow on it then loses digits that
    # float32 cannot spare, so the layer at T is crossed first.
    layer = jnp.minimum(remaining, 16 / jax.lax.stop_gradient(coupling).stiffness())
    every = flows(coupling, jnp.concatenate([layer, remaining - layer, *further]), forcing)
    late = close(take(every, (..., slice(count))), terminal)
    rest = take(every, (..., slice(count, 2 * count)))
    early = close(rest, late.g2)
    carried = product(early.back, product(late.source, jnp.moveaxis(rest.span.Z, -1, 0)))
    return Remainder(early.g2, early.source + carried), take(every, (..., slice(2 * count, None)))


def g2_at(coupling: Coupling, times: Float[Array, "N"]) -> Float[Array, "N R R"]:
    return integrate(coupling, coupling.horizon - times)[0].g2


def pole_between(coupling: Coupling, early: Scalar, late: Scalar) -> Scalar:
    """The time of the latest pole in an interval that is known to hold one."""
    times = jnp.linspace(early, late, 1025)
    whole, steps = integrate(coupling, coupling.horizon - times[1:], jnp.diff(times))
    return jnp.max(jnp.where(close(steps, whole.g2).pole, times[:-1] + (late - early) / 2048, early))


def h2(a: Array, phi: Array, psi: Array, remaining: Array) -> Array:
    """The paper's closed form, divided through so that phi = 0 and large gamma T are safe."""
    s = remaining * tanh_ratio(phi / a * remaining**2)
    return -2 * (psi + phi * s) / (1 + psi * s / a)


def decay(a: Array, phi: Array, psi: Array, horizon: Array, t: Array) -> Array:
    """exp(integral of h2 / 2a from 0 to t): what is left of an agent's distance from the mean."""

    def log_cosh(square: Array) -> Array:
        small = square < 1e-3
        x = jnp.sqrt(jnp.where(small, 1.0, square))
        series = square * (1 / 2 - square * (1 / 12 - square * (1 / 45 - square * 17 / 2520)))
        return jnp.where(small, series, jnp.logaddexp(x, -x) - jnp.log(2.0))

    late, whole = phi / a * (horizon - t) ** 2, phi / a * horizon**2
    ratio = (a + psi * (horizon - t) * tanh_ratio(late)) / (a + psi * horizon * tanh_ratio(whole))
    return ratio * jnp.exp(log_cosh(late) - log_cosh(whole))
