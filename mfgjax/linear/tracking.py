"""What targets add to the solution of a linear system, whatever the signal.

Measured from the final targets, the states obey the same equations as before, with a known drift
2 phi (Q(t) - final) and a constant in the costates at T. That constant stays finite even if Psi is
infinite. The drift is linear between *corners*, which are the knots and the edges of the slices, so
the flow from each to the next is exact.

The system is linear, so any path is one *guide*, which starts at the final targets and sees no
signal, plus a path of the game without targets.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.kernels import applied
from mfgjax.game import Game, rules
from mfgjax.linear import riccati
from mfgjax.linear.system import System

#: As a `riccati.Relation`, whose last column is the targets' part of g1.
Relation = Float[Array, "*C Y X+1"]


class Tracking(NamedTuple):
    """The solution at each of C corners, from which any other time is one span away."""

    relations: Relation
    guide: Float[Array, "C X"]  # Measured from the final targets.

    @staticmethod
    def of(game: Game, system: System) -> "Tracking | None":
        """None for a game without targets."""
        if game._targets is None:
            return None
        pieces = _Pieces.of(game, system)
        lengths = system.horizon * floats(np.diff(pieces.corners))
        spans = jax.vmap(pieces.span)(jnp.arange(len(lengths)), jnp.zeros_like(lengths), lengths)

        def back(later: Relation, span: riccati.Span) -> tuple[Relation, tuple[Relation, Array]]:
            over = _Over.of(system, span, later)
            return over.relation, (later, over.states)

        def forward(x: Array, moves: Array) -> tuple[Array, Array]:
            return applied(moves, jnp.append(x, 1.0)), x

        first, (later, moves) = jax.lax.scan(back, _at_the_end(game, system), spans, reverse=True)
        last, earlier = jax.lax.scan(forward, jnp.zeros(system.states), moves)
        return Tracking(jnp.concatenate([first[None], later]), jnp.vstack([earlier, last]))

    def g1(self, game: Game, system: System, t: Scalar) -> Float[Array, "Y"]:
        """The targets' part. At T it is 2 Psi times the final target."""
        relation = self._relation(_Pieces.of(game, system), t)
        g2, final = riccati.g2(system, relation), _final(game, system)
        return relation[:, -1] - jnp.where(jnp.isinf(g2) & (final == 0), 0.0, g2) @ final

    def guide_at(self, game: Game, system: System, t: Scalar) -> Float[Array, "X+R"]:
        """The guide's states, and its rates at a liquidity of 1."""
        pieces = _Pieces.of(game, system)
        piece, passed, _ = pieces.around(t)
        so_far = pieces.span(piece, jnp.zeros(()), passed)
        over = _Over.of(system, so_far, self._relation(pieces, t))
        start = jnp.append(self.guide[piece], 1.0)
        rates = system.rates @ over.costates @ start
        return jnp.concatenate([over.states @ start + _final(game, system), rates])

    def _relation(self, pieces: "_Pieces", t: Scalar) -> Relation:
        piece, passed, left = pieces.around(t)
        later = self.relations[piece + 1]
        # A span of no length cannot be closed on an infinite relation, even to be thrown away.
        span = pieces.span(piece, passed, jnp.where(left > 0, left, passed))
        return jnp.where(left > 0, _Over.of(pieces.system, span, later).relation, later)


class _Pieces(NamedTuple):
    """The times from each corner to the next."""

    system: System
    corners: Float[np.ndarray, "C"]  # As fractions of the horizon.
    drift: Float[Array, "C Y"]

    @staticmethod
    def of(game: Game, system: System) -> "_Pieces":
        assert game._targets is not None
        corners = np.union1d(game._targets.corners, np.arange(system.slices) / system.slices)
        pull = 2 * game.running_penalty * (game._targets.at(corners) - rules.final_target(game))
        return _Pieces(system, corners, drift=system.signal(pull.T).T)

    def around(self, t: Scalar) -> tuple[Int[Array, ""], Scalar, Scalar]:
        """The piece that holds a time, and how much of it has passed and is left."""
        times = self.system.horizon * floats(self.corners)
        piece = jnp.sum(t >= times[1:-1])
        return piece, t - times[piece], times[piece + 1] - t

    def span(self, piece: Int[Array, ""], passed: Scalar, length: Scalar) -> riccati.Span:
        """Within a piece. The forcing's state is 1, and the horizons since the span's start."""
        system = self.system
        slices = ((self.corners[:-1] + self.corners[1:]) / 2 * system.slices).astype(int)
        slope = (self.drift[piece + 1] - self.drift[piece]) / floats(np.diff(self.corners))[piece]
        level = self.drift[piece] + slope * passed / system.horizon
        forcing = riccati.Forcing(jnp.stack([level, slope], 1), jnp.eye(2, k=-1) / system.horizon)
        return riccati.span_of(system, system.motion[jnp.asarray(slices)[piece]], forcing, length)


class _Over(NamedTuple):
    """A span that is closed on a later relation, as matrices on (x at its start, 1)."""

    relation: Relation  # At its start.
    states: Float[Array, "X X+1"]  # At its end, as are the costates.
    costates: Float[Array, "Y X+1"]

    @staticmethod
    def of(system: System, span: riccati.Span, later: Relation) -> "_Over":
        used = slice(system.states + 1)
        closed = riccati.close(span, jnp.pad(later, ((0, 0), (0, 1))))
        states = riccati.forward(system, span, closed, later)[:, used]
        costates = closed.at_end[:, used] + system.reference @ states
        return _Over(closed.relation[:, used], states, costates)


def _final(game: Game, system: System) -> Float[Array, "X"]:
    """Each trader's final target, and a zero for each displacement."""
    traders = len(system.rates)
    return jnp.pad(system.signal(rules.final_target(game))[:traders], (0, system.states - traders))


def _at_the_end(game: Game, system: System) -> Relation:
    """y(T) = terminal x(T) + 2 Psi final. A state that is held at its target needs no constant."""
    terminal = jnp.where(jnp.isinf(system.terminal), 0.0, system.terminal)
    psi = jnp.where(jnp.isinf(game.terminal_penalty), 0.0, game.terminal_penalty)
    constant = terminal @ _final(game, system) + system.signal(2 * psi * rules.final_target(game))
    return jnp.column_stack([system.terminal - system.reference, constant])
