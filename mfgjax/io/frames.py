"""Results as tidy DataFrames."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from mfgjax.execution import summaries as execution
from mfgjax.execution.backtest import Backtest
from mfgjax.execution.live import Trading
from mfgjax.execution.schedule import Schedule
from mfgjax.execution.shortfall import Shortfall
from mfgjax.fitting.fit import Fit
from mfgjax.foundations import checks
from mfgjax.foundations.tables import Table, from_rows
from mfgjax.game import Game
from mfgjax.game.summaries import populations
from mfgjax.io import results
from mfgjax.market import summaries as market
from mfgjax.market.paths import Paths
from mfgjax.market.players import Outcome, Players
from mfgjax.market.replay import Replay
from mfgjax.market.statistics import Statistics
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.studies import summaries as analysis
from mfgjax.studies.calibrate import Calibration
from mfgjax.studies.experiments import Errors, MarketPath, Trends
from mfgjax.studies.sensitivity import Sensitivity
from mfgjax.studies.sweep import Sweep

_TIMES = 21  # At which an equilibrium is listed.


def to_frame(result: Any, table: str | None = None) -> pd.DataFrame:
    """A tidy DataFrame of any result: a row for each observation, with populations by name.

    Args:
        result: Anything that the library returns, a game, or a list of Nash gaps.
        table: For a result that has several: "trades" or "costs" of a schedule; "days" or
            "differences" of a back-test; "estimates", "comparison" or "beliefs" of a fit; "paths"
            or "outcomes" of players. The default is the first.
    """
    result = results.single(result, "to_frame")
    tables = results.chosen(_TABLES, result, "to_frame")
    name = next(iter(tables)) if table is None else table
    checks.known([name], tables, f"this {type(result).__name__}", "table")
    columns = tables[name](result)
    return pd.DataFrame(
        {key: np.asarray(x) if isinstance(x, jax.Array) else x for key, x in columns.items()}
    )


def _long(axes: Mapping[str, Any], values: Mapping[str, Any]) -> Table:
    """A row for each combination of the axes' labels. A value has the first few of those axes."""
    shape = tuple(map(len, axes.values()))
    table: Table = {}
    for (name, labels), places in zip(axes.items(), np.indices(shape), strict=True):
        is_text = isinstance(labels, tuple)
        codes = places.ravel()
        table[name] = (
            pd.Categorical.from_codes(codes, pd.Index(labels))
            if is_text
            else np.asarray(labels)[codes]
        )
    for name, x in values.items():
        if x is not None:
            padded = np.reshape(np.asarray(x), np.shape(x) + (1,) * (len(shape) - np.ndim(x)))
            table[name] = np.broadcast_to(padded, shape).ravel()
    return table


def _entries(name: str, values: Any) -> Table:
    """A column for each entry of the last axis."""
    return {f"{name}[{j}]": x for j, x in enumerate(np.moveaxis(np.asarray(values), -1, 0))}


def _equilibrium(eq: Equilibrium) -> Table:
    """g1 is at the opening state."""
    eq.check(warn=False)
    game, times = eq.game, np.linspace(0, float(eq.game.horizon), _TIMES)
    g2 = np.asarray(eq.g2(times))
    values = {"g1": eq.g1(times, game.state()), "h2": eq.h2(times)}
    values |= {f"g2[{name}]": g2[..., k] for k, name in enumerate(game.names)}
    values |= _entries("g2_displacement", g2[..., game.size :])
    return _long({"time": times, "population": game.names}, values)


def _paths(paths: Paths) -> Table:
    names = "price", "unimpacted_price", "regime", "inventory", "rate", "likelihood_ratio"
    values = {name: getattr(paths, name) for name in names} | _entries("belief", paths.beliefs)
    axes = {"path": range(len(paths.price)), "time": paths.time, "population": paths.game.names}
    return _long(axes, values | _entries("displacement", paths.displacement))


def _replay(replay: Replay) -> Table:
    if not np.ndim(replay.time):
        replay = jax.tree.map(lambda x: np.asarray(x)[None], replay)
    names = "price", "unimpacted_price", "unfamiliar", "rate", *market.POSITION
    values = {name: getattr(replay, name) for name in names} | _entries("belief", replay.beliefs)
    values |= _entries("displacement", replay.displacement)
    return _long({"time": replay.time, "population": replay.names}, values)


def _members(players: Players) -> Any:
    return pd.Categorical.from_codes(np.asarray(players.population), pd.Index(players.names))


def _agents_paths(players: Players) -> Table:
    axes = {
        "path": range(len(players.price)),
        "time": players.time,
        "agent": range(len(players.population)),
    }
    table = _long(axes, {})
    table["population"] = _members(players)[table["agent"]]
    names = "price", "unimpacted_price", "inventory", "cash"
    return table | _long(axes, {name: getattr(players, name) for name in names})


def _agents_outcomes(players: Players) -> Table:
    each = {"truth": market.outcomes(players.true), "belief": market.outcomes(players.believed)}
    axes = {"measure": tuple(each), "agent": range(len(players.population))}
    table = _long(axes, {})
    table["population"] = _members(players)[table["agent"]]
    return table | _long(axes, {name: [x[name] for x in each.values()] for name in each["truth"]})


def _filtered(fit: Fit) -> Table:
    return {"time": fit.prices.index, "price": fit.prices.to_numpy()} | _entries(
        "belief", fit.beliefs
    )


def _errors(errors: Errors) -> Table:
    axes = {"method": tuple(errors.std), "time": errors.time, "population": errors.names}
    values = {"error_std": errors.std, "relative_error": errors.relative}
    return _long(axes, {name: list(x.values()) for name, x in values.items()})


_TABLES: dict[type, dict[str, Callable[[Any], Table]]] = {
    Game: {"populations": populations},
    Equilibrium: {"coefficients": _equilibrium},
    Paths: {"paths": _paths},
    Statistics: {"estimates": market.estimates},
    Players: {"paths": _agents_paths, "outcomes": _agents_outcomes},
    Outcome: {"outcomes": lambda x: {"agent": range(len(x.cash))} | market.outcomes(x)},
    results.Gaps: {"gaps": market.gaps},
    results.Scores: {"scores": lambda scores: from_rows(market.scores(scores))},
    Replay: {"paths": _replay},
    Trading: {"now": lambda live: _replay(live.now)},
    Schedule: {"trades": execution.trades, "costs": execution.costs},
    Shortfall: {"costs": lambda cost: from_rows([execution.flat(cost)])},
    Backtest: {
        "days": lambda x: analysis.days(x) | {"start": x.start},
        "differences": analysis.differences,
    },
    Sensitivity: {"derivatives": Sensitivity.columns},
    Sweep: {"points": Sweep.columns},
    Calibration: {"estimates": analysis.calibrated},
    Fit: {"estimates": analysis.estimates, "comparison": analysis.comparison, "beliefs": _filtered},
    Errors: {"errors": _errors},
    MarketPath: {"paths": lambda x: _agents_paths(x.players)},
    Trends: {"trends": analysis.trends},
}
