"""Scenario files."""

import dataclasses
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import SECONDS
from mfgjax.game import Game, rules
from mfgjax.game.population import Population
from mfgjax.io.files import PathLike
from mfgjax.io.text import read_text
from mfgjax.models import BUNDLED
from mfgjax.solver.methods import METHODS, Method

_SIZE_LIMIT = 1_000_000
_FORMAT = 1


class Scenario(NamedTuple):
    """All that a scenario file says."""

    game: Game
    method: Method
    tolerance: float | None
    simulation: dict[str, Any]
    time_unit: str | None


def bundled() -> dict[str, Any]:
    files = resources.files("mfgjax.scenarios").iterdir()
    named = {f.name.removesuffix(".toml"): f for f in files if f.name.endswith(".toml")}
    return dict(sorted(named.items()))


def load(source: PathLike) -> Game:
    """The game in a scenario, given by a bundled name such as "market" or by a path."""
    return read_scenario(source).game


def read_scenario(source: PathLike) -> Scenario:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"scenario = {checks.show(source)} must be a bundled name or a path")
    if isinstance(source, str) and source in bundled():
        text = bundled()[source].read_text(encoding="utf-8")
    else:
        if not Path(source).exists() and str(source) == Path(source).stem:
            checks.known([str(source)], bundled(), "the bundled ones, and no such file", "scenario")
        text = read_text(source, _SIZE_LIMIT, used=_without_comments)
    try:
        return _parse(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{source} is not valid TOML: {_cause(text, error)}") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _without_comments(text: str) -> str:
    return re.sub(r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|#.*""", r"\1", text)


def _cause(text: str, error: Exception) -> str:
    """Text pasted from a document holds spaces, quotes and dashes that only look like TOML's."""
    if place := re.search(r"at line (\d+), column (\d+)", str(error)):
        line = _without_comments(text.split("\n")[int(place[1]) - 1])
        if not (found := line[int(place[2]) - 1 :][:1]).isascii():
            name = unicodedata.name(found, "strange character").lower()
            return f"there is a {name} on line {place[1]}, column {place[2]}: type it again"
    return str(error)


def _table(value: Any, where: str, required: Iterable[str], optional: Iterable[str]) -> dict:
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a table, not {checks.show(value)}")
    required = list(required)
    checks.known(value, [*required, *optional], where)
    for key in required:
        if key not in value:
            raise InputError(f"{where} lacks the key '{key}'")
    return dict(value)


def _choice(table: Any, key: str, options: dict[str, Any], where: str, default: Any = None) -> Any:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table, not {checks.show(table)}")
    name = table.get(key, default)
    if name is None:
        raise InputError(f"{where} lacks the key '{key}': choose from {', '.join(options)}")
    checks.known([name], options, where, key)
    return options[name]


def _populations(entries: Any) -> list[Population]:
    if not isinstance(entries, list):
        raise InputError("each population must be headed [[population]], with double brackets")
    required = "agents", "temporary_impact", "running_penalty", "terminal_penalty"
    optional = "name", "inventory_mean", "inventory_std", "belief"
    populations = []
    for number, entry in enumerate(entries, start=1):
        table = _table(entry, f"[[population]] number {number}", required, optional)
        populations.append(Population(**{"name": f"population {number}", **table}))
    return populations


def _parse(document: dict[str, Any]) -> Scenario:
    optional = "solver", "simulation", "time_unit", "format", "players"
    top = _table(document, "the scenario", ("horizon", "market", "population"), optional)
    if top.get("format", _FORMAT) != _FORMAT:
        raise InputError(f"format = {top['format']!r} is not known to this release: upgrade mfgjax")
    if "time_unit" in top:
        checks.known([top["time_unit"]], SECONDS, "the scenario", "time_unit")

    kind = _choice(top["market"], "model", BUNDLED, "[market]")
    keys = [field.name for field in dataclasses.fields(kind) if not field.metadata.get("static")]
    optional = "crowd_impact", *rules.LISTS
    market = _table(top["market"], "[market]", ["model", *keys, "permanent_impact"], optional)
    game = Game(
        top["horizon"],
        kind(**{key: market[key] for key in keys}),
        _populations(top["population"]),
        market["permanent_impact"],
        players=top.get("players", rules.MEAN_FIELD),
        **{key: market[key] for key in optional if key in market},
    )

    method = _choice(top.get("solver", {}), "method", METHODS, "[solver]", "lsmc")
    sizes = [field.name for field in dataclasses.fields(method)]
    solver = _table(top.get("solver", {}), "[solver]", (), ["method", "tolerance", *sizes])
    if "tolerance" in solver:
        checks.positive("tolerance", checks.array("tolerance", solver["tolerance"], ()))
    chosen = method(**{key: solver[key] for key in sizes if key in solver})

    simulation = _table(
        top.get("simulation", {}), "[simulation]", (), ("paths", "steps", "regimes")
    )
    for key in ("paths", "steps"):
        checks.count(key, simulation.get(key, 1))
    return Scenario(game, chosen, solver.get("tolerance"), simulation, top.get("time_unit"))
