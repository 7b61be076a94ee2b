"""Saved equilibria: plain arrays and a JSON header in a .npz, as docs/formats.md lays out."""

import dataclasses
import datetime
import functools
import json
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from mfgjax.foundations.arrays import floats
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.foundations.files import PathLike
from mfgjax.foundations.modules import with_fields
from mfgjax.game import Game, Pace, Parameters, factors, rules
from mfgjax.game.basket import Basket, Factor
from mfgjax.game.filters import reviewed
from mfgjax.game.leaves import parameters, reconciled, whole
from mfgjax.game.parameters import Settings
from mfgjax.game.population import PREFERENCES, Population
from mfgjax.game.targets import Targets
from mfgjax.io import trading
from mfgjax.io.archive import Damaged, read_arrays, write_arrays
from mfgjax.linear import System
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

    Args:
        eq: The equilibrium.
        path: The `.npz` file to write.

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
    eq = with_fields(eq, tables=tuple(map(_in_use, eq.tables)))
    header = np.array(json.dumps(_header(eq), default=_as_json))
    write_arrays(path, {"header": header, **_arrays(eq)})


def _in_use(table: G1Table) -> G1Table:
    if not isinstance(table.basis, LineOrOther):
        return table
    basis, used = table.basis.chosen()
    return with_fields(table, basis=basis, coefficients=table.coefficients[..., used])


def _header(eq: Equilibrium) -> dict[str, Any]:
    game = eq.game
    each = [
        {
            "model": view.market.name if is_plain(view.market) else None,
            "affine_in_price": view.affine_in_price,
            "method": _described(method, METHODS),
            "basis": _described(table.basis, _BASES),
            "width": table.width,
            "breaks": table.breaks,
        }
        for view, method, table in zip(factors.views(game), eq._methods, eq.tables, strict=True)
    ]
    market = (
        {"assets": game.assets, "factors": factors.by_name(game, each)} if game.basket else each[0]
    )
    return (
        {
            "format": FORMAT,
            "version": VERSION,
            "names": game.names,
            "players": game.players,
            "follows": game._targets and game._targets.follows,
            "pace": game.pace._asdict(),
            "tolerance": eq.tolerance,
            "settings": game._settings.tables,
        }
        | market
        | trading.written(game.order)
    )


def _by_factor(header: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    """What stands before the names of each one's arrays, and its part of the header."""
    if "assets" not in header:
        return [("", header)]
    return [(f"factor{f}.", own) for f, own in enumerate(header["factors"].values())]


def _as_json(value: Any) -> int | str:
    return value.isoformat() if isinstance(value, datetime.date) else int(value)


def _arrays(eq: Equilibrium) -> dict[str, Any]:
    game = reconciled(whole(eq.game))
    groups = {
        "game": {name: getattr(game, name) for name in _GAME},
        "restated": game.restated,
        "targets": {"beyond": game._targets and game._targets.beyond},
        "knots": dict(enumerate(game._targets.knots)) if game._targets else {},
        "result": {name: getattr(eq, name) for name in _RESULT} | {"opening": eq._opening},
    }
    if (basket := game.basket) is not None:
        groups["basket"] = {
            name: getattr(basket, name) for name in ("price", "covariance", "exposures")
        }
    for f, (view, table) in enumerate(zip(factors.views(game), eq.tables, strict=True)):
        own = {
            "market": view.market.parameters(),
            "beliefs": view.beliefs.parameters(),
            "restated": view.restated,
            "table": {name: getattr(table, name) for name in _TABLE},
            "regression": regression._asdict() if (regression := eq._regressions[f]) else {},
            "basis": _fields(table.basis, static=False),
        }
        groups |= {(f"factor{f}." if basket else "") + title: x for title, x in own.items()}
    return {
        f"{title}.{name}": np.asarray(x)
        for title, group in groups.items()
        for name, x in group.items()
        if x is not None
    }


def load_equilibrium(
    path: PathLike, *, model: Model | Mapping[str, Model] | None = None
) -> Equilibrium:
    """Read what `save_equilibrium` wrote, in the current precision. No code is run from the file.

    Args:
        path: The file.
        model: For a game on a model or a drift function of your own, an instance of it. It
            supplies the code; the parameters come from the file. A basket takes a dictionary of
            them, by factor.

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


def _group(arrays: dict[str, np.ndarray], name: str, prefix: str = "") -> dict[str, Any]:
    name = prefix + name
    return {
        key.removeprefix(f"{name}."): floats(x) if x.dtype.kind == "f" else jax.device_put(x)
        for key, x in arrays.items()
        if key.startswith(f"{name}.")
    }


def _model(own: dict[str, Any], values: dict[str, Any], model: Any, where: str = "") -> Model:
    if own["model"] is not None:
        return BUNDLED[own["model"]](**values)
    if isinstance(model, Model) and set(model.parameters()) == set(values):
        return model.replace(**values)
    raise InputError(
        "it was solved on a model or a drift function that is not bundled: pass an instance "
        f"as model={where}, with the parameters {', '.join(values)}"
    )


def _market(header: dict[str, Any], arrays: dict[str, np.ndarray], model: Any) -> Model | Basket:
    if "assets" not in header:
        return _model(header, _group(arrays, "market"), model)
    each = []
    for name, (prefix, own), exposure in zip(
        header["factors"], _by_factor(header), arrays["basket.exposures"], strict=True
    ):
        given = model.get(name) if isinstance(model, Mapping) else model
        found = _model(own, _group(arrays, f"{prefix}market"), given, f"{{{name!r}: ...}}")
        each.append(Factor(name, exposure, found))
    return Basket(header["assets"], arrays["basket.price"], arrays["basket.covariance"], each)


def _game(header: dict[str, Any], arrays: dict[str, np.ndarray], model: Any) -> Game:
    market = _market(header, arrays, model)
    populations = [
        Population(name, **{key: arrays[f"game.{key}"][k] for key in PREFERENCES})
        for k, name in enumerate(header["names"])
    ]
    given: dict[str, Any] = {key: arrays[f"game.{key}"] for key in _MARKET}
    plain = Game(arrays["game.horizon"], market, populations, players=header["players"], **given)
    targets = None
    if header.get("follows"):
        knots = tuple(floats(arrays[f"knots.{k}"]) for k in range(len(populations)))
        targets = Targets(
            knots, floats(arrays["targets.beyond"]), tuple(header["follows"]), plain.per_asset
        )
    stated = {key: value for key, value in header.items() if value is not None}
    if "fitted_until" in stated:
        stated["fitted_until"] = datetime.date.fromisoformat(stated["fitted_until"])
    game = with_fields(
        plain,
        **_group(arrays, "game"),
        restated=_group(arrays, "restated"),
        _targets=targets,
        order=trading.read(stated),
        _settings=Settings(dict(header.get("settings", {}))),
        pace=Pace._from_lists(Pace(**header["pace"])),
    )
    views = [
        with_fields(
            view,
            beliefs=view.market.replace(**_group(arrays, f"{prefix}beliefs")),
            restated=_group(arrays, f"{prefix}restated"),
            affine_in_price=own["affine_in_price"],
        )
        for view, (prefix, own) in zip(factors.views(game), _by_factor(header), strict=True)
    ]
    game = factors.with_views(game, views)
    if _shapes(with_fields(game, _targets=None)) != _shapes(plain):
        raise Damaged
    return game


def _shapes(tree: Any) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(tree)]


def _table(
    own: dict[str, Any], group: Callable[[str], dict], view: Parameters, system: System
) -> G1Table:
    basis = _BASES[own["basis"].pop("kind")](**group("basis"), **own["basis"])
    table = G1Table(**group("table"), basis=basis, width=own["width"], breaks=tuple(own["breaks"]))
    size = jax.eval_shape(lambda: basis(view, view.horizon, dynamics.opening(view))).size
    times, drifts = len(table.times), view.size if system.is_basket else system.costates
    expected = [(times,), (times, system.costates, size), (times, system.costates, drifts)]
    if _shapes([table.times, table.coefficients, table.steady]) != expected:
        raise Damaged
    return table


def _equilibrium(header: dict[str, Any], arrays: dict[str, np.ndarray], game: Game) -> Equilibrium:
    read = parameters(game)
    costs, tables, methods, regressions = costs_of(read), [], [], []
    for view, (prefix, own) in zip(factors.views(read), _by_factor(header), strict=True):
        group = functools.partial(_group, arrays, prefix=prefix)
        tables.append(_table(own, group, view, costs.flows.system))
        methods.append(METHODS[own["method"].pop("kind")](**own["method"]))
        regressions.append(Regression(**group("regression")) if group("regression") else None)
    result = _group(arrays, "result") | {"tolerance": header["tolerance"]}
    result |= {"_opening": result.pop("opening", None), "_regressions": tuple(regressions)}
    result |= {"_parameters": read, "_flows": costs.flows, "_distances": costs.distances}
    if result["_opening"] is not None and result["_opening"].shape != costs.flows.ends.shape[1:]:
        raise Damaged
    return Equilibrium(
        game, tuple(tables), method=tuple(methods) if game.basket else methods[0], **result
    )
