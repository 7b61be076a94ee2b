"""The first-order conditions of groups of traders, as linear systems."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations.arrays import Scalar
from mfgjax.foundations.kernels import inverse, largest, product, total
from mfgjax.game import Game, rules
from mfgjax.linear.system import System


class Traders(NamedTuple):
    """R traders with inventories q, rates v and costates p. They make G copies of the displacements
    Y, and the last A of them count their own part in those, through a costate w for each decay:

        inertia v = (p + sum of w) liquidity
        dY = (gamma pushes v - rho Y) dt
        dp = (2 running q - impact v - drift) dt - feels (sum of dY),      p(T) = -2 terminal q(T)
        dw = (own gamma v + rho w) dt,                                     w(T) = own gamma q(T)

    The states are q, then Y copy by copy. The costates are p, then w decay by decay. All are
    prices: in mixed units, a matrix inverse would choose poor pivots.
    """

    inertia: Float[Array, "R R"]
    impact: Float[Array, "R R"]
    running: Float[Array, "R"]
    terminal: Float[Array, "R"]
    pushes: Float[Array, "G R"]
    feels: Float[Array, "R G"]
    own: Float[Array, "A"]
    beliefs: tuple[int, ...]
    signalled: tuple[bool, ...]

    def system(self, game: Game) -> System:
        """In a market with this game's horizon, decays and liquidity."""
        size, decays = len(self.running), len(game.resilience)
        gamma, rho, mobility = game.transient_impact, game.resilience, inverse(self.inertia)
        aware = np.tile(np.arange(size - len(self.own), size), decays)  # Each w's trader.
        counted = jnp.kron(gamma, self.own)[:, None] * np.eye(size)[aware]
        fading = jnp.tile(rho, len(self.pushes))
        pushed, seen = jnp.kron(self.pushes, gamma[:, None]), jnp.repeat(self.feels, decays, 1)
        felt, states = self.impact + seen @ pushed, size + len(fading)

        rates = jnp.hstack([mobility, mobility[:, aware]])
        trading = product(jnp.vstack([np.eye(size), pushed, -felt, counted]), rates)
        resting = block_diag(
            jnp.block(
                [
                    [np.zeros((size, states + size))],
                    [np.zeros(pushed.shape), -jnp.diag(fading), np.zeros(pushed.shape)],
                    [2 * jnp.diag(self.running), seen * fading, np.zeros((size, size))],
                ]
            ),
            jnp.diag(jnp.repeat(rho, len(self.own))),
        )
        motion = resting + game.liquidity[:, None, None] * jnp.pad(trading, ((0, 0), (states, 0)))
        terminal = jnp.vstack([-2 * jnp.diag(self.terminal), counted])
        terminal = jnp.pad(terminal, ((0, 0), (0, len(fading))))

        # Away from T, g2 cancels most of a strong impact.
        guess = -self.impact - self.inertia / (game.horizon * total(game.liquidity) / len(motion))
        reference = jnp.pad(jnp.hstack([guess, -seen]), ((0, len(aware)), (0, 0)))
        guesses = jax.lax.stop_gradient((self._stiffness(game, product(felt, mobility)), reference))
        beliefs = self.beliefs + tuple(self.beliefs[r] for r in aware)
        signalled = self.signalled + (False,) * len(aware)
        return System(motion, terminal, rates, game.horizon, *guesses, beliefs, signalled)

    def _stiffness(self, game: Game, pull: Float[Array, "R R"]) -> Scalar:
        most = largest(game.liquidity)
        root = jnp.sqrt(jnp.diag(self.inertia) / most)
        coupling = most * total(jnp.abs(pull * root / root[:, None]).T)
        fastest = jnp.max(coupling + jnp.sqrt(2 * jnp.abs(self.running)) / root)
        return fastest + total(game.resilience) + 1 / game.horizon


def _distances(game: Game) -> Traders:
    """An agent's distance from its population's mean, and the displacements that this adds."""
    share, size = rules.own_share(game), game.size
    own_impact = share * jnp.diag(game.permanent_impact)
    return Traders(
        inertia=jnp.diag(2 * game.temporary_impact + share * game.crowd_impact),
        impact=-jnp.diag(own_impact),
        running=game.running_penalty,
        terminal=game.terminal_penalty - own_impact / 2,
        pushes=jnp.eye(size),
        feels=jnp.zeros((size, size)),
        own=jnp.full(size if game.players == rules.FINITE else 0, share),
        beliefs=tuple(range(size)),
        signalled=(False,) * size,
    )


def _means(game: Game) -> Traders:
    """The populations' means obey the same equations, with the crowd's terms and the signal."""
    alone = _distances(game)
    return alone._replace(
        inertia=alone.inertia + game.crowd_impact * game.shares,
        impact=alone.impact + game.permanent_impact * game.shares,
        pushes=game.shares[None],
        feels=jnp.ones((game.size, 1)),
        signalled=(True,) * game.size,
    )


def _responders(game: Game, share: Float[Array, "K"]) -> Traders:
    """An agent of each population, alone in a market of which its trading is this share."""
    return _distances(game)._replace(
        inertia=2 * jnp.diag(game.temporary_impact + share * game.crowd_impact),
        impact=jnp.zeros((game.size, game.size)),
        terminal=game.terminal_penalty - share * jnp.diag(game.permanent_impact) / 2,
        pushes=jnp.diag(share),
        feels=jnp.eye(game.size),
        own=share,
        signalled=(True,) * game.size,
    )


def means(game: Game) -> System:
    """The game's equilibrium: one trader for each population's mean."""
    return _means(game).system(game)


def distances(game: Game) -> System:
    return _distances(game).system(game)


def alone(game: Game, k: Int[Array, ""], agents: Scalar) -> System:
    """The problem of an agent of population k among this many, when nobody else trades."""
    every = _responders(game, jnp.full(game.size, 1 / agents))
    own = (x[(k,) * x.ndim].reshape((1,) * x.ndim) for x in every[:-2])
    return Traders._make([*own, (0,), (False,)]).system(game)


def with_deviators(game: Game, agents: Scalar, bounded: Bool[Array, "K"]) -> System:
    """The equilibrium, and the best response to it of one agent among this many.

    There are 3K traders: the populations' means; the sums of the other agents' distances from
    those; and one deviator for each population, who moves nobody else and so has its own copy of
    the displacements. A deviator whose objective is not `bounded` is given no impact, to keep the
    other rows finite.
    """
    share, zero = jnp.where(bounded, 1 / agents, 0.0), jnp.zeros((game.size, game.size))
    blocks = mean, distance, deviator = _means(game), _distances(game), _responders(game, share)

    def others(effect: Array) -> list[Array]:
        """The effect on each deviator of everyone's trading but its own."""
        single = effect * share[:, None] + zero
        return [effect * game.shares - jnp.diag(jnp.diag(single)), single]

    def matrix(name: str, effect: Array) -> Array:
        first, second, third = (getattr(block, name) for block in blocks)
        return jnp.block([[first, zero, zero], [zero, second, zero], [*others(effect), third]])

    def chained(name: str) -> Array:
        return jnp.concatenate([getattr(block, name) for block in blocks])

    pushes = jnp.block([[mean.pushes, zero[:1], zero[:1]], [*others(zero + 1), deviator.pushes]])
    return Traders(
        inertia=matrix("inertia", game.crowd_impact),
        impact=matrix("impact", game.permanent_impact),
        running=chained("running"),
        terminal=chained("terminal"),
        pushes=pushes,
        feels=block_diag(jnp.vstack([mean.feels, zero[:, :1]]), deviator.feels),
        own=chained("own"),
        beliefs=mean.beliefs * 3,
        signalled=mean.signalled + distance.signalled + deviator.signalled,
    ).system(game)
