"""Check and time mfgjax on JAX's device beside the CPU, in float64 and float32.

    python benchmarks/device.py --out device.md

It takes a few minutes, and writes a table for docs/measurements.md. The exit status is 1 if an
error is above its limit.
"""

import argparse
import sys
import warnings
from pathlib import Path

import jax
import measure
import numpy as np
from games import REFERENCE_GAMES, load, moment_games, opening_rates, reference_error
from tabulate import tabulate

import mfgjax

LIMITS = {"float64": 1e-3, "float32": 5e-3}  # On g1's error: the solver's default aims.
MOST_ERRORS = 5  # By which a statistic may miss, in its own stated errors.
GAMES, PATHS, STORED = 256, 100_000, 10_000


def _statistics_miss(limit):
    """Against a PDE for the law of the states. The solver adds its part of each figure's scale."""
    case = moment_games()[0]
    found = mfgjax.statistics(mfgjax.solve(case.game), key=0, names=list(case.value))
    return max(
        np.max(np.abs(np.subtract(found.value[name], exact)))
        / np.max(found.standard_error[name] + found.step_error[name] + limit * np.abs(exact) / 5)
        for name, exact in case.value.items()
    )


def _column(precision):
    """By the row's name: the figure, and whether it is within its limit."""
    jax.config.update("jax_enable_x64", precision == "float64")
    warnings.simplefilter("ignore", mfgjax.AccuracyWarning)
    column, limit = {}, LIMITS[precision]
    for name in REFERENCE_GAMES:
        error = float(reference_error(mfgjax.solve(load(name)), name))
        column[f"Error of g1, `{name}`"] = f"{error:.1e}", error <= limit
    miss = float(_statistics_miss(limit))
    column["Worst statistic, in stated errors"] = f"{miss:.1f}", miss <= MOST_ERRORS

    game = load("market")
    eq = mfgjax.solve(game)
    batch = jax.jit(jax.vmap(lambda kappa: opening_rates(game.replace(kappa=kappa))))
    chosen = ["priors", "permanent_impact"]
    calls = {
        "`solve`": lambda: mfgjax.solve(game),
        f"{GAMES} games": lambda: batch(np.linspace(4, 7, GAMES)),
        f"`statistics`, {PATHS:,} paths": lambda: mfgjax.statistics(
            eq, key=0, paths=PATHS, steps=64
        ),
        f"`simulate`, {STORED:,} paths": lambda: mfgjax.simulate(eq, key=0, paths=STORED),
        "`sensitivity`": lambda: mfgjax.sensitivity(game, chosen, key=0),
    }
    for name, call in calls.items():
        _, warm, _ = measure.timed(call, 3)
        column[f"{name}, ms"] = f"{1e3 * warm:,.1f}", True
    return jax.devices()[0].device_kind, column


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, metavar="FILE", help="also write the table here")
    options = parser.parse_args()

    columns = {}
    for platform in dict.fromkeys([jax.default_backend(), "cpu"]):
        only_cpu = {"JAX_PLATFORMS": "cpu"} if platform == "cpu" else {}
        for precision in LIMITS:
            (kind, column), _ = measure.alone(_column, precision, **only_cpu)
            columns[f"{kind}, {precision}"] = column
    rows = {name: [x[name] for x in columns.values()] for name in next(iter(columns.values()))}
    cells = [
        [name, *(text if holds else f"{text} (too large)" for text, holds in row)]
        for name, row in rows.items()
    ]
    hardware = ", ".join(f"{name} {value}" for name, value in measure.hardware().items())
    text = f"{hardware}\n\n{tabulate(cells, ['', *columns], 'github', disable_numparse=True)}\n"
    print(text)
    if options.out:
        options.out.write_text(text)
    sys.exit(not all(holds for row in rows.values() for _, holds in row))


if __name__ == "__main__":
    main()
