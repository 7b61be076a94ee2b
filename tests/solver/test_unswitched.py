"""Regimes that never switch, where a slope in a small prior is made by rare paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from games import g1_at, load, opening_rates, same, slope_games, two_regimes
from reference import pde
from reference.spaces import Line
from reference.spec import Spec

import mfgjax

NEVER = np.zeros((2, 2))


def unswitched(name="market", **changes):
    return load(name).replace(generator=NEVER, **changes)


def sellers_rate(own, game):
    high = jnp.stack([own, game.priors[1, 1]])
    return opening_rates(game.replace(priors=two_regimes(high)))[0]


@jax.jit
def derivatives(game, own):
    """The first and second, in the sellers' own probability of the high regime."""

    def slope(own):
        return jax.jvp(lambda x: sellers_rate(x, game), (own,), (1.0,))[1]

    return jax.jvp(slope, (own,), (1.0,))


@pytest.mark.parametrize(
    ("name", "changes", "own", "first", "second"),
    [  # From a convolution in the log-likelihood ratio.
        ("market", {}, 0.5, 176.645, 2.39372),
        ("market", {}, 1e-2, 182.233, -395.242),
        ("market", {}, 1e-3, 198.339, -10747.4),
        ("market", {}, 1e-4, 233.263, None),
        ("market", {"sigma": 0.54}, 1e-2, 174.361, -10.3805),
        ("disagreement", {}, 1e-2, 2199.96, None),
        ("disagreement", {}, 1e-4, 105202, None),
    ],
)
def test_derivatives_in_a_small_prior(name, changes, own, first, second):
    found = derivatives(unswitched(name, **changes), own)
    assert found[0] == pytest.approx(first, rel=3e-4)
    assert second is None or found[1] == pytest.approx(second, abs=2e-3 * max(first, -second))


def slope_by_pde(game, own):
    spec = Spec.of(game)
    priors = spec.priors.astype(complex)
    priors[0] = [1 - own - 1e-100j, own + 1e-100j]
    spec, nodes = spec.with_beliefs(prior=priors), pde.nodes(spec, 100)
    found = pde.solve(spec, Line(spec, np.diff(nodes).min() / 2), nodes)
    return 1e100 * found.opening_rates()[0].imag


@pytest.mark.parametrize(("seed", "own"), list(enumerate([0.0, 2e-4, 0.02, 0.9995, 1.0])))
def test_slopes_of_drawn_games(seed, own):
    rng = np.random.default_rng(seed)
    game = unswitched(
        kappa=rng.uniform(2, 6),
        sigma=rng.uniform(0.2, 0.4),
        permanent_impact=rng.uniform(0, 2e-3, (2, 2)),
        priors=two_regimes(rng.uniform(size=2)),
    )
    assert derivatives(game, own)[0] == pytest.approx(slope_by_pde(game, own), rel=1e-3)


@pytest.mark.parametrize("own", [2e-4, 0.9995])
def test_slopes_where_beliefs_differ_on_the_levels(own):
    game = unswitched(believed_levels=[[4.95, 5.05], [4.96, 5.07]])
    assert derivatives(game, own)[0] == pytest.approx(slope_by_pde(game, own), rel=1e-3)


def test_the_gradient_in_what_takes_beliefs_off_their_line():
    """Against differences of games that are fitted in another way."""
    game = unswitched()
    gradient = jax.jit(jax.grad(lambda game: opening_rates(game)[0]))(game)
    up, down = (opening_rates(game.replace(believed_kappa=[k, 5.4]))[0] for k in (5.5, 5.3))
    np.testing.assert_allclose(gradient.believed_kappa[0], (up - down) / 0.2, rtol=3e-3)
    np.testing.assert_allclose(gradient.price, -gradient.believed_levels.sum(), rtol=1e-6)


@pytest.mark.parametrize("name", ["21", "three regimes"])
def test_slopes_where_priors_are_certain(name):
    game, points = slope_games("no switching")[name]
    slopes = jax.jit(jax.jacfwd(lambda priors: opening_rates(game.replace(priors=priors))))
    for point in points:
        priors, exact = np.array(point["priors"], float), np.array(point["first"])
        np.testing.assert_allclose(slopes(priors), exact, atol=1e-3 * np.abs(exact).max())


def test_a_rate_that_is_zero_only_when_the_program_runs(solved, tmp_path):
    game, priors = load("market"), two_regimes([1e-4, 0.1])

    @jax.jit
    def slope(generator):
        def rate(priors):
            changed = game.replace(generator=generator, priors=priors)
            eq = mfgjax.solve(changed)
            return eq.rate(0.0, changed.state(), changed.inventory_mean)[0], eq

        return jax.jvp(rate, (priors,), (jnp.array([[-1.0, 1.0], [0, 0]]),), has_aux=True)

    rate, found, eq = slope(NEVER)
    assert found == pytest.approx(233.263, rel=3e-4)
    mfgjax.save_equilibrium(eq, tmp_path / "eq.npz")
    opened = mfgjax.load_equilibrium(tmp_path / "eq.npz")
    np.testing.assert_allclose(opened.rate(0.0, eq.game.state(), game.inventory_mean)[0], rate)
    with_switching = solved("market").rate(0.0, game.state(beliefs=priors), game.inventory_mean)
    np.testing.assert_allclose(slope(game.generator)[0], with_switching[0], rtol=1e-6)


def test_beliefs_that_no_prices_lead_to_have_no_rate(solved):
    eq = solved("disagreement")
    state = eq.game.state(beliefs=eq.game.priors[::-1])
    with pytest.warns(mfgjax.AccuracyWarning, match="it is NaN there"):
        assert np.isnan(eq.rate(0.0, state, [0, 0])).all()
    assert np.isnan(jax.jit(lambda eq: eq.g1(0.0, state))(eq)).all()


@pytest.mark.parametrize("high", [(0.9, 0.1), (0, 0.5), (0, 1), (1e-9, 1 - 1e-9)])
def test_every_simulated_state_has_a_rate(high, tmp_path):
    eq = jax.jit(mfgjax.solve)(unswitched(priors=two_regimes(high)))
    paths = mfgjax.simulate(eq, key=0, paths=200, steps=200)
    states = paths.time, paths.unimpacted_price.T, paths.beliefs.swapaxes(0, 1)
    assert np.isfinite(g1_at(eq, *states)).all()
    mfgjax.save_equilibrium(eq, tmp_path / "eq.npz")
    same(mfgjax.load_equilibrium(tmp_path / "eq.npz").tables[0], eq.tables[0])
