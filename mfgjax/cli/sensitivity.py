"""Tabulate the derivatives of market statistics in the parameters.

Raising one probability of a prior takes the same mass from the other regimes, in proportion to
theirs, so the prior stays on the simplex.
"""

import argparse

from mfgjax.cli import options as shared, runtime
from mfgjax.cli.output import Output, as_json, records


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_scenario(parser, paths=1000)
    parser.add_argument(
        "--parameter",
        action="append",
        metavar="NAME",
        help="such as kappa, priors or 'permanent_impact[0,1]'; may be repeated (default: all)",
    )
    shared.add_statistics(parser)
    shared.add_runtime(parser, "sensitivity.csv, .json and .png")


def execute(options: argparse.Namespace, output: Output) -> None:
    job = runtime.Job.of(options, output)
    from mfgjax.market.request import NAMES
    from mfgjax.plots import studies
    from mfgjax.studies.sensitivity import sensitivity

    result = sensitivity(
        job.scenario.game,
        options.parameter,
        key=job.key,
        statistics=options.statistic or NAMES,
        progress=True,
        **runtime.world(options, job.scenario.game),
        **job.sizes,
        **job.solver,
    )
    table = result.columns()
    data = {"rows": records(table)}
    output.result(data, *result._summary())
    output.csv("sensitivity.csv", table)
    output.text("sensitivity.json", as_json(data))
    output.figure("sensitivity.png", lambda: studies.sensitivity(result))
