"""With switching, g1 is right at all beliefs, and not only at those that prices lead to."""

import itertools

import jax
import numpy as np
import pytest
from games import g1_at, load, opening_rates, random_games, slope_games, two_regimes
from reference import pde
from reference.spaces import Collocation
from reference.spec import Spec

import mfgjax

DRAWN = {case.label: case.game for case in random_games()}


@jax.jit
@jax.hessian
def curvature(high, eq):
    return eq.rate(0.0, mfgjax.State(eq.game.price, two_regimes(high)), eq.game.inventory_mean)


@pytest.mark.parametrize(
    ("label", "degrees", "limit"),
    [
        ("market", (16, 1), 3e-4),
        ("0: ou", (16, 1), 5e-4),
        ("2: ticks", (16, 0), 1e-4),
        ("8: levels", (16, 1), 3e-4),
        ("3: kappas", (10, 5), 5e-3),
        ("14: three populations", (8, 1), 5e-3),
    ],
)
def test_g1_at_every_mix_of_beliefs(label, degrees, limit):
    game = DRAWN[label] if label in DRAWN else load(label)
    spec = Spec.of(game)
    times = spec.horizon * np.array([0, 0.5])
    by_pde = pde.solve(spec, Collocation(spec, *degrees), pde.nodes(spec, 100, times))
    mixes = itertools.product([0.02, 0.2, 0.5, 0.8, 0.98], repeat=game.size)
    beliefs = np.array([two_regimes(high) for high in mixes])
    prices = np.full(len(beliefs), spec.price)

    exact = np.array([by_pde.g1_at(t, prices, beliefs) for t in times])
    found = g1_at(mfgjax.solve(game), times, np.array([prices] * 2), np.array([beliefs] * 2))
    assert np.max(np.abs(found - exact) / np.abs(exact).mean(axis=1, keepdims=True)) < limit


def test_very_slow_switching_is_nearly_none():
    """No polynomials resolve all its beliefs, so it is fitted on those that prices lead to."""
    game = load("market")
    slow, none = (game.replace(generator=x * game.generator).repaced() for x in (1e-3, 0))
    np.testing.assert_allclose(opening_rates(slow), opening_rates(none), rtol=5e-4)


@pytest.mark.parametrize("name", ["8", "9", "11", "12"])
def test_second_derivatives_at_certain_beliefs(name):
    game, points = slope_games("switching")[name]
    eq = mfgjax.solve(game)
    for point in points:
        largest = np.abs(np.array(point["first"])[:, :2]).max()
        found = curvature(np.array(point["high"], float), eq)
        limit = (3e-3 + point["doubt"]) * largest
        np.testing.assert_allclose(found, np.array(point["second"])[:, :2, :2], atol=limit)
