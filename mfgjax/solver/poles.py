"""Why a game whose solve met a pole has no equilibrium, and what would give it one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.errors import RiccatiPoleError
from mfgjax.foundations.programs import compiled
from mfgjax.game import Parameters, rules
from mfgjax.linear import agent, nodes, traders

_is_bounded = compiled()(agent.is_bounded)
_alone = compiled()(traders.alone)
_means = compiled()(traders.means)


def explained(
    game: Parameters, names: tuple[str, ...], interval: Float[Array, "2"]
) -> RiccatiPoleError:
    """`interval` holds the latest pole of g2, if it has any."""
    game, (early, late) = jax.lax.stop_gradient((game, interval))
    horizon = float(game.horizon)
    is_finite = game.players == rules.FINITE
    pumping = np.flatnonzero(~_is_bounded(game, game.agents.sum())).tolist() if is_finite else []
    if pumping:
        alone = _alone(game, jnp.asarray(pumping[0]), game.agents.sum())
        time = float(nodes.pole_between(alone, jnp.zeros(()), game.horizon))
        return RiccatiPoleError(
            time, horizon, "; ".join(_pumping(game, k, names[k]) for k in pumping)
        )
    time = float(nodes.pole_between(_means(game), early, late))
    if not is_finite and len(game.liquidity) == 1:
        return RiccatiPoleError(time, horizon)
    message = (
        f"the Riccati solution g2 has a pole at t = {time:.4g}, so this game has no equilibrium. "
        "Shorten horizon, raise terminal_penalty or temporary_impact, or bring the populations' "
        "views of permanent_impact closer together"
    )
    return RiccatiPoleError(time, horizon, message)


def _pumping(game: Parameters, k: int, name: str) -> str:
    impact = float(game.permanent_impact[k, k] + jnp.sum(game.transient_impact))
    enough = impact * float(rules.own_share(game)) / 2 * (1 + 5e-4)  # So as not to round down.
    return (
        f"an agent of population {name!r} gains without bound by pumping the price at "
        "which its final inventory is marked, so this game has no equilibrium. Raise its "
        f"terminal_penalty to {enough:.4g} or more, or to inf"
    )
