"""A crowd that follows the equilibrium."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import floats
from mfgjax.foundations.kernels import applied
from mfgjax.foundations.programs import compiled, on_device
from mfgjax.game import Parameters, State
from mfgjax.linear import Flows, Mesh, System, Transition, riccati, transitions
from mfgjax.solver import Solution
from mfgjax.solver.table import G1Row, G1Table


class Crowd(NamedTuple):
    """The system's traders at one moment, on one path or on N."""

    g1: Float[Array, "Y *N"]
    inventory: Float[Array, "R *N"]
    displacement: Float[Array, "X-R *N"]
    unit_rate: Float[Array, "R *N"]  # At a liquidity of 1. Unlike the rate, it never jumps.


class Timetable(NamedTuple):
    """Everything deterministic that moving a crowd through T times needs."""

    strategy: "Strategy"
    g1: G1Row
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
    table: G1Table

    @staticmethod
    def of(solution: Solution) -> "Strategy":
        return Strategy(solution.game, solution.flows, solution.table)

    @property
    def system(self) -> System:
        return self.flows.system

    def on_mesh(self, mesh: Mesh) -> Timetable:
        relations, steps = transitions.on_mesh(self.flows, mesh)
        at_nodes = _at_nodes(self.system, self.table, floats(mesh.fractions), relations)
        return Timetable(self, *at_nodes, on_device(steps))

    def at(self, times: Float[Array, "T"], relations: riccati.Relation) -> G1Row:
        return self.table.rows(self.system, times, riccati.forced(self.system, relations))

    def idle(self, inventory: Float[Array, "R *N"]) -> Crowd:
        """The crowd before it has looked at the market. A standing transition sets it trading."""
        traders, *paths = inventory.shape
        displacement = jnp.zeros((self.system.states - traders, *paths))
        g1 = jnp.zeros((self.system.costates, *paths))
        return Crowd(g1, inventory, displacement, unit_rate=jnp.zeros_like(inventory))

    def holding(
        self, standing: Transition, at: G1Row, state: State, inventory: Float[Array, "R"]
    ) -> Crowd:
        """The crowd at the opening."""
        return self.after(self.idle(inventory), standing, at, state)

    def after(self, crowd: Crowd, transition: Transition, at: G1Row, state: State) -> Crowd:
        """The crowd at the end of a step, where g1 is as in `at` and the market is in `state`."""
        g1 = self.table.g1(self.game, self.system, at, state)
        x = jnp.concatenate([crowd.inventory, crowd.displacement])
        moved = (
            applied(transition.forward, x)
            + applied(transition.early, crowd.g1)
            + applied(transition.late, g1)
        )
        if transition.constant is not None:
            moved += transition.constant.reshape(-1, *[1] * (moved.ndim - 1))
        inventory, displacement, unit_rate = jnp.split(moved, [len(crowd.inventory), len(x)])
        return Crowd(g1, inventory, displacement, unit_rate)


@compiled()
def _at_nodes(
    system: System, table: G1Table, fractions: Float[Array, "T"], relations: riccati.Relation
) -> tuple[G1Row, Float[Array, "T Y X"], Transition]:
    g1 = table.rows(system, system.horizon * fractions, riccati.forced(system, relations))
    return g1, riccati.g2(system, relations), transitions.standing(system, relations[0])
