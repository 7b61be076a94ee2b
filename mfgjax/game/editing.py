"""Making one game from another."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import floats, row, stack, with_fields
from mfgjax.foundations.tracing import concrete
from mfgjax.game import rules
from mfgjax.game.leaves import Probes, following, settled
from mfgjax.game.population import MAY_BE_INFINITE, PREFERENCES, refuse_common
from mfgjax.models.base import Model

if TYPE_CHECKING:
    from mfgjax.game.parameters import Game


def keeps_zeros(game: "Game") -> bool | None:
    """Whether a belief may rule a regime out for good, or None if that depends on traced values."""
    horizon = concrete(game.horizon)
    return None if horizon is None else game.beliefs._keeps_zeros(float(horizon))


def reviewed(game: "Game") -> "Game":
    """The game with `_keeps_zeros` as its present values have it."""
    now = keeps_zeros(game)
    return game if now in (None, game._keeps_zeros) else with_fields(game, _keeps_zeros=now)


def with_market(game: "Game", model: Model) -> "Game":
    """The game with another model of the price, which everyone believes. A population keeps its
    own prior if that has as many regimes."""
    game = settled(game)
    beliefs, keys = stack([model] * game.size), model.parameters()
    restated = {key: floats(np.zeros(game.size)) for key in keys}
    restated["permanent_impact"] = game.restated["permanent_impact"]
    if (
        "prior" in keys
        and "prior" in game.restated
        and model.opening().shape == game.priors[0].shape
    ):
        restated["prior"] = game.restated["prior"]
        beliefs = beliefs.replace(
            prior=floats(following(game, "prior", game.priors, keys["prior"]))
        )
    affine = model.affine_if_shared is not None
    changes = {"market": model, "beliefs": beliefs, "restated": restated, "affine_in_price": affine}
    game = with_fields(game, **changes)
    return with_fields(game, _probes=Probes.of(game)).repaced()


def replace(game: "Game", changes: Mapping[str, Any]) -> "Game":
    """`Game.replace`."""
    for name in changes:
        if name.startswith("believed_"):
            refuse_common(game.market, name.removeprefix("believed_"))
    checks.known(changes, [*game.parameter_names(), "players"], "replace", "parameter")
    game, form = settled(game), _form(game)
    # The truth goes first, so that beliefs which are given as well have the last word.
    for name in sorted(changes, key=lambda n: n == "priors" or n.startswith("believed_")):
        game = _with_parameter(game, name, changes[name])
    if any(name not in vars(game) and name != "shares" for name in changes):
        with checks.naming("market"):
            game.market.validate()
        for k, name in enumerate(game.names):
            with checks.naming(f"population {name!r}"):
                row(game.beliefs, k).validate()
    rules.check(game)
    return game if _form(game) == form else game.repaced()


def _form(game: "Game") -> tuple:
    """What `replace` can change that a compiled program depends on."""
    return game.players, game.resilience.shape, game.liquidity.shape


def _with_parameter(game: "Game", name: str, value: Any) -> "Game":
    size = game.size
    if name == "horizon":
        horizon = checks.array(name, value, ())
        checks.positive(name, horizon)
        return with_fields(game, horizon=horizon)
    if name == "players":
        return with_fields(game, players=rules.players(value))
    if name in rules.LISTS:
        return with_fields(game, **{name: rules.listed(name, value, len(getattr(game, name)))})
    if name == "shares":
        shares = checks.array(name, value, (size,))
        checks.positive(name, shares)
        return with_fields(game, agents=shares * (jnp.sum(game.agents) / jnp.sum(shares)))
    if name in (*PREFERENCES, "crowd_impact", "true_permanent_impact"):
        values = checks.each(name, value, size, infinite=name == MAY_BE_INFINITE)
        if name != "true_permanent_impact":
            PREFERENCES.get(name, checks.non_negative)(name, values)
        return with_fields(game, **{name: values})
    if name == "permanent_impact":
        return _with_impact(game, checks.array(name, value, (), (size,), (size, size)))
    return _with_model_parameter(game, name, value)


def _restating(game: "Game", key: str) -> dict[str, Float[Array, "K"]]:
    return {**game.restated, key: floats(np.ones(game.size))}


def _with_impact(game: "Game", value: Array) -> "Game":
    key = "permanent_impact"
    if value.ndim == 2:
        return with_fields(game, permanent_impact=value, restated=_restating(game, key))
    truth = checks.each(key, value, game.size)
    believed = floats(following(game, key, game.permanent_impact, truth))
    return with_fields(game, permanent_impact=believed, true_permanent_impact=truth)


def _with_model_parameter(game: "Game", name: str, value: Any) -> "Game":
    key = "prior" if name == "priors" else name.removeprefix("believed_")
    believed = getattr(game.beliefs, key)
    if key == name:
        truth = checks.array(name, value, believed.shape[1:])
        return with_fields(
            game,
            market=game.market.replace(**{key: truth}),
            beliefs=game.beliefs.replace(**{key: floats(following(game, key, believed, truth))}),
        )
    return with_fields(
        game,
        beliefs=game.beliefs.replace(**{key: checks.array(name, value, believed.shape)}),
        restated=_restating(game, key),
        affine_in_price=game.affine_in_price and key not in (game.market.affine_if_shared or ()),
    )
