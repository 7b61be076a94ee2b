"""A crowd that follows the equilibrium."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.kernels import applied
from mfgjax.game import Game, State
from mfgjax.linear import legs, riccati
from mfgjax.linear.legs import Leg
from mfgjax.linear.system import System
from mfgjax.solver.table import Slice, Table


class Node(NamedTuple):
    """The equilibrium at one time."""

    g1: Slice
    g2: Float[Array, "*T Y X"]


class Crowd(NamedTuple):
    """Mean-field traders at one moment on one path."""

    g1: Float[Array, "Y"]
    inventory: Float[Array, "X"]
    rate: Float[Array, "R"]


class Timetable(NamedTuple):
    """Everything deterministic that moving a crowd through T times needs."""

    strategy: "Strategy"
    nodes: Node
    legs: Leg

    @property
    def times(self) -> Float[Array, "T"]:
        return self.nodes.g1.t


class Strategy(NamedTuple):
    """An equilibrium's feedback rule, for its own populations or for further traders too."""

    game: Game
    system: System
    table: Table

    def on_even_steps(self, steps: int) -> Timetable:
        return self._timetable(*riccati.on_even_steps(self.system, steps))

    def on_times(self, times: Float[Array, "T"]) -> Timetable:
        return self._timetable(times, *riccati.on_times(self.system, times))

    def _timetable(self, times: Array, relations: Array, spans: riccati.Span) -> Timetable:
        g2, steady = riccati.parts(self.system, relations)
        nodes = Node(self.table.slices(self.system, times, steady), g2)
        return Timetable(self, nodes, legs.between(self.system, times, relations, spans))

    def _g1(self, node: Node, state: State) -> Float[Array, "Y"]:
        return self.table.g1(self.game, self.system, node.g1, state)

    def holding(self, node: Node, state: State, inventory: Float[Array, "X"]) -> Crowd:
        g1 = self._g1(node, state)
        return Crowd(g1, inventory, applied(self.system.rates, g1 + applied(node.g2, inventory)))

    def after(self, crowd: Crowd, leg: Leg, node: Node, state: State) -> Crowd:
        """The crowd at the end of a leg, where the equilibrium is `node` and the market `state`."""
        g1 = self._g1(node, state)
        pushed = applied(leg.early, crowd.g1) + applied(leg.late, g1)
        moved = applied(leg.forward, crowd.inventory) + pushed
        return Crowd(g1, *jnp.split(moved, [len(crowd.inventory)]))
