"""The time that the simulator takes to reach one error, which is time x error^2.

    python benchmarks/simulator.py --against ../a-checkout-of-another-release

gives its ratios to that release, case by case. An error is the standard error and the step error
in quadrature, and never less than half the scatter over keys.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from measure import timed

import mfgjax

ROOT = Path(__file__).parent.parent
GAMES = ("market", "bull-bear", "gaussian", "three-players", "decay", "six", "strong", "ticks")
CASES = (*GAMES, "sensitivity", "sweep")
KEYS = 6
PATHS, EVEN_STEPS = 1024, 400


def _game(name):
    from games import crowd

    if name == "six":
        return crowd([[p, 1 - p] for p in np.linspace(0.1, 0.9, 6)])
    if name == "strong":
        return mfgjax.load("market").replace(permanent_impact=0.02)
    return mfgjax.load(name if name in GAMES else "market")


def _estimator(case):
    """From a key to values, standard errors and step errors. Every release offers these names."""
    game = _game(case)
    eq = mfgjax.solve(game)

    def estimate(key):
        if case == "sensitivity":
            found = mfgjax.sensitivity(game, ["priors", "permanent_impact"], key=key)
            return found.derivative, found.standard_error, found.step_error
        if case == "sweep":
            found = mfgjax.sweep(game, {"kappa": np.linspace(3, 6, 4)}, key=key)
        else:
            found = mfgjax.statistics(eq, key=key)
        return found.value, found.standard_error, found.step_error

    return lambda key: [np.hstack([np.ravel(x) for x in jax.tree.leaves(y)]) for y in estimate(key)]


def _measured(estimate, keys=KEYS):
    began = time.process_time()
    estimate(keys)
    first, seconds, runs = time.process_time() - began, [], []
    for key in range(keys):
        began = time.perf_counter()
        runs.append(estimate(key))
        seconds.append(time.perf_counter() - began)
    value, chance, step = np.swapaxes(runs, 0, 1)
    stated = np.sqrt(np.mean(chance**2 + step**2, axis=0))
    error = np.maximum(stated, value.std(axis=0, ddof=1) / 2)
    error[chance.max(axis=0) <= 1e-12 * np.abs(value).max(axis=0)] = np.nan  # Nothing is simulated.
    return {"first CPU s": first, "warm s": float(np.median(seconds)), "errors": error.tolist()}


def _in_new_process(case, checkout):
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, __file__, "--child", case]
    return json.loads(subprocess.check_output(command, env=environment))


def _gains(ours, theirs):
    quicker, sharper = (
        theirs["warm s"] / ours["warm s"],
        np.divide(theirs["errors"], ours["errors"]),
    )
    return {
        "warm speed-up": quicker,
        "least gain in error": float(np.nanmin(sharper)),
        "least gain in time to one error": float(quicker * np.nanmin(sharper) ** 2),
        "median gain in time to one error": float(quicker * np.nanmedian(sharper**2)),
    }


def against(other, cases):
    for case in cases:
        ours, theirs = _in_new_process(case, ROOT), _in_new_process(case, other)
        row = {"case": case, "first CPU s": ours["first CPU s"], "warm s": ours["warm s"]}
        yield (
            row
            | {"first, of other": ours["first CPU s"] / theirs["first CPU s"]}
            | _gains(ours, theirs)
        )


def _nanoseconds(seconds, eq, paths):
    """For a path and a step, of which every level's count, under every measure."""
    from mfgjax.linear.mesh import Mesh
    from mfgjax.market import stepping

    steps = len(Mesh.graded(stepping.graded_count(eq.game), 1).visits)
    return 1e9 * seconds / (paths * steps * (eq.game.size + 1))


def simulators(quick):
    """On `market`, beside NumPy. Both errors are the scatter over keys."""
    import numpy_simulator

    eq, keys = mfgjax.solve(_game("market")), 16 if quick else 64
    market = numpy_simulator.Market.of(eq, EVEN_STEPS)
    names = list(numpy_simulator.statistics(market, 0, 2))

    def measured(values):
        _, seconds, waiting = timed(lambda: values(0))
        runs = [np.hstack(jax.tree.leaves(values(key))) for key in range(keys)]
        return {"warm s": seconds, "first s more": waiting, "errors": np.std(runs, axis=0)}

    theirs = measured(lambda key: numpy_simulator.statistics(market, key, PATHS))
    ours = measured(lambda key: mfgjax.statistics(eq, key=key, paths=PATHS, names=names).value)
    each = {
        "NumPy": (theirs, 1e9 * theirs["warm s"] / (PATHS * EVEN_STEPS * (eq.game.size + 1))),
        "statistics": (ours, _nanoseconds(ours["warm s"], eq, PATHS)),
    }
    for name, (found, nanoseconds) in each.items():
        times = {x: found[x] for x in ("warm s", "first s more")}
        yield {"simulator": name, **times, "ns a path-step": nanoseconds} | _gains(found, theirs)


def estimates(quick):
    """How `statistics` grows with the populations and the paths. The steps are held, since by
    default a smaller standard error may bring more of them."""
    from games import crowd

    from mfgjax.market import stepping

    cases = [(2, PATHS), (2, 10 * PATHS), (2, 100 * PATHS), (4, PATHS), (8, PATHS), (16, PATHS)]
    first = None
    for size, paths in cases[: 4 if quick else None]:
        eq = mfgjax.solve(crowd([[p, 1 - p] for p in np.linspace(0.1, 0.9, size)]))
        sizes = {"key": 0, "paths": paths, "steps": stepping.graded_count(eq.game)}
        _, seconds, waiting = timed(functools.partial(mfgjax.statistics, eq, **sizes), 3)
        first = first or seconds
        yield {
            "K": size,
            "paths": paths,
            "warm s": seconds,
            "first s more": waiting,
            "time ratio": seconds / first,
            "ns a path-step": _nanoseconds(seconds, eq, paths),
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=f"of {', '.join(CASES)}")
    parser.add_argument("--against", type=Path, metavar="FOLDER", default=ROOT)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(_measured(_estimator(options.child))))
    else:
        for row in against(options.against, options.cases):
            print(json.dumps(row), flush=True)
