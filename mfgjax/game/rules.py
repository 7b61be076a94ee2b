"""What widens the paper's game, and the conditions that tie its parameters together."""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfgjax.foundations import checks, memory
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tracing import concrete
from mfgjax.game import assets, factors, matrices
from mfgjax.game.parameters import Fields, Parameters

MEAN_FIELD, FINITE = "mean-field", "finite"
#: The market's lists of any length: the check on a value, and what a list's length counts.
LISTS = {
    "transient_impact": (checks.non_negative, "rates of decay"),
    "resilience": (checks.positive, "rates of decay"),
    "liquidity": (checks.positive, "slices"),
}
_WHOLE = 1e-6  # A count is whole to within this fraction of itself, as shares may round.
_LEAST_HELD = 200  # Numbers that a solve holds, for each pair of inventories.


def players(value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"players = {checks.show(value)} must be '{MEAN_FIELD}' or '{FINITE}'")
    checks.known([value], (MEAN_FIELD, FINITE), "players", "value")
    return value


def listed(name: str, value: Any, symbols: assets.Symbols, length: int = 1) -> Float[Array, "N *D"]:
    """One of the `LISTS`. A single number stands for `length` of them."""
    check, counted = LISTS[name]
    if isinstance(value, numbers.Number) or getattr(value, "ndim", None) == 0:
        value = [value] * max(length, 1)
    if symbols and name != "resilience":
        values = _listed_by_asset(name, value, symbols)
    else:
        values = checks.array(name, value)
        if values.ndim != 1:
            raise InputError(f"{name} has shape {values.shape}, but must be a list of numbers")
        check(name, values)
    least = int(name == "liquidity")
    checks.count(f"the length of {name}", len(values), least, checks.LIMITS[counted])
    return values


def _listed_by_asset(name: str, value: Any, symbols: assets.Symbols) -> Float[Array, "N *D"]:
    if name == "transient_impact":
        read = functools.partial(assets.matrix, symbols=symbols)
        return assets.rows(name, value, read, (len(symbols),) * 2)
    read = functools.partial(assets.vector, symbols=symbols)
    values = assets.rows(name, value, read, (len(symbols),))
    assets.require(name, values, symbols, lambda x: x > 0, "positive")
    return values


def impact(name: str, value: Any, size: int, symbols: assets.Symbols) -> Array:
    """One view of lambda, or the truth."""
    return assets.matrix(name, value, symbols) if symbols else checks.each(name, value, size)


def is_the_papers(game: Parameters) -> bool:
    """Whether it has one asset, infinitely many players, no decay, and one liquidity throughout."""
    form = game.per_asset, game.players, len(game.resilience), len(game.liquidity)
    return form == ((), MEAN_FIELD, 0, 1)


def require_one_asset(game: Parameters, caller: str) -> None:
    if game.per_asset:
        raise InputError(f"{caller} takes a game of a single asset, and this one is of a basket")


def own_share(game: Parameters) -> Array | float:
    """The part of the market that an agent knows itself to be: 1 / N, or nothing in the limit."""
    return 1 / game.agents.sum() if game.players == FINITE else 0.0


def own_cost(game: Parameters) -> Float[Array, "K *DD"]:
    """What an agent's trading adds to its own cost per share, at a rate and a liquidity of 1."""
    if game.per_asset:
        return game.temporary_impact
    return game.temporary_impact + own_share(game) * game.crowd_impact


def final_target(game: Parameters, k: Any = slice(None)) -> Any:
    """That of each population that `k` picks, or a plain zero in a game without targets."""
    return 0.0 if game._targets is None else game._targets.final[k]


def is_whole(counts: Any) -> Any:
    return abs(counts - counts.round()) <= _WHOLE * counts


def check_room(game: Parameters) -> None:
    """For the smallest solve. Checking the matrices of a far larger game would take minutes."""
    task, remedy = f"a game of {game.asset_count:,} assets", "use fewer assets or populations"
    memory.must_fit(task, 0, remedy, copied=_LEAST_HELD * (game.size * game.asset_count) ** 2)


def check(game: Fields) -> None:
    """Refuse values that are each admissible, but not together."""
    if len(game.transient_impact) != len(game.resilience):
        raise InputError(
            f"transient_impact has length {len(game.transient_impact)} and resilience has length "
            f"{len(game.resilience)}: give one of each for every rate of decay"
        )
    finite = game.players == FINITE
    if finite:
        checks.require("agents", game.agents, is_whole, "whole numbers when players = 'finite'")
    if game.per_asset:
        none = "zero in a basket, where agents pay only their own temporary impact"
        return checks.require("crowd_impact", game.crowd_impact, lambda x: x == 0, none)
    costs, crowd_costs = concrete(game.temporary_impact), concrete(game.crowd_impact)
    for k, cost in enumerate([] if costs is None else costs):
        if cost < 0 or (cost == 0 and not (finite and (crowd_costs is None or crowd_costs[k] > 0))):
            raise InputError(
                f"population {game.names[k]!r}: temporary_impact = {checks.show(cost)} must be "
                "positive, or zero if players = 'finite' and its crowd_impact is positive"
            )


def admissible(game: Parameters) -> Bool[Array, ""]:
    """What is checked of known values, for those that were traced or that an optimiser moved."""
    positive = game.horizon, game.agents, game.resilience, game.liquidity
    non_negative = game.crowd_impact, game.terminal_penalty, game.inventory_std
    costs = game.temporary_impact, game.transient_impact, game.running_penalty
    conditions = [x > 0 for x in positive] + [x >= 0 for x in non_negative]
    if (basket := game.basket) is None:
        conditions += [own_cost(game) > 0, *(x >= 0 for x in costs)]
    else:
        truth = jnp.stack([game.true_permanent_impact, basket.covariance])
        every = jnp.concatenate([*costs[1:], game.permanent_impact, truth])
        every, a = jax.lax.stop_gradient((every, game.temporary_impact))
        conditions += [jax.vmap(matrices.is_definite)(a), jax.vmap(matrices.is_semidefinite)(every)]
    for view in factors.views(game):
        conditions += view.market._conditions() + view.beliefs._conditions()
    conditions += [is_whole(game.agents)] if game.players == FINITE else []
    return jnp.all(jnp.concatenate([x.ravel() for x in conditions]))
