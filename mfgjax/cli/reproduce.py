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


def execute(options: argparse.Namespace, output: Output) -> None:
    runtime.start(options, output)
    tables = {}
    for number in sorted(set(options.experiment or (1, 2, 3))):
        say(f"experiment {number} ...")
        tables[f"experiment{number}"] = (_first, _second, _third)[number - 1](options, output)
    from mfgjax.foundations.tables import LEGEND, with_errors

    parts = []
    for name, table in tables.items():
        errors = {column: f"{column}_error" for column in table if f"{column}_error" in table}
        title = f"Experiment {name[-1]}" + ": what happened on its one path" * (not errors)
        parts += [title, with_errors(table, errors)]
    output.result({name: records(table) for name, table in tables.items()}, *parts, LEGEND)


def _first(options: argparse.Namespace, output: Output) -> dict[str, Any]:

    from mfgjax.analysis.experiments import lsmc_errors
    from mfgjax.io import reports
    from mfgjax.io.scenario import load
    from mfgjax.plots import studies

    game = load("consensus")
    errors = lsmc_errors(game, runtime.key(options), options.paths, options.steps)
    output.csv("experiment1.csv", reports.errors_in_time(game.names, errors))
    output.figure("experiment1.png", lambda: studies.lsmc_errors(game.names, errors))
    return reports.errors_by_method(errors)


def _second(options: argparse.Namespace, output: Output) -> dict[str, Any]:
    import jax

    from mfgjax.analysis.experiments import market_path
    from mfgjax.io import reports
    from mfgjax.io.scenario import load
    from mfgjax.plots.market import market

    game = load("market")
    paths, players = jax.device_get(market_path(game, runtime.key(options)))
    held, members = players.inventory[0], [players.population == k for k in range(game.size)]
    output.csv("experiment2.csv", reports.agents_path(paths, players))
    output.figure(
        "experiment2.png",
        lambda: market(paths, [held[:, m] for m in members], players.price[0], True),
    )
    return reports.agents_averages(game.names, players)


def _third(options: argparse.Namespace, output: Output) -> dict[str, Any]:
    from tqdm import tqdm

    from mfgjax.analysis.experiments import GAPS, disagreement_trends
    from mfgjax.io import reports
    from mfgjax.io.scenario import load
    from mfgjax.plots import studies

    with tqdm(total=len(GAPS), desc="gaps", leave=False) as bar:
        trends = disagreement_trends(
            load("disagreement"), runtime.key(options), options.paths, GAPS, tick=bar.update
        )
    table = reports.trends(trends)
    output.csv("experiment3.csv", table)
    output.figure("experiment3.png", lambda: studies.disagreement_trends(trends))
    return table
