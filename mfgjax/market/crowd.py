"""A crowd that follows the equilibrium."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations import memory
from mfgjax.foundations.arrays import floats
from mfgjax.foundations.kernels import applied
from mfgjax.foundations.programs import compiled, on_device
from mfgjax.game import Parameters, State, factors
from mfgjax.linear import Flows, Mesh, System, Transition, nodes, riccati, transitions
from mfgjax.solver import Solution
from mfgjax.solver.table import G1Row, G1Table

_RUNGS = 12  # Propagators that a basket holds for each piece of the horizon, while it joins them.


class Crowd(NamedTuple):
    """The system's traders at one moment, on one path or on N."""

    g1: Float[Array, "Y *N"]  # Or the functions that it is made of, as `Strategy.carried` says.
    inventory: Float[Array, "R D *N"]
    displacement: Float[Array, "M D *N"]
    unit_rate: Float[Array, "R D *N"]  # As in `liquidity.rate`.


class G1Rows(NamedTuple):
    """Each factor's part of g1, at one time or at several."""

    t: Float[Array, "*T"]
    factors: tuple[G1Row, ...]


class Discretisation(NamedTuple):
    """Everything deterministic that moving a crowd through T times needs."""

    strategy: "Strategy"
    g1: G1Rows
    g2: Float[Array, "T Y X"]
    standing: Transition  # At the opening, as in `transitions.standing`.
    transitions: Transition

    @property
    def times(self) -> Float[Array, "T"]:
        return self.g1.t


class Strategy(NamedTuple):
    """An equilibrium's feedback rule, for its own populations or for further traders too."""

    game: Parameters
    flows: Flows
    tables: tuple[G1Table, ...]

    @staticmethod
    def of(solution: Solution) -> "Strategy":
        flows = solution.flows if solution.flows.system.is_wide else _widened(solution.flows)
        return Strategy(solution.game, flows, solution.tables)

    @property
    def system(self) -> System:
        return self.flows.system

    def on_mesh(self, mesh: Mesh) -> Discretisation:
        system, fractions = self.system, floats(mesh.fractions)
        if not system.is_basket:
            decouplings, steps = transitions.on_mesh(self.flows, mesh)
            g1, g2, standing, _ = _at_nodes(system, self.tables, fractions, decouplings, False)
            return Discretisation(self, g1, g2, standing, on_device(steps))
        self._check_room(mesh)
        swept = nodes.swept(system, mesh)
        g1, g2, standing, coefficients = _at_nodes(
            system, self.tables, fractions, swept.decouplings, self.carried < system.costates
        )
        steps = transitions.one_by_one(system, mesh, swept, coefficients)
        return Discretisation(self, g1, g2, standing, steps)

    @property
    def carried(self) -> int:
        """The length of a crowd's `g1` on a mesh. In its place a basket carries the functions of
        which g1 is made, if they are fewer."""
        functions = sum(x.coefficients.shape[-1] + x.steady.shape[-1] for x in self.tables)
        is_fewer = self.system.is_basket and 0 < functions < self.system.costates
        return functions if is_fewer else self.system.costates

    def _check_room(self, mesh: Mesh) -> None:
        states, costates = self.system.states, self.system.costates
        each_step = (states + len(self.system.rates)) * (states + 2 * self.carried)
        each_node = 2 * costates * (states + costates)
        rungs = _RUNGS * (len(self.system.breakpoints) - 1) * (states + 2 * costates) ** 2
        task = f"simulating {mesh.steps:,} steps of {self.game.asset_count:,} assets"
        held = len(mesh.starts) * each_step + mesh.steps * each_node + rungs
        memory.must_fit(task, 0, "use fewer steps or assets", copied=held)

    def at(self, times: Float[Array, "T"], decouplings: riccati.Decoupling) -> G1Rows:
        return _rows(self.system, self.tables, times, decouplings)

    def idle(self, standing: Transition, inventory: Float[Array, "R D *N"]) -> Crowd:
        """The crowd before it has looked at the market. A standing transition sets it trading."""
        traders, *paths = self.system.flat(inventory).shape
        displacement = self.system.grouped(jnp.zeros((self.system.states - traders, *paths)))
        g1 = jnp.zeros((standing.late.shape[1], *paths))
        return Crowd(g1, inventory, displacement, unit_rate=jnp.zeros_like(inventory))

    def holding(
        self,
        standing: Transition,
        at: G1Rows,
        states: Sequence[State],
        inventory: Float[Array, "R *D"],
    ) -> Crowd:
        """The crowd at the opening."""
        return self.after(self.idle(standing, inventory), standing, at, states)

    def after(
        self, crowd: Crowd, transition: Transition, at: G1Rows, states: Sequence[State]
    ) -> Crowd:
        """The crowd at the end of a step, where g1 is as in `at` and the factors in `states`."""
        system = self.system
        each = zip(self.tables, factors.views(self.game), at.factors, states, strict=True)
        if len(crowd.g1) < system.costates:
            g1 = jnp.concatenate(
                [table.functions(view, at.t, state) for table, view, _, state in each]
            )
        else:
            parts = [table.g1(view, system, row, state) for table, view, row, state in each]
            g1 = functools.reduce(jnp.add, parts) if parts else crowd.g1
        x = system.flat(jnp.concatenate([crowd.inventory, crowd.displacement]))
        moved = (
            applied(transition.forward, x)
            + applied(transition.early, crowd.g1)
            + applied(transition.late, g1)
        )
        if transition.constant is not None:
            moved += transition.constant.reshape(-1, *[1] * (moved.ndim - 1))
        return Crowd(g1, *map(system.grouped, jnp.split(moved, [len(system.rates), len(x)])))


@compiled()
def _widened(flows: Flows) -> Flows:
    """A basket's transitions are swept from T, so they need no more than the system."""
    system = flows.system.widened()
    return Flows(system, riccati.at_the_end(system)[None])


def _rows(
    system: System,
    tables: Sequence[G1Table],
    times: Float[Array, "T"],
    decouplings: riccati.Decoupling,
) -> G1Rows:
    each = zip(tables, system.by_factor(riccati.forced(system, decouplings)), strict=True)
    return G1Rows(times, tuple(table.rows(system, times, steady) for table, steady in each))


@compiled("is_brief")
def _at_nodes(
    system: System,
    tables: tuple[G1Table, ...],
    fractions: Float[Array, "T"],
    decouplings: riccati.Decoupling,
    is_brief: bool,
) -> tuple[G1Rows, Float[Array, "T Y X"], Transition, Float[Array, "T Y M"] | None]:
    """Last come g1's coefficients on all the functions, if the crowd carries those."""
    g1 = _rows(system, tables, system.horizon * fractions, decouplings)
    g2, standing = riccati.g2(system, decouplings), transitions.standing(system, decouplings[0])
    if not is_brief:
        return g1, g2, standing, None
    coefficients = jnp.dstack([x for row in g1.factors for x in (row.of_basis, row.of_drift)])
    late = standing.late @ coefficients[0]
    return g1, g2, standing._replace(early=jnp.zeros_like(late), late=late), coefficients
