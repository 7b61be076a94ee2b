"""Baskets, against answers that use no regression, and against games of one asset."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from baskets import STORED, book, game_of, rotated
from games import REFERENCE, load, same_when_reopened

import mfgjax
from mfgjax.cli import main
from mfgjax.market.crowd import Strategy


def opening_rates(game):
    return mfgjax.solve(game).rate(0.0, game.state(), game.inventory_mean)


def stored(name):
    return game_of(STORED["opening_rates"][name]["scenario"])


@pytest.mark.parametrize("name", STORED["opening_rates"])
def test_opening_rates(name):
    exact = np.array(STORED["opening_rates"][name]["rates"])
    np.testing.assert_allclose(opening_rates(stored(name)), exact, atol=2e-5 * abs(exact).max())


def test_slopes_in_a_lambda_matrix_and_a_factors_prior():
    game, exact = stored("basket"), STORED["slopes"]
    weights = np.array([[1.0, -2.0, 0.5], [0.3, 1.0, -1.0]])

    def weighted(impact, priors):
        return (
            weights
            * opening_rates(game.replace(permanent_impact=impact, **{"index.priors": priors}))
        ).sum()

    of_impact, of_priors = jax.jit(jax.grad(weighted, (0, 1)))(
        game.true_permanent_impact, game.priors["index"]
    )
    np.testing.assert_array_equal(of_impact, of_impact.T)
    wanted = [np.sum(weights * exact[name]) for name in ("permanent_impact", "prior")]
    found = np.sum(of_impact * np.array(exact["direction"])), of_priors[0, 1] - of_priors[0, 0]
    np.testing.assert_allclose(found, wanted, rtol=2e-4)


def without_factors(horizon, populations, permanent_impact, **more):
    market = mfgjax.Basket(["a", "b"], price=50, covariance=0)
    return mfgjax.Game(horizon, market, populations, permanent_impact, players="finite", **more)


def test_slippage_tcas_liquidation_of_two_assets():
    a, phi = np.array([[[2.5, 0.5], [0.5, 4]], [[0.9, 0.6], [0.6, 1.6]]]) * 1e-6
    agent = mfgjax.Population("agent", 1, a, phi, np.inf, [1e6, -5e5])
    game = without_factors(5, [agent], np.array([[2.5, 1], [1, 4]]) * 1e-7)
    np.testing.assert_allclose(opening_rates(game), [[-508461.8201, 216214.8990]], rtol=1e-8)
    held = mfgjax.simulate(mfgjax.solve(game), key=0, paths=1, steps=20).inventory[0, :, 0]
    np.testing.assert_allclose(held[4], [599712.3605, -320436.9665], rtol=1e-8)
    assert not held[-1].any()


def test_pydgens_one_agent_with_cross_impact_that_decays():
    agent, decay = mfgjax.Population("agent", 1, 0.015, 0, 2, [10, 0]), [[0.06, 0.05], [0.05, 0.06]]
    game = without_factors(10, [agent], 0, transient_impact=[decay], resilience=[0.5])
    np.testing.assert_allclose(opening_rates(game), [[-2.1934838, -0.8519121]], rtol=1e-7)


def two_agents(psi=2):
    starts, phi = {"one": [1, 0], "other": [0, -1]}, [[1, 0.6], [0.6, 2]]
    agents = [mfgjax.Population(name, 1, [0.1, 0.2], phi, psi, x) for name, x in starts.items()]
    return without_factors(1, agents, [[1, 0.4], [0.4, 0.8]])


def test_pydgens_two_agents():
    exact = [[-2.73673414, -0.02932227], [-0.19180169, 2.95261993]]
    np.testing.assert_allclose(opening_rates(two_agents()), exact, atol=1e-8)


@pytest.mark.parametrize("impacts", [[1.0, 1.0], [1.0, 0.0]])
def test_pumping_is_refused_in_two_like_assets_or_in_one(impacts):
    """With no penalties, an agent's objective is bounded only while lambda / 2N is below a / T."""
    game = two_agents(psi=0).replace(temporary_impact=0.1, running_penalty=0)
    mfgjax.solve(game.replace(permanent_impact=0.2 * np.array(impacts)))
    with pytest.raises(mfgjax.RiccatiPoleError, match="pumping") as error:
        mfgjax.solve(game.replace(permanent_impact=0.8 * np.array(impacts)))
    assert error.value.time == pytest.approx(0.5, abs=1e-3)


def test_two_poles_of_like_assets_are_found():
    """Each pair of assets alone has a pole at 0.4168, by small steps of a matrix exponential."""
    costs = [[[41, -60], [-60, 91]], [[41, -20], [-20, 11]]]
    views = [[[11, -30], [-30, 91]], [[91, 0], [0, 1]]]
    populations = [
        mfgjax.Population(
            name,
            1,
            np.kron(np.eye(2), a) / 1e4,
            0,
            0.01,
            belief={"permanent_impact": np.kron(np.eye(2), view) / 1e3},
        )
        for name, a, view in zip("pq", costs, views, strict=True)
    ]
    game = mfgjax.Game(1, mfgjax.Basket(list("abcd"), 10, 0), populations)
    with pytest.raises(mfgjax.RiccatiPoleError) as error:
        mfgjax.solve(game)
    assert error.value.time == pytest.approx(0.4168, abs=2e-3)
    assert mfgjax.solve(game.replace(horizon=0.57)).status == mfgjax.Status.SOLVED


def test_a_basket_of_one_asset_is_that_assets_game(solved):
    """With finite players, decay, a liquidity curve and targets."""
    one, eq = load("tracking"), solved("tracking")
    own = "agents", "temporary_impact", "running_penalty", "terminal_penalty", "inventory_mean"
    populations = [
        mfgjax.Population(
            name,
            *(getattr(one, key)[k] for key in own),
            belief={"x": {"prior": one.priors[k]}},
            target=one.target[k][:, None],
        )
        for k, name in enumerate(one.names)
    ]
    market = mfgjax.Basket(["only"], one.price, 0, [mfgjax.Factor("x", 1, one.market)])
    wider = {
        key: getattr(one, key) for key in ("players", "transient_impact", "resilience", "liquidity")
    }
    game = mfgjax.Game(1, market, populations, one.true_permanent_impact[0], **wider)
    held, times = np.array([70.0, -5.0]), np.array([0.1, 0.6, 0.97])
    state = game.state(factors={"x": 5.02})
    found = mfgjax.solve(game).agent_rate(times, state, held[:, None], [9.0], [[0.01]])
    wanted = eq.agent_rate(times, one.state(5.02), held, 9.0, [0.01])
    np.testing.assert_allclose(found[..., 0], wanted, rtol=1e-7)


@pytest.fixture(scope="module")
def pair():
    scenario, turn = rotated([x["scenario"] for x in STORED["pair"]], 0.7, covariance=[0.003, 0])
    each = [x["statistics"] for x in STORED["pair"]]
    return game_of(scenario), turn, {name: np.array([x[name] for x in each]) for name in each[0]}


def test_two_games_turned_by_a_rotation_keep_their_statistics(pair):
    game, turn, each = pair
    exact = {
        "half_time_inventory": (turn @ each["half_time_inventory"]).T,
        "objective": each["objective"].sum(axis=0),
        "true_objective": each["true_objective"].sum(axis=0),
        "price_variance": turn**2 @ each["price_variance"] + [0.003, 0],
    }
    found = mfgjax.statistics(mfgjax.solve(game), key=0, names=list(exact))
    for name, value in exact.items():
        errors = found.standard_error[name] + found.step_error[name]
        assert np.all(abs(found.value[name] - value) < 3 * errors), name
        assert np.all(errors < 0.05 * abs(value).max())


@pytest.mark.parametrize("row", REFERENCE["no_signal_nash_gap"][:2], ids=lambda x: str(x["agents"]))
def test_the_nash_gap_of_two_like_assets_is_twice_that_of_one(row):
    one = load("no-signal")
    own = (
        "agents",
        "temporary_impact",
        "running_penalty",
        "terminal_penalty",
        "inventory_mean",
        "inventory_std",
    )
    populations = [
        mfgjax.Population(name, *(getattr(one, key)[k] for key in own))
        for k, name in enumerate(one.names)
    ]
    game = mfgjax.Game(1, mfgjax.Basket(["a", "b"], 5, 0.03), populations, 1e-3)
    game = game.replace(inventory_mean={"sellers": [0, 100 * 2**0.5]})  # (100, 100), turned.
    found = mfgjax.nash_gap(mfgjax.solve(game), key=0, agents=int(row["agents"]), paths=16)
    np.testing.assert_allclose(found.gap, 2 * np.array(row["gap"]), rtol=0.01)


def test_paths_follow_the_rule_and_the_prices_law(solved):
    eq = solved("basket")
    game, paths = eq.game, mfgjax.simulate(eq, key=0)
    at = 7, 250
    own = {
        name: {"price": x[at], "beliefs": paths.beliefs[name][at]}
        for name, x in paths.factors.items()
    }
    rates = eq.rate(paths.time[250], game.state(factors=own), paths.inventory[at])
    np.testing.assert_allclose(paths.rate[at], rates, rtol=1e-7)
    bought = game.shares @ (paths.inventory[at] - game.inventory_mean)
    impact = paths.price[at] - paths.unimpacted_price[at]
    np.testing.assert_allclose(impact, game.true_permanent_impact @ bought, rtol=1e-9)

    moves = np.diff(paths.unimpacted_price, axis=1)
    for name, price in paths.factors.items():
        moves -= np.diff(price)[..., None] * getattr(game, f"{name}.exposure")
    np.testing.assert_allclose(400 * np.cov(moves.reshape(-1, 3).T), game.covariance, atol=1e-3)


def test_a_crowd_of_many_assets_carries_a_few_functions_in_place_of_g1():
    game = game_of(book(41))
    eq = mfgjax.solve(game)
    assert Strategy.of(eq._solution).carried < 2 * 41
    paths = mfgjax.simulate(eq, key=0, paths=8)
    rate, held, name = paths.rate[7], paths.inventory[7], "factor 0"
    own = {"price": paths.factors[name][7, 250], "beliefs": paths.beliefs[name][7, 250]}
    wanted = eq.rate(paths.time[250], game.state(factors={name: own}), held[250])
    np.testing.assert_allclose(rate[250], wanted, rtol=1e-7)
    traded = np.trapezoid(rate[:300], paths.time[:300], axis=0)
    np.testing.assert_allclose(held[299] - held[0], traded, atol=1e-3 * abs(traded).max())


def test_a_saved_equilibrium_reopens(solved, tmp_path):
    mfgjax.save_equilibrium(solved("basket"), tmp_path / "eq.npz")
    same_when_reopened(mfgjax.load_equilibrium(tmp_path / "eq.npz"), solved("basket"))


def test_what_takes_one_asset_says_so(solved):
    with pytest.raises(mfgjax.InputError, match="simulate_players takes a game of a single asset"):
        mfgjax.simulate_players(solved("basket"), key=0)
    with pytest.raises(mfgjax.InputError, match=r"game\.state"):
        solved("basket").rate(0.0, load("market").state(), np.zeros((2, 3)))


def test_a_cross_impact_is_recovered_from_the_order_flow_that_run_writes(tmp_path, capsys):
    game, name = two_agents(), "permanent_impact[a,b]"
    mfgjax.save(game, tmp_path / "true.toml")
    mfgjax.save(game.replace(permanent_impact=[1, 0.8]), tmp_path / "start.toml")
    assert not main(["run", f"{tmp_path}/true.toml", "--steps", "10", "--out", str(tmp_path)])
    first = pd.read_csv(tmp_path / "paths.csv").iloc[0]
    assert first["rate[other,b]"] == pytest.approx(2.95261993) and first["price[a]"] == 50
    capsys.readouterr()
    flow = "--flow", f"{tmp_path}/paths.csv", "--parameter", name, "--json"
    assert not main(["calibrate", f"{tmp_path}/start.toml", *flow])
    (found,) = json.loads(capsys.readouterr().out)["parameters"]
    assert found["parameter"] == name and found["estimate"] == pytest.approx(0.4, rel=1e-4)
