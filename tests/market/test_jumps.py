"""Derivatives of means, where a function or the price itself jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from games import load
from jax.scipy.linalg import expm
from jax.scipy.stats import norm

import mfgjax
from mfgjax.foundations.modules import with_fields

pytestmark = pytest.mark.usefixtures("optimised")
STRIKE = 5.03
FUNCTIONS = {
    "above": lambda path: path.unimpacted_price[-1] > STRIKE,
    "paid": lambda path: path.unimpacted_price[-1] * (path.unimpacted_price[-1] > STRIKE),
    "regime": lambda path: path.regime[-1],
}


def without_switching(x):
    """The functions' means on `market`, where the last price is a mixture of two normals."""
    sigma, high = x
    chances = jnp.array([1 - high, high])
    means = 5 + jnp.array([-0.05, 0.05]) * (1 - np.exp(-5.4))
    std = sigma * np.sqrt((1 - np.exp(-10.8)) / 10.8)
    z = (means - STRIKE) / std
    paid = means * norm.cdf(z) + std * norm.pdf(z)
    return jnp.array([chances @ norm.cdf(z), chances @ paid, high])


def test_sensitivity_counts_the_paths_that_cross_a_jump():
    game = load("market").replace(generator=np.zeros((2, 2)))
    chosen = ["sigma", "prior[1]"]
    found = mfgjax.sensitivity(game, chosen, key=0, statistics=[], functions=FUNCTIONS, steps=32)
    exact = jax.jacfwd(without_switching)(np.array([0.185, 0.5]))
    error = np.hypot(found.standard_error, found.step_error)
    assert np.all(np.abs(found.derivative - exact) < 3.5 * error)
    np.testing.assert_allclose(found.derivative[:, 1], exact[:, 1], rtol=0.25)


def test_a_plain_derivative_of_a_jump_is_refused_and_that_of_a_kink_is_not(solved):
    eq = solved("market")

    def call(path):
        last = path.unimpacted_price[-1]
        return jnp.where(last > STRIKE, last - STRIKE, 0)

    def means(sigma):
        truth = eq.game.market.replace(sigma=sigma)
        moved = with_fields(eq, _parameters=with_fields(eq._parameters, market=truth))
        functions = {"paid": FUNCTIONS["paid"], "call": call}
        return mfgjax.statistics(moved, key=0, names=[], functions=functions, steps=8).value

    slopes = jax.jit(jax.jacfwd(means))(0.185)
    assert np.isnan(slopes["paid"]) and 0.05 < slopes["call"] < 0.15


def test_weights_give_a_price_of_ticks_a_derivative_with_little_noise(solved):
    eq = solved("ticks")

    def truth(up):
        return eq.game.market.replace(up=jnp.array([up, 115.0]))

    def simulated(up, key):
        moved = with_fields(eq, _parameters=with_fields(eq._parameters, market=truth(up)))
        paths = mfgjax.simulate(moved, key=key, paths=1000, steps=50)
        return jnp.mean(paths.weight * paths.unimpacted_price[:, -1])

    def exact(up):
        return (expm(truth(up).linear(0.0).transition) @ np.array([1, 5, 0.5, 0.5]))[1]

    slope = jax.jit(jax.jacfwd(simulated))
    found = [slope(90.0, key) for key in range(8)]
    np.testing.assert_allclose(found, jax.grad(exact)(90.0), rtol=0.1)
