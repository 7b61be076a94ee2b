"""How the forward states move from one time to the next.

Between two times, g1 is taken to follow its equation with a constant drift, chosen to match its
values at both ends. The states then have an exact step, however stiff the system is.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.kernels import inverse, product
from mfgjax.linear import riccati
from mfgjax.linear.mesh import Mesh
from mfgjax.linear.system import System


class Transition(NamedTuple):
    """(x, rates) at the end = forward x(start) + early g1(start) + late g1(end) + constant.

    Here g1 is the signal's part alone. The targets' part is in the constant.

    The rates come from here and not from g2, which is infinite at T if a state must end at zero.
    """

    start: Float[Array, "*S"]
    length: Float[Array, "*S"]
    forward: Float[Array, "*S X+R X"]
    early: Float[Array, "*S X+R Y"]
    late: Float[Array, "*S X+R Y"]
    constant: Float[Array, "*S X+R"] | None = None

    def guided(self, start: Float[Array, "*S X+R"], end: Float[Array, "*S X+R"]) -> "Transition":
        """With targets, given the guide of `tracking.py` at both ends."""
        states = start[..., None, : self.forward.shape[-1]]
        return self._replace(constant=end - jnp.sum(self.forward * states, axis=-1))


def on_mesh(system: System, mesh: Mesh) -> tuple[riccati.Relation, Transition]:
    """The relation at each node, for a constant drift, and the transition over each step."""
    relations, spans = riccati.on_mesh(system, mesh)
    starts = system.horizon * floats(mesh.fractions[mesh.starts])
    lengths = system.horizon * floats(mesh.lengths)
    each = jax.vmap(functools.partial(_over, system))
    return relations, each(starts, lengths, spans, relations[mesh.ends])


def on_times(system: System, times: Float[Array, "T"]) -> tuple[riccati.Relation, Transition]:
    """The same at any rising times."""
    relations, spans = riccati.on_times(system, times)
    each = jax.vmap(functools.partial(_over, system))
    return relations, each(times[:-1], jnp.diff(times), spans, relations[1:])


def _over(
    system: System, start: Scalar, length: Scalar, span: riccati.Span, later: riccati.Relation
) -> Transition:
    # The states and rates at the end, as matrices on x(start), a constant drift and g1(end).
    closed = riccati.close(span, riccati.unforced(system, later))
    x = riccati.forward(system, span, closed, later)
    rates = product(system.rates, closed.at_end + product(system.reference, x))
    cuts = [system.states, system.states + system.costates]
    forward, of_drift, of_g1 = jnp.split(jnp.vstack([x, rates]), cuts, axis=1)

    # That drift is the one for which g1(start) = forced drift + back g1(end).
    early = product(of_drift, inverse(riccati.forced(system, closed.relation)))
    return Transition(start, length, forward, early, late=of_g1 - product(early, closed.back))


def standing(system: System, g2: Float[Array, "Y X"]) -> Transition:
    """One of no length at t = 0. It leaves the states as they are, and finds the rates."""
    forward = jnp.vstack([jnp.eye(system.states), product(system.rates, g2)])
    late = jnp.pad(system.rates, ((system.states, 0), (0, 0)))
    return Transition(jnp.zeros(()), jnp.zeros(()), forward, early=jnp.zeros_like(late), late=late)


def without_signal(
    system: System, steps: Transition, g2: Float[Array, "Y X"], inventory: Float[Array, "R *N"]
) -> tuple[Float[Array, "T R *N"], Float[Array, "T X-R *N"], Float[Array, "T R *N"]]:
    """The inventories, displacements and rates with no signal or target, given g2 at the start."""

    def step(x: Array, forward: Array) -> tuple[Array, Array]:
        moved = forward @ x
        return moved[: system.states], moved

    start = jnp.eye(system.states, len(inventory)) @ inventory
    first = jnp.concatenate([start, system.rates @ g2 @ start])
    _, later = jax.lax.scan(step, start, steps.forward)
    path = jnp.concatenate([first[None], later])
    held, displacement, rates = jnp.split(path, [len(inventory), system.states], axis=1)
    return held, displacement, rates
