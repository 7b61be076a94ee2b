"""Error against time on `market`, and whole commands, as ratios to the NumPy baseline."""

import functools
import os
import subprocess
import sys
import tempfile
import time

import baseline
import grid_pde
import jax
import numpy as np
from games import g1_at, load, reference_error, reference_states, relative_error
from measure import alone, timed

import mfgjax

SLICE = 40
GRIDS = (10, 100), (14, 100)  # Points for each belief, and steps: errors near 3e-5 and 3e-6.


def _baseline(timed_steps):
    return baseline.solve(load("market"), timed_steps=timed_steps)


def _threads(count):
    return dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), str(count))


def _fastest(function, *arguments):
    """On the number of BLAS threads that suits a function whose result begins with its seconds."""
    cores = os.cpu_count()
    counts = {2**n for n in range(cores.bit_length())} | {cores}
    runs = [(*alone(function, *arguments, **_threads(count)), count) for count in counts]
    return min(runs, key=lambda run: run[0][0])


@functools.cache
def baseline_run(quick):
    result, peak, threads = _fastest(_baseline, SLICE)
    if not quick:
        result, peak = alone(_baseline, None, **_threads(threads))
    return result, peak, threads


def _grid_pde(points, steps):
    game, (times, *states, exact) = load("market"), reference_states("market")
    values, warm, first = timed(lambda: grid_pde.solve(game, points, steps), 21)
    found = map(grid_pde.g1, values[np.round(times * steps).astype(int)], *states)
    return warm, first, relative_error(np.array(list(found)), exact)


def _baseline_error(result):
    """Its basis holds Z, so it is judged on its own fresh paths, against a solve to 1e-5."""
    game, nodes = load("market"), np.array([0, 360, 900, 1800, 2700, 3240, 3564])
    states = baseline.simulate(game, 500, 3600, np.random.default_rng(1))[nodes]
    found = [
        baseline.monomials((x - result.centre) / result.scale, result.degree)
        @ result.coefficients[m]
        for m, x in zip(nodes, states, strict=True)
    ]
    beliefs = np.stack([1 - states[..., 1:3], states[..., 1:3]], axis=-1)
    exact = g1_at(mfgjax.solve(game, tolerance=1e-5), nodes / 3600, states[..., 0], beliefs)
    return relative_error(np.array(found), np.asarray(exact))


def _solve(options, x64, repeats):
    with jax.enable_x64(x64):
        game = load("market")
        eq, warm, compiling = timed(lambda: mfgjax.solve(game, throw=False, **options), repeats)
        return warm, compiling, reference_error(eq, "market")


def solvers(quick):
    result, peak, threads = baseline_run(quick)

    def row(name, seconds, compiling, error, peak):
        ratio = result.seconds / seconds
        return {
            "solver": name,
            "seconds": seconds,
            "compile": compiling,
            "speed-up": ratio,
            "error": error,
            "peak_MB": peak,
        }

    scaled = f", scaled from {SLICE} of 3,600 steps"
    error = np.nan if quick else _baseline_error(result)
    name = f"NumPy baseline, BLAS threads: {threads}" + scaled * quick
    yield row(name, result.seconds, 0.0, error, peak)
    for points, steps in GRIDS:
        measured, peak, _ = _fastest(_grid_pde, points, steps)
        yield row(f"grid PDE, {points} x {points} points", *measured, peak)
    cases = {
        "default": ({}, True, 21),
        "default, float32": ({}, False, 21),
        "tolerance 1e-4": ({"tolerance": 1e-4}, True, 7),
        "tolerance 1e-5": ({"tolerance": 1e-5}, True, 7),
    }
    if not quick:
        cases["Algorithm 1, degree 5"] = {"method": mfgjax.Algorithm1(degree=5)}, True, 1
    for name, case in cases.items():
        measured, peak = alone(_solve, *case)
        yield row(name, *measured, peak)


def commands(quick):
    reference = baseline_run(quick)[0].seconds
    with tempfile.TemporaryDirectory() as folder:
        cases = [
            ("--help", "", 5),
            ("run market", "cold", 1),
            ("run market", "warm", 5),
            ("reproduce", "cold", 1),
        ]
        for command, cache, repeats in cases:
            arguments = [sys.executable, "-m", "mfgjax", *command.split()] + [
                "--out",
                folder,
            ] * bool(cache)
            environment = os.environ | {"MFGJAX_CACHE_DIR": f"{folder}/{command}"}
            seconds = []
            for _ in range(repeats):
                began = time.perf_counter()
                subprocess.run(arguments, env=environment, check=True, capture_output=True)
                seconds.append(time.perf_counter() - began)
            typical = float(np.median(seconds))
            yield {
                "command": f"mfgjax {command}",
                "cache": cache,
                "seconds": typical,
                "speed-up": reference / typical,
            }
