"""The first stage of a solve: all that follows from the costs alone, whatever the grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from mfgjax.foundations.arrays import Scalar
from mfgjax.foundations.programs import compiled
from mfgjax.game import Parameters, rules
from mfgjax.linear import agent, riccati, traders
from mfgjax.linear.riccati import Flows


class Health(NamedTuple):
    flow_error: Scalar
    is_finite: Bool[Array, ""]  # Whether the targets' part is.
    is_bounded: Bool[Array, ""]  # Whether every agent's objective is.
    is_admissible: Bool[Array, ""]


class Costs(NamedTuple):
    flows: Flows  # Of the populations' means.
    untargeted: Flows | None  # The same without the targets, if there are any.
    distances: Flows | None  # Of an agent's distance from its mean, unless that has a closed form.
    health: Health


@compiled()
def costs_of(game: Parameters) -> Costs:
    system = traders.means(game)
    flows = Flows.of(traders.with_targets(game, system))
    is_finite = is_bounded = jnp.asarray(True)
    if game._targets is not None:
        forced = flows.system.forcing.reading, flows.ends[..., system.states :]
        is_finite = jnp.isfinite(sum(map(jnp.sum, forced)))
    if game.players == rules.FINITE:
        is_bounded = jnp.all(agent.is_bounded(game, jnp.sum(game.agents)))
    error = riccati.flow_error(jax.lax.stop_gradient(system))
    return Costs(
        flows=flows,
        untargeted=game._targets and Flows.of(system),
        distances=None if rules.is_the_papers(game) else Flows.of(traders.distances(game)),
        health=Health(error, is_finite, is_bounded, rules.admissible(game)),
    )
