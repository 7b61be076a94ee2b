"""From sums over groups to an estimate, on numbers whose answer is known."""

import numpy as np
import pytest

from mfgjax.market.estimates import Estimate, Samples, Sums

STEPS = np.array([0.4, 0.2, 0.1])[:, None, None]


def levels(error):
    """Of a statistic whose limit is 3, as `Sums.means` lays them out."""
    groups = 3 + error + 1e-6 * np.random.default_rng(0).normal(size=(3, 1, 16))
    return Sums(groups, np.ones_like(groups)).means()


def test_the_jackknife_gives_the_unbiased_variance_of_single_paths():
    x = np.random.default_rng(1).normal(size=9)
    mean, square = Sums(np.stack([x, x**2])[None], np.ones((1, 1, 9))).means()[0]
    found = Estimate.of(Samples.of(np.tile([mean, square - mean**2], (3, 1, 1)), 2.0), np.ones(2))
    np.testing.assert_allclose(found.value, [x.mean(), x.var(ddof=1)])
    assert found.standard_error[0] == pytest.approx(x.std(ddof=1) / 3)


@pytest.mark.parametrize("order", [0.5, 1.0, 2.0])
def test_the_order_that_the_levels_show_is_extrapolated_away(order):
    samples = Samples.of(levels(STEPS**order), None)
    assert samples.order == order
    assert Estimate.of(samples, np.ones(1)).value == pytest.approx(3, abs=1e-5)


def test_the_step_error_is_exact_for_euler_steps_and_safe_for_better_ones():
    euler, better = (
        Estimate.of(Samples.of(levels(error), 2.0), np.ones(1))
        for error in (STEPS, STEPS**2 + STEPS**3)
    )
    assert euler.step_error == pytest.approx(abs(euler.value - 3), rel=1e-3) and euler.excess > 1
    assert abs(better.value - 3) < better.step_error < 3 * abs(better.value - 3)
