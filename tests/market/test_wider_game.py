"""Finite players, decaying impact, a liquidity curve and exact liquidation, all at once."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from games import load, same_when_reopened, wider_games
from independent import discrete_nash

import mfgjax
from mfgjax.studies import parameters

#: From a PDE solver: the opening rates, and the inventories at T / 4 if there is no signal.
EXPECTED = {
    "three-players": ([-146.88824, -265.85639], [16.951088, -10.786867]),
    "decay": ([-1197.8132, -264.92348], [11.986052, 21.551935]),
}
SIZES = {"paths": 2000, "steps": 120}
NEW = "transient_impact", "resilience", "liquidity"


def opening_rates(eq):
    return eq.rate(0.0, eq.game.state(), eq.game.inventory_mean)


@pytest.fixture(scope="module")
def eq():
    """The first population must end flat, and the agents' inventories scatter."""
    changes = {"terminal_penalty": [np.inf, 0.05], "inventory_std": [5, 8]}
    return mfgjax.solve(load("three-players").replace(**changes))


@pytest.mark.parametrize("name", EXPECTED)
def test_the_bundled_games(solved, key, name):
    rates, inventories = EXPECTED[name]
    np.testing.assert_allclose(opening_rates(solved(name)), rates, rtol=1e-4)
    calm = mfgjax.simulate(mfgjax.solve(load(name).replace(kappa=0)), key=key, **SIZES)
    np.testing.assert_allclose(calm.inventory[0, 30], inventories, rtol=0, atol=1e-6)


def test_unequal_agents_play_the_equilibrium_of_the_discrete_game(key):
    game, starts = load("three-players").replace(kappa=0, agents=[1, 3]), [40, -25, -8, 3]
    paths = mfgjax.simulate(mfgjax.solve(game), key=key, **SIZES)
    found = np.hstack([paths.inventory[0, :, :1], paths.agents(1, starts[1:])[0][0]])
    coarse, fine = (discrete_nash(game, starts, n)[:: n // 120] for n in (240, 480))
    np.testing.assert_allclose(found, (4 * fine - coarse) / 3, atol=1e-3)
    with pytest.raises(mfgjax.InputError, match="only agent"):
        paths.agents(0, [35.0])


def test_many_players_approach_the_mean_field_at_order_one_over_n(solved):
    game, limit = load("decay").replace(players="finite"), opening_rates(solved("decay"))
    gaps = [
        n * (opening_rates(mfgjax.solve(game.replace(agents=[2 * n, n]))) - limit)
        for n in (100, 1000, 10_000)
    ]
    np.testing.assert_allclose(gaps[:2], [gaps[2]] * 2, rtol=0.02)
    assert np.abs(gaps).min() > 1


def nudged(weights, eq, k, t, state, own, crowd, displacement):
    nudge = weights @ jnp.stack([8 * jnp.sin(5 * t), 15 * (state.price - 100.2), own / 2])
    return eq.agent_rate(t, state, crowd, own, displacement)[k] + nudge * (2 - t)


@pytest.mark.parametrize("k", [0, 1])
def test_no_deviation_gains_in_a_finite_game(eq, key, k, optimised):
    for weights in np.vstack([np.eye(3), -np.eye(3)]):
        policies = {"nudged": jax.tree_util.Partial(nudged, weights, eq, k)}
        result = mfgjax.score(eq, k, policies, key=key, paths=400, steps=240)["nudged"]
        assert result.advantage < -result.standard_error, weights


def test_a_finite_equilibrium_has_no_nash_gap_and_its_books_agree(eq, key):
    gap = mfgjax.nash_gap(eq, key=key, paths=500, steps=100)
    assert np.all(gap.relative_gap < 1e-12)
    players = mfgjax.simulate_players(eq, key=key, **SIZES)
    payoff = players.believed.payoff
    np.testing.assert_allclose(players.inventory[:, -1, 0], 0, atol=1e-9)
    assert payoff.terminal_penalty[0] == 0  # And not infinity times zero.
    earned = (payoff.objective - payoff.opening_value)[:2]
    np.testing.assert_allclose(earned, gap.objective - 100.2 * np.array([40, -10]), atol=1.5)
    for call in (mfgjax.nash_gap, mfgjax.statistics, mfgjax.simulate_players):
        with pytest.raises(mfgjax.InputError, match="agents = 30 cannot be chosen"):
            call(eq, key=key, agents=30)


def test_the_rule_the_simulation_and_a_replay_agree(eq, key):
    paths = mfgjax.simulate(eq, key=key, **SIZES)
    path = {name: getattr(paths, name)[0] for name in ("inventory", "rate", "displacement")}
    for n in (10, 30, 119):  # The second is on an edge of the liquidity curve.
        state = mfgjax.State(paths.unimpacted_price[0, n], paths.beliefs[0, n])
        rate = eq.rate(paths.time[n], state, path["inventory"][n], path["displacement"][n])
        np.testing.assert_allclose(path["rate"][n], rate, rtol=1e-8)
    with pytest.raises(mfgjax.InputError, match="before the horizon"):
        eq.rate(2.0, eq.game.state(), [1.0, 1.0])
    replayed = mfgjax.replay(eq, paths.time, paths.price[0], impacted=True)
    for name, values in path.items():
        np.testing.assert_allclose(getattr(replayed, name), values, atol=1e-8)


def test_steps_across_edges_keep_the_simulators_order(eq):
    """No step ends on an edge. An error of first order would fall three times, not nine."""

    def end(steps):
        time = np.linspace(0, 2, steps + 1)
        replayed = mfgjax.replay(eq, time, 100.2 + 0.3 * np.sin(3 * time))
        return np.append(replayed.inventory[-1, 1], replayed.displacement[-1])

    coarse, middle, fine = map(end, (101, 303, 909))
    assert np.all((coarse - middle) / (middle - fine) > 7)


def test_pumping_is_refused_with_a_remedy_that_works():
    game = load("three-players").replace(terminal_penalty=[0.5, 0], transient_impact=[0.5, 0.1])
    with pytest.raises(mfgjax.RiccatiPoleError, match="'speculators' gains without") as caught:
        mfgjax.solve(game)
    assert "sellers" not in str(caught.value)
    assert mfgjax.solve(game, throw=False).status == mfgjax.Status.POLE
    enough = float(re.findall(r"terminal_penalty to (\S+)", str(caught.value))[0])
    cured = mfgjax.solve(game.replace(terminal_penalty=[0.5, enough]))
    assert cured.status == mfgjax.Status.SOLVED


def test_float32_in_real_units():
    with jax.enable_x64(False):
        case = next(case for case in wider_games() if "real units, finite" in case.label)
        eq = mfgjax.solve(case.game)
        assert case.error(eq) <= min(2e-4, 2 * eq.error_estimate)


def test_it_saves_and_opens(eq, tmp_path):
    mfgjax.save_equilibrium(eq, tmp_path / "eq.npz")
    same_when_reopened(mfgjax.load_equilibrium(tmp_path / "eq.npz"), eq)


@pytest.mark.slow
def test_derivatives_against_central_differences(eq, key):
    """In reverse mode, where an infinite penalty could leave NaN."""

    @jax.jit
    @jax.value_and_grad
    def outcome(shifts):
        solution = mfgjax.solve(parameters.moved(eq.game, shifts))
        paths = mfgjax.simulate(solution, key=key, paths=8, steps=40)
        return (paths.inventory**2 + paths.rate**2 / 100).mean() + 100 * paths.price.mean()

    still = {name: np.zeros(getattr(eq.game, name).shape) for name in NEW}
    gradient = outcome(still)[1]
    for entry in parameters.expand(eq.game, NEW):
        step = 1e-4 * entry.value(eq.game) * entry.direction(eq.game)
        up, down = (float(outcome(still | {entry.name: x})[0]) for x in (step, -step))
        assert gradient[entry.name] @ step == pytest.approx((up - down) / 2, rel=1e-4), entry.label
    for name, reason in (("agents", "whole agents"), ("terminal_penalty", "infinite")):
        with pytest.raises(mfgjax.InputError, match=reason):
            mfgjax.sensitivity(eq.game, [name], key=key)
