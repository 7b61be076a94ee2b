"""Setting JAX up for a command: precision, devices and the cluster."""

import argparse
from typing import TYPE_CHECKING, Any, NamedTuple

from mfgjax.cli import cluster
from mfgjax.cli.output import Output, stage
from mfgjax.foundations.errors import InputError

if TYPE_CHECKING:
    from mfgjax.io.scenario import Scenario
    from mfgjax.solver import Equilibrium


def start(options: argparse.Namespace, output: Output) -> None:
    import jax

    from mfgjax.foundations import memory

    memory.check_start()
    jax.config.update("jax_enable_x64", options.precision == "float64")
    if options.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if "coordinator" in options and cluster.join(options):
        output.keep_libraries_off_stdout()
    if options.device == "gpu" and jax.default_backend() != "gpu":
        raise InputError(
            "--device gpu: JAX finds no GPU. Install the cuda12 or cuda13 extra and check "
            "`mfgjax devices`, or use --device cpu"
        )
    output.leads = jax.process_index() == 0


def key(options: argparse.Namespace) -> Any:
    import jax
    import numpy as np

    from mfgjax.foundations import checks, seeds

    seed = checks.count("--seed", options.seed, 0, 2**32 - 1)
    return seeds.key_from(jax.device_put(np.array([0, seed], np.uint32)))


def population(given: str, game: Any) -> int:
    """By its name, or else its position."""
    return game.index(int(given) if given not in game.names and given.isdecimal() else given)


def world(options: argparse.Namespace, game: Any) -> dict[str, Any]:
    """--under and --regimes, as the keywords of `statistics`."""
    from mfgjax.market import regimes

    paths = {}
    for text in options.regimes or []:
        factor, _, pairs = text.rpartition("=")
        try:
            paths[factor] = [list(map(float, pair.split(":"))) for pair in pairs.split(",")]
        except ValueError:
            raise InputError(f"--regimes {text} must be like 0:1,0.5:0") from None
    regimes.checked(game, path := paths.get("", paths or None))
    return {"under": options.under and population(options.under, game), "regimes": path}


class Job(NamedTuple):
    """A scenario, with the command's options laid over it."""

    scenario: "Scenario"
    key: Any
    solver: dict[str, Any]
    sizes: dict[str, Any]
    devices: Any

    @staticmethod
    def of(options: argparse.Namespace, output: Output) -> "Job":
        """It starts JAX, and refuses now what would fail after the solve."""
        start(options, output)
        import jax

        from mfgjax.foundations import checks
        from mfgjax.io.scenario import read_scenario

        scenario, given = read_scenario(options.scenario), vars(options)
        sizes = {"paths": options.usual_paths, "steps": None}
        for name in sizes:
            sizes[name] = scenario.simulation.get(name, sizes[name])
            if given.get(name) is not None:
                sizes[name] = checks.count(name, given[name])
        tolerance = scenario.tolerance if given.get("tolerance") is None else options.tolerance
        spread = any(given.get(name) for name in ("all_devices", "distributed", "coordinator"))
        solver = {"method": scenario.method, "tolerance": tolerance}
        return Job(scenario, key(options), solver, sizes, jax.devices() if spread else None)

    def for_an_order(self) -> Any:
        """A basket is solved only if its order needs that, unless a solver has been chosen."""
        is_usual = all(x is None for x in self.solver.values())
        return self.scenario.game if self.scenario.game.basket and is_usual else self.solve()

    def solve(self) -> "Equilibrium":
        from mfgjax.solver import solve

        with stage("solving (the first run of a size also compiles)"):
            return solve(self.scenario.game, key=self.key, devices=self.devices, **self.solver)
