"""A crowd that follows the equilibrium."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Either, floats
from mfgjax.foundations.kernels import applied
from mfgjax.game import Game, State
from mfgjax.linear import Mesh, System, Tracking, Transition, riccati, traders, transitions
from mfgjax.solver import Equilibrium
from mfgjax.solver.table import G1Row, G1Table


class Node(NamedTuple):
    """The equilibrium at one time."""

    g1: G1Row
    g2: Float[Array, "*T Y X"]
    guide: Float[Array, "*T X+R"] | None  # As in `Tracking`, if there are targets.


class Crowd(NamedTuple):
    """The system's traders at one moment, on one path or on N."""

    g1: Float[Either, "Y *N"]
    inventory: Float[Array, "R *N"]
    displacement: Float[Array, "X-R *N"]
    unit_rate: Float[Array, "R *N"]  # At a liquidity of 1. Unlike the rate, it never jumps.


class Timetable(NamedTuple):
    """Everything deterministic that moving a crowd through T times needs."""

    strategy: "Strategy"
    nodes: Node
    transitions: Transition

    @property
    def times(self) -> Float[Array, "T"]:
        return self.nodes.g1.t


class Strategy(NamedTuple):
    """An equilibrium's feedback rule, for its own populations or for further traders too."""

    game: Game
    system: System
    table: G1Table
    tracking: Tracking | None

    @staticmethod
    def of(eq: Equilibrium) -> "Strategy":
        return Strategy(eq.game, traders.means(eq.game), eq.table, eq._tracking)

    def on_mesh(self, mesh: Mesh) -> Timetable:
        relations, steps = transitions.on_mesh(self.system, mesh)
        nodes = self._nodes(self.game.horizon * floats(mesh.fractions), relations)
        if nodes.guide is not None:
            steps = steps.guided(nodes.guide[mesh.starts], nodes.guide[mesh.ends])
        return Timetable(self, nodes, steps)

    def on_times(self, times: Float[Array, "T"]) -> Timetable:
        relations, steps = transitions.on_times(self.system, times)
        nodes = self._nodes(times, relations)
        if nodes.guide is not None:
            steps = steps.guided(nodes.guide[:-1], nodes.guide[1:])
        return Timetable(self, nodes, steps)

    def _nodes(self, times: Float[Array, "T"], relations: riccati.Relation) -> Node:
        g1 = self.table.rows(self.system, times, riccati.forced(self.system, relations))
        guide = None
        if self.tracking is not None:
            guide = jax.vmap(self.tracking.guide_at, (None, None, 0))(self.game, self.system, times)
        return Node(g1, riccati.g2(self.system, relations), guide)

    def standing(self, opening: Node) -> Transition:
        """As `transitions.standing`."""
        step = transitions.standing(self.system, opening.g2)
        return step if opening.guide is None else step.guided(opening.guide, opening.guide)

    def idle(self, inventory: Float[Array, "R *N"]) -> Crowd:
        """The crowd before it has looked at the market. A standing transition sets it trading."""
        traders, *paths = inventory.shape
        displacement = jnp.zeros((self.system.states - traders, *paths))
        g1 = jnp.zeros((self.system.costates, *paths))
        return Crowd(g1, inventory, displacement, unit_rate=jnp.zeros_like(inventory))

    def holding(self, node: Node, state: State, inventory: Float[Array, "R"]) -> Crowd:
        """The crowd at the opening."""
        return self.after(self.idle(inventory), self.standing(node), node.g1, state)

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
