"""Games that must give no number, although no check of their input has seen them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from games import REFERENCE, load, opening_rates

import mfgjax

IMPOSSIBLE = {
    "running_penalty": [-1e-4, 0],
    "terminal_penalty": [10, -1e-6],
    "inventory_std": [50, -1],
    "shares": [1.2, -0.2],
    "kappa": -0.5,
    "sigma": -0.185,
    "prior": [-0.1, 1.1],
    "priors": [[1.1, -0.1], [0.5, 0.5]],
    "generator": [[1, -1], [2, -2]],
}


@jax.jit
def outcome(changes):
    game = load("market").replace(**changes)
    eq = mfgjax.solve(game)
    return eq.status, eq.rate(0.0, game.state(), game.inventory_mean)


@pytest.mark.parametrize("name", [None, *IMPOSSIBLE])
def test_a_traced_value_that_is_impossible_fails(name):
    changes = {each: jnp.array(getattr(load("market"), each), float) for each in IMPOSSIBLE}
    status, rates = outcome(changes | ({name: jnp.array(IMPOSSIBLE[name], float)} if name else {}))
    assert status == (mfgjax.Status.FAILED if name else mfgjax.Status.SOLVED)
    assert np.isnan(rates).all() if name else np.isfinite(rates).all()


def test_a_step_of_optax_that_goes_too_far_is_named():
    game = load("market")
    step = jax.tree.map(lambda x: -2 * x * (x is game.running_penalty), game)
    stepped = optax.apply_updates(game, step)
    with pytest.raises(mfgjax.SolverError, match=r"impossible: .*running_penalty"):
        mfgjax.solve(stepped)
    assert mfgjax.solve(stepped, throw=False).status == mfgjax.Status.FAILED


def test_float32_is_right_at_a_high_price_or_asks_for_float64():
    def at(price):
        return load("market").replace(price=price, levels=[price - 0.05, price + 0.05])

    exact = REFERENCE["opening_rate"]["market"]["rate"]
    with jax.enable_x64(False):
        np.testing.assert_allclose(opening_rates(at(1000.0)), exact, rtol=1e-3)
        with pytest.raises(mfgjax.InputError, match="float64"):
            mfgjax.solve(at(1e5))
        assert mfgjax.solve(at(1e5), throw=False).status == mfgjax.Status.FAILED
    np.testing.assert_allclose(opening_rates(at(1e5)), exact, rtol=3e-5)


def test_a_slope_that_a_radial_basis_cannot_resolve_is_nan_and_spoils_no_other():
    """The kappas differ by too little to matter, so a line gives the right answers."""
    unswitched = load("market").replace(generator=np.zeros((2, 2)))

    @jax.jit
    def slopes(game, own):
        def rate(own, other):
            moved = game.replace(priors=jnp.array([[1 - own, own], [1 - other, other]]))
            return mfgjax.solve(moved).rate(0.0, moved.state(), moved.inventory_mean)[0]

        return jnp.array([how(rate, (0, 1))(own, 0.1) for how in (jax.jacfwd, jax.grad)])

    on_radial_basis = unswitched.replace(believed_kappa=[5.4, 5.40001])
    np.testing.assert_allclose(slopes(on_radial_basis, 0.03), slopes(unswitched, 0.03), rtol=0.02)
    found, right = slopes(on_radial_basis, 1e-3), slopes(unswitched, 1e-3)
    assert np.isnan(found[:, 0]).all()
    np.testing.assert_allclose(found[:, 1], right[:, 1], rtol=0.02)


def test_sensitivity_says_why_such_a_slope_is_nan():
    game = load("market").replace(generator=[[0, 0], [1, -1]], priors=[[0.5, 0.5], [0.999, 0.001]])
    asked = {"key": 0, "statistics": ["opening_rate"], "paths": 64, "steps": 64}
    with pytest.warns(mfgjax.AccuracyWarning, match=r"priors\[speculators,1\] are NaN"):
        table = mfgjax.sensitivity(game, ["priors[sellers,1]", "priors[speculators,1]"], **asked)
    assert np.isnan(table.derivative).tolist() == [[False, True]] * 2
    assert table.status == mfgjax.Status.INACCURATE
