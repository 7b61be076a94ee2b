"""Solve a scenario and simulate its market."""

import argparse
import dataclasses

from mfgjax.cli import options as shared, runtime
from mfgjax.cli.output import Output, records


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_scenario(parser, paths=200)
    shared.add_runtime(parser, "market.png, paths.csv and equilibrium.npz")
    shared.add_cluster(parser)


def _described(method: dict) -> str:
    shown = (name for name in ("paths", "steps", "centres", "degree") if name in method)
    return f"{method['name']} ({', '.join(f'{name} {method[name]}' for name in shown)})"


def execute(options: argparse.Namespace, output: Output) -> None:
    job = runtime.Job.of(options, output)

    from mfgjax.foundations.printing import shortened
    from mfgjax.foundations.tables import LEGEND, with_their_errors
    from mfgjax.game import factors
    from mfgjax.io import reports
    from mfgjax.io.store import save_equilibrium
    from mfgjax.market import regimes as prescribed
    from mfgjax.market.simulate import Simulation, check_room
    from mfgjax.plots.market import first_path

    game, regimes = job.scenario.game, job.scenario.simulation.get("regimes")
    prescribed.checked(game, regimes)  # Refuse bad input before the solve, not after.
    check_room(game, job.sizes["paths"])
    eq = job.solve()
    output.file("equilibrium.npz", lambda path: save_equilibrium(eq, path))
    simulation = Simulation.of(eq, job.key, job.sizes["paths"], None, regimes, job.devices)
    paths, table = simulation.averaged(job.sizes["steps"])
    methods = [{"name": type(x).__name__, **dataclasses.asdict(x)} for x in eq._methods]
    data = {"error_estimate": eq.error_estimate, "populations": records(table)}
    data["method"] = factors.by_name(game, methods)
    solved_by = " and ".join(dict.fromkeys(map(_described, methods))) or "With no factor"
    data |= {"steps": len(paths.time) - 1, "step_error": paths.step_error}
    prescribed = "" if regimes is None else ", with the scenario's regime path"
    output.result(
        data,
        f"{solved_by}: the estimated error of g1 is "
        f"{float(eq.error_estimate):.1e}.\n"
        f"The populations' averages over {job.sizes['paths']:,} paths{prescribed}:",
        shortened(with_their_errors(table)),
        LEGEND,
    )
    output.csv("paths.csv", reports.first_path(paths))
    output.figure("market.png", lambda: first_path(paths))
