"""A game, written as a scenario."""

import datetime
from typing import Any

import jax
import numpy as np
import tomlkit

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import PathLike, write_text
from mfgjax.foundations.programs import on_host
from mfgjax.foundations.tracing import is_traced
from mfgjax.game import Game, factors
from mfgjax.game.factored import Factored, is_diagonal
from mfgjax.game.leaves import reconciled
from mfgjax.game.order import terms_for
from mfgjax.game.population import MATRICES, PREFERENCES
from mfgjax.io import trading
from mfgjax.io.scenario import FORMAT, bundled, parse
from mfgjax.io.store import is_plain

_EACH = "permanent_impact", "true_permanent_impact", "crowd_impact"
_MATRICES = *MATRICES, *_EACH[:2], "covariance"  # In a basket.
_WHOLE = 1e15  # Below this, whole numbers are written without a point.


def _plain(value: Any) -> Any:
    """As Python's own types, with the fewest digits that read back exactly."""
    if isinstance(value, str | bool | datetime.date):
        return value
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if np.ndim(value):
        return [_plain(entry) for entry in np.asarray(value)]
    number = float(str(np.asarray(value)))
    return int(number) if abs(number) < _WHOLE and number.is_integer() else number


def _short(game: Game, key: str, value: Any) -> Any:
    """A diagonal for a matrix that has no more, and one number where all entries are the same."""
    if game.basket and key == "transient_impact":
        return [_short(game, "permanent_impact", value[m]) for m in range(len(value))]
    if isinstance(value, Factored):
        return {
            "diagonal": value.diagonal,
            "loadings": [] if is_diagonal(value) else value.loadings,
        }
    value = np.asarray(value)
    if game.basket and key in _MATRICES:
        return np.diag(value) if is_diagonal(value) else value
    return value[0] if key in _EACH and np.all(value == value[0]) else value


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, Factored) and isinstance(other, Factored):
        return all(map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other)))
    return np.array_equal(one, other)


def _impacts(game: Game) -> dict[str, Any]:
    """`permanent_impact` is what beliefs follow, which `replace` can part from the truth."""
    truth = game.true_permanent_impact
    follows = np.flatnonzero(game.restated["permanent_impact"] == 0)
    values = {"permanent_impact": game.permanent_impact[follows[0]] if len(follows) else truth}
    if not _is_same(values["permanent_impact"], truth):
        values["true_permanent_impact"] = truth
    if np.any(game.crowd_impact):
        values["crowd_impact"] = game.crowd_impact
    if len(game.resilience):
        values |= {"transient_impact": game.transient_impact, "resilience": game.resilience}
    is_even = len(game.liquidity) == 1 and np.all(np.asarray(game.liquidity) == 1)
    return values | ({} if is_even else {"liquidity": game.liquidity})


def _market(game: Game) -> dict[str, Any]:
    """The tables that state the truth."""
    impacts = {key: _short(game, key, x) for key, x in _impacts(game).items()}
    models = [{"model": x.market.name} | x.market.parameters() for x in factors.views(game)]
    if (basket := game.basket) is None:
        return {"market": models[0] | impacts}
    own = {"assets": game.assets, "price": basket.price}
    own["covariance"] = _short(game, "covariance", basket.covariance)
    each = zip(basket.factors, models, strict=True)
    listed = [{"name": x.name, "exposure": x.exposure} | model for x, model in each]
    return {"basket": own | impacts} | ({"factor": listed} if listed else {})


def _belief(game: Game, k: int) -> dict[str, Any]:
    def differing(view: Game, believed: dict, truth: dict) -> dict[str, Any]:
        return {
            key: _short(game, key, x) if key in _EACH else x
            for key, x in believed.items()
            if np.asarray(view.restated[key])[k] or not _is_same(x, truth[key])
        }

    each = [
        differing(x, x.belief(k).parameters(), x.market.parameters()) for x in factors.views(game)
    ]
    own = {name: x for name, x in factors.by_name(game, each).items() if not game.basket or x}
    impact = {"permanent_impact": game.permanent_impact[k]}
    return own | differing(game, impact, _impacts(game))


def _population(game: Game, k: int) -> dict[str, Any]:
    preferences = {key: _short(game, key, getattr(game, key)[k]) for key in PREFERENCES}
    belief = {"belief": own} if (own := _belief(game, k)) else {}
    return {"name": game.names[k]} | preferences | _aims(game, k) | belief


def _aims(game: Game, k: int) -> dict[str, Any]:
    """A final target that follows the last knot still does."""
    if (targets := jax.device_get(game._targets)) is None:
        return {}
    knots = targets.knots[k]
    is_stated = not targets.follows[k] or np.any(targets.beyond[k])
    final = {"final_target": targets.final[k]} if is_stated else {}
    return {"target": knots if len(knots) > 1 else knots[0]} | final


def save(game: Game, path: PathLike, *, time_unit: str | None = None) -> None:
    """Write a scenario that `load` reads back exactly. Beliefs that follow the truth still do, and
    the game's order and all else that its own scenario said are kept.

    Args:
        game: The game, on a bundled model.
        path: The file. An existing one is replaced only by a complete one.
        time_unit: "second", "minute", "hour" or "day", in place of the game's own.

    Returns:
        Nothing.

    Raises:
        InputError: A scenario cannot hold this game, or the file cannot be written.

    Example:
        >>> import mfgjax
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> mfgjax.save(mfgjax.load("market").replace(kappa=4), f"{folder.name}/game.toml")
        >>> float(mfgjax.load(f"{folder.name}/game.toml").kappa)
        4.0
        >>> folder.cleanup()
    """
    if not isinstance(game, Game):
        raise InputError("save takes a Game: pass eq.game, or use save_equilibrium")
    if own := [view.market for view in factors.views(game) if not is_plain(view.market)]:
        raise InputError(
            f"this game's {type(own[0]).__name__} is code, which a scenario cannot hold: keep "
            "it in a Python file. save_equilibrium can store its numbers"
        )
    if is_traced(game) or not game._is_single():
        raise InputError("a traced game, or a batch of them, cannot be saved")
    if isinstance(path, str) and path in bundled():
        raise InputError(f"load({path!r}) reads the bundled scenario: save to {path}.toml")
    game = on_host(reconciled(game))
    document = {"format": FORMAT, "horizon": game.horizon, "players": game.players}
    document |= trading.written(terms_for(game.order, 0, {"time_unit": time_unit}))
    document |= _market(game)
    document["population"] = [_population(game, k) for k in range(game.size)]
    text = tomlkit.dumps(_plain(document) | game._settings.tables)
    with checks.naming("this game cannot be saved"):
        parse(text, path)
    write_text(path, text)
