"""How a crowd that follows the equilibrium moves from one time to the next.

Between two times, g1 is taken to follow its equation with a constant drift, chosen to match its
values at both ends. The inventories then have an exact step, however stiff the game is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import floats, take
from mfgjax.foundations.kernels import applied, inverse, product
from mfgjax.game import Game, State
from mfgjax.linear import riccati
from mfgjax.linear.system import System
from mfgjax.solver.table import Slice, Table


class Node(NamedTuple):
    """The equilibrium at one time."""

    g1: Slice
    g2: Float[Array, "*T Y X"]


class Leg(NamedTuple):
    """x(end) = forward x(start) + early g1(start) + late g1(end)."""

    start: Float[Array, "*S"]
    length: Float[Array, "*S"]
    forward: Float[Array, "*S X X"]
    early: Float[Array, "*S X Y"]
    late: Float[Array, "*S X Y"]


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
        ticks = np.arange(steps + 1)
        relations, ladder = riccati.on_ticks(self.system, riccati.constant(self.system), ticks)
        times = self.system.horizon * floats(ticks / steps)
        return self._timetable(times, relations, take(ladder, 0), None)

    def on_times(self, times: Float[Array, "T"]) -> Timetable:
        return self._timetable(times, *riccati.on_times(self.system, times), 0)

    def _timetable(
        self, times: Array, relations: Array, spans: riccati.Span, axis: int | None
    ) -> Timetable:
        """`axis` is 0 if each leg has a span of its own, and None if they share one."""
        system, (costates, states) = self.system, self.system.terminal.shape

        def leg(span: riccati.Span, later: Array) -> tuple[Array, Array, Array]:
            closed = riccati.close(span, riccati.unforced(system, later))
            moves = riccati.forward(system, span, closed)
            forward, drag, push = jnp.split(moves, [states, states + costates], axis=1)
            early = product(drag, inverse(riccati.parts(system, closed.relation)[1]))
            return forward, early, push - product(early, closed.back)

        g2, steady = riccati.parts(system, relations)
        legs = Leg(times[:-1], jnp.diff(times), *jax.vmap(leg, (axis, 0))(spans, relations[1:]))
        return Timetable(self, Node(self.table.slices(system, times, steady), g2), legs)

    def _g1(self, node: Node, state: State) -> Float[Array, "Y"]:
        return self.table.g1(self.game, self.system, node.g1, state)

    def _trading(self, node: Node, g1: Array, inventory: Array) -> Crowd:
        return Crowd(g1, inventory, applied(self.system.rates, g1 + applied(node.g2, inventory)))

    def holding(self, node: Node, state: State, inventory: Float[Array, "X"]) -> Crowd:
        return self._trading(node, self._g1(node, state), inventory)

    def after(self, crowd: Crowd, leg: Leg, node: Node, state: State) -> Crowd:
        """The crowd at the end of a leg, where the equilibrium is `node` and the market `state`."""
        g1 = self._g1(node, state)
        pushed = applied(leg.early, crowd.g1) + applied(leg.late, g1)
        return self._trading(node, g1, applied(leg.forward, crowd.inventory) + pushed)
