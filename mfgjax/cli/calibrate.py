"""Recover parameters from order flow, or from target statistics.

The scenario's values are the starting point.
"""

import argparse
from typing import Any

from mfgjax.cli import options as shared, runtime
from mfgjax.cli.output import Output, as_json, records
from mfgjax.foundations.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_scenario(parser, paths=1000, tolerance=False)
    data = parser.add_mutually_exclusive_group(required=True)
    data.add_argument(
        "--flow",
        metavar="FILE",
        help="a CSV with columns time, unimpacted_price (or the impacted price) and rate[NAME] for "
        "each population, such as the paths.csv of `run`",
    )
    data.add_argument(
        "--target",
        action="append",
        metavar="NAME=VALUE[:ERROR]",
        help="such as price_std=0.05 or 'opening_rate[sellers]=-1100:20'; may be repeated",
    )
    repeated: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME"}
    parser.add_argument(
        "--parameter", **repeated, help="free each entry of this, such as priors; may be repeated"
    )
    parser.add_argument(
        "--tied", **repeated, help="free one value for all its entries, such as permanent_impact"
    )
    parser.add_argument("--iterations", type=int, default=60, help="the most to use (default: 60)")
    shared.add_runtime(parser, "calibration.json")


def _target(text: str) -> tuple[str, Any]:
    name, _, value = text.rpartition("=")
    try:
        numbers = [float(part) for part in value.split(":")]
    except ValueError:
        raise InputError(f"--target {text} must be NAME=VALUE or NAME=VALUE:ERROR") from None
    return name, numbers[0] if len(numbers) == 1 else numbers


def execute(options: argparse.Namespace, output: Output) -> None:
    job = runtime.Job.of(options, output)
    from mfgjax.game import factors
    from mfgjax.io.flows import read_flows
    from mfgjax.models.recorded import signal_count
    from mfgjax.studies.calibrate import calibrate

    game = job.scenario.game
    if options.flow and any(signal_count(view.market) for view in factors.views(game)):
        raise InputError("--flow reads no signals: in Python, give calibrate the flow and signal=")
    given = (
        read_flows(options.flow, game.names, game.assets, factors.names(game))
        if options.flow
        else {"targets": dict(map(_target, options.target))}
    )
    result = calibrate(
        game,
        options.parameter,
        tied=options.tied,
        key=job.key,
        method=job.scenario.method,
        iterations=options.iterations,
        progress=True,
        **given,
        **job.sizes,
    )
    names = "converged", "iterations", "unidentified", "misfit"
    data = {name: getattr(result, name) for name in names}
    data["parameters"] = records(result._estimates())
    output.result(data, *result._summary())
    output.text("calibration.json", as_json(data))
