"""How the forward states move from one time to the next.

Between two times, g1 is taken to follow its equation with a constant drift, chosen to match its
values at both ends. The states then have an exact step, however stiff the system is.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, floats, take
from mfgjax.foundations.blocks import split
from mfgjax.foundations.kernels import inverse, product
from mfgjax.foundations.programs import compiled
from mfgjax.linear import nodes, riccati
from mfgjax.linear.mesh import Mesh
from mfgjax.linear.riccati import Flows
from mfgjax.linear.system import System

_BLOCK = 400  # Steps.


class Transition(NamedTuple):
    """(x, rates) at the end = forward x(start) + early g1(start) + late g1(end) + constant.

    Here g1 is the signal's part alone. The targets' part is in the constant. Unless the system
    is wide, g1 must be zero, and has no columns.

    The rates come from here and not from g2, which is infinite at T if a state must end at zero.
    """

    start: Float[Array, "*S"]
    length: Float[Array, "*S"]
    forward: Float[Array, "*S X+R X"]
    early: Float[Array, "*S X+R Y"]
    late: Float[Array, "*S X+R Y"]
    constant: Float[Array, "*S X+R"] | None = None


def on_mesh(flows: Flows, mesh: Mesh) -> tuple[riccati.Relation, Transition]:
    """The relation at each node, and the transition over each step."""
    if flows.system.is_basket:
        return _one_by_one(flows.system, mesh)
    relations, spans = nodes.on_mesh(flows, mesh)
    steps = mesh.fractions[mesh.starts], mesh.lengths, spans, relations[mesh.ends]
    return relations, split(steps, _BLOCK).map(
        functools.partial(_over_fractions, flows.system)
    ).whole()


@compiled("mesh")
def _one_by_one(system: System, mesh: Mesh) -> tuple[riccati.Relation, Transition]:
    relations, spans, used = nodes.swept(system, mesh)

    @jax.checkpoint  # pyright: ignore
    def over(step: tuple[Array, ...]) -> Transition:
        start, length, span, end = step
        return _over(system, start, length, take(spans, span), relations[end])

    times = (system.horizon * floats(x) for x in (mesh.fractions[mesh.starts], mesh.lengths))
    return relations, jax.lax.map(over, (*times, used, mesh.ends))


@compiled()
def _over_fractions(system: System, steps: tuple) -> Transition:
    starts, lengths, *rest = steps
    each = jax.vmap(functools.partial(_over, system))
    return each(system.horizon * starts, system.horizon * lengths, *rest)


def on_times(
    flows: Flows, times: Float[Array, "T"], nearby: int | None
) -> tuple[riccati.Relation, Transition]:
    """The same at any rising times. `nearby` is as in `nodes.on_times`."""
    relations, spans = nodes.on_times(flows, times, nearby)
    each = jax.vmap(functools.partial(_over, flows.system))
    return relations, each(times[:-1], jnp.diff(times), spans, relations[1:])


def _over(
    system: System, start: Scalar, length: Scalar, span: riccati.Span, later: riccati.Relation
) -> Transition:
    # The states and rates at the end, as matrices on x(start), z(start) and g1(end).
    closed = riccati.close(span, riccati.unforced(system, later))
    x = riccati.forward(system, span, closed, later)
    rates = product(system.rates, closed.at_end + product(system.reference, x))
    cuts = [system.states, system.known, later.shape[1]]
    forward, of_targets, of_drift, of_g1 = jnp.split(jnp.vstack([x, rates]), cuts, axis=1)

    # The drift is the one for which g1(start) = forced drift + back g1(end).
    early = late = of_drift[:, :0]
    if system.is_wide:
        early = product(of_drift, inverse(riccati.forced(system, closed.relation)))
        late = of_g1 - product(early, closed.back)
    step = Transition(start, length, forward, early, late)
    if system.origin is None:
        return step
    from_origin = jnp.pad(system.origin, (0, len(rates))) - forward @ system.origin
    level, slope = of_targets.T
    return step._replace(constant=from_origin + level + slope * start / system.horizon)


def standing(system: System, opening: riccati.Relation) -> Transition:
    """One of no length at t = 0. It leaves the states as they are, and finds the rates."""
    zero = jnp.zeros(())
    rates = product(system.rates, riccati.g2(system, opening))
    late = jnp.pad(system.rates, ((system.states, 0), (0, 0)))
    constant = None if system.origin is None else late @ riccati.targeted(system, opening, zero)
    forward = jnp.vstack([jnp.eye(system.states), rates])
    return Transition(zero, zero, forward, jnp.zeros_like(late), late, constant)


def without_signal(
    system: System, steps: Transition, g2: Float[Array, "Y X"], inventory: Float[Array, "R D *N"]
) -> list[Float[Array, "T _ D *N"]]:
    """The inventories, displacements and rates with no signal or target, given g2 at the start."""

    def step(x: Array, forward: Array) -> tuple[Array, Array]:
        moved = forward @ x
        return moved[: system.states], moved

    inventory = system.flat(inventory)
    start = jnp.eye(system.states, len(inventory)) @ inventory
    first = jnp.concatenate([start, system.rates @ (g2 @ start)])
    _, later = jax.lax.scan(step, start, steps.forward)
    parts = jnp.split(
        jnp.concatenate([first[None], later]), [len(inventory), system.states], axis=1
    )
    return [jax.vmap(system.grouped)(part) for part in parts]
