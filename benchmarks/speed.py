"""Error against time on `market`, and whole commands, as ratios to the NumPy baseline."""

import functools
import os
import subprocess
import sys
import tempfile
import time

import baseline
import jax
import numpy as np
from games import g1_at, load, reference_error, relative_error
from measure import alone, timed

import mfgjax

SLICE = 40


def _baseline(timed_steps):
    return baseline.solve(load("market"), timed_steps=timed_steps)


@functools.cache
def baseline_run(quick):
    return alone(_baseline, SLICE if quick else None)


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
    result, peak = baseline_run(quick)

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
    yield row("NumPy baseline" + scaled * quick, result.seconds, 0.0, error, peak)
    single, peak = alone(_baseline, SLICE, OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    yield row("NumPy baseline on one BLAS thread" + scaled, single.seconds, 0.0, np.nan, peak)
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
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/{command}"}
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


def arithmetic(quick):
    """The default solve's operations a second, counting only its bumps and matrix products."""
    game, matrix = load("market"), jax.random.normal(jax.random.key(0), (2048, 2048))
    peak = 2 * 2048**3 / timed(lambda: matrix @ matrix)[1] / 1e9
    for tolerance in (None, 1e-5):
        eq, seconds, _ = timed(lambda tolerance=tolerance: mfgjax.solve(game, tolerance=tolerance))
        method, size = eq.method, eq.table.coefficients.shape[-1]
        points = 2 * method.nodes + 1
        each_path = (
            2 * size**2
            + points * (8 * method.centres + 2 * game.size * size)
            + 2 * game.size * size
        )
        rate = method.steps * method.paths * each_path / seconds / 1e9
        yield {
            "tolerance": str(tolerance),
            "GFLOP/s": rate,
            "matrix product GFLOP/s": peak,
            "fraction": rate / peak,
        }
