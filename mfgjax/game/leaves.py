"""A game as a tree of arrays, which JAX differentiates and an optimiser changes leaf by leaf.

The leaves say more than the parameters do. A belief that follows the truth holds a copy of it, and
an optimiser's step unbalances a prior or a generator. `settled` makes them agree again.

They also say less. The shares, and what a follower would believe on its own, are no leaves, yet
each has a derivative. So a game carries a `Probes` leaf for each: it changes no value, and receives
that derivative. A gradient then shows its probes where a game shows the parameters.
"""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfgjax.foundations.arrays import floats
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.tracing import concrete, frozen, is_traced
from mfgjax.game import rules
from mfgjax.game.parameters import Fields, G, Probes
from mfgjax.models.base import Model

T = TypeVar("T")
#: Games that are known to be settled, by identity. Looking again would take a tenth of a solve.
_SETTLED: "weakref.WeakValueDictionary[int, Fields]" = weakref.WeakValueDictionary()


def _probes(game: Fields) -> Probes | None:
    """None inside compiled code, for a batch, and for a tree of something other than numbers."""
    mark = game._probes and game._probes.is_game
    return game._probes if isinstance(mark, jax.Array | np.ndarray) and not mark.ndim else None


def is_gradient(game: Fields) -> bool:
    probes = _probes(game)
    return probes is not None and bool(concrete(probes.is_game) == 0)


def read(game: G, value: Callable[[G], T], derivative: Callable[[Probes], T]) -> T:
    """The `value` of a settled game, or in a gradient the `derivative` that its probes hold."""
    probes = _probes(game)
    if probes is None:
        return value(game)
    if (is_game := concrete(probes.is_game)) is not None:
        return value(settled(game)) if is_game else derivative(probes)
    both = value(settled(game)), derivative(probes)
    return jax.tree.map(lambda x, y: jnp.where(probes.is_game != 0, x, y), *both)


def truth(game: Fields) -> Model:
    """The market, or in a gradient its derivatives."""
    return game.market if is_traced(game) else settled(game).market


def following(game: Fields, key: str, believed: Array, truth: Array) -> Array:
    """The truth, for each belief that has no value of its own."""
    own, xp = game.restated[key], jnp
    if not is_traced((own, believed, truth)):
        own, xp = np.asarray(own), np
    return xp.where(own.reshape((-1,) + (1,) * truth.ndim) > 0, believed, truth)


def settled(game: G) -> G:
    """The game that the leaves stand for. Those that are right already stay the same objects."""
    probes = _probes(game)
    if probes is None or id(game) in _SETTLED or is_gradient(game):
        return game
    market = game.market._balanced()
    beliefs = _beliefs(game, market)._balanced()
    if market is not game.market or beliefs is not game.beliefs:
        game = with_fields(game, market=market, beliefs=beliefs)
    if is_traced(probes):
        game = _probed(game, probes)
    _SETTLED[id(game)] = game
    return game


def _beliefs(game: Fields, market: Model) -> Model:
    changes = {}
    for key, believed in game.beliefs.parameters().items():
        wanted = following(game, key, believed, getattr(market, key))
        if is_traced(wanted) or np.any(wanted != np.asarray(believed)):
            changes[key] = floats(wanted)
    return with_fields(game.beliefs, **changes) if changes else game.beliefs


def _probed(game: G, probes: Probes) -> G:
    """Route each probe's derivative, once: the game goes on with new ones."""
    _, shares, believed = jax.tree.map(lambda x: x - jax.lax.stop_gradient(x), probes)
    beliefs: dict[str, Any] = {key: getattr(game.beliefs, key) + x for key, x in believed.items()}
    if game.players == rules.FINITE:
        agents = frozen(game.agents)  # They are whole numbers, and a step must leave them so.
    else:
        agents = (game.agents + jnp.sum(game.agents) * shares) / (1 + jnp.sum(shares))
    probed = with_fields(game.beliefs, **beliefs)
    return with_fields(game, beliefs=probed, agents=agents, _probes=Probes.of(game))
