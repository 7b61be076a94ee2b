"""Solve and simulate over a grid of one or two parameters.

With --out, each point is written to sweep.jsonl as it is finished, and the same command resumes
from there.
"""

import argparse
import contextlib
from typing import Any

from mfgjax.cli import options as shared, runtime
from mfgjax.cli.output import Output, records
from mfgjax.foundations.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_scenario(parser, paths=1000)
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=VALUES",
        help="once or twice. VALUES is a list, as in kappa=1,2,4, or first:last:count, as in "
        "'priors[0,1]=0.1:0.9:5'",
    )
    shared.add_statistics(parser)
    parser.add_argument(
        "--batch", type=int, help="points at a time on each device (default: 1 on a CPU)"
    )
    shared.add_runtime(parser, "sweep.csv, .png and .jsonl")
    shared.add_cluster(parser)


def _axis(text: str) -> tuple[str, Any]:
    import numpy as np

    from mfgjax.foundations import checks

    name, _, values = text.rpartition("=")
    try:
        if name and ":" not in values:
            return name, [float(value) for value in values.split(",")]
        first, last, count = values.split(":")
        count = checks.count("count", int(count), 1, 100_000)
        return name, np.linspace(float(first), float(last), count)
    except ValueError:
        raise InputError(f"--vary {text} must be NAME=A,B,C or NAME=FIRST:LAST:COUNT") from None


def execute(options: argparse.Namespace, output: Output) -> None:
    job = runtime.Job.of(options, output)
    from mfgjax.market.request import NAMES
    from mfgjax.plots import studies
    from mfgjax.studies.journal import Journal
    from mfgjax.studies.sweep import sweep

    grid = dict(map(_axis, options.vary))
    if len(grid) < len(options.vary):
        raise InputError("--vary names the same parameter twice")
    journal = output.folder and Journal(output.folder / "sweep.jsonl", output.leads)
    with journal.held() if journal else contextlib.nullcontext():
        result = sweep(
            job.scenario.game,
            grid,
            key=job.key,
            statistics=options.statistic or NAMES,
            batch=options.batch,
            devices=job.devices,
            progress=output.leads,
            _journal=journal,
            **runtime.world(options, job.scenario.game),
            **job.sizes,
            **job.solver,
        )
    table = result.columns()
    output.result({"rows": records(table)}, *result._summary())
    output.csv("sweep.csv", table)
    output.figure("sweep.png", lambda: studies.sweep(result))
