import baseline
import grid_pde
import jax
import numpy as np
import pytest
from games import g1_at, load, reference_states, relative_error

import mfgjax
from mfgjax.solver.bases import FAMILIES, Polynomials


def interior_error(name, method):
    with pytest.warns(mfgjax.AccuracyWarning, match="default method"):
        eq = mfgjax.solve(load(name), method=method)
    times, prices, beliefs, exact = reference_states(name)
    return relative_error(np.asarray(g1_at(eq, times, prices, beliefs))[1:-1], exact[1:-1])


@pytest.mark.slow
def test_algorithm_1_on_consensus(optimised):
    """With a third of the paper's steps. `benchmarks/run.py paper` uses them all."""
    assert interior_error("consensus", mfgjax.Algorithm1(paths=10_000, steps=1200)) < 0.025


@pytest.mark.slow
def test_algorithm_1_is_finite_on_every_key(optimised):
    """At its first step all paths coincide."""
    *states, exact = reference_states("consensus")
    method = mfgjax.Algorithm1(paths=1000, steps=400)
    for key in range(12):
        eq = mfgjax.solve(load("consensus"), key=key, method=method, throw=False)
        found = np.asarray(g1_at(eq, *states))
        assert np.isfinite(found).all() and relative_error(found[1:-1], exact[1:-1]) < 0.3


@pytest.mark.slow
def test_the_per_measure_variant_converges_on_market(optimised):
    options = {"per_measure": True, "randomise": True, "basis": "hermite", "degree": 2}
    coarse = interior_error("market", mfgjax.Algorithm1(paths=400, steps=50, **options))
    fine = interior_error("market", mfgjax.Algorithm1(paths=6000, steps=400, **options))
    assert fine < min(0.05, coarse / 2)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_spans_the_polynomials(family):
    game, rng = load("market"), np.random.default_rng(0)
    x = rng.random((3, 60))
    states = mfgjax.State(5 + x[0], np.stack([1 - x[1:].T, x[1:].T], axis=-1))
    basis = Polynomials(np.full(3, 0.5), np.full(3, 0.3), family, 4)
    values = jax.jit(jax.vmap(lambda state: basis(game, 0.0, state)))(states)
    target = x[0] ** 2 * x[1] * x[2] - 3 * x[2] ** 4 + x[1]
    assert values.shape == (60, 35)
    np.testing.assert_allclose(values @ np.linalg.lstsq(values, target)[0], target, atol=1e-9)


def test_the_numpy_baseline_solves_the_game():
    game = load("market")
    result = baseline.solve(game, paths=6000, steps=200, degree=2)
    opening = np.array([[5.0, 0.9, 0.1, 1.0]])
    found = baseline.monomials((opening - result.centre) / result.scale, 2) @ result.coefficients[0]
    np.testing.assert_allclose(found[0], reference_states("market")[-1][0, 0], atol=2e-3)


def test_the_grid_pde_solves_the_game():
    times, *states, exact = reference_states("market")
    values = grid_pde.solve(load("market"), 10, 100)[np.round(100 * times).astype(int)]
    assert relative_error(np.array(list(map(grid_pde.g1, values, *states))), exact) < 3e-5
