"""Reproduce the paper's three experiments."""

import argparse
import functools

from mfgjax.cli import options as shared, runtime
from mfgjax.cli.output import Output, records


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
    from mfgjax.io import reports
    from mfgjax.io.experiments import reproduce
    from mfgjax.plots.any import plot
    from mfgjax.studies.experiments import MarketPath, MethodErrors

    data, parts, sizes = {}, [], {"paths": options.paths, "steps": options.steps}
    for number in sorted(set(options.experiment or (1, 2, 3))):
        result = reproduce(number, key=runtime.key(options), progress=True, **sizes)
        whole = result._brief()
        data[f"experiment{number}"] = records(whole)
        if isinstance(result, MethodErrors):
            whole = reports.errors_in_time(result)
        elif isinstance(result, MarketPath):
            whole = reports.agents_path(result.paths, result.players)
        parts.append(str(result))
        output.csv(f"experiment{number}.csv", whole)
        output.figure(f"experiment{number}.png", functools.partial(plot, result))
    output.result(data, *parts)
