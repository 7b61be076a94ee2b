"""The decoupling at many times and the propagators between them, from flows that are made once.

On a grid or a mesh, every time is a whole number of some unit. The propagators of 1, 2, 4, ...
units are the rungs of a *ladder*, which each piece of the horizon has. These stages work on blocks
of a fixed size, so every grid and mesh shares their programs.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations.arrays import Either, Scalar, floats, joined, take, where
from mfgjax.foundations.blocks import split
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.programs import compiled, on_host
from mfgjax.foundations.tracing import is_eager
from mfgjax.linear import poles, riccati
from mfgjax.linear.mesh import Mesh
from mfgjax.linear.riccati import DOUBLINGS, Decoupling, Flows, Propagator
from mfgjax.linear.system import Forcing, System

_BLOCK = 153  # Nodes.
_RUNGS = 14  # A shorter ladder is given so many, to share a program.
_POLE_STEPS = 1024  # A pole is placed within one of this many parts of an interval.


class Ladders(NamedTuple):
    """Each piece's, of which the last rung is the longest."""

    steady: Propagator  # For the system's own forcing.
    ramped: Propagator  # As `with_ramp` has it.


class OnGrid(NamedTuple):
    decouplings: Decoupling
    ladders: Ladders
    unit: int  # The rung that lasts one unit.


def with_ramp(system: System) -> System:
    """The signal's part of z is followed by its change over one horizon."""
    reading, motion, _ = system.forcing
    size, first = len(motion), system.known - system.states
    added = size - first
    rising = np.pad(np.eye(added), ((first, added), (size, 0))) / system.horizon
    reading = jnp.pad(reading, ((0, 0), (0, 0), (0, added)))
    forcing = Forcing(reading, jnp.pad(motion, (0, added)) + rising, jnp.zeros_like(reading[0]))
    return with_fields(system, forcing=forcing)


def _rungs(system: System, lowest: Propagator, count: int) -> Propagator:
    def doubled(propagator: Propagator, _: None) -> tuple[Propagator, Propagator]:
        return riccati.join(system, propagator, propagator), propagator

    return jax.lax.scan(doubled, lowest, length=count)[1]


@compiled("rungs")
def _ladders(system: System, shortest: float, rungs: int) -> Ladders:
    """`shortest` is the propagator that doubling starts from, as a fraction of the horizon."""
    ramping = with_ramp(system)

    def ladder(piece: Int[Array, ""]) -> Propagator:
        lowest = riccati.shortest(ramping, piece, shortest * system.horizon)
        return take(_rungs(ramping, lowest, DOUBLINGS), slice(-rungs, None))

    ramped = jax.vmap(ladder)(jnp.arange(len(system.breakpoints) - 1))
    ramp = system.states + np.arange(len(system.forcing.motion), len(ramping.forcing.motion))
    steady = jnp.delete(jnp.delete(ramped.change, ramp, axis=-1), ramp, axis=-2)
    return Ladders(Propagator(steady, ramped.sign), ramped)


def distinct(
    system: System, starts: Float[np.ndarray, "S"], lengths: Float[np.ndarray, "S"]
) -> tuple[Propagator, Int[np.ndarray, "S"]]:
    """For steps that cross no breakpoint, and each last a power of two of the shortest: a few
    propagators, and which of them serves each step. Times are fractions of the horizon."""
    unit = lengths.min()
    octaves = np.log2(lengths / unit).round().astype(np.int32)
    below, count = max(DOUBLINGS + round(np.log2(unit)), 0), int(octaves.max()) + 1

    def ladder(piece: Int[Array, ""]) -> Propagator:
        first = riccati.shortest(system, piece, system.horizon * float(unit / 2**below))
        return _rungs(system, riccati.doubled(system, first, below), count)

    ladders = jax.lax.map(ladder, jnp.arange(len(system.breakpoints) - 1))
    propagators = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), ladders)
    return propagators, (system.piece_of(starts + lengths / 2) * count + octaves).astype(np.int32)


@compiled()
def _climb(
    ends: Decoupling, ladders: Propagator, nodes: tuple[Int[Either, "N"], Bool[Either, "N U"]]
) -> Decoupling:
    """Each node goes back from the end of its piece by the rungs that it uses. They are taken
    shortest first, which crosses the layer at T with little rounding."""
    pieces, used = nodes

    @jax.checkpoint  # pyright: ignore
    def rung(later: Decoupling, given: tuple[Propagator, Array]) -> tuple[Decoupling, None]:
        propagators, used = given
        propagators, axis = (
            (take(propagators, pieces), 0) if len(ends) > 1 else (take(propagators, 0), None)
        )
        earlier = jax.vmap(riccati.close, (axis, 0))(propagators, later).decoupling
        return jnp.where(used[:, None, None], earlier, later), None

    by_rung = jax.tree.map(lambda x: x.swapaxes(0, 1), (ladders, used))
    return jax.lax.scan(rung, ends[pieces], by_rung)[0]


def on_grid(flows: Flows, integer_times: Int[np.ndarray, "N"]) -> OnGrid:
    """At times that are whole numbers of some unit, and include every breakpoint."""
    system, whole = flows.system, int(integer_times[-1])
    breakpoints = np.round(system.breakpoints * whole).astype(int)
    digits = int(np.diff(breakpoints).max()).bit_length()
    rungs = digits if not is_eager() else _RUNGS if digits <= _RUNGS else DOUBLINGS
    ladders = _ladders(system, 2.0 ** (digits - DOUBLINGS) / whole, rungs)

    # The binary digits of the time that is left in a piece say which rungs lead back to a node.
    pieces = system.piece_of(integer_times / whole)
    left = (breakpoints[pieces + 1] - integer_times) << (rungs - digits)
    used = (left[:, None] >> np.arange(rungs)) & 1 > 0
    climb = functools.partial(_climb, flows.ends, ladders.steady)
    return OnGrid(split((pieces, used), _BLOCK).map(climb).whole(), ladders, unit=rungs - digits)


def decouplings(system: System, integer_times: Int[np.ndarray, "N"]) -> Decoupling:
    """At the nodes of a grid."""
    if system.is_basket:
        return swept(system, Mesh(tuple(integer_times.tolist()))).decouplings
    return on_grid(Flows.of(system), integer_times).decouplings


def _crosses_a_breakpoint(system: System, mesh: Mesh) -> bool:
    pieces = system.piece_of(mesh.fractions[mesh.starts])
    return bool(np.any(mesh.fractions[mesh.ends] > system.breakpoints[pieces + 1]))


def on_mesh(flows: Flows, mesh: Mesh) -> tuple[Decoupling, Propagator]:
    """The decoupling at a mesh's nodes, and the propagators of all its steps."""
    if _crosses_a_breakpoint(flows.system, mesh):
        return on_host(_across_breakpoints(flows, mesh))

    # No step crosses a breakpoint, so each is a rung of its piece's ladder.
    nodes, pieces = np.array(mesh.integer_times), flows.system.piece_of(mesh.fractions[mesh.starts])
    decouplings, ladders, unit = on_grid(flows, nodes)
    octaves = np.log2(nodes[mesh.ends] - nodes[mesh.starts]).round().astype(int)
    return decouplings, take(on_host(ladders.steady), (pieces, unit + octaves))


@compiled("mesh")
def _across_breakpoints(flows: Flows, mesh: Mesh) -> tuple[Decoupling, Propagator]:
    propagators = _on_levels(flows.system, mesh)
    return riccati.back_through(
        take(propagators, slice(-mesh.steps, None)), flows.ends[-1]
    ), propagators


def _on_levels(system: System, mesh: Mesh) -> Propagator:
    times = system.horizon * floats(mesh.fractions)
    levels = [_between(system, times[level]) for level in mesh.levels]
    placeholder = take(levels[-1], slice(1))
    return functools.reduce(lambda x, y: joined(x, placeholder, y), levels)


class Swept(NamedTuple):
    """`on_mesh`, found one step after another."""

    decouplings: Decoupling
    propagators: Propagator
    used: Int[Either, "S"]  # Which of them serves each step.


@compiled("mesh")
def swept(system: System, mesh: Mesh) -> Swept:
    if _crosses_a_breakpoint(system, mesh):
        propagators, used = _on_levels(system, mesh), np.arange(len(mesh.starts))
    else:
        propagators, used = distinct(system, mesh.fractions[mesh.starts], mesh.lengths)
    decouplings = riccati.back_through(propagators, riccati.at_the_end(system), used[-mesh.steps :])
    return Swept(decouplings, propagators, jnp.asarray(used))


def on_times(
    flows: Flows, times: Float[Array, "T"], nearby: int | None = None
) -> tuple[Decoupling, Propagator]:
    """The decoupling at any rising times, and the propagators between them. If at most `nearby`
    breakpoints lie among the times, the others cost nothing."""
    propagators = _between(flows.system, times, nearby)
    return riccati.back_through(propagators, riccati.at(flows, times[-1])), propagators


def _between(system: System, times: Float[Array, "T"], nearby: int | None = None) -> Propagator:
    """The propagators between rising times."""
    if len(system.breakpoints) == 2:
        return riccati.each_propagator(system, np.zeros(len(times) - 1, int), jnp.diff(times))

    # Cut at the breakpoints too, so that each part lies in one piece.
    inner, first = system.breakpoint_times[1:-1], 0
    if nearby is not None and nearby < len(inner):
        first = jnp.minimum(jnp.sum(inner < times[0]), len(inner) - nearby)
        inner = jax.lax.dynamic_slice_in_dim(inner, first, nearby)
    cuts = jnp.concatenate([times, inner])
    order = jnp.argsort(cuts)
    starts_at_breakpoint = order[:-1] >= len(times)
    parts = riccati.each_propagator(
        system, first + jnp.cumsum(starts_at_breakpoint), jnp.diff(cuts[order])
    )

    # Join a part that starts at a breakpoint to those before it. Keep what ends at one of the
    # times.
    def extend(
        so_far: Propagator, given: tuple[Propagator, Array]
    ) -> tuple[Propagator, Propagator]:
        part, continues = given
        longer = where(continues, riccati.join(system, so_far, part), part)
        return longer, longer

    _, propagators = jax.lax.scan(extend, take(parts, 0), (parts, starts_at_breakpoint))
    return take(propagators, jnp.argsort(order)[1 : len(times)] - 1)


def final_response(system: System, start: Scalar) -> Float[Array, "X Y"]:
    """What a constant that is added to the costates at T adds to x(T), if x is given at `start`."""
    propagator, last = (
        take(_between(system, jnp.stack([start, system.horizon])), 0),
        riccati.at_the_end(system),
    )
    of_constant = operator.itemgetter((..., slice(-system.costates, None)))
    at_end = of_constant(riccati.close(propagator, last).at_end)
    return riccati.forward(system, propagator, at_end, last, of_constant)


@compiled()
def pole_between(system: System, early: Scalar, late: Scalar) -> Scalar:
    """The time of the latest pole in an interval that is known to hold one."""
    times = jnp.linspace(early, late, _POLE_STEPS + 1)
    decouplings, propagators = on_times(Flows.of(system), times)
    crosses = jax.vmap(poles.is_crossed)(jax.vmap(riccati.close)(propagators, decouplings[1:]))
    return jnp.max(jnp.where(crosses, (times[:-1] + times[1:]) / 2, early))
