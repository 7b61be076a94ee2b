"""How a crowd that follows the equilibrium moves from one time to the next.

Between two times, g1 is taken to follow its equation with a constant drift, chosen to match its
values at both ends. The inventories then have an exact step, however stiff the game is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.kernels import product
from mfgjax.game import Game, State
from mfgjax.solver import riccati
from mfgjax.solver.riccati import Coupling
from mfgjax.solver.table import Slice, Table


class Node(NamedTuple):
    """The equilibrium at one time."""

    g1: Slice
    g2: Float[Array, "*T R R"]


class Leg(NamedTuple):
    """q(end) = forward q(start) + early g1(start) + late g1(end)."""

    start: Float[Array, "*S"]
    length: Float[Array, "*S"]
    forward: Float[Array, "*S R R"]
    early: Float[Array, "*S R R"]
    late: Float[Array, "*S R R"]


class Crowd(NamedTuple):
    """Mean-field traders at one moment on one path."""

    g1: Float[Array, "R"]
    inventory: Float[Array, "R"]
    rate: Float[Array, "R"]


class Strategy(NamedTuple):
    """An equilibrium's feedback rule, for its own populations or for further traders too."""

    game: Game
    coupling: Coupling
    table: Table

    def timetable(self, times: Float[Array, "T"]) -> tuple[Node, Leg]:
        lengths = jnp.diff(times)
        whole, flows = riccati.integrate(self.coupling, self.coupling.horizon - times, lengths)
        legs = riccati.close(flows, whole.g2[1:])
        early = jnp.linalg.solve(legs.source.mT, legs.drag.mT).mT
        late = legs.push - product(early, legs.back)
        nodes = Node(self.table.slices(self.coupling, times, whole.steady), whole.g2)
        return nodes, Leg(times[:-1], lengths, legs.forward, early, late)

    def _g1(self, node: Node, state: State) -> Float[Array, "R"]:
        return self.table.g1(self.game, self.coupling, node.g1, state)

    def _trading(self, node: Node, g1: Array, inventory: Array) -> Crowd:
        return Crowd(g1, inventory, self.coupling.mobility @ (g1 + node.g2 @ inventory))

    def holding(self, node: Node, state: State, inventory: Float[Array, "R"]) -> Crowd:
        return self._trading(node, self._g1(node, state), inventory)

    def after(self, crowd: Crowd, leg: Leg, node: Node, state: State) -> Crowd:
        """The crowd at the end of a leg, where the equilibrium is `node` and the market `state`."""
        g1 = self._g1(node, state)
        inventory = leg.forward @ crowd.inventory + leg.early @ crowd.g1 + leg.late @ g1
        return self._trading(node, g1, inventory)
