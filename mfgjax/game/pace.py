"""A game's time scales, from which default sizes follow whatever its units."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from mfgjax.foundations.arrays import take
from mfgjax.foundations.tracing import concrete
from mfgjax.game import rules

if TYPE_CHECKING:
    from mfgjax.game.parameters import Game

_FASTEST = 2.0**40
_SLACK = 1e-3  # In octaves: rounding must not lift a pace that is a power of two to the next.


class Pace(NamedTuple):
    """How fast the signal and the trading are, per horizon, rounded up to powers of two.

    Array sizes follow from these, so they are static: `Game.replace` leaves them alone.
    """

    signal: int = 8
    urgency: int = 16
    impact: int = 16


def pace_of(game: "Game") -> Pace | None:
    """The pace of a game's present values, or None if any is traced."""
    leaves, structure = jax.tree.flatten(game)
    values = [concrete(leaf) for leaf in leaves]
    if any(value is None for value in values):
        return None
    game = jax.tree.unflatten(structure, values)
    models = [game.market, *(take(game.beliefs, k) for k in range(game.size))]
    shares, toll = game.agents / game.agents.sum(), rules.own_share(game) * game.crowd_impact
    a = (game.temporary_impact + toll / 2) / game.liquidity.max()
    coupling = (game.permanent_impact + game.transient_impact.sum()) * shares / (2 * a[:, None])
    rates = (
        max(model.pace() for model in models),
        np.sqrt(np.max(game.running_penalty / a)),
        np.max(np.abs(np.linalg.eigvals(coupling))) + np.max(game.resilience, initial=0),
    )
    paces = np.clip([float(rate * game.horizon) for rate in rates], Pace(), _FASTEST)
    return Pace(*(2 ** math.ceil(math.log2(pace) - _SLACK) for pace in paces))
