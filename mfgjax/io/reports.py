"""Results as tables: each is a dictionary of equally long columns, as `pandas.DataFrame` takes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mfgjax.analysis.experiments import TRENDS, Errors, Trends
from mfgjax.foundations.tracing import compiled
from mfgjax.game import Game, liquidity
from mfgjax.market.nash import NashGap
from mfgjax.market.players import Players
from mfgjax.market.policies import Score
from mfgjax.market.replay import Replay
from mfgjax.market.simulate import Paths

if TYPE_CHECKING:  # Importing it loads optax, which most commands do not need.
    from mfgjax.analysis.fit import Fit

Table = dict[str, Any]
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


@compiled()
def _liquidity(game: Game, time: Any) -> tuple[Any, Any]:
    return liquidity.at(game, time), liquidity.mean(game, time)


def averages(paths: Paths) -> Table:
    """A row for each population, with its means over the paths."""
    time, inventory, rate = (np.asarray(x) for x in (paths.time, paths.inventory, paths.rate))
    # The rate jumps with the liquidity, but is continuous in a time that counts volume.
    curve, means = map(np.asarray, _liquidity(paths.game, paths.time))
    clock = np.cumulative_sum(means * np.diff(time), include_initial=True)
    return {
        "population": list(paths.game.names),
        "agents": np.asarray(paths.game.agents),
        "opening_rate": rate[0, 0],
        "opening_inventory": inventory[0, 0],
        "half_time_inventory": inventory[:, [(len(time) - 1) // 2, len(time) // 2]].mean((0, 1)),
        "final_inventory": inventory[:, -1].mean(0),
        "volume": np.trapezoid(np.abs(rate).mean(0) / curve[:, None], clock, axis=0),
    }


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
    columns = "gap", "standard_error", "relative_gap", "objective"
    return table | {name: getattr(stacked, name).ravel() for name in columns}


def scores(by_population: Mapping[str, Mapping[str, Score]]) -> Table:
    rows = [
        (name, policy, float(s.payoff.objective), float(s.advantage), float(s.standard_error))
        for name, each in by_population.items()
        for policy, s in each.items()
    ]
    return _from_rows(("population", "policy", "objective", "advantage", "standard_error"), rows)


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
    rows = [(name, float(np.median(x)), float(x.max())) for name, x in errors.relative.items()]
    return _from_rows(("method", "median_error", "largest_error"), rows)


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
