"""The gradient of a whole game, and a game whose leaves an optimiser has moved."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from games import REFERENCE, load, opening_rates, same

import mfgjax
from mfgjax.game import leaves

#: Of the sellers' opening rate on `market`, from central differences of a PDE solution.
SLOPES = {
    "price": -2336.86,
    "kappa": 4.6525,
    "sigma": -9.8372,
    "levels": [856.535, 1480.32],
    "generator": [[0.0, 15.7806], [-15.9122, 0.0]],
    "believed_levels": [[450.821, 1294.08], [405.714, 186.239]],
    "believed_generator": [[[0.0, 4.4003], [-11.6581, 0.0]], [[0.0, 11.3803], [-4.25414, 0.0]]],
    "believed_kappa": [4.83615, -0.184699],
    "horizon": -9.74286,
}


def rate(game):
    return opening_rates(game)[0]


@pytest.fixture(scope="module")
def gradient():
    return jax.jit(jax.grad(rate))(load("market"))


def cheap(game):
    """A function of every leaf that a solve reads, for which nothing needs compiling."""
    game = leaves.parameters(game.replace())
    parts = game.market, game.beliefs, game.agents, game.permanent_impact, game.horizon
    parts += game.true_permanent_impact, game.temporary_impact, game.priors
    rng = np.random.default_rng(0)
    return sum((rng.normal(size=x.shape) * x**2).sum() for x in jax.tree.leaves(parts))


@pytest.mark.parametrize("name", SLOPES)
def test_a_gradient_holds_the_slope_in_each_parameter(gradient, name):
    largest = np.abs(SLOPES[name]).max()
    np.testing.assert_allclose(getattr(gradient, name), SLOPES[name], atol=3e-3 * largest)


def test_the_gradient_in_the_priors_is_not_normalised(gradient):
    exact = REFERENCE["opening_rate"]["market"]["by_prior"][0]
    np.testing.assert_allclose(gradient.priors @ np.array([-1, 1]), exact, atol=0.01)
    assert gradient.belief(0).prior @ np.array([-1, 1]) == pytest.approx(126.13, abs=0.01)
    same(jax.jit(lambda x: (x.priors, x.shares))(gradient), (gradient.priors, gradient.shares))


@pytest.mark.parametrize("name", ["market", "asymmetric", "gaussian"])
def test_each_parameter_of_a_gradient_is_what_replace_gives(name):
    game = load(name)
    whole = jax.grad(cheap)(game)
    for key in game.parameter_names():
        if np.size(value := getattr(game, key)):
            alone = jax.grad(lambda x, key=key: cheap(game.replace(**{key: x})))(value)
            np.testing.assert_allclose(getattr(whole, key), alone, atol=1e-9, err_msg=key)


def test_a_market_parameter_alone_moves_its_followers():
    game = load("market")
    chosen = eqx.tree_at(lambda x: x.kappa, jax.tree.map(lambda _: False, game), True)
    free, rest = eqx.partition(game, chosen)
    slope = jax.grad(lambda free: cheap(eqx.combine(free, rest)))(free)
    assert slope.kappa == pytest.approx(jax.grad(cheap)(game).kappa)
    assert "kappa" in repr(slope)


def test_a_gradient_prints(gradient):
    text = repr(gradient)
    assert text.startswith("Derivatives") and "4.65" in text and "believed prior" in text
    assert "nan" not in text and "<table>" in gradient._repr_html_()


def test_a_step_of_optax_gives_a_game_that_solves_and_saves(gradient, tmp_path):
    game, optimiser = load("market"), optax.adam(1e-3)
    relative, _ = optimiser.update(gradient, optimiser.init(game))
    stepped = optax.apply_updates(game, jax.tree.map(lambda x, step: abs(x) * step, game, relative))
    assert stepped.kappa < game.kappa and np.all(stepped.believed_kappa == stepped.kappa)
    assert stepped.belief(1).sigma == stepped.sigma > game.sigma
    np.testing.assert_allclose(stepped.generator.sum(axis=1), 0, atol=1e-12)

    mfgjax.save(stepped, tmp_path / "stepped.toml")
    stated = mfgjax.load(tmp_path / "stepped.toml")
    assert mfgjax.solve(stepped).status == mfgjax.Status.SOLVED
    np.testing.assert_allclose(rate(stepped), rate(stated), rtol=1e-9)
    assert rate(stepped) < rate(game)


def test_a_step_leaves_a_finite_games_agents_whole():
    slopes = jax.grad(cheap)(load("three-players"))
    assert not np.any(slopes.agents) and slopes.horizon
