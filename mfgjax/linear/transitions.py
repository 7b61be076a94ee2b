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
    is wide, g1 must be zero, and has no columns. If g1 is given as coefficients on a few functions,
    the columns are those functions'.

    The rates come from here and not from g2, which is infinite at T if a state must end at zero.
    """

    start: Float[Array, "*S"]
    length: Float[Array, "*S"]
    forward: Float[Array, "*S X+R X"]
    early: Float[Array, "*S X+R Y"]
    late: Float[Array, "*S X+R Y"]
    constant: Float[Array, "*S X+R"] | None = None


def on_mesh(flows: Flows, mesh: Mesh) -> tuple[riccati.Decoupling, Transition]:
    """The decoupling at each node, and the transition over each step."""
    if flows.system.is_basket:
        swept = nodes.swept(flows.system, mesh)
        return swept.decouplings, one_by_one(flows.system, mesh, swept, None)
    decouplings, propagators = nodes.on_mesh(flows, mesh)
    steps = mesh.fractions[mesh.starts], mesh.lengths, propagators, decouplings[mesh.ends]
    return decouplings, split(steps, _BLOCK).map(
        functools.partial(_over_fractions, flows.system)
    ).whole()


@compiled("mesh")
def one_by_one(
    system: System, mesh: Mesh, swept: nodes.Swept, coefficients: Float[Array, "T Y M"] | None
) -> Transition:
    """With any `coefficients` of g1, at each node."""

    @jax.checkpoint  # pyright: ignore
    def over(step: tuple[Array, ...]) -> Transition:
        time, length, propagator, start, end = step
        ends = None if coefficients is None else (coefficients[start], coefficients[end])
        return _over(
            system, time, length, take(swept.propagators, propagator), swept.decouplings[end], ends
        )

    times = (system.horizon * floats(x) for x in (mesh.fractions[mesh.starts], mesh.lengths))
    return jax.lax.map(over, (*times, swept.used, mesh.starts, mesh.ends))


@compiled()
def _over_fractions(system: System, steps: tuple) -> Transition:
    starts, lengths, *rest = steps
    each = jax.vmap(functools.partial(_over, system))
    return each(system.horizon * starts, system.horizon * lengths, *rest)


def on_times(
    flows: Flows, times: Float[Array, "T"], nearby: int | None
) -> tuple[riccati.Decoupling, Transition]:
    """The same at any rising times. `nearby` is as in `nodes.on_times`."""
    decouplings, propagators = nodes.on_times(flows, times, nearby)
    each = jax.vmap(functools.partial(_over, flows.system))
    return decouplings, each(times[:-1], jnp.diff(times), propagators, decouplings[1:])


def _over(
    system: System,
    start: Scalar,
    length: Scalar,
    propagator: riccati.Propagator,
    later: riccati.Decoupling,
    coefficients: tuple[Float[Array, "Y M"], Float[Array, "Y M"]] | None = None,
) -> Transition:
    closed = riccati.close(propagator, riccati.unforced(system, later))

    # The drift is the one for which g1(start) = forced drift + back g1(end).
    by_start = by_end = jnp.zeros((later.shape[1] - system.known, 0))
    if system.is_wide:
        by_start, by_end = inverse(riccati.forced(system, closed.decoupling)), closed.back
        by_end = product(by_start, by_end if coefficients is None else by_end @ coefficients[1])
        by_start = by_start if coefficients is None else by_start @ coefficients[0]

    def columns(matrix: Float[Array, "I F+Y"]) -> Float[Array, "I _"]:
        """From x(start), z(start) and g1(end), to g1 at both ends in place of the drift."""
        known, of_drift, of_g1 = jnp.split(matrix, [system.known, later.shape[1]], axis=1)
        of_g1 = of_g1[:, : by_end.shape[1]] if coefficients is None else of_g1 @ coefficients[1]
        return jnp.hstack([known, product(of_drift, by_start), of_g1 - product(of_drift, by_end)])

    at_end = columns(closed.at_end)
    x = riccati.forward(system, propagator, at_end, later, columns)
    rates = system.unit_rates(at_end + product(system.reference, x))
    cuts = [system.states, system.known, system.known + by_start.shape[1]]
    forward, of_targets, early, late = jnp.split(jnp.vstack([x, rates]), cuts, axis=1)
    step = Transition(start, length, forward, early, late)
    if system.origin is None:
        return step
    from_origin = jnp.pad(system.origin, (0, len(rates))) - forward @ system.origin
    level, slope = of_targets.T
    return step._replace(constant=from_origin + level + slope * start / system.horizon)


def standing(system: System, opening: riccati.Decoupling) -> Transition:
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
