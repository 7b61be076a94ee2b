"""A game's first-order conditions, as one linear system.

The system has X forward states x, such as inventories, and Y costates y:

    d(x, y) = motion (x, y) dt - (0, A) dt + (0, dM),      y(T) = terminal x(T).

Each costate belongs to a belief, under which its M is a martingale and its A is the filtered
drift of the price, or zero. The solution is y = g1 + g2 x, where g2 need not be square. The motion
is constant over each of L equal slices of the horizon.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.kernels import inverse, product, total
from mfgjax.game import Game

Square = Float[Array, "R R"]


class System(eqx.Module):
    """The linear system, and what reads R trading rates from it."""

    motion: Float[Array, "L X+Y X+Y"]
    terminal: Float[Array, "Y X"]  # An entry of -inf means that its state must end at zero.
    rates: Float[Array, "R Y"]  # The trading rates are this times y.
    horizon: Scalar
    stiffness: Scalar  # A bound on the fastest rate of the motion.
    #: A guess at g2 well before T. Flows are stored relative to it, so only rounding depends on it.
    reference: Float[Array, "Y X"]
    #: For each costate: the population whose belief it follows, and whether the drift enters it.
    beliefs: tuple[int, ...] = eqx.field(static=True)
    signalled: tuple[bool, ...] = eqx.field(static=True)

    @property
    def slices(self) -> int:
        return len(self.motion)

    @property
    def edges(self) -> Float[Array, "L+1"]:
        return self.horizon * floats(np.arange(self.slices + 1) / self.slices)

    def slice_of(self, ticks: Int[np.ndarray, "T"]) -> Int[np.ndarray, "T"]:
        """For times in ticks, of which the last is T. An edge belongs to the later slice."""
        return np.minimum(ticks * self.slices // ticks[-1], self.slices - 1)

    def coupling(self, g2: Float[Array, "Y X"], slice: Int[Array, ""]) -> Float[Array, "Y Y"]:
        """G, for which -dg1 = (A + G g1) dt - dM."""
        motion, states = self.motion[slice], g2.shape[1]
        return g2 @ motion[:states, states:] - motion[states:, states:]

    def by_costate(self, values: Float[Array, "K *shape"]) -> Float[Array, "Y *shape"]:
        """Each costate's entry of a quantity that has one for each population."""
        same = self.beliefs == tuple(range(len(values)))
        return values if same else values[np.array(self.beliefs)]

    def signal(self, drifts: Float[Array, "K *shape"]) -> Float[Array, "Y *shape"]:
        """A, from each population's drift."""
        signalled = np.reshape(self.signalled, (-1,) + (1,) * (drifts.ndim - 1))
        each = self.by_costate(drifts)
        return each if signalled.all() else jnp.where(signalled, each, 0.0)


def of_traders(
    inertia: Square,
    impact: Square,
    running: Float[Array, "R"],
    terminal: Float[Array, "R"],
    horizon: Scalar,
    beliefs: tuple[int, ...],
    signalled: tuple[bool, ...],
) -> System:
    """R traders with inventories q and costates p = `inertia` rate. With J = 1 / inertia,

    dq = J p dt,      dp = (2 running q - impact J p - A) dt + dM,      p(T) = -2 terminal q(T).
    """
    mobility = inverse(inertia)
    pull = product(impact, mobility)
    motion = jnp.block([[jnp.zeros_like(pull), mobility], [2 * jnp.diag(running), -pull]])
    root = jnp.sqrt(jnp.diag(inertia))
    coupling = total(jnp.abs(pull * root / root[:, None]).T)
    stiffness = jnp.max(coupling + jnp.sqrt(2 * jnp.abs(running)) / root) + 1 / horizon
    reference = -impact - inertia / horizon  # Away from T, g2 cancels most of a strong impact.
    guesses = jax.lax.stop_gradient((stiffness, reference))
    return System(
        motion[None], -2 * jnp.diag(terminal), mobility, horizon, *guesses, beliefs, signalled
    )


def _crowd(game: Game) -> tuple[Square, Square]:
    """The inertia and the impact of the populations' means."""
    inertia = jnp.diag(2 * game.temporary_impact) + game.crowd_impact * game.shares
    return inertia, game.permanent_impact * game.shares


def mean_field(game: Game) -> System:
    """The game's equilibrium: one trader for each population's mean."""
    costs = game.running_penalty, game.terminal_penalty
    beliefs = tuple(range(game.size))
    return of_traders(*_crowd(game), *costs, game.horizon, beliefs, (True,) * game.size)


def with_deviators(game: Game, agents: Scalar, bounded: Bool[Array, "K"]) -> System:
    """The mean field, and the best response to it of one agent among this many.

    There are 3K traders: the populations' means; the sums of the other agents' distances from
    those, which carry no signal; and one deviator for each population, who moves nobody else.
    A deviator whose objective is not `bounded` is given no impact, to keep the other rows finite.
    """
    (inertia, impact), zero = _crowd(game), jnp.zeros((game.size, game.size))
    single = jnp.where(bounded[:, None], game.permanent_impact / agents, 0.0)
    toll = jnp.tile(game.crowd_impact / agents, (game.size, 1))
    own, own_impact, own_toll = (
        jnp.diag(x) for x in (2 * game.temporary_impact, jnp.diag(single), jnp.diag(toll))
    )
    deviator = [inertia - own - own_toll, toll, own + 2 * own_toll]
    psi = game.terminal_penalty
    return of_traders(
        jnp.block([[inertia, zero, zero], [zero, own, zero], deviator]),
        jnp.block([[impact, zero, zero], [zero] * 3, [impact - own_impact, single, zero]]),
        jnp.tile(game.running_penalty, 3),
        jnp.concatenate([psi, psi, psi - jnp.diag(single) / 2]),
        game.horizon,
        tuple(range(game.size)) * 3,
        (True,) * game.size + (False,) * game.size + (True,) * game.size,
    )
