"""The wait for a first answer beside the warm time, each in a new process with no cache.

    python benchmarks/first_answers.py --against ../a-checkout-of-another-release

also runs that release, case by case, and gives the ratios.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
CASES = ("solve", "tolerance 1e-5", "gradient", "256 lambdas", "simulate", "statistics", "nash_gap")
WARM_SECONDS = 2


def _prepared(case):
    """The call to time. It uses only names that every release offers."""
    import jax
    import numpy as np

    import mfgjax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    game, key = mfgjax.load("market"), jax.random.key(0)

    def rate(impact, priors):
        changed = game.replace(permanent_impact=impact, priors=priors)
        return mfgjax.solve(changed).rate(0.0, changed.state(), changed.inventory_mean)[0]

    gradient, batch = jax.jit(jax.grad(rate, (0, 1))), jax.jit(jax.vmap(rate, (0, None)))
    eq = mfgjax.solve(game) if case in ("simulate", "statistics", "nash_gap") else None
    return {
        "solve": lambda: mfgjax.solve(game),
        "tolerance 1e-5": lambda: mfgjax.solve(game, tolerance=1e-5),
        "gradient": lambda: gradient(game.permanent_impact, game.priors),
        "256 lambdas": lambda: batch(np.linspace(5e-4, 2e-3, 256), game.priors),
        "simulate": lambda: mfgjax.simulate(eq, key=key),
        "statistics": lambda: mfgjax.statistics(eq, key=key),
        "nash_gap": lambda: mfgjax.nash_gap(eq, key=key),
    }[case]


def _measure(case):
    import jax

    call = _prepared(case)

    def seconds():
        began = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - began

    began = time.process_time()
    first = {"first s": seconds(), "first CPU s": time.process_time() - began}
    warm = [seconds()]
    while sum(warm) < WARM_SECONDS:
        warm.append(seconds())
    return first | {"warm ms": 1e3 * statistics.median(warm)}


def _in_new_process(case, checkout):
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, __file__, "--child", case]
    return json.loads(subprocess.check_output(command, env=environment))


def waits(quick, against=None, cases=CASES):
    for case in cases[: 3 if quick else None]:
        row = {"case": case} | _in_new_process(case, ROOT)
        if against:
            other = _in_new_process(case, against)
            row |= {f"other {name}": value for name, value in other.items()}
            row["first, of other"] = row["first CPU s"] / other["first CPU s"]
            row["warm speed-up"] = other["warm ms"] / row["warm ms"]
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=f"of {', '.join(CASES)}")
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    for row in (
        [_measure(options.child)] if options.child else waits(False, options.against, options.cases)
    ):
        print(json.dumps(row), flush=True)
