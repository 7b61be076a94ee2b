"""Where a game's filters can go, which decides the basis that its solve uses."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import ArrayLike, Bool

from mfgjax.foundations.arrays import library
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.tracing import concrete, is_traced
from mfgjax.game.parameters import Filters, P, Parameters
from mfgjax.models import BUNDLED

_NEVER = 1e-12  # Switches in a horizon.


def has_two_regimes(game: Parameters) -> bool:
    """Of a bundled model, in which the price's level teaches the filters nothing."""
    is_bundled = type(game.market) in BUNDLED.values()
    return is_bundled and game.market._regimes() == 2 and game.affine_in_price


def are_few_and_switch(game: Parameters) -> bool:
    """Whether there are one or two beliefs, about two regimes that switch."""
    return has_two_regimes(game) and game.size <= 2 and not game._filters.keeps_zeros


def _own_parameters(game: Parameters) -> dict:
    """What a belief may restate, beside its prior."""
    every = game.beliefs.parameters()
    return {key: x for key, x in every.items() if key not in (*game.market.common, "prior")}


def _are_on_a_line(believed: dict, horizon: ArrayLike) -> Bool[ArrayLike, ""]:
    xp = library((believed, horizon))
    never_switch = xp.all(believed["generator"] * horizon * (1 - np.eye(2)) < _NEVER)
    agree = [xp.all(xp.abs(x - x[0]) <= _NEVER * (xp.abs(x) + 1)) for x in believed.values()]
    return never_switch & xp.all(xp.stack(agree))


def are_on_a_line(game: Parameters) -> Bool[ArrayLike, ""]:
    """For a game that `has_two_regimes`: whether they never switch, and beliefs differ only in
    their priors. All filters' log-odds then move together."""
    return _are_on_a_line(_own_parameters(game), game.horizon)


def reviewed(game: P, changed: Iterable[str] = ()) -> P:
    """The game with its `Filters` as its present values have them. Where those are traced they
    stay as they were, unless the values are among the parameters that `replace` has `changed`."""
    keeps_zeros, on_a_line = game._filters
    horizon = concrete(game.horizon)
    known = None if horizon is None else game.beliefs._keeps_zeros(float(horizon))
    keeps_zeros = keeps_zeros if known is None else known
    if known is False or not has_two_regimes(game):
        on_a_line = False
    elif horizon is not None and not is_traced(believed := _own_parameters(game)):
        on_a_line = bool(_are_on_a_line({key: concrete(x) for key, x in believed.items()}, horizon))
    elif any(name.startswith("believed_") and "generator" not in name for name in changed):
        on_a_line = False
    elif any(name.endswith("generator") for name in changed):
        on_a_line = None
    now = Filters(keeps_zeros, on_a_line)
    return game if now == game._filters else with_fields(game, _filters=now)


def undecided(game: P) -> P:
    """For a program in which traced rates of switching may be zero."""
    on_a_line = None if has_two_regimes(game) else False
    return with_fields(game, _filters=game._filters._replace(on_a_line=on_a_line))
