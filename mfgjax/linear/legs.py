"""How the forward states move from one time to the next.

Between two times, g1 is taken to follow its equation with a constant drift, chosen to match its
values at both ends. The states then have an exact step, however stiff the system is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.kernels import inverse, product
from mfgjax.linear import riccati
from mfgjax.linear.system import System


class Leg(NamedTuple):
    """(x, rates) at the end = forward x(start) + early g1(start) + late g1(end).

    The rates come from here and not from g2, which is infinite at T if a state must end at zero.
    """

    start: Float[Array, "*S"]
    length: Float[Array, "*S"]
    forward: Float[Array, "*S X+R X"]
    early: Float[Array, "*S X+R Y"]
    late: Float[Array, "*S X+R Y"]


def between(
    system: System, times: Float[Array, "T"], relations: riccati.Relation, spans: riccati.Span
) -> Leg:
    """From the relations at these times and the spans between them, for a constant drift."""
    costates, states = system.terminal.shape

    def leg(span: riccati.Span, later: riccati.Relation) -> tuple[Array, Array, Array]:
        closed = riccati.close(span, riccati.unforced(system, later))
        pinned = jnp.any(jnp.isinf(later[:, :states]), axis=0)
        x = jnp.where(pinned[:, None], 0.0, riccati.forward(system, span, closed))
        rates = product(system.rates, closed.meeting + product(system.reference, x))
        forward, drag, push = jnp.split(jnp.vstack([x, rates]), [states, states + costates], axis=1)
        early = product(drag, inverse(riccati.parts(system, closed.relation)[1]))
        return forward, early, push - product(early, closed.back)

    return Leg(times[:-1], jnp.diff(times), *jax.vmap(leg)(spans, relations[1:]))


def coast(
    system: System, legs: Leg, g2: Float[Array, "Y X"], start: Float[Array, "X *N"]
) -> tuple[Float[Array, "T X *N"], Float[Array, "T R *N"]]:
    """The states and rates along the legs with no signal, given g2 at their start."""

    def step(x: Array, forward: Array) -> tuple[Array, Array]:
        moved = forward @ x
        return moved[: len(start)], moved

    first = jnp.concatenate([start, system.rates @ g2 @ start])
    both = jnp.concatenate([first[None], jax.lax.scan(step, start, legs.forward)[1]])
    return both[:, : len(start)], both[:, len(start) :]
