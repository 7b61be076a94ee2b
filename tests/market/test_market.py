import jax
import jax.numpy as jnp
import numpy as np
import pytest
from games import REFERENCE, load, to_the_bit
from scipy.linalg import expm

import mfgjax
from mfgjax.foundations import batches
from mfgjax.foundations.modules import with_fields
from mfgjax.studies.experiments import TRENDS, with_gap

pytestmark = pytest.mark.usefixtures("optimised")


@pytest.fixture(scope="module")
def paths(solved, key):
    return mfgjax.simulate(solved("market"), key=key, paths=2000)


def test_no_signal_inventories(solved, key):
    found = mfgjax.simulate(solved("no-signal"), key=key, paths=2000)
    expected = np.array(REFERENCE["no_signal_inventory_each_tenth"])
    assert np.max(np.abs(found.inventory[0, ::40] - expected)) <= 1e-5 * np.max(np.abs(expected))


def test_stable_when_psi_over_a_is_1e7(key, paths):
    stiff = mfgjax.simulate(
        mfgjax.solve(load("market").replace(terminal_penalty=1e3)), key=key, paths=2000
    )
    assert np.max(np.abs(stiff.inventory[:, -1])) < 1e-3
    np.testing.assert_allclose(stiff.inventory, paths.inventory, atol=0.05)
    np.testing.assert_allclose(stiff.rate, paths.rate, atol=2.0)


def test_rates_are_the_equilibrium_and_integrate_to_the_inventories(solved, paths):
    state = mfgjax.State(paths.unimpacted_price[3, 123], paths.beliefs[3, 123])
    rate = solved("market").rate(paths.time[123], state, paths.inventory[3, 123])
    np.testing.assert_allclose(paths.rate[3, 123], rate, rtol=1e-8)
    for held, rate in ((paths.inventory, paths.rate), paths.agents("speculators", [-40.0, 70.0])):
        np.testing.assert_allclose(
            np.trapezoid(rate, paths.time, axis=1), held[:, -1] - held[:, 0], atol=0.2
        )


def test_the_law_of_regimes_and_prices(paths):
    motion = np.array([[-5.4, 5.4 * 4.95, 5.4 * 5.05], [0, -1, 2], [0, 1, -2]])
    price, _, high = expm(motion / 2) @ [5, 0.5, 0.5]
    regime, half = np.asarray(paths.regime), np.asarray(paths.unimpacted_price[:, 200])
    assert half.mean() == pytest.approx(price, abs=4 * half.std() / 2000**0.5)
    assert regime[:, 200].mean() == pytest.approx(high, abs=0.04)
    assert np.mean(np.sum(np.diff(regime) != 0, axis=1)) == pytest.approx(
        4 / 3 + (1 - np.exp(-3)) / 18, abs=0.1
    )
    residual = (
        np.diff(paths.unimpacted_price)
        - 5.4 * (4.95 + 0.1 * regime - paths.unimpacted_price)[:, :-1] / 400
    )
    assert (
        abs(np.mean(residual * (2 * regime[:, :-1] - 1))) < 4 * residual.std() / residual.size**0.5
    )


def test_z_is_a_martingale_and_equals_the_papers_smoother_formula(solved, key):
    eq = solved("market")
    paths = mfgjax.simulate(eq, key=key, paths=2000, under="sellers")
    z = np.asarray(paths.likelihood_ratio[:, -1, 1])
    assert z.mean() == pytest.approx(1, abs=4 * z.std() / 2000**0.5)
    smoothed = eq.game.belief(0).smooth_opening(paths.time, paths.unimpacted_price[0])
    np.testing.assert_allclose(
        paths.likelihood_ratio[0, :, 1], smoothed @ np.array([9, 1 / 9]), rtol=1e-8
    )


@pytest.mark.slow
def test_disagreement_sweep(key, optimised):
    values = jax.jit(lambda eq: mfgjax.statistics(eq, key=key, paths=2048, names=TRENDS).value)
    for row in REFERENCE["disagreement_sweep"][::3]:
        eq = mfgjax.solve(with_gap(load("disagreement"), row["gap"]))
        found = values(eq)
        expected = row["price_std"], row["mean_abs_impact"], row["mean_abs_rate"]
        np.testing.assert_allclose([found[name] for name in TRENDS], expected, rtol=0.02)


def test_statistics_agree_with_stored_paths_and_with_players(solved, key, paths, optimised):
    eq = solved("market")
    found = mfgjax.statistics(eq, key=key, paths=2000, agents=30)
    assert found.value["price_variance"] == pytest.approx(
        float(np.var(paths.price[:, -1])), rel=0.15
    )
    np.testing.assert_allclose(
        found.value["half_time_inventory"], paths.inventory[:, 200].mean(0), atol=4
    )
    players = mfgjax.simulate_players(eq, key=key, paths=2000, keep=2000)
    earned = np.asarray(players.believed.payoff.objective - players.believed.payoff.opening_value)
    expected = found.value["objective"] - np.array([500, 0])
    np.testing.assert_allclose([earned[:20].mean(), earned[20:].mean()], expected, atol=0.25)

    # Every agent's books again, from the definitions, on the kept paths.
    q, price, h = np.asarray(players.inventory), np.asarray(players.price)[..., None], 1 / 400
    np.testing.assert_allclose(players.unimpacted_price, paths.unimpacted_price, rtol=1e-12)
    np.testing.assert_allclose(
        price[..., 0] - players.unimpacted_price, 1e-3 * (q - q[:, :1]).mean(-1), atol=1e-12
    )
    assert np.std(q[:, 0, :20]) == pytest.approx(50, rel=0.02)
    bought = np.diff(q, axis=1)
    cash = -np.sum(((price[:, 1:] + price[:, :-1]) / 2 + 1e-4 * bought / h) * bought, axis=1)
    # A step's trade has seen that step's noise, so the mean price credits it with too much.
    level = 4.95 + 0.1 * np.asarray(paths.regime)
    noise = np.diff(paths.unimpacted_price) - 5.4 * h * (level - paths.unimpacted_price)[:, :-1]
    cash -= np.sum(np.asarray(noise)[..., None] * bought, axis=1) / 2
    # The rate also varies within a step, which costs more than trading at its mean.
    cash -= 1e-4 * h * np.sum(np.diff(paths.rate, axis=1) ** 2, axis=1)[:, players.population] / 4
    np.testing.assert_allclose(players.cash[:, -1].mean(0), cash.mean(0), atol=0.015)
    np.testing.assert_allclose(players.true.cash, cash.mean(0), atol=0.015)
    held = np.where(players.population == 0, 1e-2, 1e-6) * np.trapezoid(q**2, dx=h, axis=1)
    objective = cash + q[:, -1] * (price[:, -1] - 10 * q[:, -1]) - held
    np.testing.assert_allclose(players.true.payoff.objective, objective.mean(0), atol=0.015)
    np.testing.assert_allclose(players.true.standard_error, objective.std(0) / 2000**0.5, rtol=1e-2)


@pytest.mark.parametrize("row", REFERENCE["no_signal_nash_gap"], ids=lambda row: str(row["agents"]))
def test_no_signal_nash_gap(solved, key, row):
    fixed = mfgjax.solve(load("no-signal").replace(inventory_std=0.0))
    for eq, name in ((solved("no-signal"), "gap"), (fixed, "gap_if_inventory_std_is_0")):
        found = mfgjax.nash_gap(eq, key=key, agents=int(row["agents"]))
        np.testing.assert_allclose(found.gap, row[name], rtol=0.01)


@pytest.mark.parametrize("crowd_impact", [0.0, 2e-4])
def test_the_best_response_earns_the_gap(key, crowd_impact):
    eq = mfgjax.solve(load("market").replace(crowd_impact=crowd_impact))
    found = mfgjax.nash_gap(eq, key=key, agents=3)
    assert np.all(np.abs(found.simulated_gain - found.gap) < 3.5 * found.simulated_gain_error)
    assert np.all(found.simulated_gain_error < found.gap / 4)


def test_no_policy_beats_the_equilibrium(solved, key):
    eq = solved("market")
    w = jax.random.normal(jax.random.key(5), (4,))

    def perturbed(t, state, own, crowd):
        signal = w @ jnp.stack([jnp.sin(7 * t), 10 * (state.price - 5), *state.beliefs[:, 0]])
        return eq.agent_rate(t, state, crowd, own)[1] + 60 * signal * (1 - t)

    policies = mfgjax.comparison_policies(eq, "speculators") | {"perturbed": perturbed}
    scores = mfgjax.score(eq, "speculators", policies, key=key, paths=4000)
    del scores["equilibrium"]
    assert set(scores) == {"twap", "almgren-chriss", "shared-belief", "perturbed"}
    for result in scores.values():
        assert result.advantage < 2 * result.standard_error
    assert scores["twap"].advantage < -4 * scores["twap"].standard_error
    assert scores["twap"].payoff.impact_cost == pytest.approx(1e-4 * 50**2, rel=0.1)


@pytest.mark.slow
def test_every_kind_of_simulation_warns_of_long_steps(key):
    eq = mfgjax.solve(load("market").replace(permanent_impact=0.3))
    calls = {
        mfgjax.nash_gap: {},
        mfgjax.simulate_players: {"paths": 2000, "keep": 2000},
        lambda eq, **sizes: mfgjax.score(eq, 0, {}, **sizes)["equilibrium"]: {"paths": 200},
    }
    for call, sizes in calls.items():
        with pytest.warns(mfgjax.AccuracyWarning, match="step error"):
            assert call(eq, key=key, steps=400, **sizes).status == mfgjax.Status.INACCURATE


def test_replay_retraces_a_simulation_and_never_looks_ahead(solved, paths):
    eq, price = solved("market"), paths.unimpacted_price[0]
    result = mfgjax.replay(eq, paths.time, price)
    np.testing.assert_allclose(result.inventory, paths.inventory[0], atol=1e-8)
    impacted = mfgjax.replay(eq, paths.time, paths.price[0], impacted=True)
    np.testing.assert_allclose(impacted.inventory, paths.inventory[0], atol=1e-8)
    with pytest.warns(mfgjax.AccuracyWarning, match="from t = 0.5 .* outside the region"):
        later = mfgjax.replay(eq, paths.time, price.at[200:].add(1.0))
    to_the_bit(later.inventory[:200], result.inventory[:200])
    to_the_bit(later.rate[:200], result.rate[:200])

    bought = np.diff(result.inventory, axis=0)
    cash = -np.sum((result.price[1:, None] + 1e-4 * bought * 400) * bought, axis=0)
    wealth = cash + result.inventory[-1] * result.price[-1] - result.inventory[0] * 5
    np.testing.assert_allclose(result.profit[-1], wealth, atol=1e-8)

    live = mfgjax.start_trading(eq, price[0])
    for n in range(1, 6):
        live = live.step(paths.time[n], price[n])
    np.testing.assert_allclose(live.now.inventory, result.inventory[5], atol=1e-8)
    with pytest.raises(mfgjax.InputError, match="strictly rising"):
        live.step(0.0, 5.0)


def test_a_path_depends_on_neither_the_batches_nor_the_other_paths(solved, key, monkeypatch):
    eq = solved("market")
    together = mfgjax.simulate(eq, key=key, paths=200)
    monkeypatch.setattr(batches, "_MOST_PATHS", 200)
    apart = mfgjax.simulate(eq, key=key, paths=599)  # The last batch has a path to spare.
    for name in ("price", "rate", "regime", "weight"):
        to_the_bit(getattr(apart, name)[:200], getattr(together, name))
    assert len(np.unique(apart.price[:, -1])) == 599


def test_the_nash_gap_uses_the_regression_of_the_solve(solved, key, monkeypatch):
    eq, sizes = solved("market"), {"key": key, "paths": 64, "steps": 64}
    again = mfgjax.nash_gap(with_fields(eq, _regressions=(None,)), **sizes)
    monkeypatch.delattr("mfgjax.solver.expectations._fit")
    np.testing.assert_allclose(mfgjax.nash_gap(eq, **sizes).gap, again.gap, rtol=1e-6)
