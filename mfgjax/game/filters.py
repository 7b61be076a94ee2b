"""Where a game's filters can go, which decides the basis that its solve uses."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import ArrayLike, Bool

from mfgjax.foundations.arrays import library
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.tracing import concrete, is_traced
from mfgjax.game import factors
from mfgjax.game.beliefs import Filters
from mfgjax.game.parameters import P, Parameters
from mfgjax.models import BUNDLED

_NEVER = 1e-12  # Switches in a horizon.
_DRIFTS = {"levels", "drifts"}
_MOST_INFORMATION = 40  # On a long line: (the range of all drifts / sigma)^2 times the horizon.


def _is_plain(game: Parameters) -> bool:
    """Whether the model is bundled, and the price's level teaches the filters nothing."""
    return type(game.market) in BUNDLED.values() and game.affine_in_price


def has_two_regimes(game: Parameters) -> bool:
    return _is_plain(game) and game.market._regimes() == 2


def _may_be_on_a_line(game: Parameters) -> bool:
    is_diffusion = _is_plain(game) and game.market._regimes() > 1 and not game.market.discrete
    return is_diffusion or has_two_regimes(game)


def are_few_and_switch(game: Parameters) -> bool:
    """Whether there are one or two beliefs, about two regimes that switch."""
    return has_two_regimes(game) and game.size <= 2 and not game._filters.keeps_zeros


def _own_parameters(game: Parameters) -> dict:
    """What a belief may restate, beside its prior."""
    every = game.beliefs.parameters()
    return {key: x for key, x in every.items() if key not in (*game.market.common, "prior")}


def _agree(believed: dict, keys: Iterable[str]) -> Bool[ArrayLike, ""]:
    xp, values = library(believed), (believed[key] for key in keys)
    return xp.all(xp.asarray([xp.all(abs(x - x[0]) <= _NEVER * (abs(x) + 1)) for x in values]))


def _are_on_a_line(believed: dict, horizon: ArrayLike) -> Bool[ArrayLike, ""]:
    rates = believed["generator"] * (1 - np.eye(believed["generator"].shape[-1]))
    never_switch = library((believed, horizon)).all(rates * horizon < _NEVER)
    return never_switch & _agree(believed, sorted(set(believed) - _DRIFTS))


def are_on_a_line(game: Parameters) -> Bool[ArrayLike, ""]:
    """For a plain model: whether regimes never switch, and beliefs differ only in their priors and
    in a diffusion's drifts. One number then holds all that the filters have learnt."""
    return _are_on_a_line(_own_parameters(game), game.horizon)


def _line(game: Parameters, believed: dict, horizon: np.ndarray) -> tuple[bool, bool]:
    """From known values: whether the beliefs are on a line that its nodes can hold, and whether it
    is a long one."""
    if not _are_on_a_line(believed, horizon):
        return False, False
    if has_two_regimes(game) and _agree(believed, believed):
        return True, False
    if (sigma := concrete(game.market.sigma)) is None:  # pyright: ignore
        return True, True
    (key,) = _DRIFTS & set(believed)
    drifts = believed[key] * np.reshape(believed.get("kappa", 1), (-1, 1))
    is_held = bool((np.ptp(drifts) / sigma) ** 2 * horizon <= _MOST_INFORMATION)
    return is_held, is_held


def reviewed(game: P, changed: Iterable[str] = ()) -> P:
    """The game with its `Filters` as its present values have them. Where those are traced they
    stay as they were, unless the values are among the parameters that `replace` has `changed`."""
    names = [factors.split(name) for name in changed]
    each = [
        _reviewed(view, [key for whose, key in names if whose == prefix])
        for prefix, view in factors.prefixed(game)
    ]
    return factors.with_views(game, each)


def _reviewed(game: P, changed: list[str]) -> P:
    keeps_zeros, on_a_line, is_long = game._filters
    horizon = concrete(game.horizon)
    known = None if horizon is None else game.beliefs._keeps_zeros(float(horizon))
    keeps_zeros = keeps_zeros if known is None else known
    restated = {name.removeprefix("believed_") for name in changed if name.startswith("believed_")}
    if known is False or not _may_be_on_a_line(game):
        on_a_line = False
    elif horizon is not None and not is_traced(believed := _own_parameters(game)):
        on_a_line, is_long = _line(game, {key: concrete(x) for key, x in believed.items()}, horizon)
    elif restated - {"generator", "prior", *_DRIFTS}:
        on_a_line = False
    else:
        is_long |= bool(restated & _DRIFTS)
        if any(name.endswith("generator") for name in changed):
            on_a_line = undecided(game)._filters.on_a_line
    now = Filters(keeps_zeros, on_a_line, is_long and on_a_line is not False)
    return game if now == game._filters else with_fields(game, _filters=now)


def undecided(game: P) -> P:
    """For a program in which traced rates of switching may be zero. It then makes two solves, which
    is worth while for two regimes, or for a game that has been on a line."""
    may_be = has_two_regimes(game) or game._filters.on_a_line is not False
    return with_fields(game, _filters=game._filters._replace(on_a_line=None if may_be else False))
