"""Making one game from another."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import floats, row, stack
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.tracing import frozen, is_traced
from mfgjax.game import assets, factors, rules
from mfgjax.game.basket import Basket
from mfgjax.game.beliefs import refuse_common
from mfgjax.game.factored import has_factored, stacked
from mfgjax.game.filters import reviewed
from mfgjax.game.leaves import believed, following, reconciled, whole
from mfgjax.game.order import carried
from mfgjax.game.pace import pace_of
from mfgjax.game.parameters import Fields, G, constant
from mfgjax.game.population import MATRICES, MAY_BE_INFINITE, PREFERENCES, preference
from mfgjax.game.targets import NAMES, Targets
from mfgjax.models.base import Model

_BELIEVED = "believed_permanent_impact"  # A basket's.
_MATRICES = {*MATRICES, "permanent_impact", "true_permanent_impact", _BELIEVED}
_OF_A_BASKET = {"price": assets.vector, "covariance": assets.matrix}


def repaced(game: G) -> G:
    """`Game.repaced`."""
    game = reviewed(reconciled(game))
    return with_fields(game, pace=pace_of(game) or game.pace)


def unlabelled(game: G) -> G:
    """For a program that changes whole games, which other names would compile anew."""
    return with_fields(game, names=tuple(map(str, range(game.size))), order=None)


def parameter_names(game: Fields) -> list[str]:
    """`Game.parameter_names`."""
    impacts = ["permanent_impact", "true_permanent_impact", "crowd_impact", *rules.LISTS]
    aims = () if game._targets is None else NAMES
    names = ["horizon", *PREFERENCES, *aims, "shares", *impacts]
    if game.basket:
        names = [name for name in names if name != "crowd_impact"] + [_BELIEVED, *_OF_A_BASKET]
    for prefix, view in factors.prefixed(game):
        own = list(view.market.parameters())
        views = [f"believed_{key}" for key in own if key not in view.market.common]
        views = ["priors" if name == "believed_prior" else name for name in views]
        names += [prefix + name for name in [*["exposure"] * bool(prefix), *own, *views]]
    return names


def is_of_beliefs(name: str) -> bool:
    """Whether a parameter has a row for each population's belief about a price."""
    _, key = factors.split(name)
    return key == "priors" or key.startswith("believed_")


def with_market(game: G, model: Model) -> G:
    """The game with another model of the price, which everyone believes. A population keeps its
    own prior if that has as many regimes."""
    game = reconciled(game)
    beliefs, keys = stack([model] * game.size), model.parameters()
    restated = {key: floats(np.zeros(game.size)) for key in keys}
    restated["permanent_impact"] = game.restated["permanent_impact"]
    priors = game.beliefs.parameters().get("prior")
    if priors is not None and priors.shape[1:] == np.shape(keys.get("prior", ())):
        restated["prior"] = game.restated["prior"]
        beliefs = beliefs.replace(prior=floats(following(game, "prior", priors, keys["prior"])))
    affine = model.affine_if_shared is not None
    changes = {"market": model, "beliefs": beliefs, "restated": restated, "affine_in_price": affine}
    return repaced(with_fields(game, **changes))


def replace(game: G, changes: Mapping[str, Any]) -> G:
    """`Game.replace`."""
    for whose, key in map(factors.split, changes):
        for prefix, view in factors.prefixed(game):
            if prefix == whose and key.startswith("believed_"):
                refuse_common(view.market, key.removeprefix("believed_"))
    allowed = dict.fromkeys([*parameter_names(game), *NAMES, "players", "order"])
    checks.known(changes, allowed, "replace", "parameter")
    game, form = reconciled(game), _form(game)
    if has_factored(game) and not _MATRICES.isdisjoint(changes):
        game = repaced(whole(game))
    # The truth goes first, so that beliefs which are given as well have the last word.
    for name in sorted(changes, key=is_of_beliefs):
        game = _with_parameter(game, name, changes[name])
    if set(changes) - {*vars(game), "shares", *NAMES}:
        _check_models(game)
    rules.check(game)
    game = reviewed(game, changes)
    return game if _form(game) == form else repaced(game)


def _check_models(game: Fields) -> None:
    for prefix, view in factors.prefixed(game):
        where = f"factor {prefix[:-1]!r}"
        with checks.naming(where if prefix else "market"):
            view.market.validate()
        beliefs = believed(view, view.market)
        for k, name in enumerate(game.names):
            with checks.naming(f"population {name!r}" + f": {where}" * bool(prefix)):
                row(beliefs, k).validate()


def fault(game: Fields) -> str | None:
    """What makes a game of known values impossible, as an optimiser's step may have."""
    names = "horizon", *PREFERENCES, *rules.LISTS
    names += (
        ("permanent_impact", "true_permanent_impact", "covariance")
        if game.basket
        else ("crowd_impact",)
    )
    try:
        _check_models(replace(game, {name: getattr(game, name) for name in names}))
    except InputError as error:
        return str(error)
    return None


def _form(game: Fields) -> tuple:
    """What `replace` can change that a compiled program depends on."""
    return game.players, game.resilience.shape, game.liquidity.shape


def _with_parameter(game: G, name: str, value: Any) -> G:
    size = game.size
    if name == "horizon":
        horizon = checks.array(name, value, ())
        checks.positive(name, horizon)
        return with_fields(game, horizon=horizon)
    if name == "players":
        return with_fields(game, players=rules.players(value))
    if name == "order":
        return with_fields(game, order=carried(value))
    if name in NAMES:
        return with_fields(game, _targets=_with_targets(game, name, value))
    if name in rules.LISTS:
        length = len(getattr(game, name))
        return with_fields(game, **{name: rules.listed(name, value, game.assets, length)})
    if name in ("agents", "shares"):  # The game's own shares no longer count.
        game = with_fields(game, _shares=constant(np.zeros(size)))
    if name == "shares":
        shares = checks.array(name, value, (size,))
        checks.positive(name, shares)
        return with_fields(game, agents=shares * (jnp.sum(game.agents) / jnp.sum(shares)))
    if game.basket and name != "agents":
        return _with_basket_parameter(game, game.basket, name, value)
    if name in (*PREFERENCES, "crowd_impact", "true_permanent_impact"):
        values = checks.each(name, value, size, infinite=name == MAY_BE_INFINITE)
        if name != "true_permanent_impact":
            PREFERENCES.get(name, checks.non_negative)(name, values)
        return with_fields(game, **{name: values})
    if name == "permanent_impact":
        values = checks.array(name, value, (), (size,), (size, size))
        if values.ndim == 2:
            return _with_believed_impact(game, values)
        return _with_true_impact(game, checks.each(name, values, size))
    return _with_model_parameter(game, name, value)


def _with_basket_parameter(game: G, basket: Basket, name: str, value: Any) -> G:
    symbols, (prefix, key) = game.assets, factors.split(name)
    if prefix:
        index, views = factors.names(game).index(prefix[:-1]), list(factors.views(game))
        if key == "exposure":
            exposure = assets.vector(name, value, symbols)
            return with_fields(game, market=basket.with_factor(index, exposure=exposure))
        with checks.naming(f"factor {prefix[:-1]!r}"):
            views[index] = _with_model_parameter(views[index], key, value)
        return factors.with_views(game, views)
    if name in _OF_A_BASKET:
        changed = {name: _OF_A_BASKET[name](name, value, symbols)}
        return with_fields(game, market=with_fields(basket, **changed))
    if name in PREFERENCES:
        read = functools.partial(preference, name, symbols=symbols)
        return with_fields(game, **{name: _rows(game, name, value, read)})
    read = functools.partial(assets.matrix, name, symbols=symbols)
    if name == "true_permanent_impact":
        return with_fields(game, true_permanent_impact=read(value))
    if name == _BELIEVED or assets.axes(value) > 2:
        is_for_some = isinstance(value, Mapping) and set(value) <= set(game.names)
        named = [not is_for_some or who in value for who in game.names]
        return _with_believed_impact(game, _rows(game, name, value, read), named)
    return _with_true_impact(game, read(value))


def _rows(game: Fields, name: str, value: Any, read: Callable[[Any], Array]) -> Array:
    """In a basket, each population's vector or matrix."""
    present = getattr(game, name)
    found = []
    for who, own in zip(
        game.names, _for_each(game, name, value, present, present.ndim - 1), strict=True
    ):
        with checks.naming(f"population {who!r}"):
            found.append(read(own))
    return stacked(found)


def _with_targets(game: Fields, name: str, value: Any) -> Targets | None:
    """With another `target` or `final_target`. A final target that followed the last knot still
    does, unless it is given."""
    now = game._targets or Targets.zero(game.size, game.assets)
    if name == "target":
        given = _for_each(game, name, value, now.knots, axes=len(game.per_asset))
        changed = now.with_knots(game.names, game.assets, given)
        is_needed = not all(now.follows)
    else:
        stated = [None if follows else x for follows, x in zip(now.follows, now.final, strict=True)]
        given = _for_each(game, name, value, stated, axes=len(game.per_asset))
        changed = now.with_finals(game.names, game.assets, given)
        is_needed = game._targets is not None
    return changed if is_needed or any(x is not None for x in given) else None


def _for_each(game: Fields, name: str, value: Any, present: Any, axes: int) -> list:
    """An entry for each population, from one for all that has at most so many axes, a longer list,
    or a dictionary with some."""
    is_labelled = isinstance(value, Mapping) and bool(value)
    is_by_symbol = (
        is_labelled and set(value) <= set(game.assets) and not set(value) <= set(game.names)
    )
    if isinstance(value, Mapping) and not is_by_symbol:
        checks.known(value, game.names, name, "population")
        return [value.get(who, old) for who, old in zip(game.names, present, strict=True)]
    if is_by_symbol or assets.axes(value) <= axes:
        return [value] * game.size
    if len(value) != game.size:
        example = "[100, 60, 0]" if name == "target" else "20"
        raise InputError(
            f"{name} has {len(value)} entries, but needs one for each of the {game.size} "
            f"populations. For one of them, write {{{game.names[0]!r}: {example}}}"
        )
    return list(value)


def _restating(game: Fields, key: str, who: Any = True) -> dict[str, Float[Array, "K"]]:
    """By everyone, or by those that are marked."""
    if np.all(who):
        return {**game.restated, key: floats(np.ones(game.size))}
    own = game.restated[key]
    return {
        **game.restated,
        key: floats((jnp if is_traced(own) else np).where(np.array(who), 1, own)),
    }


def _with_believed_impact(game: G, views: Array, who: Any = True) -> G:
    return with_fields(
        game, permanent_impact=views, restated=_restating(game, "permanent_impact", who)
    )


def _with_true_impact(game: G, truth: Array) -> G:
    views = floats(following(game, "permanent_impact", game.permanent_impact, truth))
    return with_fields(game, permanent_impact=views, true_permanent_impact=truth)


def _with_model_parameter(game: G, name: str, value: Any) -> G:
    key = "prior" if name == "priors" else name.removeprefix("believed_")
    own = getattr(game.beliefs, key)
    if key == name:
        truth = _shaped(name, value, own.shape[1:])
        return with_fields(
            game,
            market=game.market.replace(**{key: truth}),
            beliefs=game.beliefs.replace(**{key: floats(following(game, key, own, frozen(truth)))}),
        )
    return with_fields(
        game,
        beliefs=game.beliefs.replace(**{key: _shaped(name, value, own.shape)}),
        restated=_restating(game, key),
        affine_in_price=game.affine_in_price and key not in (game.market.affine_if_shared or ()),
    )


def _shaped(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """A last axis of length one, as a single signal has, may be left out."""
    shapes = [shape, shape[:-1]] if shape[-1:] == (1,) else [shape]
    values = checks.array(name, value, *shapes)
    return values if values.shape == shape else values[..., None]
