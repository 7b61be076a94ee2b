"""The results of simulations, as tables and in words."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mfgjax.foundations.tables import LEGEND, Part, Table, from_rows, measured, with_errors, without
from mfgjax.solver.status import Status, stated

if TYPE_CHECKING:
    from mfgjax.market.nash import NashGap
    from mfgjax.market.paths import Paths
    from mfgjax.market.players import Outcome, Players
    from mfgjax.market.policies import Score
    from mfgjax.market.replay import Replay
    from mfgjax.market.statistics import Statistics

AVERAGES: tuple[str, ...] = "half_time_inventory", "final_inventory", "volume"
POSITION = "inventory", "profit", "twap_inventory", "twap_profit"


def averages(paths: "Paths", values: Mapping[str, Any], errors: Mapping[str, Any]) -> Table:
    """A row for each population, with its means over the paths and their standard errors."""
    table = {
        "population": list(paths.game.names),
        "agents": np.asarray(paths.game.agents),
        "opening_rate": np.asarray(paths.rate)[0, 0],
        "opening_inventory": np.asarray(paths.inventory)[0, 0],
    }
    table |= {name: values[name] for name in AVERAGES}
    return table | {f"{name}_error": errors[name] for name in AVERAGES}


def briefly(averages: Table) -> Table:
    return with_errors(averages, {name: f"{name}_error" for name in AVERAGES})


def paths(paths: "Paths") -> list[Part]:
    held, time = np.asarray(paths.inventory), np.asarray(paths.time)
    count, steps = len(held), len(time) - 1
    half = (held[:, steps // 2] + held[:, (steps + 1) // 2]) / 2
    each = dict(
        zip(
            AVERAGES,
            (half, held[:, -1], np.trapezoid(np.abs(paths.rate), time, axis=1)),
            strict=True,
        )
    )
    errors = {
        n: x.std(0) / (count - 1) ** 0.5 if count > 1 else x[0] + np.inf for n, x in each.items()
    }
    table = averages(paths, {name: x.mean(0) for name, x in each.items()}, errors)
    title = f"{count:,} path{'s' * (count > 1)} of {steps:,} steps, with a step error of "
    title += f"{float(paths.step_error):.1%}. {stated(paths.status)}"
    return [title, briefly(without(table, "agents", "opening_inventory")), LEGEND]


def estimates(found: "Statistics") -> Table:
    """A row for each statistic, and for each population where it has one of its own."""
    rows = []
    for name, value in found.value.items():
        columns = (
            np.ravel(np.asarray(x[name]))
            for x in (found.value, found.standard_error, found.step_error)
        )
        for who, *x in zip(found.names if np.ndim(value) else ["all"], *columns, strict=True):
            keys = "statistic", "population", "value", "standard_error", "step_error"
            rows.append(dict(zip(keys, (name, who, *map(float, x)), strict=True)))
    return from_rows(rows)


def statistics(found: "Statistics") -> list[Part]:
    table = with_errors(without(estimates(found), "step_error"), {"value": "standard_error"})
    return [f"Statistics. {stated(found.status)}", table, LEGEND]


def outcomes(outcome: "Outcome") -> Table:
    """A row for each agent."""
    table = {"objective": outcome.payoff.objective, "standard_error": outcome.standard_error}
    table |= {"step_error": outcome.step_error} | vars(outcome.payoff)
    table |= {"inventory": outcome.inventory, "cash": outcome.cash}
    return {name: np.asarray(column) for name, column in table.items()}


def agents_averages(players: "Players") -> Table:
    members = [np.asarray(players.population) == k for k in range(len(players.names))]
    opening, objective = np.asarray(players.inventory)[0, 0], players.true.payoff.objective
    return {
        "population": list(players.names),
        "mean_opening_inventory": [float(np.mean(opening[m])) for m in members],
        "mean_objective": [float(np.mean(np.asarray(objective)[m])) for m in members],
    }


def players(players: "Players") -> list[Part]:
    """The first agent of each population, since all of one have the same expectation."""
    used, first, counts = np.unique(players.population, return_index=True, return_counts=True)
    table, errors = {"population": [players.names[k] for k in used], "agents": counts}, {}
    for name, outcome in {"true": players.true, "believed": players.believed}.items():
        table[f"{name} objective"] = outcome.payoff.objective[first]
        errors[f"{name} objective"] = outcome.standard_error[first]
    title = f"{counts.sum():,} agents, of whom the first of each population is shown."
    return [f"{title} {stated(players.status)}", with_errors(table, errors), LEGEND]


def gaps(each: Sequence["NashGap"]) -> Table:
    """A row for each number of agents and population."""
    names = each[0].names
    agents = [round(float(np.asarray(found.agents).sum())) for found in each]
    table = {"agents": np.repeat(agents, len(names)), "population": list(names) * len(each)}
    columns = "gap", "standard_error", "relative_gap", "objective", "objective_error", "step_error"
    return table | {name: np.concatenate([getattr(x, name) for x in each]) for name in columns}


def nash_gaps(each: Sequence["NashGap"]) -> list[Part]:
    table = gaps(each)
    with np.errstate(invalid="ignore", divide="ignore"):
        both = np.hypot(table["standard_error"], table["relative_gap"] * table["objective_error"])
        errors = {"gap": "standard_error", "objective": "objective_error"}
        errors |= {"relative_gap": both / np.abs(table["objective"])}
    infinite = np.isinf(table["gap"]).reshape(len(each), -1).sum(axis=0)
    reasons = [
        f"The gap of {name!r} is infinite below N = {n:.0f}. An agent's own impact offsets its "
        "terminal penalty, and with so few agents it gains without bound by pushing up the price "
        "at which its inventory is marked."
        for name, n, holds in zip(
            each[0].names, np.asarray(each[0].least_agents), infinite, strict=True
        )
        if holds
    ]
    return [with_errors(without(table, "step_error"), errors), *reasons]


def nash_gap(found: "NashGap") -> list[Part]:
    title = f"What one agent gains by its best deviation. {stated(found.status)}"
    return [title, *nash_gaps([found]), LEGEND]


def scores(by_policy: Mapping[str, "Score"]) -> list[dict[str, Any]]:
    """A row for each policy."""
    columns = "advantage", "standard_error", "objective_error", "step_error"
    return [
        {"population": found.population, "policy": name, "objective": float(found.payoff.objective)}
        | {column: float(getattr(found, column)) for column in columns}
        for name, found in by_policy.items()
    ]


def score(found: "Score") -> list[Part]:
    objective = measured(float(found.payoff.objective), float(found.objective_error))
    advantage = measured(float(found.advantage), float(found.standard_error))
    status = Status(int(found.status)).name
    return [f"Score({found.population!r}, objective={objective}, advantage={advantage}, {status})"]


def position(replay: "Replay", columns: Sequence[str] = POSITION) -> Table:
    """A row for each population, at the last price."""
    values = {name: np.atleast_2d(getattr(replay, name))[-1] for name in columns}
    return {"population": list(replay.names)} | values


def replay(replay: "Replay") -> list[Part]:
    time, price = np.atleast_1d(replay.time), np.ravel(replay.price)[-1]
    if time.ndim > 1 or np.any(np.diff(time) <= 0):  # It is a batch.
        return []
    title = f"At time {time[-1]:.6g}, the price is {price:.6g}"
    title += f", after {len(time):,} prices" * (len(time) > 1) + "."
    title += " The state has left the region that was fitted." * bool(np.any(replay.unfamiliar))
    return [title, position(replay, ("rate", *POSITION))]
