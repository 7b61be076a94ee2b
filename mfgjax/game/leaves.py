"""A game as a tree of arrays, which JAX differentiates and an optimiser changes leaf by leaf.

A belief that follows the truth still has a leaf. Its value is ignored, and it receives the
derivative in that belief alone. An optimiser's step may also unbalance a prior or a generator.
`parameters` reads the leaves by these rules.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfgjax.foundations.arrays import floats
from mfgjax.foundations.kernels import inverse
from mfgjax.foundations.modules import made, with_fields
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.tracing import concrete, frozen, is_traced
from mfgjax.game import factors, rules
from mfgjax.game.factored import has_factored, written_out
from mfgjax.game.parameters import Fields, G, P, Parameters
from mfgjax.game.population import MATRICES
from mfgjax.models.base import Model

T = TypeVar("T")
_PARAMETERS = [field.name for field in dataclasses.fields(Parameters)]
_MATRICES = *MATRICES, "permanent_impact", "true_permanent_impact", "transient_impact"


def parameters(game: Fields) -> Parameters:
    """What compiled code is given."""
    game = factors.mapped(_balanced, whole(game))
    values = {name: vars(game)[name] for name in _PARAMETERS} | {"agents": agents(game)}
    if (basket := game.basket) is not None:
        values |= {name: _symmetric(values[name]) for name in _MATRICES}
        values["_factors"] = tuple(with_fields(x, restated={}) for x in game._factors)
        values["_mobility"] = _mobility(values["temporary_impact"])
        values["crowd_impact"] = frozen(game.crowd_impact)
        nameless = tuple(with_fields(factor, name="") for factor in basket.factors)
        covariance = _symmetric(basket.covariance)
        values["market"] = with_fields(basket, assets=(), covariance=covariance, factors=nameless)
    return made(Parameters, values)


def whole(game: P) -> P:
    """With any `Factored` matrices written out."""
    if not (game.per_asset and has_factored(game)):
        return game
    rules.check_room(game)
    return written_out(game)


def _balanced(view: G) -> G:
    market = view.market._balanced()
    return with_fields(view, market=market, beliefs=believed(view, market)._balanced())


@compiled()
def _mobility(temporary_impact: Array) -> Array:
    return jax.vmap(inverse)(2 * temporary_impact)


def _symmetric(matrices: Array) -> Array:
    """So that a gradient is symmetric too, and a step along it leaves them so."""
    return (matrices + matrices.mT) / 2 if is_traced(matrices) else matrices


def agents(game: Fields) -> Array:
    """With the derivative in the shares."""
    if not is_traced(game._shares):
        return game.agents
    if game.players == rules.FINITE:
        return frozen(game.agents)  # They are whole numbers, and a step must leave them so.
    shift = game._shares - frozen(game._shares)
    return (game.agents + jnp.sum(game.agents) * shift) / (1 + jnp.sum(shift))


def believed(game: Fields, market: Model) -> Model:
    """Every population's model, where followers have this market's values."""
    changes = {}
    for key, own in game.beliefs.parameters().items():
        followed = getattr(market, key)
        if is_traced(own) and key not in market.common:
            followed = followed + (own - frozen(own))
        wanted = following(game, key, own, followed)
        if is_traced(wanted) or (wanted != np.asarray(own)).any():
            changes[key] = floats(wanted)
    return with_fields(game.beliefs, **changes)


def following(game: Fields, key: str, believed: Array, truth: Array) -> Array:
    """The truth, for each belief that has no value of its own."""
    own, xp = game.restated[key], jnp
    if not is_traced((own, believed, truth)):
        own, xp = np.asarray(own), np
    return xp.where(own.reshape((-1,) + (1,) * (believed.ndim - 1)) > 0, believed, truth)


def _is_one(game: Fields) -> bool:
    """Not a batch, nor a tree of something other than numbers."""
    return isinstance(game._one, jax.Array | np.ndarray) and not game._one.ndim


def is_gradient(game: Fields) -> bool:
    return _is_one(game) and bool(concrete(game._one) == 0)


def reconciled(game: G) -> G:
    """With leaves that agree with each other, if they are known."""
    if not _is_one(game) or is_traced(game) or is_gradient(game):
        return game
    return factors.mapped(_balanced, game)


def beliefs(game: Fields) -> Model:
    """Of one factor's view."""
    return _balanced(game).beliefs if _is_one(game) else game.beliefs


def read(game: Fields, value: Callable[[], T], derivative: T) -> T:
    """A parameter's `value`, or if the game is a gradient, this `derivative`."""
    if (one := concrete(game._one) if _is_one(game) else 1) is not None:
        return value() if one else derivative
    return jax.tree.map(lambda x, y: jnp.where(game._one != 0, x, y), value(), derivative)
