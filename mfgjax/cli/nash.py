"""Measure what one of N agents can gain by deviating from the equilibrium."""

import argparse
from typing import Any

from mfgjax.cli import options as shared
from mfgjax.cli import runtime
from mfgjax.cli.output import Output, records, say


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


def _brief(table: dict[str, Any], figure: str) -> dict[str, Any]:
    import numpy as np

    from mfgjax.foundations.tables import with_errors

    errors: dict[str, Any] = {figure: "standard_error", "objective": "objective_error"}
    if "relative_gap" in table:
        with np.errstate(invalid="ignore", divide="ignore"):
            both = np.hypot(
                table["standard_error"], table["relative_gap"] * table["objective_error"]
            )
            errors["relative_gap"] = both / np.abs(table["objective"])
    return with_errors({name: x for name, x in table.items() if name != "step_error"}, errors)


def execute(options: argparse.Namespace, output: Output) -> None:
    job = runtime.Job.of(options, output)
    import jax
    import numpy as np
    from tqdm import tqdm

    from mfgjax.foundations.tables import LEGEND
    from mfgjax.game import rules
    from mfgjax.io import reports
    from mfgjax.market.nash import nash_gap
    from mfgjax.market.policies import score
    from mfgjax.plots import studies

    eq, names = job.solve(), job.scenario.game.names
    own = float(np.sum(np.asarray(eq.game.agents)))
    factors = (1,) if eq.game.players == rules.FINITE else (1, 3, 10, 30, 100)
    agents = sorted(set(options.agents or [round(own * factor) for factor in factors]))
    each = [
        nash_gap(eq, key=job.key, agents=n, **job.sizes)
        for n in tqdm(agents, "best responses", leave=False)
    ]
    found = jax.tree.map(lambda *parts: np.stack(parts), *each)
    table = reports.gaps(names, agents, found)
    least = found.least_agents[0]
    reasons = [
        f"The gap of {name} is infinite below N = {n:.0f}. An agent's own impact offsets its "
        "terminal penalty, and with so few agents it gains without bound by pushing up the price "
        "at which its inventory is marked."
        for name, n, gaps in zip(names, least, found.gap.T, strict=True)
        if np.isinf(gaps).any()
    ]
    if eq.game.players == rules.FINITE:
        reasons.append(
            "Finite players count their own impact already, so the gap is only rounding."
        )
    comparison = {}
    if options.compare:
        say("scoring the policies ...")
        comparison = reports.scores({k: score(eq, k, key=job.key, **job.sizes) for k in names})
    data = {"rows": records(table), "least_agents": dict(zip(names, map(int, least), strict=True))}
    printed = _brief(table, "gap"), *reasons, comparison and _brief(comparison, "advantage"), LEGEND
    output.result(data | {"policies": records(comparison)}, *printed)
    output.csv("nash.csv", table)
    output.figure(
        "nash.png", lambda: studies.nash(names, agents, found.gap, found.standard_error, least)
    )
