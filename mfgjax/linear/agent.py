"""One agent: its distance from its population's mean, and whether its objective is bounded.

The paper's agents have closed forms, which spare a program the wait for a Riccati equation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.game import Parameters, rules
from mfgjax.linear import nodes, riccati, traders, transitions
from mfgjax.linear.almgren_chriss import AlmgrenChriss
from mfgjax.linear.mesh import Mesh
from mfgjax.linear.riccati import Flows


class Offsets(NamedTuple):
    """What each share of an agent's starting distance from its population's mean adds."""

    inventory: Float[Array, "*T K"]
    unit_rate: Float[Array, "*T K"]  # The rate at a liquidity of 1.
    displacement: Float[Array, "*T K M"]  # If the whole market traded at that rate.


def feedback(
    game: Parameters, distances: Flows | None, t: Scalar
) -> tuple[Float[Array, "K"], Float[Array, "K"]]:
    """For each share of distance: h2, which is the costate, and the rate at a liquidity of 1.
    The paper's game needs no flows."""
    if distances is None:
        left = jnp.maximum(game.horizon - t, 0)
        unit_rate = AlmgrenChriss.of(game).feedback(left) / game.liquidity
        return 2 * game.temporary_impact * unit_rate, unit_rate
    system = distances.system
    g2 = riccati.g2(system, riccati.at(distances, t))[:, : game.size]
    return jnp.diag(g2), jnp.sum(system.rates * g2.T, axis=1)


def offsets(game: Parameters, mesh: Mesh) -> Offsets:
    """At a mesh's nodes."""
    if rules.is_the_papers(game):
        times = game.horizon * floats(mesh.fractions[:, None])
        left, rate = AlmgrenChriss.of(game).holding(game.horizon, times)
        return Offsets(left, rate / game.liquidity, jnp.zeros((*left.shape, 0)))
    system = traders.distances(game)
    relations, steps = transitions.on_mesh(Flows.of(system), Mesh(mesh.integer_times))
    g2 = riccati.g2(system, relations[0])
    held, displacement, rates = transitions.without_signal(system, steps, g2, jnp.ones(game.size))
    return Offsets(held, rates, displacement.reshape(len(held), game.size, len(game.resilience)))


def is_bounded(game: Parameters, agents: Float[Array, "*K"]) -> Bool[Array, "K"]:
    """Whether each population's agent, among that many, has an objective that is bounded above.

    It fails to be only through the price at which q(T) is marked. That is one direction, so the
    agent's own Riccati equation then has exactly one pole.
    """
    game, agents = jax.lax.stop_gradient((game, jnp.broadcast_to(agents, game.size)))
    if rules.is_the_papers(game):
        a = (game.temporary_impact + game.crowd_impact / agents) / game.liquidity
        psi = game.terminal_penalty - jnp.diag(game.permanent_impact) / (2 * agents)
        return AlmgrenChriss(a, game.running_penalty, psi).is_bounded(game.horizon)
    systems = jax.vmap(traders.alone, (None, 0, 0))(game, jnp.arange(game.size), agents)
    return ~jax.vmap(nodes.has_pole)(systems)
