import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from games import (
    DATA,
    REFERENCE,
    REFERENCE_GAMES,
    crowd,
    g1_at,
    load,
    reference_error,
    reference_states,
    relative_error,
)

import mfgjax
from mfgjax.foundations.modules import with_fields
from mfgjax.solver.bases import Affine, Polynomials

#: A little above the errors that the manual gives.
LIMITS = {"consensus": 4e-5, "market": 4e-5, "asymmetric": 1.5e-5, "disagreement": 4e-5}


@pytest.mark.parametrize("name", REFERENCE_GAMES)
def test_defaults_match_the_reference_and_know_their_error(solved, name):
    eq = solved(name)
    error = reference_error(eq, name)
    assert error <= LIMITS[name]
    assert error <= eq.error_estimate <= error * 10
    for row in REFERENCE["solution"][name]:
        assert np.max(np.abs(eq.g2(row["t"]) - np.array(row["g2"]))) <= 1e-6 * np.max(
            np.abs(row["g2"])
        )


def test_time_stepping_is_fourth_order():
    game = load("consensus")
    sizes = [mfgjax.LSMC(paths=64, steps=steps, centres=0) for steps in (24, 48)]
    coarse, fine = (reference_error(mfgjax.solve(game, method=m), "consensus") for m in sizes)
    assert coarse / fine > 10


def test_a_tolerance_is_met():
    eq = mfgjax.solve(load("market"), tolerance=1e-5)
    assert reference_error(eq, "market") <= 1e-5


def test_a_starved_solve_warns_with_a_remedy():
    with pytest.warns(mfgjax.AccuracyWarning, match="raise paths, steps and centres"):
        eq = mfgjax.solve(load("disagreement"), method=mfgjax.LSMC(paths=64, steps=24, centres=0))
    assert eq.status == mfgjax.Status.INACCURATE
    assert 0.1 < eq.error_estimate / reference_error(eq, "disagreement") < 10


def test_a_pole_is_refused_with_its_time():
    with pytest.raises(mfgjax.RiccatiPoleError, match=r"t = 0\.77") as caught:
        mfgjax.solve(load("blow-up"))
    assert caught.value.time == pytest.approx(0.773, abs=1e-3)
    eq = mfgjax.solve(load("blow-up"), throw=False)
    assert eq.status == mfgjax.Status.POLE
    assert np.isnan(eq.h2(0.0)).all()


def test_closed_form_for_equal_beliefs():
    assert reference_error(mfgjax.solve(load("consensus"), method="exact"), "consensus") < 5e-6
    with pytest.raises(mfgjax.InputError, match="one belief"):
        mfgjax.solve(load("market"), method=mfgjax.Exact())


def test_units_and_order_change_nothing():
    game, (times, prices, beliefs, exact) = load("market"), reference_states("market")
    s, p, q, shift = 23_400.0, 40.0, 500.0, 150.0  # Seconds, another currency, and larger orders.
    other = game.replace(
        horizon=s,
        price=5 * p + shift,
        kappa=game.kappa / s,
        sigma=game.sigma * p / s**0.5,
        levels=game.levels[::-1] * p + shift,
        generator=game.generator[::-1, ::-1] / s,
        priors=game.priors[::-1, ::-1],
        agents=game.agents[::-1],
        permanent_impact=1e-3 * p / q,
        temporary_impact=game.temporary_impact[::-1] * p * s / q,
        running_penalty=game.running_penalty[::-1] * p / (q * s),
        terminal_penalty=game.terminal_penalty[::-1] * p / q,
    )
    assert other.repaced().pace == game.pace
    found = g1_at(mfgjax.solve(other), times * s, prices * p + shift, beliefs[..., ::-1, ::-1])
    assert relative_error(np.asarray(found)[..., ::-1] / p, exact) <= LIMITS["market"]


def test_splitting_a_population_and_a_regime_changes_nothing():
    game, (times, prices, beliefs, exact) = load("market"), reference_states("market")
    rows, halves = [0, 1, 1], np.array([[1, 0, 0], [0, 0.5, 0.5]])
    split = crowd(
        np.asarray(game.priors)[rows] @ halves,
        levels=[4.95, 5.05, 5.05],
        generator=[[-1, 0.5, 0.5], [2, -2, 0], [2, 0, -2]],
        kappa=5.4,
        sigma=0.185,
        permanent_impact=1e-3,
    ).replace(
        agents=[20, 5, 5],
        temporary_impact=1e-4,
        running_penalty=[1e-2, 1e-6, 1e-6],
        terminal_penalty=10,
    )
    found = g1_at(mfgjax.solve(split), times, prices, beliefs[:, :, rows] @ halves)
    assert relative_error(np.asarray(found), exact[..., rows]) <= 2e-4


def test_one_population_and_one_regime():
    game = crowd([[1.0]], levels=[5.1], permanent_impact=0.0).replace(
        running_penalty=0.0, terminal_penalty=0.0
    )
    expected = 0.1 * (1 - np.exp(-4.0))  # With no costs of holding, g1 is the expected rise.
    assert mfgjax.solve(game).g1(0.0, game.state())[0] == pytest.approx(expected, rel=3e-5)


def test_certain_priors_that_never_switch():
    game = load("market").replace(
        priors=[[1, 0], [0, 1]],
        generator=np.zeros((2, 2)),
        permanent_impact=0.0,
        running_penalty=0.0,
        terminal_penalty=0.0,
    )
    expected = np.array([-0.05, 0.05]) * (1 - np.exp(-5.4))
    np.testing.assert_allclose(mfgjax.solve(game).g1(0.0, game.state()), expected, rtol=3e-5)


def test_a_replaced_game_that_outgrows_its_sizes_is_resized():
    fast = load("disagreement")
    eq = mfgjax.solve(with_fields(fast, pace=load("market").pace))
    assert eq.game.pace == fast.pace
    assert reference_error(eq, "disagreement") <= LIMITS["disagreement"]


def test_many_keys_are_all_accurate():
    for seed in range(1, 13):
        eq = mfgjax.solve(load("market"), key=jax.random.key(seed))
        assert reference_error(eq, "market") <= LIMITS["market"]


def test_a_solve_with_none_of_the_tests_settings():
    script = (
        "import jax, games, mfgjax; jax.config.update('jax_enable_x64', True);"
        "print(games.reference_error(mfgjax.solve(games.load('market')), 'market'))"
    )
    plain = {key: x for key, x in os.environ.items() if not key.startswith(("XLA_FLAGS", "JAX_"))}
    command = [sys.executable, "-c", script]
    shown = subprocess.check_output(command, cwd=DATA.parent, env=plain, text=True)
    assert float(shown) <= LIMITS["market"]


def test_evaluation_refuses_bad_times(solved):
    eq = solved("disagreement")
    with pytest.raises(mfgjax.InputError, match="between 0 and the horizon"):
        eq.g1(1.5, eq.game.state())
    np.testing.assert_array_equal(eq.g1(1.0, eq.game.state()), 0)


@pytest.mark.parametrize("name", REFERENCE_GAMES)
def test_float32(name, optimised):
    with jax.enable_x64(False):
        eq = mfgjax.solve(
            load(name), method=mfgjax.LSMC().sized(load(name), load(name).pace, 0), throw=False
        )
        assert eq.tables[0].coefficients.dtype == np.float32
        assert reference_error(eq, name) <= (1e-3 if name == "disagreement" else 2e-4)
        with pytest.warns(mfgjax.AccuracyWarning, match="float32"):
            mfgjax.solve(eq.game, method=eq.method, tolerance=1e-7)


@pytest.mark.parametrize("kind", ["chebyshev", "line", "polynomials", "affine"])
def test_a_basis_takes_paths_on_its_last_axis(solved, kind):
    game = load("market")
    high = np.linspace(0.1, 0.9, 10).reshape(5, 2)
    states = game.state(np.linspace(4.9, 5.1, 5), np.stack([1 - high, high], axis=-1))
    basis = {
        "chebyshev": solved("market").tables[0].basis,
        "line": solved("disagreement").tables[0].basis,
        "polynomials": Polynomials.around(game, states, "hermite", 3),
        "affine": Affine(),
    }[kind]
    each = jax.jit(jax.vmap(lambda state: basis(game, 0.0, state)))(states)
    turned = jax.tree.map(lambda x: np.moveaxis(x, 0, -1), states)
    together = jax.jit(lambda state: basis(game, 0.0, state))(turned)
    np.testing.assert_allclose(together.T, each, atol=1e-12)
    coefficients = np.random.default_rng(0).normal(size=(2, len(together)))
    combined = jax.jit(lambda state: basis.combined(coefficients, game, 0.0, state))(turned)
    np.testing.assert_allclose(combined, coefficients @ together, atol=1e-9)
