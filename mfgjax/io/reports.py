"""Results as tables: each is a dictionary of equally long columns, as `pandas.DataFrame` takes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mfgjax.analysis.experiments import TRENDS, Errors, Trends
from mfgjax.foundations.tables import Table
from mfgjax.game import Game, rules
from mfgjax.game.population import PREFERENCES
from mfgjax.market.nash import NashGap
from mfgjax.market.players import Players
from mfgjax.market.policies import Score
from mfgjax.market.replay import Replay
from mfgjax.market.simulate import AVERAGES, Averages, Paths

if TYPE_CHECKING:  # Importing it loads optax, which most commands do not need.
    from mfgjax.analysis.fit import Fit

Names = Sequence[str]
_POSITION = ("inventory", "profit", "twap_inventory", "twap_profit")


def _by_population(label: str, names: Names, values: Any) -> Table:
    """A column for each population, from an array that has them on its last axis."""
    return {f"{label}[{name}]": np.asarray(values)[..., k] for k, name in enumerate(names)}


def _beliefs(names: Names, beliefs: Any) -> Table:
    beliefs = np.asarray(beliefs)
    indices = np.ndindex(beliefs.shape[1:])
    return {f"belief[{names[k]},{j}]": beliefs[:, k, j] for k, j in indices}


def _displacements(values: Any) -> Table:
    return {f"displacement[{m}]": column for m, column in enumerate(np.asarray(values).T)}


def _from_rows(headers: Names, rows: Sequence[tuple]) -> Table:
    return dict(zip(headers, map(list, zip(*rows, strict=True)), strict=True))


def parameters(game: Game) -> Table:
    """A row for each parameter. Beliefs are listed where they differ from the truth."""
    market = {key: getattr(game, key) for key in game.market.parameters()}
    market["permanent_impact"] = game.true_permanent_impact
    values = {"horizon": game.horizon, **market, "crowd_impact": game.crowd_impact}
    values |= {key: getattr(game, key) for key in (*rules.LISTS, *PREFERENCES)}
    for key, truth in market.items():
        believed = getattr(game if key == "permanent_impact" else game.beliefs, key)
        if np.any(np.asarray(believed) != np.asarray(truth)):
            values[f"believed_{key}"] = believed
    shown = {key: np.asarray(x).tolist() for key, x in values.items() if np.size(x)}
    return {"parameter": list(shown), "value": list(shown.values())}


def averages(paths: Paths, found: Averages) -> Table:
    """A row for each population, with its means over the paths and their standard errors."""
    table = {
        "population": list(paths.game.names),
        "agents": np.asarray(paths.game.agents),
        "opening_rate": np.asarray(paths.rate)[0, 0],
        "opening_inventory": np.asarray(paths.inventory)[0, 0],
    }
    table |= {name: found.value[name] for name in AVERAGES}
    return table | {f"{name}_error": found.standard_error[name] for name in AVERAGES}


def first_path(paths: Paths) -> Table:
    """A row for each time."""
    names, columns = paths.game.names, {"time": paths.time}
    for name in ("price", "unimpacted_price", "regime"):
        if getattr(paths, name) is not None:
            columns[name] = np.asarray(getattr(paths, name))[0]
    for name in ("inventory", "rate", "likelihood_ratio"):
        columns |= _by_population(name, names, np.asarray(getattr(paths, name))[0])
    return (
        columns
        | _beliefs(names, np.asarray(paths.beliefs)[0])
        | _displacements(paths.displacement[0])
    )


def agents_path(paths: Paths, players: Players) -> Table:
    """`first_path`, with the finite market's price and a column for each agent's inventory."""
    names, held = paths.game.names, np.asarray(players.inventory)[0]
    agents = {f"agent {i} ({names[k]})": held[:, i] for i, k in enumerate(players.population)}
    return first_path(paths) | {"price": players.price[0]} | agents


def agents_averages(names: Names, players: Players) -> Table:
    members = [np.asarray(players.population) == k for k in range(len(names))]
    return {
        "population": list(names),
        "mean_opening_inventory": [float(np.mean(players.inventory[0, 0][m])) for m in members],
        "mean_objective": [float(np.mean(players.true.payoff.objective[m])) for m in members],
    }


def gaps(names: Names, agents: Sequence[int], stacked: NashGap) -> Table:
    """A row for each number of agents and population, from gaps stacked on a first axis."""
    table = {"agents": np.repeat(agents, len(names)), "population": list(names) * len(agents)}
    columns = "gap", "standard_error", "relative_gap", "objective", "objective_error", "step_error"
    return table | {name: getattr(stacked, name).ravel() for name in columns}


def scores(by_population: Mapping[str, Mapping[str, Score]]) -> Table:
    columns = "advantage", "standard_error", "objective_error", "step_error"
    rows = [
        (name, policy, float(s.payoff.objective), *(float(getattr(s, c)) for c in columns))
        for name, each in by_population.items()
        for policy, s in each.items()
    ]
    return _from_rows(("population", "policy", "objective", *columns), rows)


def estimates(fit: "Fit") -> Table:
    rows = [
        (
            name + (str(list(index)).replace(" ", "") if index else ""),
            float(np.asarray(getattr(fit.model, name))[index]),
            float(errors[index]),
        )
        for name, errors in fit.standard_error.items()
        for index in np.ndindex(errors.shape)
    ]
    return _from_rows(("parameter", "estimate", "standard_error"), rows)


def comparison(fit: "Fit") -> Table:
    columns, rows = ("log_likelihood", "parameters", "bic"), fit.comparison
    return {"model": list(rows)} | {c: [round(r[c], 2) for r in rows.values()] for c in columns}


def final_positions(names: Names, replay: Replay) -> Table:
    return {"population": list(names)} | {name: getattr(replay, name)[-1] for name in _POSITION}


def trades(names: Names, stamps: Any, replay: Replay) -> Table:
    """A row for each of the prices, whose time stamps are given."""
    columns: Table = {"timestamp": [stamp.isoformat() for stamp in stamps]}
    for name in ("time", "price", "unimpacted_price", "unfamiliar"):
        columns[name] = getattr(replay, name)
    for name in ("rate", *_POSITION):
        columns |= _by_population(name, names, getattr(replay, name))
    return columns | _beliefs(names, replay.beliefs) | _displacements(replay.displacement)


def errors_in_time(names: Names, errors: Errors) -> Table:
    columns: Table = {"time": errors.time}
    for method in errors.std:
        columns |= _by_population(f"{method} error std", names, errors.std[method])
        columns |= _by_population(f"{method} relative error", names, errors.relative[method])
    return columns


def errors_by_method(errors: Errors) -> Table:
    """With standard errors over the states on which each solution was judged."""
    table: Table = {"method": list(errors.relative)}
    for name, summary in (("median_error", np.median), ("largest_error", np.max)):
        table[name] = [float(summary(x)) for x in errors.relative.values()]
        each = (summary(x, axis=(1, 2)) for x in errors.resampled.values())
        table[f"{name}_error"] = [float(np.sqrt((len(x) - 1) * np.var(x))) for x in each]
    return table


def trends(found: Trends) -> Table:
    markets = list(found.value)
    table: Table = {
        "market": [market for market in markets for _ in found.gaps],
        "gap": np.tile(found.gaps, len(markets)),
    }
    for name in TRENDS:
        table[name] = np.concatenate([found.value[m][name] for m in markets])
        table[f"{name}_error"] = np.concatenate([found.standard_error[m][name] for m in markets])
    return table
