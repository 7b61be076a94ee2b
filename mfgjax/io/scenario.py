"""Scenario files."""

import dataclasses
import os
import re
import tomllib
import unicodedata
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import PathLike
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.tables import without
from mfgjax.foundations.text import read_text
from mfgjax.foundations.units import SECONDS
from mfgjax.game import Game, rules, targets
from mfgjax.game.basket import Basket, Factor
from mfgjax.game.order import Order
from mfgjax.game.parameters import Settings
from mfgjax.game.population import Population
from mfgjax.io import desk, keys, trading
from mfgjax.models import BUNDLED, Model
from mfgjax.solver import Method
from mfgjax.solver.methods import METHODS, usual_method

_SIZE_LIMIT, _BASKET_LIMIT = 1_000_000, 50_000_000  # Matrices take room.
FORMAT = 1


class Scenario(NamedTuple):
    """All that a scenario file says."""

    game: Game
    method: Method | None  # None gives each factor of a basket its own default.
    tolerance: float | None
    is_a_desks: bool

    @property
    def simulation(self) -> dict[str, Any]:
        return self.game._settings.tables.get("simulation", {})

    @property
    def time_unit(self) -> str | None:
        return self.game.order and self.game.order.time_unit


def bundled() -> dict[str, Any]:
    files = resources.files("mfgjax.scenarios").iterdir()
    named = {f.name.removesuffix(".toml"): f for f in files if f.name.endswith(".toml")}
    return dict(sorted(named.items()))


def load(source: PathLike) -> Game:
    """The game in a scenario.

    Args:
        source: A path, or a bundled name such as "market".

    Returns:
        A `Game`.

    Raises:
        InputError: The file cannot be read, or a key or a value in it cannot be used.

    Example:
        >>> import mfgjax
        >>> mfgjax.load("market").names
        ('sellers', 'speculators')
    """
    return read_scenario(source).game


def load_terms(source: PathLike) -> dict[str, Any]:
    """A scenario's limits, costs, lot and rows, in the game's units: max_rate, one_way, spread,
    exponent, lot and intervals. The game carries them too, so they are needed only to apply them to
    another game. A scenario that states none gives an empty dict.

    Args:
        source: As in `load`.

    Returns:
        Keywords for `schedule`, `start_trading`, `replay` and `backtest`.

    Raises:
        InputError: As in `load`.

    Example:
        >>> import mfgjax
        >>> mfgjax.load_terms("market")  # It states no order.
        {}
    """
    game = load(source)
    order, names = game.order or Order(), ("one_way", "spread", "exponent", "lot", "intervals")
    cap = order._cap(game.horizon, game.liquidity)
    cap = None if np.isinf(cap).all() else cap
    if cap is None and order._stated().keys().isdisjoint(names):
        return {}
    return {"max_rate": cap} | {x: vars(order)[x] for x in names}


def read_scenario(source: PathLike) -> Scenario:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"scenario = {checks.show(source)} must be a bundled name or a path")
    if isinstance(source, str) and source in bundled():
        text = bundled()[source].read_text(encoding="utf-8")
    else:
        if not Path(source).exists() and str(source) == Path(source).stem:
            checks.known([str(source)], bundled(), "the bundled ones, and no such file", "scenario")
        text = read_text(source, _BASKET_LIMIT, used=_without_comments)
        if len(text) > _SIZE_LIMIT and "[basket]" not in text:
            raise InputError(f"{source} is larger than the limit of 1 MB for a single asset")
    return parse(text, source)


def parse(text: str, source: PathLike) -> Scenario:
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid TOML: {_cause(text, error)}") from None
    with checks.naming(str(source)):
        try:
            return _parse(document, Path(source).parent)
        except ArithmeticError:
            raise InputError("a number in it is too large or too small to compute with") from None
        except RecursionError:
            raise InputError("its lists or tables are nested too deeply") from None


def _without_comments(text: str) -> str:
    return re.sub(r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|#.*""", r"\1", text)


def _cause(text: str, error: Exception) -> str:
    """Text pasted from a document holds fences, or quotes and dashes that only look like TOML's."""
    if fence := re.search(r"(?m)^ *(```|~~~)", text):
        number = text.count("\n", 0, fence.start()) + 1
        return f"line {number} is a code fence: keep only what is between the {fence[1]} lines"
    if place := re.search(r"at line (\d+), column (\d+)", str(error)):
        line = _without_comments(text.split("\n")[int(place[1]) - 1])
        if not (found := line[int(place[2]) - 1 :][:1]).isascii():
            name = unicodedata.name(found, "strange character").lower()
            return f"there is a {name} on line {place[1]}, column {place[2]}: type it again"
    return str(error)


def _populations(entries: Any) -> list[Population]:
    if not isinstance(entries, list):
        raise InputError("each population must be headed [[population]], with double brackets")
    required = "agents", "temporary_impact", "running_penalty", "terminal_penalty"
    optional = "name", "inventory_mean", "inventory_std", "belief", *targets.NAMES
    populations = []
    for number, entry in enumerate(entries, start=1):
        table = keys.table(entry, f"[[population]] number {number}", required, optional)
        populations.append(Population(**{"name": f"population {number}", **table}))
    return populations


def _model(
    table: Any, where: str, required: Sequence[str], optional: Sequence[str]
) -> tuple[Model, dict[str, Any]]:
    """From a table that also has these other keys, which come back beside it."""
    kind = keys.choice(table, "model", BUNDLED, where)
    fields = [field for field in dataclasses.fields(kind) if not field.metadata.get("static")]
    names = [field.name for field in fields]
    needed = [field.name for field in fields if field.default is dataclasses.MISSING]
    table = keys.table(
        table, where, ["model", *needed, *required], [*names[len(needed) :], *optional]
    )
    return kind(**{key: table[key] for key in names if key in table}), without(
        table, "model", *names
    )


def _basket(table: Any, entries: Any, optional: Sequence[str]) -> tuple[Basket, dict[str, Any]]:
    """And the table's other keys."""
    own = "assets", "price", "covariance"
    table = keys.table(table, "[basket]", [*own, "permanent_impact"], optional)
    if not isinstance(entries, list):
        raise InputError("each factor must be headed [[factor]], with double brackets")
    factors = []
    for number, entry in enumerate(entries, start=1):
        model, rest = _model(entry, f"[[factor]] number {number}", ("name", "exposure"), ())
        factors.append(Factor(model=model, **rest))
    return Basket(**{key: table[key] for key in own}, factors=factors), without(table, *own)


def _game(top: dict[str, Any]) -> Game:
    optional = *rules.LISTS, "true_permanent_impact"
    if "basket" in top:
        market, rest = _basket(top["basket"], top.get("factor", []), optional)
    else:
        optional = "crowd_impact", *optional
        market, rest = _model(top["market"], "[market]", ["permanent_impact"], optional)
    truth, players = rest.pop("true_permanent_impact", None), top.get("players", rules.MEAN_FIELD)
    game = Game(top["horizon"], market, _populations(top["population"]), players=players, **rest)
    return game if truth is None else game.replace(true_permanent_impact=truth)


def _in_the_models_terms(document: dict[str, Any], folder: Path) -> dict[str, Any]:
    if "basket" not in document:
        with np.errstate(divide="raise", invalid="raise"):
            return desk.converted(document)
    from mfgjax.io import desk_basket  # Only a basket's tables wait for pandas.

    return desk_basket.converted(document, folder)


def _parse(document: dict[str, Any], folder: Path = Path()) -> Scenario:
    if not document:
        raise InputError("it is empty, or holds only comments: `mfgjax init` writes one to edit")
    is_a_desks = "desk" in document
    document = _in_the_models_terms(document, folder) if is_a_desks else document
    optional = "solver", "simulation", "time_unit", "format", "players", "fitted_until", "trading"
    is_a_basket = "basket" in document or "factor" in document
    if is_a_basket and "market" in document:
        raise InputError(
            "it has [market] for one asset, or [basket] and [[factor]] for many: not both"
        )
    required = "horizon", "basket" if is_a_basket else "market", "population"
    top = keys.table(document, "the scenario", required, [*optional, "factor"])
    if checks.amount("format", top.get("format", FORMAT)) != FORMAT:
        raise InputError(f"format = {top['format']!r} is not known to this release: upgrade mfgjax")
    if "time_unit" in top:
        checks.known([top["time_unit"]], SECONDS, "the scenario", "time_unit")

    settings = Settings({key: top[key] for key in ("solver", "simulation") if key in top})
    game = with_fields(_game(top), order=trading.read(top), _settings=settings)
    method = keys.choice(top.get("solver", {}), "method", METHODS, "[solver]", usual_method(game))
    sizes = [field.name for field in dataclasses.fields(method)]
    solver = keys.table(top.get("solver", {}), "[solver]", (), ["method", "tolerance", *sizes])
    if "tolerance" in solver:
        checks.positive("tolerance", checks.array("tolerance", solver["tolerance"], ()))
    chosen = method(**{key: solver[key] for key in sizes if key in solver})
    chosen = None if is_a_basket and not without(solver, "tolerance") else chosen

    optional = "paths", "steps", "regimes"
    simulation = keys.table(top.get("simulation", {}), "[simulation]", (), optional)
    for key in ("paths", "steps"):
        checks.count(key, simulation.get(key, 1))
    return Scenario(game, chosen, solver.get("tolerance"), is_a_desks)
