"""Finite games with no signal whose solutions others have published, from `simulate`."""

import numpy as np
import pytest
from games import load

import mfgjax

BOTH_ENDS = pytest.mark.parametrize("psi", [1e6, np.inf])
#: Every game of one population is this one with other values, so all share compiled programs.
SELLERS = mfgjax.Game(
    1.0,
    mfgjax.RegimeDrift(price=10.0, sigma=1.0, drifts=[0.0], generator=[[0.0]], prior=[1.0]),
    [mfgjax.Population("sellers", 1, 1e-4, 0.0, 1.0, inventory_mean=1.0)],
    players="finite",
    transient_impact=[0.0],
    resilience=[1.0],
)


@pytest.fixture
def inventories(key):
    def simulated(game, **changes):
        eq = mfgjax.solve(game.replace(**changes))
        held = np.asarray(mfgjax.simulate(eq, key=key, paths=2000, steps=100).inventory[0])
        assert np.all(held[-1][np.isinf(eq.game.terminal_penalty)] == 0)
        return held.squeeze()

    return simulated


@BOTH_ENDS
def test_schied_and_zhang(inventories, psi):
    costs = {"temporary_impact": 0, "crowd_impact": 0.004, "permanent_impact": 0.002}
    q = inventories(
        SELLERS, horizon=10, agents=2, inventory_mean=100, terminal_penalty=psi, **costs
    )
    sold = 2 * (q[[0, 90]] - q[[10, 100]])
    np.testing.assert_allclose(sold, [37.85320122, 8.44619085], rtol=0, atol=1e-4)


@BOTH_ENDS
def test_chriss(inventories, psi):
    plain = {"kappa": 0, "transient_impact": 0, "liquidity": np.ones(4), "running_penalty": 0}
    costs = {"temporary_impact": 0, "crowd_impact": 2, "permanent_impact": np.full((2, 2), 2)}
    traders = {"agents": 1, "inventory_mean": [-1, -5], "terminal_penalty": psi}
    q = inventories(load("three-players"), horizon=1, **plain | costs | traders)
    np.testing.assert_allclose(1 - q[50] / q[0], [0.86963, 0.475959], rtol=1e-4)


@BOTH_ENDS
@pytest.mark.parametrize(("agents", "half_way"), [(2, 0.09460921), (10, 0.04568701)])
def test_risk_averse_agents(inventories, psi, agents, half_way):
    """The values are from the repository anishthetechie/mfg-optimal-execution."""
    costs = {"temporary_impact": 0.1, "running_penalty": 1, "permanent_impact": 1}
    q = inventories(SELLERS, agents=agents, terminal_penalty=psi, **costs)
    assert q[50] == pytest.approx(half_way, rel=1e-4)


@BOTH_ENDS
@pytest.mark.parametrize(("agents", "half_way"), [(2, 0.38290895), (5, 0.29340289)])
def test_nutz_and_prosperi(inventories, psi, agents, half_way):
    """Their values are the limit of no temporary impact, which is 4e-5 away at most."""
    q = inventories(SELLERS, agents=agents, transient_impact=agents, terminal_penalty=psi)
    assert q[50] == pytest.approx(half_way, abs=1e-4)


@BOTH_ENDS
def test_obizhaeva_and_wang(inventories, psi):
    q = inventories(SELLERS, transient_impact=1, terminal_penalty=psi)
    assert q[25] == pytest.approx(7 / 12, abs=1e-3)
