import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from price_series import NULLS, REGIMES
from scipy.linalg import expm
from scipy.signal import lfilter
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import mfgjax

TRUTH = {
    "kappa": 6.0,
    "sigma": 0.1,
    "levels": np.array([9.9, 10.1]),
    "generator": np.array([[-0.3, 0.3], [0.6, -0.6]]),
}
MODEL = mfgjax.RegimeOU(price=10.0, prior=[2 / 3, 1 / 3], **TRUTH)
COUNT, STEP = 4000, 0.03


def simulate(time, seed):
    rng, price, regime = np.random.default_rng(seed), [10.0], 0
    for h in np.diff(time):
        half = expm(TRUTH["generator"] * h / 2)
        regime = int(rng.random() < half[regime, 1])
        mean = price[-1] + (TRUTH["levels"][regime] - price[-1]) * -np.expm1(-6 * h)
        price.append(mean + 0.1 * np.sqrt(-np.expm1(-12 * h) / 12) * rng.standard_normal())
        regime = int(rng.random() < half[regime, 1])
    return np.array(price)


def test_against_statsmodels():
    time = STEP * np.arange(COUNT)
    price = simulate(time, 0)
    theirs = MarkovRegression(price[1:], 2, exog=price[:-1], switching_exog=False)
    move, keep = expm(TRUTH["generator"] * STEP), np.exp(-6 * STEP)
    parameters = np.array(
        [*move[:, 0], *TRUTH["levels"] * (1 - keep), keep, 0.01 * (1 - keep**2) / 12]
    )
    assert mfgjax.log_likelihood(MODEL, time, price) == pytest.approx(
        theirs.loglike(parameters), abs=1e-6
    )
    scaled = 10 * (price - 10)  # Its optimiser fails on the prices as they are.
    model = MarkovRegression(scaled[1:], 2, exog=scaled[:-1], switching_exog=False)
    truth = np.array([*move[:, 0], keep - 1, 1 - keep, keep, 100 * parameters[-1]])
    with warnings.catch_warnings(action="ignore"):
        fits = model.fit(disp=0), model.fit(truth, em_iter=0, disp=0)
    best = max(fitted.llf for fitted in fits) + (COUNT - 1) * np.log(10)
    assert best > theirs.loglike(parameters)
    assert mfgjax.fit(price, time=time, starts=3).log_likelihood >= best - 1e-6


def test_recovery_with_irregular_steps_and_a_break():
    time = np.cumsum(np.random.default_rng(1).uniform(0.2, 1.8, COUNT)) * STEP
    price = np.concatenate([simulate(time[:2000], 2), simulate(time[2000:], 3)])
    time[2000:] += 50
    result = mfgjax.fit(price, time=time, longest_step=10, starts=3)
    assert result.converged and result.has_regimes
    for name, value in TRUTH.items():
        assert np.all(
            np.abs(getattr(result.model, name) - value) < 3 * result.standard_error[name]
        ), name
        assert np.all(result.standard_error[name] < 0.4 * np.abs(value))
    halves = sum(
        mfgjax.log_likelihood(result.model, time[s], price[s])
        for s in (slice(2000), slice(2000, None))
    )
    assert result.log_likelihood == pytest.approx(float(halves), abs=1e-6)


def test_a_random_walk_shows_no_regimes():
    price = 50 + np.cumsum(np.random.default_rng(4).standard_normal(COUNT)) / 10
    result = mfgjax.fit(price, time=np.arange(COUNT), starts=3)
    assert not result.has_regimes
    assert "no evidence of regimes" in result.verdict
    walk = mfgjax.log_likelihood(result.preferred, np.arange(COUNT), price)
    assert walk == pytest.approx(result.comparison["random walk"]["log_likelihood"])


def fitted(price, **options):
    stamps = pd.date_range("2024-03-14 09:30", periods=len(price), freq="s")
    return mfgjax.fit(pd.Series(price, stamps), starts=4, **options)


def bic_winner(result):
    return min(result.comparison, key=lambda name: result.comparison[name]["bic"])


@pytest.mark.parametrize("name", list(NULLS)[1:])
def test_what_fools_bic_is_not_claimed(name, optimised):
    result = fitted(NULLS[name](np.random.default_rng(0)))
    assert bic_winner(result) == "regimes"
    assert not result.has_regimes and result.evidence.score < result.evidence.needed
    assert "no evidence of regimes" in result.verdict and len(result.preferred.prior) == 1


def test_a_split_is_pointed_out_and_its_optimum_is_degenerate(optimised):
    price = NULLS["a split"](np.random.default_rng(1))
    result = fitted(price)
    moment = pd.Timestamp("2024-03-14 09:30") + pd.Timedelta(seconds=np.argmin(np.diff(price)) + 1)
    assert result.evidence.carried_by == (moment,) and str(moment) in result.verdict
    assert not result.converged and "lasts only one step" in result.verdict


@pytest.mark.parametrize("name", ["slow levels", "fast levels"])
def test_faint_regimes_are_found_in_any_units(name, optimised):
    price = REGIMES[name][1](np.random.default_rng(0))
    result = fitted(price)
    assert result.has_regimes and result.converged and not result.evidence.carried_by
    assert result.evidence.needed**2 == pytest.approx(11.070, abs=1e-3)  # Tables of chi-squared.
    other = fitted(1e4 * price + 7, time_unit="day")
    assert other.evidence.score == pytest.approx(result.evidence.score, rel=1e-3)


def test_a_parameter_at_its_bound_has_not_converged(optimised):
    """These prices run away from their start, so the best kappa is zero."""
    price = REGIMES["slow drifts"][1](np.random.default_rng(2)) + 3e-5 * np.arange(1501) ** 2
    with pytest.warns(mfgjax.AccuracyWarning, match="kappa is at zero"):
        result = fitted(price)
    assert result.evidence.holds and not (result.has_regimes or result.converged)
    assert result.finding == "random walk" and "regime-drift is the model" in result.verdict


def test_smoothed_prices_give_no_signal(optimised):
    price = 100 + np.cumsum(lfilter([0.05], [1, -0.43], np.random.default_rng(0).normal(size=1501)))
    with pytest.warns(mfgjax.AccuracyWarning, match="no signal is taken .* never came near"):
        result = fitted(price)
    assert result.evidence.holds and result.converged and result.preferred.kappa == 0
    assert "correlation of 0.4" in result.verdict and "smoothed or stale" in result.verdict


def test_the_gradient_is_finite_on_a_million_observations():
    price = np.tile(simulate(STEP * np.arange(1000), 5), 1000)
    gradient = jax.grad(lambda model: mfgjax.log_likelihood(model, STEP * np.arange(10**6), price))(
        MODEL.checked()
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    assert gradient.sigma != 0
