"""Statistics have no bias, and their errors are honest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from games import load, moment_games, slope_games, two_regimes

import mfgjax
from mfgjax.foundations import batches
from mfgjax.foundations.modules import with_fields

pytestmark = pytest.mark.usefixtures("optimised")
CASES = moment_games()
EXACT = tuple(CASES[0].value)


def misses(found, exact, solver_error):
    """In stated errors, to which the solver adds its part of each figure's scale."""
    rows = []
    for name, value in exact.items():
        error = np.hypot(found.standard_error[name], found.step_error[name])
        rows.append((found.value[name] - np.array(value)) / (error + solver_error[name]))
    return np.hstack(rows)


def from_the_solver(eq, case):
    opening = np.asarray(case.game.inventory_mean * case.game.price)
    scale = {n: np.abs(np.array(x) - opening * ("objective" in n)) for n, x in case.value.items()}
    return {
        n: float(eq.error_estimate) * x.max() + case.doubt[n] * np.ones(())
        for n, x in scale.items()
    }


@pytest.mark.parametrize("index", [0, 1, 3, 6, 8, 12], ids=lambda index: CASES[index].kind)
def test_statistics_are_those_of_the_states_law(key, index):
    case = CASES[index]
    eq = mfgjax.solve(case.game)
    found = mfgjax.statistics(eq, key=key, names=EXACT)
    assert np.abs(misses(found, case.value, from_the_solver(eq, case))).max() < 4


@pytest.mark.parametrize("name", ["objective", "true_objective"])
def test_the_equilibrium_strategy_scores_the_objective_of_the_states_law(key, name):
    case = CASES[0]
    eq = mfgjax.solve(case.game)
    best = mfgjax.score(eq, 0, {}, key=key, believed=name == "objective")["equilibrium"]
    exact = case.value[name][0]
    earned = exact - case.game.inventory_mean[0] * case.game.price
    assert abs(best.payoff.objective - exact) < 4 * best.objective_error < 0.05 * abs(earned)


def test_two_standard_errors_cover_the_exact_values():
    eq = mfgjax.solve(CASES[0].game)
    runs = [mfgjax.statistics(eq, key=key, names=EXACT) for key in range(100)]
    for name, exact in CASES[0].value.items():
        covered = [
            np.abs(x.value[name] - np.array(exact)) < 2 * x.standard_error[name] for x in runs
        ]
        assert np.all(np.mean(covered, axis=0) >= 0.88), name


def test_derivatives_are_those_of_the_states_law(key):
    case, final = CASES[0], {"final": lambda path: path.price[-1]}
    found = mfgjax.sensitivity(
        case.game, list(case.derivative), key=key, statistics=EXACT, functions=final, steps=64
    )
    exact = np.transpose([np.hstack(list(x.values())) for x in case.derivative.values()])
    error = np.hypot(found.standard_error, found.step_error)[:-1] + 2e-3 * np.abs(exact)
    assert np.all(np.abs(found.derivative[:-1] - exact) < 4 * error)
    # Everyone ends flat, so neither a prior nor a belief about impact moves the last price.
    assert found.statistics[-1] == "final" and found.value[-1] != 0
    assert np.all(np.abs(found.derivative[-1] * found.parameter_value) < 1e-4)


def edge_table(game, key):
    sizes = {"paths": 256, "steps": 64, "statistics": ["opening_rate", "price_impact"]}
    return mfgjax.sensitivity(game, ["priors", "true_permanent_impact"], key=key, **sizes)


@pytest.mark.parametrize("point", slope_games("switching")["market"][1], ids=lambda x: x["high"])
def test_the_solvers_error_covers_slopes_at_any_prior(key, point):
    table = edge_table(load("market").replace(priors=two_regimes(point["high"])), key)
    exact = np.array(point["first"])[:, :2]
    error = np.abs(table.derivative[:2, :2] - exact)
    stated = np.reshape(table.columns()["solver_error"], table.derivative.shape)[:2, :2]
    assert table.status == mfgjax.Status.SOLVED and np.all(error < 0.01 * exact.max())
    assert np.all(error < 3 * stated) and np.all(stated < 0.01 * exact.max())


def test_a_slope_that_the_solver_cannot_find_is_inaccurate(key):
    """Without switching, this one is made by rare paths on which a prior of 0.03 wins."""
    game = load("market").replace(generator=np.zeros((2, 2)), priors=two_regimes([0.03, 0.6]))
    game = game.replace(believed_kappa=[5.4, 5.0])
    method = mfgjax.LSMC(paths=64, steps=48, centres=24)
    with pytest.warns(
        mfgjax.AccuracyWarning, match=r"in priors\[sellers,1\] .* the solver may add"
    ):
        table = mfgjax.sensitivity(
            game,
            ["priors"],
            key=key,
            statistics=["opening_rate"],
            paths=16,
            steps=8,
            method=method,
            tolerance=0.5,
        )
    assert table.status == mfgjax.Status.INACCURATE


def test_without_impact_the_price_impact_has_its_one_sided_slope(key):
    game = load("market").replace(permanent_impact=0.0)
    at_zero = edge_table(game, key)
    for k in range(2):
        nearby = edge_table(game.replace(true_permanent_impact=1e-6 * np.eye(2)[k]), key)
        assert at_zero.derivative[2, 2 + k] == pytest.approx(nearby.value[2] / 1e-6, rel=1e-6)


def test_being_right_is_the_same_under_the_truth(key):
    eq = mfgjax.solve(load("market").replace(priors=[[0.5, 0.5], [0.9, 0.1]]))
    found = mfgjax.statistics(eq, key=key, names=["objective", "true_objective"])
    believed, true = found.value["objective"], found.value["true_objective"]
    np.testing.assert_allclose(believed[0], true[0], rtol=1e-12)
    assert abs(believed[1] - true[1]) > 0.01
    assert "true_objective" not in mfgjax.statistics(eq, key=key).value


def test_batches_and_tracing_change_only_rounding(solved, key, monkeypatch, capsys):
    def estimate(eq, **more):
        return mfgjax.statistics(eq, key=key, paths=2048, names=["objective", "price_std"], **more)

    in_two = estimate(solved("market"), progress=True)
    assert "statistics:" in capsys.readouterr().err
    monkeypatch.setattr(batches, "_MOST_PATHS", 512)
    jax.tree.map(
        lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-6, atol=1e-12),
        jax.jit(estimate)(solved("market")),
        in_two,
    )


def test_the_fewest_paths_and_steps_give_an_answer_with_its_errors(solved, key):
    with pytest.warns(mfgjax.AccuracyWarning, match="step error"):
        found = mfgjax.statistics(solved("market"), key=key, paths=2, steps=1)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))


def test_functions_of_a_path_against_brownian_motion(key):
    """With no impact or pull the price is one. Its minimum has an error of order root h."""
    eq, sigma = mfgjax.solve(load("market").replace(kappa=0.0, permanent_impact=0.0)), 0.185
    functions = {
        "low": lambda path: path.price.min(),
        "rises": lambda path: path.price[-1] > 5 + sigma,
        "realised variance": lambda path: jnp.sum(jnp.diff(path.price) ** 2),
        "half": lambda path: path.inventory[len(path.time) // 2],
        "$_start$": lambda path: path.inventory[0, path.game.index("sellers")],
        "high regime": lambda path: path.regime[-1],
    }
    exact = {
        "low": 5 - sigma * (2 / np.pi) ** 0.5,
        "rises": 0.158655,
        "realised variance": sigma**2,
        "half": [100 * np.sinh(5) / np.sinh(10), 0],
        "$_start$": 100,
        "high regime": 1 / 3 + np.exp(-3) / 6,
    }
    found = mfgjax.statistics(eq, key=key, names=[], functions=functions)
    assert np.abs(misses(found, exact, dict.fromkeys(exact, 1e-6))).max() < 4
    assert np.hypot(found.standard_error["low"], found.step_error["low"]) < 0.002
    assert found.status == mfgjax.Status.SOLVED
    assert list(mfgjax.to_frame(found)["statistic"]).count("half") == 2
    assert r"\$_start\$" in [axes.get_xlabel() for axes in mfgjax.plot(found).axes]


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ([jnp.min], "must map names to functions"),
        ({"volume": lambda path: path.price[0]}, "name of a statistic"),
        ({"root": lambda path: 1j * path.price[0]}, "must give real numbers"),
        ({"typo": lambda path: path.prices.min()}, "'typo' .* no attribute 'prices'"),
        ({"numpy": lambda path: np.asarray(path.price).min()}, "use jax.numpy"),
    ],
)
def test_a_bad_function_is_refused(key, functions, message):
    with pytest.raises(mfgjax.InputError, match=message):
        mfgjax.sensitivity(load("market"), ["kappa"], key=key, functions=functions)


def test_a_function_that_is_not_finite_is_named(solved, key):
    functions = {"root": lambda path: jnp.sqrt(path.price[-1] - 4.93)}
    with pytest.raises(mfgjax.SolverError, match="'root' is not finite"):
        mfgjax.statistics(solved("market"), key=key, names=[], functions=functions, steps=8)


def test_other_names_compile_nothing_and_reach_the_results(key, caplog):
    def results(game):
        eq = mfgjax.solve(game)
        live = mfgjax.start_trading(eq, 5.0).step(0.1, 5.01)
        return eq.game, mfgjax.statistics(eq, key=key), live.now

    results(load("market"))
    with jax.log_compiles():
        renamed = results(with_fields(load("market"), names=("funds", "dealers")))
    assert "Compiling" not in caplog.text
    assert {x.names for x in renamed} == {("funds", "dealers")}
