"""Estimate one scenario's statistics less another's, with the errors of that difference.

Both are simulated on the same noise, so most of their errors cancel.
"""

import argparse

from mfgjax.cli import options as shared, runtime
from mfgjax.cli.output import Output, records


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_scenario(parser, paths=1000)
    parser.add_argument(
        "other", metavar="OTHER", help="the scenario whose statistics are subtracted"
    )
    shared.add_statistics(parser)
    shared.add_runtime(parser, "compare.csv and compare.png")


def execute(options: argparse.Namespace, output: Output) -> None:
    job = runtime.Job.of(options, output)
    from mfgjax.market.request import NAMES
    from mfgjax.market.statistics import compare
    from mfgjax.plots import estimates
    from mfgjax.solver import Status

    other = runtime.Job.of(
        argparse.Namespace(**vars(options) | {"scenario": options.other}), output
    )
    asked = {"names": options.statistic or NAMES} | runtime.world(options, job.scenario.game)
    result = compare(job.solve(), other.solve(), key=job.key, progress=True, **asked, **job.sizes)
    table = result._estimates()
    data = {"rows": records(table), "status": Status(int(result.status)).name}
    output.result(data, *result._summary())
    output.csv("compare.csv", table)
    output.figure("compare.png", lambda: estimates.statistics(result))
