import jax
import jax.numpy as jnp
import numpy as np
import pytest
from games import REFERENCE, load, opening_rates, same, slope_games, two_regimes
from scipy.linalg import expm

import mfgjax
from mfgjax.foundations.modules import with_fields
from mfgjax.studies import parameters

KEY = jax.random.key(0)
NAMES = (
    "permanent_impact", "priors", "temporary_impact", "running_penalty", "terminal_penalty",
    "shares", "inventory_mean", "inventory_std", "crowd_impact", "true_permanent_impact", "kappa",
    "sigma", "levels", "generator", "prior", "horizon",
)  # fmt: skip
TRACES = []


def outputs(game, shifts):
    """The opening rates, then a number that depends on every parameter through simulation."""
    game = parameters.moved(game, shifts)
    paths = mfgjax.simulate(mfgjax.solve(game, key=KEY), key=KEY, paths=16, steps=40)
    agent = paths.agents(0, game.inventory_mean[0] + jnp.sum(game.inventory_std))[0]
    mixed = jnp.mean(paths.inventory**2 + agent) + 1e4 * jnp.mean(paths.price)
    return jnp.append(paths.rate[0, 0], mixed)


@jax.jit
def forward(game, shifts, direction):
    TRACES.append(1)
    return jax.jvp(lambda shifts: outputs(game, shifts), (shifts,), (direction,))


@jax.jit
def reverse(game, shifts, weights):
    return jax.grad(lambda shifts: weights @ outputs(game, shifts))(shifts)


def zeros(game):
    return {name: np.zeros(np.shape(getattr(game, name))) for name in NAMES}


@pytest.mark.parametrize("name", ["market", "asymmetric"])
def test_opening_rates_and_their_derivatives(name):
    game, expected = load(name), REFERENCE["opening_rate"][name]
    still = zeros(game)
    tables = {"by_permanent_impact": [], "by_prior": []}
    for table, parameter in zip(tables, ("permanent_impact", "priors"), strict=True):
        for entry in parameters.expand(game, [parameter]):
            value, slope = forward(game, still, still | {parameter: entry.direction(game)})
            tables[table].append(slope[:2])
    np.testing.assert_allclose(value[:2], expected["rate"], rtol=3e-5)
    for table, slopes in tables.items():
        exact = np.reshape(expected[table], (2, -1))
        assert np.max(np.abs(np.transpose(slopes) - exact)) <= 1e-4 * np.max(np.abs(exact))
    gradient = reverse(game, still, np.eye(3)[0])
    np.testing.assert_allclose(
        gradient["permanent_impact"].ravel(),
        np.array(tables["by_permanent_impact"])[:, 0],
        rtol=1e-5,
    )
    np.testing.assert_allclose(
        gradient["priors"] @ np.array([-1, 1]), np.array(tables["by_prior"])[:, 0], rtol=1e-5
    )


POINTS = {
    "market": {},
    "equal priors": {"priors": [[0.5, 0.5]] * 2},
    "zeros": {
        "generator": np.zeros((2, 2)),
        "running_penalty": 0.0,
        "permanent_impact": 0.0,
        "inventory_std": 0.0,
    },
}
STEPS = {
    "running_penalty": 1e-4,
    "permanent_impact": 1e-4,
    "true_permanent_impact": 1e-3,
    "crowd_impact": 1e-4,
}
#: Differences in these also hold the change in the solver's error. The PDE tests them more finely.
MOVE_THE_DESIGN = ("priors", "prior", "kappa", "sigma", "levels", "generator", "horizon")


@pytest.mark.parametrize(
    "point", ["market", "equal priors", pytest.param("zeros", marks=pytest.mark.slow)]
)
def test_every_parameter_against_differences(point):
    game, still = load("market").replace(**POINTS[point]), zeros(load("market"))
    gradient = reverse(game, still, np.eye(3)[2])
    for entry in parameters.expand(game, NAMES):
        size = STEPS.get(
            entry.name, 0.1 if entry.name == "levels" else abs(entry.value(game)) or 1.0
        )
        direction = still | {entry.name: entry.direction(game) * size}
        value, slope = forward(game, still, direction)
        once, twice = (  # To one side, as a parameter that is zero may not fall.
            forward(game, jax.tree.map(lambda x, s=s: s * x, direction), still)[0] - value
            for s in (1e-4, 2e-4)
        )
        noise = 2e-4 * np.abs(value) if entry.name in MOVE_THE_DESIGN else 0.0
        misses = np.abs(slope - (4 * once - twice) / 2e-4)
        if (point, entry.name) != ("zeros", "generator"):  # That move changes the basis.
            assert np.all(misses <= 1e-4 * np.abs(slope) + 2e-3 + noise), entry.label
        backward = np.sum(gradient[entry.name] * direction[entry.name])
        rounding = 2e-7 * float(value[2])  # The modes round differently in the regressions.
        np.testing.assert_allclose(backward, slope[2], 1e-5, rounding, err_msg=entry.label)


def test_at_equal_priors_one_prior_moves_alone():
    """Against wide differences, for which the regression has its full rank."""
    game = load("market").replace(priors=[[0.5, 0.5]] * 2)
    still, direction = zeros(game), np.array([[-1.0, 1.0], [0.0, 0.0]])
    slope = forward(game, still, still | {"priors": direction})[1][:2]
    up, down = (
        forward(game, still | {"priors": s * direction}, still)[0][:2] for s in (0.05, -0.05)
    )
    np.testing.assert_allclose(slope, (up - down) / 0.1, rtol=5e-3)


def test_changing_values_does_not_recompile():
    game = load("market")
    forward(game, zeros(game), zeros(game))
    before = len(TRACES)
    other = game.replace(permanent_impact=0.05, kappa=1, priors=[[0.3, 0.7], [0.6, 0.4]])
    forward(other, zeros(game), zeros(game))
    assert len(TRACES) == before


@jax.jit
def sellers_curvature(game, x, direction):
    """The gradient of an opening rate in both priors and a factor on lambda, and its change."""

    def rate(x):
        impact = x[2] * game.true_permanent_impact
        return opening_rates(game.replace(priors=two_regimes(x[:2]), permanent_impact=impact))[0]

    return jax.jvp(jax.grad(rate), (x,), (direction,))


@pytest.mark.parametrize("point", slope_games("switching")["market"][1], ids=lambda x: x["high"])
def test_first_and_second_derivatives_at_any_prior(point):
    x, exact = np.array([*point["high"], 1.0]), np.array(point["first"])[0]
    first, second = zip(*(sellers_curvature(load("market"), x, v) for v in np.eye(3)), strict=True)
    np.testing.assert_allclose(first[0], exact, atol=1e-4 * exact[0])
    np.testing.assert_allclose(second, np.transpose(second), atol=1e-5 * exact[0])
    np.testing.assert_allclose(second, point["second"][0], atol=2e-3 * exact[0])


@pytest.mark.parametrize("name", ["market, none", "market, one way"])
def test_the_slope_in_a_rate_of_switching_that_is_zero(name):
    stated, (point, *_) = slope_games("zero rate")[name]
    game = load("market").replace(generator=stated.generator, priors=two_regimes(point["high"]))
    direction = zeros(game) | {"generator": np.array([[-1.0, 1.0], [0.0, 0.0]])}
    slope = forward(game, zeros(game), direction)[1][:2]
    np.testing.assert_allclose(slope, point["slope"], atol=1e-2 * max(point["slope"]))


def test_slopes_towards_a_regime_that_is_ruled_out_for_good(tmp_path, monkeypatch):
    monkeypatch.setattr("mfgjax.game.filters._MOST_INFORMATION", 0)  # So that no line holds it.
    game, points = slope_games("no switching")["three regimes"]
    slopes = jax.jit(jax.jacfwd(lambda priors: opening_rates(game.replace(priors=priors))))
    for point in (points[0], *points[2:]):
        priors, exact = np.array(point["priors"], float), np.array(point["first"])
        np.testing.assert_allclose(slopes(priors), exact, atol=3e-3 * np.abs(exact).max())
    # Moving the first population's mass from the second regime to the third, for its own g1.
    by_regime = 2 * game.temporary_impact[0] * slopes(np.array(points[0]["priors"]))[0, 0]
    assert by_regime[2] - by_regime[1] == pytest.approx(0.2534, rel=2e-3)

    eq = mfgjax.solve(game.replace(priors=points[0]["priors"]))
    assert eq.tables[0].basis.ruled_out.tolist() == [[False, False, True], [False] * 3]
    mfgjax.save_equilibrium(eq, tmp_path / "eq.npz")
    same(mfgjax.load_equilibrium(tmp_path / "eq.npz").tables[0], eq.tables[0])


@pytest.mark.parametrize("name", ["market", "ticks"])
def test_derivatives_in_the_true_prior_and_generator_are_unbiased(solved, name):
    """The mean of F(T) has a closed form. Naive pathwise derivatives of it would be zero."""
    eq = solved(name)

    def truth(x):
        generator = jnp.array([[-1 - x[1], 1 + x[1]], [2, -2]])
        return eq.game.market.replace(
            prior=jnp.array([0.5 - x[0], 0.5 + x[0]]), generator=generator
        )

    def simulated(x):
        moved = with_fields(eq, _parameters=with_fields(eq._parameters, market=truth(x)))
        paths = mfgjax.simulate(moved, key=KEY, paths=40_000, steps=20)
        return jnp.mean(paths.weight * (paths.unimpacted_price[:, -1] - 5))

    def exact(x):
        model = truth(x)
        return (expm(np.asarray(model.linear(0.0).transition)) @ np.array([1, 5, *model.prior]))[1]

    expected = [(exact(1e-4 * v) - exact(-1e-4 * v)) / 2e-4 for v in np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(simulated))(np.zeros(2)), expected, rtol=0.06)
