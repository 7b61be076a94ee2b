"""Plans under a concave cost and a spread, against direct minimisation of the objective."""

import numpy as np
import pytest
from desks import lone
from scipy.optimize import minimize

import mfgjax

ORDER, DAY, STEPS = 500_000, 23_400, 50


def direct(order, a, phi, exponent, drift, spread, cap):
    """The holdings and the least cost over a horizon of 1. The unknowns are the rates of buying and
    then of selling, as multiples of the steady one."""
    size = abs(order)

    def holdings(rates):
        bought = np.cumulative_sum(rates[:STEPS] - rates[STEPS:], include_initial=True)
        return order + size * bought / STEPS

    def total(rates):
        q = holdings(rates)
        middle, trades = (q[1:] + q[:-1]) / 2, np.diff(q)
        paid = a * size**2 * rates ** (1 + exponent) + spread / 2 * size * rates
        return (paid.sum() + np.sum(phi * (middle**2 + trades**2 / 12) - drift * middle)) / STEPS

    found = minimize(
        lambda rates: STEPS * total(rates) / (a * size**2),
        np.repeat([order < 0, order > 0], STEPS).astype(float),
        method="SLSQP",
        bounds=[(0, cap / size)] * (2 * STEPS),
        constraints={"type": "eq", "fun": lambda rates: holdings(rates)[-1] / size},
        options={"ftol": 1e-9, "maxiter": 500},
    )
    return holdings(found.x), total(found.x)


def test_almgrens_square_root_cost(key):
    plan = mfgjax.schedule(lone(5e-6, 1e-5, order=1e5), 0, key=key, exponent=0.5)
    assert np.interp(0.5, plan.time, plan.inventory) == pytest.approx(28_559.53, abs=1)
    assert 1e7 - plan.shortfall.objective == pytest.approx(75_092.236, rel=1e-5)
    np.testing.assert_allclose(plan.benchmarks["almgren-chriss"], plan.inventory, atol=5)


@pytest.mark.parametrize(
    ("order", "exponent", "drift", "spread", "cap"),
    [
        (-300, 0.3, 0, 0, np.inf),
        (50, 0.75, -3, 0, 90),
        (50, 2, 0, 0, np.inf),
        (50, 0.6, -9, 0.6, np.inf),
        (-50, 1, 12, 1.0, 400),
    ],
)
def test_the_plan_is_the_least_costly(order, exponent, drift, spread, cap, key):
    eq = lone(0.02, 0.05, drift, order=order)
    plan = mfgjax.schedule(eq, 0, key=key, exponent=exponent, spread=spread, max_rate=cap)
    held, least = direct(order, 0.02, 0.05, exponent, drift, spread, cap)
    found = np.interp(np.linspace(0, 1, STEPS + 1), plan.time, plan.inventory)
    np.testing.assert_allclose(found, held, atol=1e-3 * abs(order))
    assert 0 < least - (100 * order - plan.shortfall.objective) < 2e-3 * abs(least)


def test_with_a_signal_it_keeps_the_limits_and_beats_the_rest(solved, key):
    terms = {"max_rate": 28, "one_way": True, "exponent": 0.5, "spread": 0.04}
    plan = mfgjax.schedule(solved("desk"), "desk", key=key, **terms)
    sold = -np.diff(plan.paths) / np.diff(plan.time)
    assert sold.min() >= 0 and sold.max() <= 28 * (1 + 1e-9) and plan.trades.sum() == -ORDER
    costs = plan.costs["belief"]
    assert costs["twap"].parts["temporary_impact"] == pytest.approx(0.004 * ORDER**2 / DAY)
    for name in ("twap", "almgren-chriss", "clipped"):
        assert costs[name].plan_advantage > 3 * costs[name].plan_advantage_error
    assert plan.cost_of_limits[0] > 0


def test_an_exponent_next_to_1_gives_the_linear_plan(solved, key):
    """The two are found by different methods."""
    terms = {"key": key, "max_rate": 28, "one_way": True}
    linear, near = (mfgjax.schedule(solved("desk"), 0, exponent=x, **terms) for x in (1, 1 - 1e-9))
    np.testing.assert_allclose(near.paths, linear.paths, atol=1e-5 * ORDER)


def test_what_has_no_plan_is_refused(key):
    with pytest.raises(mfgjax.InputError, match=r"exponent = 0\.0 must be from 0\.1 to 3"):
        mfgjax.schedule(lone(0.1, 0), 0, key=key, exponent=0)
    with pytest.raises(mfgjax.InputError, match="needs an order"):
        mfgjax.schedule(lone(0.1, 0, order=0), 0, key=key, exponent=0.5)
    with pytest.raises(mfgjax.InputError, match="needs a higher terminal_penalty"):
        mfgjax.schedule(lone(0.1, 0, psi=0.01, impact=0.1), 0, key=key, exponent=0.5)
