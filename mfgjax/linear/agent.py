"""One agent: its distance from its population's mean, and whether its objective is bounded.

The paper's agents have closed forms, which spare a program the wait for a Riccati equation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.kernels import tanh_ratio
from mfgjax.game import Game, rules
from mfgjax.linear import riccati, traders, transitions
from mfgjax.linear.mesh import Mesh


class Offsets(NamedTuple):
    """What each share of an agent's starting distance from its population's mean adds."""

    inventory: Float[Array, "*T K"]
    unit_rate: Float[Array, "*T K"]  # The rate at a liquidity of 1.
    displacement: Float[Array, "*T K M"]  # If the whole market traded at that rate.


def _ratio(psi: Array) -> tuple[Array, Array]:
    """Psi as a numerator and a denominator that are both finite."""
    return jnp.where(jnp.isinf(psi), 1.0, psi), jnp.where(jnp.isinf(psi), 0.0, 1.0)


def h2(a: Array, phi: Array, psi: Array, remaining: Array) -> Array:
    """The paper's closed form, divided through so that phi = 0 and large gamma T are safe."""
    s, (psi, free) = remaining * tanh_ratio(phi / a * remaining**2), _ratio(psi)
    return -2 * (psi + free * phi * s) / (free + psi * s / a)


def decay(a: Array, phi: Array, psi: Array, horizon: Array, t: Array) -> tuple[Array, Array]:
    """exp(integral of h2 / 2a from 0 to t), which is what is left of a distance; and its slope."""

    def log_cosh(square: Array) -> Array:
        small = square < 1e-3
        x = jnp.sqrt(jnp.where(small, 1.0, square))
        series = square * (1 / 2 - square * (1 / 12 - square * (1 / 45 - square * 17 / 2520)))
        return jnp.where(small, series, jnp.logaddexp(x, -x) - jnp.log(2.0))

    late, whole = phi / a * (horizon - t) ** 2, phi / a * horizon**2
    s, (psi, free) = (horizon - t) * tanh_ratio(late), _ratio(psi)
    scale = jnp.exp(log_cosh(late) - log_cosh(whole)) / (
        free * a + psi * horizon * tanh_ratio(whole)
    )
    return (free * a + psi * s) * scale, -(psi + free * phi * s) * scale


def _costs(game: Game) -> tuple[Array, Array, Array]:
    return game.temporary_impact / game.liquidity, game.running_penalty, game.terminal_penalty


def feedback(
    game: Game, t: Scalar, ends: Array | None
) -> tuple[Float[Array, "K"], Float[Array, "K"]]:
    """For each share of distance: h2, which is the costate, and the rate at a liquidity of 1.
    `ends` is as in `riccati.at`."""
    if rules.is_the_papers(game):
        costate = h2(*_costs(game), jnp.maximum(game.horizon - t, 0))
        return costate, costate / (2 * game.temporary_impact)
    system = traders.distances(game)
    g2 = riccati.parts(system, riccati.at(system, t, ends))[0][:, : game.size]
    return jnp.diag(g2), jnp.sum(system.rates * g2.T, axis=1)


def offsets(game: Game, mesh: Mesh) -> Offsets:
    """At a mesh's nodes."""
    if rules.is_the_papers(game):
        times = game.horizon * floats(mesh.fractions[:, None])
        left, slope = decay(*_costs(game), game.horizon, times)
        return Offsets(left, slope / game.liquidity, jnp.zeros((*left.shape, 0)))
    system, size = traders.distances(game), game.size
    relations, steps = transitions.on_mesh(system, Mesh(mesh.integer_times))
    start = jnp.pad(jnp.ones(size), (0, size * len(game.resilience)))
    x, rates = transitions.coast(system, steps, riccati.parts(system, relations[0])[0], start)
    return Offsets(x[:, :size], rates, x[:, size:].reshape(len(x), size, len(game.resilience)))


def is_bounded(game: Game, agents: Float[Array, "*K"]) -> Bool[Array, "K"]:
    """Whether each population's agent, among that many, has an objective that is bounded above.

    It fails to be only through the price at which q(T) is marked. That is one direction, so the
    agent's own Riccati equation then has exactly one pole.
    """
    game, agents = jax.lax.stop_gradient((game, jnp.broadcast_to(agents, game.size)))
    if rules.is_the_papers(game):
        a = (game.temporary_impact + game.crowd_impact / agents) / game.liquidity
        reach = game.horizon * tanh_ratio(game.running_penalty / a * game.horizon**2)
        own_impact = jnp.diag(game.permanent_impact) / agents
        return a + reach * (game.terminal_penalty - own_impact / 2) > 0
    systems = jax.vmap(traders.alone, (None, 0, 0))(game, jnp.arange(game.size), agents)
    return ~jax.vmap(riccati.has_pole)(systems)
