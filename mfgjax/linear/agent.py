"""One agent: its distance from its population's mean, and whether its objective is bounded.

The paper's agents have closed forms, which spare a program the wait for a Riccati equation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.kernels import product
from mfgjax.game import Parameters, matrices, rules
from mfgjax.linear import nodes, riccati, traders, transitions
from mfgjax.linear.almgren_chriss import AlmgrenChriss
from mfgjax.linear.mesh import Mesh
from mfgjax.linear.riccati import Flows


class Offsets(NamedTuple):
    """What each share of an agent's starting distance from its population's mean adds. In a
    basket each is a matrix, with a column for the share's asset."""

    inventory: Float[Array, "*T K D D"]
    unit_rate: Float[Array, "*T K D D"]  # As in `liquidity.rate`.
    displacement: Float[Array, "*T K M D D"]  # If the whole market traded at that rate.

    def displaced(
        self, game: Parameters, distances: Float[Array, "K D N"]
    ) -> Float[Array, "*T M D N"]:
        """By these starting distances of the whole market."""
        if not game.per_asset:
            return self.displacement.mT @ distances
        return jnp.einsum("...kmij,kjn->...min", self.displacement, distances)


def feedback(
    game: Parameters, distances: Flows | None, t: Scalar
) -> tuple[Float[Array, "K *DD"], Float[Array, "K *DD"]]:
    """For each share of distance: h2, which is the costate, and the unit rate.
    The paper's game needs no flows."""
    if distances is None:
        left = jnp.maximum(game.horizon - t, 0)
        unit_rate = AlmgrenChriss.of(game).feedback(left) / game.liquidity
        return 2 * game.temporary_impact * unit_rate, unit_rate
    system = distances.system
    g2 = riccati.g2(system, riccati.at(distances, t))[:, : len(system.rates)]

    def own(matrix: Float[Array, "KD KD"]) -> Float[Array, "K *DD"]:
        blocks = matrix.reshape(game.size, game.asset_count, game.size, game.asset_count)
        return jnp.einsum("kikj->kij", blocks).reshape(game.size, *game.per_asset * 2)

    return own(g2[: len(system.rates)]), own(product(system.rates, g2))


def offsets(game: Parameters, mesh: Mesh) -> Offsets:
    """At a mesh's nodes."""
    if rules.is_the_papers(game):
        times = game.horizon * floats(mesh.fractions[:, None])
        left, rate = AlmgrenChriss.of(game).holding(game.horizon, times)
        return Offsets(left, rate / game.liquidity, jnp.zeros((*left.shape, 0)))
    system = traders.distances(game)
    decouplings, steps = transitions.on_mesh(Flows.of(system), Mesh(mesh.integer_times))
    g2 = riccati.g2(system, decouplings[0])
    one = np.eye(game.asset_count).reshape(game.per_asset * 2)
    start = floats(np.stack([one] * game.size))
    held, displacement, rates = transitions.without_signal(system, steps, g2, start)
    by_population = len(held), game.size, len(game.resilience), *one.shape
    return Offsets(held, rates, displacement.reshape(by_population))


def is_bounded(
    game: Parameters, agents: Float[Array, "*K"], start: Scalar | float = 0.0
) -> Bool[Array, "K"]:
    """Whether each population's agent, among that many, has an objective that is bounded above from
    the time `start` on.

    It fails to be only through the price at which q(T) is marked. So it is bounded if a reward for
    ending with more of any portfolio makes the agent end with more of it.
    """
    game, agents = jax.lax.stop_gradient((game, jnp.broadcast_to(agents, game.size)))
    if rules.is_the_papers(game):
        a = (game.temporary_impact + game.crowd_impact / agents) / game.liquidity
        psi = game.terminal_penalty - jnp.diag(game.permanent_impact) / (2 * agents)
        return AlmgrenChriss(a, game.running_penalty, psi).is_bounded(game.horizon - start)

    def alone(k: Array, agents: Scalar, psi: Float[Array, "D"]) -> Bool[Array, ""]:
        response = nodes.final_response(traders.alone(game, k, agents), floats(start))
        response = response[: len(psi), : len(psi)]
        return matrices.is_definite((response + response.T) / 2 + jnp.diag(jnp.isinf(psi) * 1.0))

    penalties = matrices.as_vectors(game, game.terminal_penalty)
    return jax.vmap(alone)(jnp.arange(game.size), agents, penalties)
