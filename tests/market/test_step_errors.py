"""A simulated figure is within its stated errors, or there is a warning."""

import warnings

import jax
import numpy as np
import pytest
from games import load
from scipy.linalg import expm

import mfgjax

pytestmark = pytest.mark.usefixtures("optimised")
solve_with_frozen_sizes = jax.jit(mfgjax.solve)


def objective(eq, key, steps=None):
    return mfgjax.statistics(eq, key=key, paths=200, steps=steps, names=["objective"])


def agree(one, other):
    error = np.hypot(one.standard_error["objective"], other.standard_error["objective"])
    return np.all(np.abs(one.value["objective"] - other.value["objective"]) < 4 * error)


@pytest.mark.slow
def test_a_strong_impact_gets_more_steps_or_a_warning_or_a_status(key, optimised):
    eq = solve_with_frozen_sizes(load("market").replace(permanent_impact=0.1))
    found = objective(eq, key)
    assert found.status == mfgjax.Status.SOLVED
    assert agree(found, objective(eq, key, 8000))
    with pytest.warns(mfgjax.AccuracyWarning, match="64 steps .* objective .* set steps to"):
        coarse = objective(eq, key, 64)
    error = np.abs(coarse.value["objective"] - found.value["objective"])
    assert np.all((error < coarse.step_error["objective"]) & (error > 0.1))
    assert jax.jit(objective)(eq, key).status == mfgjax.Status.INACCURATE


@pytest.mark.parametrize("name", ["temporary_impact", "running_penalty", "kappa", "generator"])
def test_a_hundredfold_change_is_right_or_warned_of(key, name):
    """On the steps that suit the game before the change."""
    game, factor = load("market"), 0.01 if name == "temporary_impact" else 100
    eq = solve_with_frozen_sizes(game.replace(**{name: factor * getattr(game, name)}))
    if eq.error_estimate > 1:  # Its paths may overflow.
        with pytest.warns(mfgjax.AccuracyWarning, match="estimated error"):
            eq.check()
        return
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = objective(eq, key, 400)
    assert all(x.category is mfgjax.AccuracyWarning for x in caught)
    assert bool(caught) == (found.status == mfgjax.Status.INACCURATE)
    assert caught or agree(found, objective(eq, key, 4000))


def price_variance(model):
    """At t = 1, from the moments of the price in each regime, which obey a linear equation."""
    kappa, switching, one = float(model.kappa), np.asarray(model.generator).T, np.eye(2)
    pull = kappa * np.diag(model.levels - model.price)
    motion = np.block(
        [
            [switching, 0 * one, 0 * one],
            [pull, switching - kappa * one, 0 * one],
            [float(model.sigma) ** 2 * one, 2 * pull, switching - 2 * kappa * one],
        ]
    )
    _, mean, square = (expm(motion)[:, :2] @ np.asarray(model.prior)).reshape(3, 2).sum(1)
    return square - mean**2


@pytest.mark.parametrize("kappa", [0.0, 5.4])
def test_stated_errors_cover_the_truth_as_often_as_they_claim(kappa):
    game = load("market").replace(kappa=kappa, permanent_impact=0.0)
    eq, known = mfgjax.solve(game), {"price_variance": price_variance(game.market)}
    runs = [mfgjax.statistics(eq, key=jax.random.key(n), paths=200) for n in range(60)]
    if kappa == 0:  # The mean of sigma root t; and Almgren and Chriss's value, which has no noise.
        known["price_std"] = 0.185 * 2 / 3
        missed = runs[0].value["objective"][0] - 500 + 1e-3 / np.tanh(10) * (100**2 + 50**2)
        assert (
            runs[0].standard_error["objective"][0]
            < abs(missed)
            < runs[0].step_error["objective"][0]
        )
    for name, truth in known.items():
        parts = [[x[name] for x in (r.value, r.standard_error, r.step_error)] for r in runs]
        value, chance, step = np.reshape(parts, (len(runs), 3, -1))[..., 0].T
        misses = np.abs(value - truth) / np.hypot(chance, step)
        assert 0.5 < np.mean(misses < 1) < 0.85 and np.mean(misses < 2) > 0.86, name


def test_the_step_error_of_paths_is_their_distance_from_finer_ones(solved, key):
    eq = solved("market")
    fine, coarse = (mfgjax.simulate(eq, key=key, paths=2000, steps=n) for n in (400, 50))
    prices, exact = fine.unimpacted_price[:100, ::8], np.asarray(fine.rate[:100, ::8])
    rates = jax.vmap(lambda price: mfgjax.replay(eq, coarse.time, price).rate)(prices)
    error = np.sqrt(np.sum((rates - exact) ** 2, (0, 1)) / np.sum(exact[:, 1:] ** 2, (0, 1))).max()
    assert error / 2 < coarse.step_error < 2 * error
    cheap = solve_with_frozen_sizes(eq.game.replace(temporary_impact=1e-6))
    with pytest.warns(mfgjax.AccuracyWarning, match="inventories and rates"):
        assert mfgjax.simulate(cheap, key=key, paths=2000, steps=50).status == 1
