"""Why a game whose solve met a pole has no equilibrium, and what would give it one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar
from mfgjax.foundations.errors import RiccatiPoleError
from mfgjax.foundations.tracing import compiled
from mfgjax.game import Game, rules
from mfgjax.linear import agent, riccati, traders


def explained(game: Game, interval: Float[Array, "2"]) -> RiccatiPoleError:
    """`interval` holds the latest pole of g2, if it has any."""
    game, interval = jax.lax.stop_gradient((game, interval))
    horizon, finite = float(game.horizon), game.players == rules.FINITE
    if finite and len(pumping := np.flatnonzero(~np.asarray(_bounded(game)))):
        time = float(_own_pole(game, pumping[0]))
        return RiccatiPoleError(time, horizon, "; ".join(_pumping(game, int(k)) for k in pumping))
    time = float(_pole(game, interval))
    if not finite and len(game.liquidity) == 1:
        return RiccatiPoleError(time, horizon)
    message = (
        f"the Riccati solution g2 has a pole at t = {time:.4g}, so this game has no equilibrium. "
        "Shorten horizon, raise terminal_penalty or temporary_impact, or bring the populations' "
        "views of permanent_impact closer together"
    )
    return RiccatiPoleError(time, horizon, message)


def _pumping(game: Game, k: int) -> str:
    impact = float(game.permanent_impact[k, k] + jnp.sum(game.transient_impact))
    enough = impact * float(rules.own_share(game)) / 2 * (1 + 5e-4)  # So as not to round down.
    return (
        f"an agent of population {game.names[k]!r} gains without bound by pumping the price at "
        "which its final inventory is marked, so this game has no equilibrium. Raise its "
        f"terminal_penalty to {enough:.4g} or more, or to inf"
    )


@compiled()
def _bounded(game: Game) -> Bool[Array, "K"]:
    return agent.is_bounded(game, jnp.sum(game.agents))


@compiled()
def _own_pole(game: Game, k: Array) -> Scalar:
    system = traders.alone(game, k, jnp.sum(game.agents))
    return riccati.pole_between(system, jnp.zeros(()), game.horizon)


@compiled()
def _pole(game: Game, interval: Float[Array, "2"]) -> Scalar:
    return riccati.pole_between(traders.means(game), interval[0], interval[1])
