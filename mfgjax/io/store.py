"""Saved equilibria: plain arrays and a JSON header in a .npz, as docs/formats.md lays out."""

import dataclasses
import datetime
import functools
import json
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mfgjax.foundations.arrays import floats
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.foundations.files import PathLike
from mfgjax.foundations.modules import with_fields
from mfgjax.game import Game, Pace, rules
from mfgjax.game.filters import reviewed
from mfgjax.game.leaves import parameters, settled
from mfgjax.game.parameters import Settings
from mfgjax.game.population import PREFERENCES, Population
from mfgjax.game.targets import Targets
from mfgjax.io import trading
from mfgjax.io.archive import Damaged, read_arrays, write_arrays
from mfgjax.linear.costs import costs_of
from mfgjax.models import BUNDLED, Model
from mfgjax.solver import Equilibrium, dynamics, ready
from mfgjax.solver.bases import Affine, Basis, Kernels, Polynomials, Signals
from mfgjax.solver.chebyshev import Chebyshev
from mfgjax.solver.expectations import Regression
from mfgjax.solver.line import Line, LineOrOther
from mfgjax.solver.methods import METHODS
from mfgjax.solver.table import G1Table

FORMAT, VERSION = "mfgjax-equilibrium", 4
_BASES: dict[str, type[Basis]] = {
    "kernels": Kernels,
    "chebyshev": Chebyshev,
    "line": Line,
    "polynomials": Polynomials,
    "affine": Affine,
    "signals": Signals,
}
_MARKET = ("crowd_impact", *rules.LISTS)
_GAME = ("horizon", *PREFERENCES, "permanent_impact", "true_permanent_impact", *_MARKET)
_TABLE = ("times", "coefficients", "steady")
_RESULT = ("error_estimate", "status", "pole_interval", "key_data")


def _fields(module: Any, static: bool) -> dict[str, Any]:
    fields = dataclasses.fields(module)
    return {
        f.name: getattr(module, f.name) for f in fields if f.metadata.get("static", False) == static
    }


def _described(module: Any, kinds: Mapping[str, type]) -> dict[str, Any]:
    kind = next(name for name, kind in kinds.items() if type(module) is kind)
    return {"kind": kind, **_fields(module, static=True)}


def is_plain(model: Model) -> bool:
    """Whether a model is its name and its numbers, with none of a user's code."""
    bundled = BUNDLED.get(model.name) is type(model)
    return bundled and all(value is None for value in _fields(model, static=True).values())


def save_equilibrium(eq: Equilibrium, path: PathLike) -> None:
    """Write an equilibrium with its game. An existing file is replaced only by a complete one.

    Returns:
        Nothing.

    Raises:
        InputError: It is a batch, or the file cannot be written.
        SolverError: `eq` is a solve that failed.

    Example:
        >>> import mfgjax
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> eq = mfgjax.solve(mfgjax.load("market"))
        >>> mfgjax.save_equilibrium(eq, f"{folder.name}/eq.npz")
        >>> mfgjax.load_equilibrium(f"{folder.name}/eq.npz").game.names
        ('sellers', 'speculators')
        >>> folder.cleanup()
    """
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # It is saved too.
        ready(eq)
    if not eq._is_single():
        raise InputError("a batch of equilibria cannot be saved: save them one at a time")
    if isinstance(eq.table.basis, LineOrOther):
        basis, used = eq.table.basis.chosen()
        table = with_fields(eq.table, basis=basis, coefficients=eq.table.coefficients[..., used])
        eq = with_fields(eq, table=table)
    header = np.array(json.dumps(_header(eq), default=_as_json))
    write_arrays(path, {"header": header, **_arrays(eq)})


def _header(eq: Equilibrium) -> dict[str, Any]:
    game = eq.game
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": game.market.name if is_plain(game.market) else None,
        "names": game.names,
        "players": game.players,
        "follows": game._targets and game._targets.follows,
        "affine_in_price": game.affine_in_price,
        "pace": game.pace._asdict(),
        "method": _described(eq.method, METHODS),
        "basis": _described(eq.table.basis, _BASES),
        "width": eq.table.width,
        "breaks": eq.table.breaks,
        "tolerance": eq.tolerance,
        "settings": game._settings.tables,
    } | trading.written(game.order)


def _as_json(value: Any) -> int | str:
    return value.isoformat() if isinstance(value, datetime.date) else int(value)


def _arrays(eq: Equilibrium) -> dict[str, Any]:
    game = settled(eq.game)
    groups = {
        "game": {name: getattr(game, name) for name in _GAME},
        "market": game.market.parameters(),
        "beliefs": game.beliefs.parameters(),
        "restated": game.restated,
        "targets": {"beyond": game._targets and game._targets.beyond},
        "knots": dict(enumerate(game._targets.knots)) if game._targets else {},
        "table": {name: getattr(eq.table, name) for name in _TABLE},
        "regression": eq._regression._asdict() if eq._regression else {},
        "basis": _fields(eq.table.basis, static=False),
        "result": {name: getattr(eq, name) for name in _RESULT},
    }
    return {
        f"{title}.{name}": np.asarray(x)
        for title, group in groups.items()
        for name, x in group.items()
        if x is not None
    }


def load_equilibrium(path: PathLike, *, model: Model | None = None) -> Equilibrium:
    """Read what `save_equilibrium` wrote, in the current precision. No code is run from the file.

    Args:
        path: The file.
        model: For a game on a model or a drift function of your own, an instance of it. It
            supplies the code; the parameters come from the file.

    Returns:
        An `Equilibrium`.

    Raises:
        InputError: The file cannot be read, is damaged, too large or too new, or needs a `model`.

    Example:
        >>> import mfgjax
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> eq = mfgjax.solve(mfgjax.load("market"))
        >>> mfgjax.save_equilibrium(eq, f"{folder.name}/eq.npz")
        >>> mfgjax.load_equilibrium(f"{folder.name}/eq.npz").game.names
        ('sellers', 'speculators')
        >>> folder.cleanup()
    """
    try:
        header, arrays = _migrated(*_read(path))
        return _equilibrium(header, arrays, reviewed(_game(header, arrays, model)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except MemoryError:
        raise InputError(f"{path} is too large for the memory at hand") from None
    except (Damaged, LookupError, ValueError, TypeError, AttributeError):
        raise InputError(f"{path} is not a saved equilibrium, or is damaged") from None


def _read(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = read_arrays(path)
    header = json.loads(str(arrays.pop("header")))
    if header["format"] != FORMAT:
        raise Damaged
    if header["version"] not in range(1, VERSION + 1):
        raise InputError(
            f"it has format version {header['version']}, and this release reads up to "
            f"version {VERSION}: upgrade mfgjax"
        )
    return header, arrays


def _migrated(
    header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """With what an earlier version left unsaid."""
    if header["version"] == 1:  # It held only the paper's game.
        header |= {"players": rules.MEAN_FIELD, "breaks": []}
        arrays |= {f"game.{key}": np.ones(int(key == "liquidity")) for key in rules.LISTS}
    if header["version"] < 3 and header["basis"]["kind"] == "kernels":
        arrays["basis.margin"] = np.zeros(())  # Its features saw the beliefs as they were.
    return header, arrays


def _group(arrays: dict[str, np.ndarray], name: str) -> dict[str, Any]:
    return {
        key.removeprefix(f"{name}."): floats(x) if x.dtype.kind == "f" else jax.device_put(x)
        for key, x in arrays.items()
        if key.startswith(f"{name}.")
    }


def _game(header: dict[str, Any], arrays: dict[str, np.ndarray], model: Model | None) -> Game:
    values = _group(arrays, "market")
    if header["model"] is not None:
        market = BUNDLED[header["model"]](**values)
    elif isinstance(model, Model) and set(model.parameters()) == set(values):
        market = model.replace(**values)
    else:
        raise InputError(
            "it was solved on a model or a drift function that is not bundled: pass an instance "
            f"as model=, with the parameters {', '.join(values)}"
        )
    populations = [
        Population(name, **{key: arrays[f"game.{key}"][k] for key in PREFERENCES})
        for k, name in enumerate(header["names"])
    ]
    given: dict[str, Any] = {key: arrays[f"game.{key}"] for key in _MARKET}
    targets = None
    if header.get("follows"):
        knots = tuple(floats(arrays[f"knots.{k}"]) for k in range(len(populations)))
        targets = Targets(knots, floats(arrays["targets.beyond"]), tuple(header["follows"]))
    plain = Game(arrays["game.horizon"], market, populations, players=header["players"], **given)
    stated = {key: value for key, value in header.items() if value is not None}
    if "fitted_until" in stated:
        stated["fitted_until"] = datetime.date.fromisoformat(stated["fitted_until"])
    game = with_fields(
        plain,
        **_group(arrays, "game"),
        beliefs=market.replace(**_group(arrays, "beliefs")),
        restated=_group(arrays, "restated"),
        _targets=targets,
        order=trading.read(stated),
        _settings=Settings(dict(header.get("settings", {}))),
        affine_in_price=header["affine_in_price"],
        pace=Pace(**header["pace"]),
    )
    if _shapes(with_fields(game, _targets=None)) != _shapes(plain):
        raise Damaged
    return game


def _shapes(tree: Any) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(tree)]


def _equilibrium(header: dict[str, Any], arrays: dict[str, np.ndarray], game: Game) -> Equilibrium:
    group = functools.partial(_group, arrays)
    basis = _BASES[header["basis"].pop("kind")](**group("basis"), **header["basis"])
    breaks = tuple(header["breaks"])
    table = G1Table(**group("table"), basis=basis, width=header["width"], breaks=breaks)
    read = parameters(game)
    size = jax.eval_shape(lambda: basis(read, read.horizon, dynamics.opening(read))).size
    costs = costs_of(read)
    costates = costs.flows.system.costates
    times = len(table.times)
    expected = [(times,), (times, costates, size), (times, costates, costates)]
    if _shapes([table.times, table.coefficients, table.steady]) != expected:
        raise Damaged
    method = METHODS[header["method"].pop("kind")](**header["method"])
    result = group("result") | {"tolerance": header["tolerance"]}
    result["_regression"] = Regression(**group("regression")) if group("regression") else None
    result |= {"_parameters": read, "_flows": costs.flows, "_distances": costs.distances}
    return Equilibrium(game, table, method=method, **result)
