import jax
import numpy as np
import pytest
from games import load, opening_rates

import mfgjax
from mfgjax.studies.experiments import TRENDS


def test_calibration_recovers_priors_and_impact_from_noisy_flow(solved, key):
    paths = mfgjax.simulate(solved("market"), key=key, paths=4)
    flow = paths.rate + 4 * jax.random.normal(jax.random.key(1), paths.rate.shape)
    start = load("market").replace(priors=[[0.7, 0.3], [0.25, 0.75]], permanent_impact=2e-4)
    result = mfgjax.calibrate(
        start,
        ["priors", "inventory_std[sellers]"],
        tied=["permanent_impact"],
        key=key,
        time=paths.time,
        price=paths.unimpacted_price,
        order_flow=flow,
    )
    assert result.converged
    np.testing.assert_allclose(result.game.priors, [[0.1, 0.9], [0.9, 0.1]], atol=0.02)
    np.testing.assert_allclose(result.game.permanent_impact, 1e-3, rtol=0.05)
    for name, true in {"permanent_impact": 1e-3, "priors[sellers,1]": 0.9}.items():
        assert abs(result.value[name] - true) < 4 * result.standard_error[name]
    assert result.unidentified == ["inventory_std[sellers]"]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"kapa": [1]}, "did you mean 'kappa'"),
        ({"priors": [0.5]}, r"such are: priors\[sellers,0\]"),
        ({"priors[0,1]": [0.5, 1.5]}, "zero or positive"),
        ({"priors[0,0]": [0.5], "priors[0,1]": [0.5]}, "independently"),
        ({"temporary_impact": [0.0, 1.0]}, "positive"),
        ({}, "one or two"),
    ],
)
def test_a_bad_grid_is_refused(key, grid, message):
    with pytest.raises(mfgjax.InputError, match=message):
        mfgjax.sweep(load("market"), grid, key=key, statistics=TRENDS)


@pytest.mark.slow
def test_calibration_steps_back_from_games_with_no_equilibrium(key):
    """The target lies close to the horizon at which this game meets its pole."""
    game = load("blow-up").replace(horizon=0.22)
    wanted = float(opening_rates(game)[0])
    targets = {f"opening_rate[{game.names[0]}]": (wanted, 1e-3 * abs(wanted))}
    start = game.replace(horizon=0.15)
    result = mfgjax.calibrate(start, ["horizon"], key=key, targets=targets)
    assert result.converged and result.value["horizon"] == pytest.approx(0.22, rel=1e-3)
    with pytest.warns(mfgjax.AccuracyWarning, match="did not converge in 1 iterations"):
        mfgjax.calibrate(start, ["horizon"], key=key, targets=targets, iterations=1)


def test_an_exact_solve_has_no_slope_in_one_populations_belief(key):
    with pytest.raises(mfgjax.SolverError, match="not finite"):
        sizes = {"statistics": ["opening_rate"], "paths": 2, "steps": 4}
        mfgjax.sensitivity(load("consensus"), ["priors[0,1]"], key=key, method="exact", **sizes)
