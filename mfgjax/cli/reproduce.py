"""Reproduce the paper's three experiments."""

import argparse
from typing import Any

from mfgjax.cli import options as shared
from mfgjax.cli import runtime
from mfgjax.cli.output import Output, records, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--experiment", type=int, choices=(1, 2, 3), action="append", help="default: all three"
    )
    parser.add_argument("--paths", type=int, default=10_000, help="default: the paper's 10,000")
    parser.add_argument(
        "--steps", type=int, default=3_600, help="of Algorithm 1 (default: the paper's 3,600)"
    )
    shared.add_seed(parser)
    shared.add_runtime(parser, "experiment1.png, experiment1.csv and so on (default: out)")
    parser.set_defaults(out="out")


def execute(options: argparse.Namespace) -> None:
    output, tables = runtime.start(options), {}
    for number in sorted(set(options.experiment or (1, 2, 3))):
        say(f"experiment {number} ...")
        tables[f"experiment{number}"] = (_first, _second, _third)[number - 1](options, output)
    parts = [part for name, table in tables.items() for part in (f"Experiment {name[-1]}", table)]
    output.result({name: records(table) for name, table in tables.items()}, *parts)


def _first(options: argparse.Namespace, output: Output) -> dict[str, Any]:
    import numpy as np

    from mfgjax.analysis.experiments import lsmc_errors
    from mfgjax.io.scenario import load
    from mfgjax.io.tables import by_population
    from mfgjax.plots import studies

    game = load("consensus")
    errors = lsmc_errors(game, runtime.key(options), options.paths, options.steps)
    columns: dict[str, Any] = {"time": errors.time}
    for method in errors.std:
        columns |= by_population(f"{method} error std", game.names, errors.std[method])
        columns |= by_population(f"{method} relative error", game.names, errors.relative[method])
    output.csv("experiment1.csv", columns)
    output.figure("experiment1.png", lambda: studies.lsmc_errors(game.names, errors))
    return {
        "method": list(errors.relative),
        "median_error": [float(np.median(x)) for x in errors.relative.values()],
        "largest_error": [float(x.max()) for x in errors.relative.values()],
    }


def _second(options: argparse.Namespace, output: Output) -> dict[str, Any]:
    import jax
    import numpy as np

    from mfgjax.analysis.experiments import market_path
    from mfgjax.cli.run import first_path
    from mfgjax.io.scenario import load
    from mfgjax.plots.market import market

    game = load("market")
    paths, players = jax.device_get(market_path(game, runtime.key(options)))
    held, members = players.inventory[0], [players.population == k for k in range(game.size)]
    agents = {f"agent {i} ({game.names[k]})": held[:, i] for i, k in enumerate(players.population)}
    output.csv("experiment2.csv", first_path(paths) | {"price": players.price[0]} | agents)
    output.figure(
        "experiment2.png",
        lambda: market(paths, [held[:, m] for m in members], players.price[0], True),
    )
    return {
        "population": list(game.names),
        "mean_opening_inventory": [float(np.mean(held[0, m])) for m in members],
        "mean_objective": [float(np.mean(players.true.payoff.objective[m])) for m in members],
    }


def _third(options: argparse.Namespace, output: Output) -> dict[str, Any]:
    import numpy as np
    from tqdm import tqdm

    from mfgjax.analysis.experiments import GAPS, TRENDS, disagreement_trends
    from mfgjax.io.scenario import load
    from mfgjax.plots import studies

    with tqdm(total=len(GAPS), desc="gaps", leave=False) as bar:
        trends = disagreement_trends(
            load("disagreement"), runtime.key(options), options.paths, tick=bar.update
        )
    markets = list(trends.value)
    table: dict[str, Any] = {
        "market": [m for m in markets for _ in GAPS],
        "gap": np.tile(GAPS, len(markets)),
    }
    for name in TRENDS:
        table[name] = np.concatenate([trends.value[m][name] for m in markets])
        table[f"{name}_error"] = np.concatenate([trends.standard_error[m][name] for m in markets])
    output.csv("experiment3.csv", table)
    output.figure("experiment3.png", lambda: studies.disagreement_trends(trends))
    return table
