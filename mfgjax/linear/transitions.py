"""How the forward states move from one time to the next.

Between two times, g1 is taken to follow its equation with a constant drift, chosen to match its
values at both ends. The states then have an exact step, however stiff the system is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import floats
from mfgjax.foundations.kernels import inverse, product
from mfgjax.linear import riccati
from mfgjax.linear.mesh import Mesh
from mfgjax.linear.system import System


class Transition(NamedTuple):
    """(x, rates) at the end = forward x(start) + early g1(start) + late g1(end).

    The rates come from here and not from g2, which is infinite at T if a state must end at zero.
    """

    start: Float[Array, "*S"]
    length: Float[Array, "*S"]
    forward: Float[Array, "*S X+R X"]
    early: Float[Array, "*S X+R Y"]
    late: Float[Array, "*S X+R Y"]


def on_mesh(system: System, mesh: Mesh) -> tuple[riccati.Relation, Transition]:
    """The relation at each node, for a constant drift, and a transition for each step."""
    relations, spans = riccati.on_mesh(system, mesh)
    starts = system.horizon * floats(mesh.fractions[mesh.starts])
    lengths = system.horizon * floats(mesh.lengths)
    return relations, Transition(starts, lengths, *_matrices(system, spans, relations[mesh.ends]))


def between(
    system: System, times: Float[Array, "T"], relations: riccati.Relation, spans: riccati.Span
) -> Transition:
    return Transition(times[:-1], jnp.diff(times), *_matrices(system, spans, relations[1:]))


def standing(system: System, g2: Float[Array, "Y X"]) -> Transition:
    """A transition of no length at t = 0. It leaves the states as they are, and finds the rates."""
    costates, states = g2.shape
    forward = jnp.vstack([jnp.eye(states), product(system.rates, g2)])
    late = jnp.vstack([jnp.zeros((states, costates)), system.rates])
    return Transition(jnp.zeros(()), jnp.zeros(()), forward, jnp.zeros_like(late), late)


def _matrices(
    system: System, spans: riccati.Span, at_ends: riccati.Relation
) -> tuple[Array, Array, Array]:
    """Each transition's `forward`, `early` and `late`."""
    costates, states = system.terminal.shape

    def transition(span: riccati.Span, later: riccati.Relation) -> tuple[Array, Array, Array]:
        closed = riccati.close(span, riccati.unforced(system, later))
        pinned = jnp.any(jnp.isinf(later[:, :states]), axis=0)
        x = jnp.where(pinned[:, None], 0.0, riccati.forward(system, span, closed))
        rates = product(system.rates, closed.meeting + product(system.reference, x))
        forward, drag, push = jnp.split(jnp.vstack([x, rates]), [states, states + costates], axis=1)
        early = product(drag, inverse(riccati.parts(system, closed.relation)[1]))
        return forward, early, push - product(early, closed.back)

    return jax.vmap(transition)(spans, at_ends)


def without_signal(
    system: System, steps: Transition, g2: Float[Array, "Y X"], inventory: Float[Array, "R *N"]
) -> tuple[Float[Array, "T R *N"], Float[Array, "T X-R *N"], Float[Array, "T R *N"]]:
    """The inventories, displacements and rates if g1 is zero, given g2 at the start."""
    traders, states = len(inventory), g2.shape[1]

    def step(x: Array, forward: Array) -> tuple[Array, Array]:
        moved = forward @ x
        return moved[:states], moved

    start = jnp.eye(states, traders) @ inventory
    first = jnp.concatenate([start, system.rates @ g2 @ start])
    _, later = jax.lax.scan(step, start, steps.forward)
    path = jnp.concatenate([first[None], later])
    return path[:, :traders], path[:, traders:states], path[:, states:]
