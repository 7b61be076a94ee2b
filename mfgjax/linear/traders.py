"""The first-order conditions of groups of traders, as linear systems."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations.arrays import Scalar, floats, take
from mfgjax.foundations.kernels import inverse, largest, product, total
from mfgjax.foundations.modules import with_fields
from mfgjax.game import Parameters, rules
from mfgjax.linear.system import Forcing, System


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

    def system(self, game: Parameters) -> System:
        """In a market with this game's horizon, decays and liquidity."""
        traders, decays = len(self.running), len(game.resilience)
        gamma, rho = game.transient_impact, game.resilience

        # The equations' terms, with a row or column for every Y and every w.
        owners = np.tile(np.arange(traders - len(self.own), traders), decays)  # Each w's trader.
        pushed = jnp.kron(self.pushes, gamma[:, None])
        fading = jnp.tile(rho, len(self.pushes))
        feels = jnp.repeat(self.feels, decays, axis=1)
        impact = self.impact + feels @ pushed  # With what v adds to dY at once.
        counted = jnp.kron(gamma, self.own)[:, None] * np.eye(traders)[owners]

        # The rates v depend on the costates alone, and every term in v scales with the liquidity.
        mobility = inverse(self.inertia)
        rates = jnp.hstack([mobility, mobility[:, owners]])
        of_rates = jnp.vstack([np.eye(traders), pushed, -impact, counted])
        trading = jnp.pad(product(of_rates, rates), ((0, 0), (traders + len(fading), 0)))

        # What moves even if nobody trades: rows for q, Y and p, and then the w on their own.
        none = np.zeros((traders, traders))
        q = [none, np.zeros(feels.shape), none]
        y = [np.zeros(pushed.shape), -jnp.diag(fading), np.zeros(pushed.shape)]
        p = [2 * jnp.diag(self.running), feels * fading, none]
        resting = block_diag(jnp.block([q, y, p]), jnp.diag(jnp.repeat(rho, len(self.own))))

        # Away from T, g2 cancels most of a strong impact.
        volume = game.horizon * total(game.liquidity) / len(game.liquidity)
        guess = jnp.hstack([-self.impact - self.inertia / volume, -feels])
        terminal = jnp.vstack([-2 * jnp.diag(self.terminal), counted])
        return System(
            motion=resting + game.liquidity[:, None, None] * trading,
            terminal=jnp.pad(terminal, ((0, 0), (0, len(fading)))),
            rates=rates,
            horizon=game.horizon,
            stiffness=jax.lax.stop_gradient(self._stiffness(game, product(impact, mobility))),
            reference=jax.lax.stop_gradient(jnp.pad(guess, ((0, len(owners)), (0, 0)))),
            beliefs=self.beliefs + tuple(self.beliefs[owner] for owner in owners),
            signalled=self.signalled + (False,) * len(owners),
            forcing=Forcing.constant(traders + len(owners)),
        )

    def _stiffness(self, game: Parameters, pull: Float[Array, "R R"]) -> Scalar:
        """Gershgorin's bound on the impact's `pull`, plus the rates of urgency and of decay."""
        liquidity = largest(game.liquidity)
        root = jnp.sqrt(jnp.diag(self.inertia) / liquidity)
        by_impact = liquidity * total(jnp.abs(pull * root / root[:, None]).T)
        by_urgency = jnp.sqrt(2 * jnp.abs(self.running)) / root
        return jnp.max(by_impact + by_urgency) + total(game.resilience) + 1 / game.horizon


def _distances(game: Parameters) -> Traders:
    """An agent's distance from its population's mean, and the displacements that this adds."""
    share = rules.own_share(game)
    own_impact = share * jnp.diag(game.permanent_impact)
    return Traders(
        inertia=jnp.diag(2 * game.temporary_impact + share * game.crowd_impact),
        impact=-jnp.diag(own_impact),
        running=game.running_penalty,
        terminal=game.terminal_penalty - own_impact / 2,
        pushes=jnp.eye(game.size),
        feels=jnp.zeros((game.size, game.size)),
        own=jnp.full(game.size if game.players == rules.FINITE else 0, share),
        beliefs=tuple(range(game.size)),
        signalled=(False,) * game.size,
    )


def _means(game: Parameters) -> Traders:
    """The populations' means obey the same equations, with the crowd's terms and the signal."""
    alone = _distances(game)
    return alone._replace(
        inertia=alone.inertia + game.crowd_impact * game.shares,
        impact=alone.impact + game.permanent_impact * game.shares,
        pushes=game.shares[None],
        feels=jnp.ones((game.size, 1)),
        signalled=(True,) * game.size,
    )


def _responders(game: Parameters, share: Float[Array, "K"]) -> Traders:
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


def means(game: Parameters) -> System:
    """The game's equilibrium: one trader for each population's mean."""
    return _means(game).system(game)


def distances(game: Parameters) -> System:
    return _distances(game).system(game)


def with_targets(game: Parameters, system: System) -> System:
    """Measured from the final targets, the states obey the same equations, with a known drift
    2 phi (Q(t) - final) and a constant in y(T). That constant is finite even if Psi is not."""
    if game._targets is None:
        return system
    final, traders = rules.final_target(game), len(system.rates)
    origin = jnp.pad(system.signal(final)[:traders], (0, system.states - traders))
    system = with_fields(system, origin=origin, parts=game._targets.parts)

    # On each piece, the drift is level + slope t / T.
    corners = system.corners
    drift = system.signal((2 * game.running_penalty * (game._targets.at(corners) - final)).T).T
    slope = jnp.diff(drift, axis=0) / floats(np.diff(corners))[:, None]
    level = drift[:-1] - slope * floats(corners[:-1, None])

    # A state that is held at its target needs no constant.
    terminal = jnp.where(jnp.isinf(system.terminal), 0.0, system.terminal)
    psi = jnp.where(jnp.isinf(game.terminal_penalty), 0.0, game.terminal_penalty)
    constant = terminal @ origin + system.signal(2 * psi * final)

    signal = system.forcing
    forcing = Forcing(
        reading=jnp.dstack([level, slope, jnp.repeat(signal.reading, len(level), axis=0)]),
        motion=block_diag(np.eye(2, k=-1) / system.horizon, signal.motion),
        terminal=jnp.column_stack([constant, jnp.zeros_like(constant), signal.terminal]),
    )
    return with_fields(system, forcing=forcing)


def alone(game: Parameters, k: Int[Array, ""], agents: Scalar) -> System:
    """The problem of an agent of population k among this many, when nobody else trades."""
    every = _responders(game, jnp.full(game.size, 1 / agents))._replace(beliefs=(), signalled=())
    one = jax.tree.map(lambda x: x[(k,) * x.ndim].reshape((1,) * x.ndim), every)
    return one._replace(beliefs=(0,), signalled=(False,)).system(game)


class Roles(NamedTuple):
    """The traders of `with_deviators`. Each role has one for every population."""

    mean: Any  # The population's mean.
    others: Any  # The sum of its other agents' distances from that mean.
    deviator: Any  # It moves nobody else, and so has its own copy of the displacements.

    @staticmethod
    def of(rows: Any) -> "Roles":
        """From a tree with a row for each trader of that system."""
        size = len(jax.tree.leaves(rows)[0]) // len(Roles._fields)
        return Roles._make(take(rows, slice(i * size, (i + 1) * size)) for i in range(3))

    @staticmethod
    def displacements(
        game: Parameters, k: Array, rows: Float[Array, "X-R *N"]
    ) -> tuple[Array, Array]:
        """The market's, and the copy that belongs to the deviator of population k."""
        copies = rows.reshape(game.size + 1, len(game.resilience), *rows.shape[1:])
        return copies[0], copies[k + 1]

    @staticmethod
    def feedback(game: Parameters, k: Array, system: System, g2: Float[Array, "T Y X"]) -> Array:
        """Of that deviator's rate to its own inventory and displacements, at each time. A forced
        end has no feedback."""
        response = Roles.of(system.rates).deviator[k] @ jnp.where(jnp.isinf(g2), 0.0, g2)
        to_inventories, to_displacements = jnp.split(response.T, [len(system.rates)])
        _, to_own = Roles.displacements(game, k, to_displacements)
        return jnp.vstack([Roles.of(to_inventories).deviator[k], to_own]).T


def with_deviators(game: Parameters, agents: Scalar, bounded: Bool[Array, "K"]) -> System:
    """The equilibrium, and the best response to it of one agent among this many.

    A deviator whose objective is not `bounded` is given no impact, to keep the other rows finite.
    """
    share = jnp.where(bounded, 1 / agents, 0.0)
    roles = Roles(mean=_means(game), others=_distances(game), deviator=_responders(game, share))
    zero = jnp.zeros((game.size, game.size))

    def on_deviators(effect: Array, own: Array) -> list[Array]:
        """The effect on each deviator of the means less its own part, the others, and itself."""
        of_one = effect * share[:, None] + zero
        return [effect * game.shares - jnp.diag(jnp.diag(of_one)), of_one, own]

    def matrix(name: str, effect: Array) -> Array:
        mean, others, own = (getattr(role, name) for role in roles)
        return jnp.block([[mean, zero, zero], [zero, others, zero], on_deviators(effect, own)])

    on_market = [roles.mean.pushes, zero[:1], zero[:1]]
    return Traders(
        inertia=matrix("inertia", game.crowd_impact),
        impact=matrix("impact", game.permanent_impact),
        running=jnp.concatenate([role.running for role in roles]),
        terminal=jnp.concatenate([role.terminal for role in roles]),
        pushes=jnp.block([on_market, on_deviators(zero + 1, roles.deviator.pushes)]),
        feels=block_diag(jnp.vstack([roles.mean.feels, zero[:, :1]]), roles.deviator.feels),
        own=jnp.concatenate([role.own for role in roles]),
        beliefs=sum((role.beliefs for role in roles), ()),
        signalled=sum((role.signalled for role in roles), ()),
    ).system(game)
