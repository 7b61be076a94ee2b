"""Why a game whose solve met a pole has no equilibrium, and what would give it one."""

import jax
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.errors import RiccatiPoleError
from mfgjax.foundations.programs import compiled
from mfgjax.game import Parameters, rules
from mfgjax.linear import agent, nodes, traders

_is_bounded = compiled()(agent.is_bounded)
_HALVINGS = 14
_means = compiled()(traders.means)


def explained(
    game: Parameters, names: tuple[str, ...], interval: Float[Array, "2"]
) -> RiccatiPoleError:
    """`interval` holds the latest pole of g2, if it has any."""
    game, (early, late) = jax.lax.stop_gradient((game, interval))
    horizon = float(game.horizon)
    is_finite = game.players == rules.FINITE
    pumping = (
        np.flatnonzero(~_is_bounded(game, game.agents.sum(), 0.0)).tolist() if is_finite else []
    )
    if pumping:
        time = _unbounded_before(game, pumping[0])
        return RiccatiPoleError(
            time, horizon, "; ".join(_pumping(game, k, names[k]) for k in pumping)
        )
    time = float(late if early == late else nodes.pole_between(_means(game), early, late))
    if not is_finite and len(game.liquidity) == 1:
        return RiccatiPoleError(time, horizon)
    message = (
        f"the Riccati solution g2 has a pole at t = {time:.4g}, so this game has no equilibrium. "
        "Shorten horizon, raise terminal_penalty or temporary_impact, or bring the populations' "
        "views of permanent_impact closer together"
    )
    return RiccatiPoleError(time, horizon, message)


def _unbounded_before(game: Parameters, k: int) -> float:
    """The latest time from which an agent's objective is unbounded."""
    early, late = 0.0, float(game.horizon)
    for _ in range(_HALVINGS):
        middle = (early + late) / 2
        is_bounded = _is_bounded(game, game.agents.sum(), middle)[k]
        early, late = (early, middle) if is_bounded else (middle, late)
    return (early + late) / 2


def _pumping(game: Parameters, k: int, name: str) -> str:
    own = np.asarray(game.permanent_impact)[k]
    own = (own if game.per_asset else own[k]) + np.sum(np.asarray(game.transient_impact), axis=0)
    impact = float(np.linalg.eigvalsh(np.atleast_2d(own)).max())
    enough = impact * float(rules.own_share(game)) / 2 * (1 + 5e-4)  # So as not to round down.
    return (
        f"an agent of population {name!r} gains without bound by pumping the price at "
        "which its final inventory is marked, so this game has no equilibrium. Raise its "
        f"terminal_penalty to {enough:.4g} or more, or to inf"
    )
