"""Measure what one of N agents can gain by deviating from the equilibrium."""

import argparse

from mfgjax.cli import options as shared, runtime
from mfgjax.cli.output import Output, records


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_scenario(parser, paths=2000)
    parser.add_argument(
        "--agents",
        type=int,
        nargs="+",
        metavar="N",
        help="totals, split by the populations' shares (default: the scenario's times 1, 3, "
        "10, 30 and 100; for a finite game, only its own)",
    )
    parser.add_argument(
        "--compare",
        action="store_true",
        help="also score TWAP, Almgren-Chriss and assuming a shared belief against the equilibrium",
    )
    shared.add_runtime(parser, "nash.csv and nash.png")


def execute(options: argparse.Namespace, output: Output) -> None:
    job = runtime.Job.of(options, output)
    import numpy as np

    from mfgjax.foundations import progress
    from mfgjax.foundations.tables import LEGEND
    from mfgjax.game import rules
    from mfgjax.market.nash import gaps_summary, gaps_table, nash_gap
    from mfgjax.market.policies import briefly, score
    from mfgjax.plots import studies

    if options.compare:
        rules.require_one_asset(job.scenario.game, "--compare")
    eq, names = job.solve(), job.scenario.game.names
    own = float(np.sum(np.asarray(eq.game.agents)))
    factors = (1,) if eq.game.players == rules.FINITE else (1, 3, 10, 30, 100)
    agents = sorted(set(options.agents or [round(own * factor) for factor in factors]))
    each = [
        nash_gap(eq, key=job.key, agents=n, **job.sizes)
        for n in progress.each("best responses", agents)
    ]
    table, parts = gaps_table(each), gaps_summary(each)
    if eq.game.players == rules.FINITE:
        parts.append("Finite players count their own impact already, so the gap is only rounding.")
    policies = []
    if options.compare:
        for name in progress.each("scoring the policies", names):
            policies += score(eq, name, key=job.key, **job.sizes)._rows()
        parts.append(briefly(policies))
    least = dict(zip(names, map(int, each[0].least_agents), strict=True))
    data = {"rows": records(table), "least_agents": least, "policies": policies}
    output.result(data, *parts, LEGEND)
    output.csv("nash.csv", table)
    output.figure("nash.png", lambda: studies.nash(each))
