import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from games import load
from numpy.polynomial import Polynomial
from scipy.linalg import expm

import mfgjax
from mfgjax.game.liquidity import Liquidity
from mfgjax.market import decay, ledger
from mfgjax.market.ledger import Ends, Trajectory, Venue

H = 0.3


def ends(f, library):
    return Ends(library.asarray(f(0.0)), library.asarray(f(H)))


@pytest.mark.parametrize("library", [np, jnp], ids=["numpy", "jax"])
def test_even_trading_has_exact_accounts_in_either_library(library):
    q, drift, impact = Polynomial([5, -7]), Polynomial([0.4, 2]), Polynomial([1, 3, -4])
    own, crowd = Trajectory.even(ends(q, library), H), Polynomial([0.2, 0.5])
    moving = Trajectory(ends(impact, library), ends(impact.deriv(), library))
    pairs = [
        (ledger.impact_cost(0.1, ends(crowd, library), own.rate, H), -7 * (-0.7 + crowd)),
        (ledger.running_penalty(2.0, own, H), 2 * q**2),
        (ledger.impact_gain(own, moving.level, moving.bend(H), H), q * impact.deriv()),
        (ledger.expected_gain(own.level, ends(drift, library), H), q * drift),
    ]
    for found, integrand in pairs:
        assert float(found) == pytest.approx(integrand.integ()(H), rel=1e-12)
        assert found.__array_namespace__() is library
    profit = Venue(0.1, 0.2, Liquidity(1.0, 1.0), H).profit(own.level, 0.02, at_one_rate=True)
    assert float(profit) == pytest.approx(5 * 0.02 + 7 * H * (0.2 - 0.7), rel=1e-12)
    game = jax.tree.map(library.asarray, load("market").replace(terminal_penalty=[3, np.inf]))
    assert ledger.terminal_penalty(game, slice(None), 2.0).tolist() == [12, 0]


def test_the_law_of_decay_solves_its_equation():
    game = jax.device_get(load("three-players"))
    times, bought = np.array([0, 0.1, 0.5, 0.501]), np.array([[3.0, -1.0, 2.0]])
    h = np.diff(times)
    path = decay.along(game, 0.7, bought, h)
    means = decay.mean(game, path[..., :-1], bought, h)
    for m, (gamma, rho) in enumerate(zip(game.transient_impact, game.resilience, strict=True)):
        level = 0.7
        for i, rate in enumerate(bought[0] / h):
            motion = np.array([[-rho, 0, gamma * rate], [1, 0, 0], [0, 0, 0]])
            level, integral, _ = expm(motion * h[i]) @ [level, 0, 1]
            assert path[m, 0, i + 1] == pytest.approx(level, rel=1e-12)
            assert means[m, 0, i] == pytest.approx(integral / h[i], rel=1e-10)


class TestStepsThatCrossAnEdgeOfTheLiquidity:
    """A lone seller of 10 shares, with no signal, urgency or lasting impact. Each share costs
    (a + b) v / liquidity. Its optimum follows the liquidity, and TWAP does not."""

    CURVE, TIME = np.array([3.0, 0.5, 1.0, 2.0]), np.array([0, 1, 2, 3]) / 3
    FOLLOWING = (0.02 + 0.01) * 10**2 / CURVE.mean()
    CONSTANT = (0.02 + 0.01) * 10**2 * np.mean(1 / CURVE)

    @pytest.fixture(scope="class")
    @classmethod
    def eq(cls):
        flat = mfgjax.RegimeDrift(price=100.0, generator=[[0]], prior=[1], sigma=0.3, drifts=[0.0])
        seller = mfgjax.Population("seller", 1, 0.02, 0.0, np.inf, 10.0)
        wider = {"players": "finite", "liquidity": cls.CURVE}
        return mfgjax.solve(mfgjax.Game(1.0, flat, [seller], crowd_impact=0.01, **wider))

    @pytest.mark.parametrize("limits", [{}, {"max_rate": 1e3}], ids=["free", "with limits"])
    def test_a_replay(self, eq, limits):
        found = mfgjax.replay(eq, self.TIME, np.full(4, 100.0), **limits)
        assert found.profit[-1, 0] == pytest.approx(-self.FOLLOWING, rel=1e-6)
        assert found.twap_profit[-1, 0] == pytest.approx(-self.CONSTANT, rel=1e-12)

    def test_a_schedule_and_a_back_test(self, eq):
        planned = mfgjax.schedule(eq, 0, key=0, steps=3, paths=4).costs["truth"]
        prices = pd.Series(100.0, pd.date_range("2025-03-03 09:00", periods=4, freq="20min"))
        traded = mfgjax.backtest(eq, 0, prices, time_unit="hour").shortfall
        exact = dict.fromkeys(("plan", "vwap"), self.FOLLOWING)
        exact |= dict.fromkeys(("twap", "almgren-chriss"), self.CONSTANT)
        for name, cost in exact.items():
            assert planned[name].parts["temporary_impact"] == pytest.approx(cost, rel=1e-6)

        # A live trader's rate stands for a whole step. It suits the liquidity at that step's start.
        by_twelfth, held, exact["plan"] = np.repeat(self.CURVE, 3), 10.0, 0.0
        for i in (0, 4, 8):
            rate = 3 * held if i == 8 else held * by_twelfth[i] / (by_twelfth[i:].sum() / 12)
            exact["plan"] += 0.03 * rate**2 * np.sum(1 / by_twelfth[i : i + 4]) / 12
            held -= rate / 3
        for name, cost in exact.items():
            assert traded[name][0] == pytest.approx(1e4 * cost / (10 * 100), rel=1e-6)
