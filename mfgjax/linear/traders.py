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
from mfgjax.game import Parameters, matrices, rules
from mfgjax.game.matrices import as_matrices
from mfgjax.linear.system import Forcing, System


class Traders(NamedTuple):
    """R traders with inventories q, rates v and costates p. They make G copies of the displacements
    Y, and the last A of them count their own part in those, through a costate w for each decay:

        inertia v = (p + sum of w) liquidity
        dY = (gamma pushes v - rho Y) dt
        dp = (2 running q - impact v - drift) dt - feels (sum of dY),      p(T) = -2 terminal q(T)
        dw = (own gamma v + rho w) dt,                                     w(T) = own gamma q(T)

    The states are q, then Y copy by copy. The costates are p, then w decay by decay. All are
    prices: in mixed units, a matrix inverse would choose poor pivots. In a basket each of these is
    a vector, and the asset is the innermost axis.
    """

    inertia: Float[Array, "RD RD"]
    impact: Float[Array, "RD RD"]
    running: Float[Array, "RD RD"]
    terminal: Float[Array, "RD RD"]
    pushes: Float[Array, "G R"]
    feels: Float[Array, "R G"]
    own: Float[Array, "A"]
    beliefs: tuple[int, ...]
    signalled: tuple[bool, ...]

    def system(self, game: Parameters) -> System:
        """In a market with this game's horizon, decays and liquidity."""
        traders, decays, assets = len(self.feels), len(game.resilience), game.asset_count
        gamma, rho = as_matrices(game, game.transient_impact), jnp.repeat(game.resilience, assets)
        held = traders * assets

        # The equations' terms, with a row or column for every Y and every w.
        counting = np.arange(traders - len(self.own), traders)
        owners = np.tile(counting, decays)  # Each group of w's trader.
        owned = (owners[:, None] * assets + np.arange(assets)).ravel()
        pushed = _flat(self.pushes[:, None, :, None, None] * gamma[:, None])
        fading = jnp.tile(rho, len(self.pushes))
        feels = jnp.kron(jnp.repeat(self.feels, decays, axis=1), np.eye(assets))
        impact = self.impact + feels @ pushed  # With what v adds to dY at once.
        shares = self.own[:, None] * np.eye(traders)[counting]
        counted = _flat(shares[:, :, None, None] * gamma[:, None, None])

        # The rates v depend on the costates alone, and every term in v scales with the liquidity.
        mobility = inverse(self.inertia)
        liquidity = jnp.tile(matrices.between_pairs(game, game.liquidity), (traders, traders))
        of_rates = jnp.vstack([np.eye(held), pushed, -impact, counted])
        of_p = product(of_rates, liquidity * mobility)
        trading = jnp.pad(
            jnp.dstack([of_p, of_p[..., owned]]), ((0, 0), (0, 0), (held + len(fading), 0))
        )
        unit = jnp.eye(held) if game.per_asset else mobility

        # What moves even if nobody trades: rows for q, Y and p, and then the w on their own.
        none = np.zeros((held, held))
        q = [none, np.zeros(feels.shape), none]
        y = [np.zeros(pushed.shape), -jnp.diag(fading), np.zeros(pushed.shape)]
        p = [2 * self.running, feels * fading, none]
        w = jnp.diag(jnp.repeat(game.resilience, len(self.own) * assets))

        # Away from T, g2 cancels most of a strong impact.
        volume = game.horizon * total(liquidity) / len(liquidity)
        guess = jnp.hstack([-self.impact - self.inertia / volume, -feels])
        terminal = jnp.vstack([-2 * self.terminal, counted])
        system = System(
            motion=block_diag(jnp.block([q, y, p]), w) + trading,
            terminal=jnp.pad(terminal, ((0, 0), (0, len(fading)))),
            rates=jnp.hstack([unit, unit[:, owned]]),
            horizon=game.horizon,
            stiffness=self._stiffness(
                *jax.lax.stop_gradient((game, impact, largest(liquidity) * mobility))
            ),
            reference=jax.lax.stop_gradient(jnp.pad(guess, ((0, len(owned)), (0, 0)))),
            beliefs=self.beliefs + tuple(self.beliefs[owner] for owner in owners),
            signalled=self.signalled + (False,) * len(owners),
            forcing=Forcing.constant(held + len(owned)),
        )
        if game.basket is None:
            return system
        return system.exposed(game.basket.exposures[: None if any(self.signalled) else 0])

    def _stiffness(
        self, game: Parameters, impact: Array, mobility: Float[Array, "RD RD"]
    ) -> Scalar:
        """Gershgorin's bounds on the rates of impact and of urgency, plus those of decay."""
        root = jnp.sqrt(jnp.abs(jnp.diag(mobility)))

        def bound(cost: Float[Array, "RD RD"]) -> Float[Array, "RD"]:
            return total(jnp.abs(product(cost, mobility) * root[:, None] / root).T)

        by_urgency = jnp.sqrt(2 * bound(jax.lax.stop_gradient(self.running)))
        return jnp.max(bound(impact) + by_urgency) + total(game.resilience) + 1 / game.horizon


def _flat(blocks: Float[Array, "*I J D D"]) -> Float[Array, "ID JD"]:
    """One matrix, from a block for each pair of groups."""
    return jax.lax.collapse(jax.lax.collapse(blocks.swapaxes(-3, -2), -2), 0, -1)


def _each(blocks: Float[Array, "K D D"]) -> Float[Array, "KD KD"]:
    """With these on its diagonal. They may be infinite."""
    return _flat(jnp.where(np.eye(len(blocks), dtype=bool)[..., None, None], blocks[:, None], 0))


class _Costs(NamedTuple):
    """Each population's, as matrices over the assets. Impacts are of each population's trading."""

    a: Float[Array, "K D D"]
    phi: Float[Array, "K D D"]
    psi: Float[Array, "K D D"]
    permanent: Float[Array, "K #K D D"]
    own_permanent: Float[Array, "K D D"]
    crowd: Float[Array, "K #D #D"]

    @staticmethod
    def of(game: Parameters) -> "_Costs":
        impact = as_matrices(game, game.permanent_impact)
        return _Costs(
            a=as_matrices(game, game.temporary_impact),
            phi=as_matrices(game, game.running_penalty),
            psi=jax.vmap(jnp.diag)(matrices.as_vectors(game, game.terminal_penalty)),
            permanent=impact[:, None] if game.per_asset else impact,
            own_permanent=impact if game.per_asset else jnp.diagonal(impact).transpose(2, 0, 1),
            crowd=game.crowd_impact[:, None, None] * np.eye(game.asset_count),
        )


def _distances(game: Parameters) -> Traders:
    """An agent's distance from its population's mean, and the displacements that this adds."""
    share, costs = rules.own_share(game), _Costs.of(game)
    return Traders(
        inertia=_each(2 * costs.a + share * costs.crowd),
        impact=-_each(share * costs.own_permanent),
        running=_each(costs.phi),
        terminal=_each(costs.psi - share * costs.own_permanent / 2),
        pushes=jnp.eye(game.size),
        feels=jnp.zeros((game.size, game.size)),
        own=jnp.full(game.size if game.players == rules.FINITE else 0, share),
        beliefs=tuple(range(game.size)),
        signalled=(False,) * game.size,
    )


def _weighted(effect: Float[Array, "#K #K D D"], weights: Float[Array, "#K #K"]) -> Array:
    blocks = effect * weights[..., None, None]
    size = max(blocks.shape[:2])
    return _flat(jnp.broadcast_to(blocks, (size, size, *blocks.shape[2:])))


def _means(game: Parameters) -> Traders:
    """The populations' means obey the same equations, with the crowd's terms and the signal."""
    alone, costs = _distances(game), _Costs.of(game)
    return alone._replace(
        inertia=alone.inertia + _weighted(costs.crowd, game.shares[None]),
        impact=alone.impact + _weighted(costs.permanent, game.shares[None]),
        pushes=game.shares[None],
        feels=jnp.ones((game.size, 1)),
        signalled=(True,) * game.size,
    )


def _responders(costs: _Costs, share: Float[Array, "K"]) -> Traders:
    """An agent of each population, alone in a market of which its trading is this share."""
    part, running = share[:, None, None], _each(costs.phi)
    return Traders(
        inertia=2 * _each(costs.a + part * costs.crowd),
        impact=jnp.zeros_like(running),
        running=running,
        terminal=_each(costs.psi - part * costs.own_permanent / 2),
        pushes=jnp.diag(share),
        feels=jnp.eye(len(share)),
        own=share,
        beliefs=tuple(range(len(share))),
        signalled=(True,) * len(share),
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
    origin = jnp.pad(system.felt(final)[:traders], (0, system.states - traders))
    system = with_fields(system, origin=origin, parts=game._targets.parts)

    # On each piece, the drift is level + slope t / T.
    breakpoints = system.breakpoints
    pulls = game._targets.weighed(2 * game.running_penalty, game._targets.at(breakpoints) - final)
    drift = jax.vmap(system.felt)(pulls)
    slope = jnp.diff(drift, axis=0) / floats(np.diff(breakpoints))[:, None]
    level = drift[:-1] - slope * floats(breakpoints[:-1, None])

    # A state that is held at its target needs no constant.
    terminal = jnp.where(jnp.isinf(system.terminal), 0.0, system.terminal)
    psi = jnp.where(jnp.isinf(game.terminal_penalty), 0.0, game.terminal_penalty)
    constant = terminal @ origin + system.felt(2 * psi * final)

    signal = system.forcing
    forcing = Forcing(
        reading=jnp.dstack([level, slope, jnp.repeat(signal.reading, len(level), axis=0)]),
        motion=block_diag(np.eye(2, k=-1) / system.horizon, signal.motion),
        terminal=jnp.column_stack([constant, jnp.zeros_like(constant), signal.terminal]),
    )
    return with_fields(system, forcing=forcing)


def alone(game: Parameters, k: Int[Array, ""], agents: Scalar) -> System:
    """The problem of an agent of population k among this many, when nobody else trades."""
    one = _responders(take(_Costs.of(game), (k, None)), jnp.full(1, 1 / agents))
    return one._replace(signalled=(False,)).system(game)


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
    def feedback(
        game: Parameters, k: Array, system: System, g2: Float[Array, "T Y X"]
    ) -> Float[Array, "T D M+1 D"]:
        """Of that deviator's rate to its own inventory and displacements, at each time. A forced
        end has no feedback."""
        rows = Roles.of(system.rates.reshape(-1, game.asset_count, system.costates)).deviator[k]
        response = rows @ jnp.where(jnp.isinf(g2), 0.0, g2)
        by_state = jnp.moveaxis(response.reshape(*response.shape[:2], -1, game.asset_count), 2, 0)
        to_inventories, to_displacements = jnp.split(by_state, [len(Roles._fields) * game.size])
        _, to_own = Roles.displacements(game, k, to_displacements)
        return jnp.moveaxis(jnp.vstack([Roles.of(to_inventories).deviator[k, None], to_own]), 0, 2)


def with_deviators(game: Parameters, agents: Scalar, bounded: Bool[Array, "K"]) -> System:
    """The equilibrium, and the best response to it of one agent among this many.

    A deviator whose objective is not `bounded` is given no impact, to keep the other rows finite.
    """
    share, costs = jnp.where(bounded, 1 / agents, 0.0), _Costs.of(game)
    roles = Roles(mean=_means(game), others=_distances(game), deviator=_responders(costs, share))
    zero, none = jnp.zeros((game.size, game.size)), jnp.zeros_like(roles.mean.inertia)

    # Each deviator meets the means less its own part, and the others.
    weights = [game.shares - jnp.diag(share), share[:, None] + zero]

    def matrix(name: str, effect: Array) -> Array:
        mean, others, own = (getattr(role, name) for role in roles)
        on_deviators = [*(_weighted(effect, each) for each in weights), own]
        return jnp.block([[mean, none, none], [none, others, none], on_deviators])

    on_market = [roles.mean.pushes, zero[:1], zero[:1]]
    return Traders(
        inertia=matrix("inertia", costs.crowd),
        impact=matrix("impact", costs.permanent),
        running=block_diag(*(role.running for role in roles)),
        terminal=block_diag(*(role.terminal for role in roles)),
        pushes=jnp.block([on_market, [*weights, roles.deviator.pushes]]),
        feels=block_diag(jnp.vstack([roles.mean.feels, zero[:, :1]]), roles.deviator.feels),
        own=jnp.concatenate([role.own for role in roles]),
        beliefs=sum((role.beliefs for role in roles), ()),
        signalled=sum((role.signalled for role in roles), ()),
    ).system(game)
