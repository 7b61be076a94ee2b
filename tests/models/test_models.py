import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from games import REFERENCE, crowd, five_by_three, load, same_when_reopened
from hypothesis import given, strategies as st
from independent import assert_is_equilibrium
from scipy import stats
from scipy.linalg import expm

import mfgjax
from mfgjax.models import draws, quadrature
from mfgjax.solver.expectations import can_pool


class Momentum(mfgjax.Model):
    """A user's model with no nodes: the drift chases the price's lead over its moving average."""

    sigma: jax.Array
    strength: jax.Array
    forgetting: jax.Array
    lead: jax.Array

    def opening(self):
        return self.lead[None]

    def drift(self, t, price, memory):
        return self.strength * memory[0]

    def _mean(self, h, memory):
        return self.strength * memory[0] * h * (1 + (self.strength - self.forgetting) * h / 2)

    def _std(self, h):
        return self.sigma * jnp.sqrt(h) * (1 + self.strength * h / 2)

    def sample(self, t, h, price, memory, noise):
        return self._mean(h, memory) + self._std(h) * noise

    def update(self, t, h, price, memory, observation):
        fade = jnp.exp(-self.forgetting * h / 2)
        density = jax.scipy.stats.norm.logpdf(observation[0], self._mean(h, memory), self._std(h))
        return (memory * fade + observation) * fade, density


def momentum(kind=Momentum):
    return kind(price=5.0, sigma=0.2, strength=1.0, forgetting=4.0, lead=0.1)


def on_model(model, *beliefs, **game):
    populations = [
        mfgjax.Population(name, 10, 1e-4, phi, 1.0, 20.0, 5.0, belief)
        for name, phi, belief in zip(("sellers", "speculators"), (5e-3, 1e-4), beliefs, strict=True)
    ]
    return mfgjax.Game(1.0, model, populations, 1e-3, **game)


def state_dependent():
    return mfgjax.RegimeDrift(
        price=5.0,
        sigma=0.2,
        drifts=[[0.3, 4.9], [0.5, 5.1]],
        generator=[[-1, 1], [1, -1]],
        prior=[0.5, 0.5],
        function=lambda t, price, own: own[0] * (1 - t / 2) * jnp.tanh(5 * (own[1] - price)),
    )


OTHER_DYNAMICS = {
    "kappa": 2.0,
    "levels": [4.9, 5.0, 5.1],
    "generator": [[-1, 1, 0], [1, -2, 1], [0, 2, -2]],
}
GAMES = {
    "regime-ou with the crowd's temporary impact": lambda: load("market").replace(
        crowd_impact=[2e-4, 1e-4]
    ),
    "regime-ou with other dynamics": lambda: on_model(
        load("market").market, {"prior": [0.2, 0.8]}, OTHER_DYNAMICS | {"prior": [0.6, 0.3, 0.1]}
    ),
    "regime-drift": lambda: load("bull-bear"),
    "regime-drift with a function": lambda: on_model(
        state_dependent(), {"prior": [0.1, 0.9]}, {"prior": [0.8, 0.2]}
    ),
    "regime-jump": lambda: load("ticks"),
    "gaussian-drift": lambda: load("gaussian"),
    "a user's model": lambda: on_model(
        momentum(), {"strength": 1.5}, {"strength": -1.0, "forgetting": 2.0}
    ),
    "five populations and three regimes": five_by_three,
}
LARGEST = pytest.param("five populations and three regimes", marks=pytest.mark.slow)


@pytest.mark.parametrize("name", [*(x for x in GAMES if x not in LARGEST.values), LARGEST])
def test_solution_matches_plain_simulation_is_optimal_and_saves(key, name, tmp_path):
    eq = mfgjax.solve(GAMES[name]())
    assert eq.error_estimate < 5e-3
    assert_is_equilibrium(eq, key, batches=4 * eq.game.size)
    mfgjax.save_equilibrium(eq, tmp_path / "eq.npz")
    code = eq.game.market if "function" in name or "user" in name else None
    same_when_reopened(mfgjax.load_equilibrium(tmp_path / "eq.npz", model=code), eq)


class Leaping(Momentum):
    def sample(self, t, h, price, memory, noise):
        return super().sample(t, h, price, memory, noise) + jax.nn.relu(noise - 4)


def test_only_smooth_models_with_no_use_of_t_are_pooled():
    functions = state_dependent().function, lambda t, price, own: own[0] * (own[1] - price)
    changing, steady = (
        on_model(dataclasses.replace(state_dependent(), function=f), {}, {}) for f in functions
    )
    assert all(map(can_pool, [load("market"), load("ticks"), steady, GAMES["a user's model"]()]))
    assert not any(map(can_pool, [changing, load("gaussian"), on_model(momentum(Leaping), {}, {})]))


class Signal(mfgjax.Model):
    """Two noises, Euler steps and no nodes: the drift is a multiple of a signal that all see."""

    sigma: jax.Array
    loading: jax.Array
    decay: jax.Array
    noise_size = 2

    def opening(self):
        return jnp.array([0.2])

    def drift(self, t, price, memory):
        return self.loading * memory[0]

    def moments(self, h, memory):
        means = jnp.stack([self.loading, -self.decay]) * memory * h
        return means, jnp.stack([self.sigma, 0.8]) * jnp.sqrt(h)

    def sample(self, t, h, price, memory, noise):
        means, stds = self.moments(h, memory)
        return means + stds * noise

    def update(self, t, h, price, memory, observation):
        density = jax.scipy.stats.norm.logpdf(observation, *self.moments(h, memory))
        return memory + observation[1:], density.sum()


def test_a_model_of_ones_own_is_given_the_changes_in_its_recorded_signal():
    model = Signal(10.0, 0.3, 0.7, 2.0)
    time, price, signal = np.array([[0, 0.1, 0.3], [10, 10.1, 9.9], [0.2, 0.5, 0.1]])
    h = np.diff(time)
    wanted = scipy.stats.norm.logpdf(np.diff(price), 0.7 * signal[:-1] * h, 0.3 * h**0.5).sum()
    wanted += scipy.stats.norm.logpdf(np.diff(signal), -2 * signal[:-1] * h, 0.8 * h**0.5).sum()
    assert mfgjax.log_likelihood(model, time, price, signal=signal) == pytest.approx(wanted)
    with pytest.raises(mfgjax.InputError, match="Signal observes 1 signal beside the price"):
        mfgjax.log_likelihood(model, time, price)

    class OfLevels(Signal):
        def sample(self, t, h, price, memory, noise):
            return super().sample(t, h, price, memory, noise) + jnp.append(0, memory)

    with pytest.raises(mfgjax.InputError, match="say what it is in observe_signal"):
        mfgjax.log_likelihood(OfLevels(10.0, 0.3, 0.7, 2.0), time, price, signal=signal)


@pytest.mark.parametrize("name", ["observe", "observe_signal"])
def test_an_observation_of_the_wrong_shape_is_caught(name):
    wrong = type("Wrong", (Signal,), {name: lambda self, change, *signals: change[None]})
    with pytest.raises(mfgjax.InputError, match=rf"{name} has shape \(1,\), but must .* \(2,\)"):
        mfgjax.check_model(wrong(10.0, 0.3, 0.7, 2.0))


class SignalWithNodes(Signal):
    def nodes(self, t, h, price, memory, count):
        return mfgjax.gaussian_nodes(*self.moments(h, memory), count)


def test_a_model_with_two_noises_has_the_gains_of_its_ordinary_differential_equation():
    populations = [
        mfgjax.Population("a", 10, 1e-3, 1e-2, 1.0, belief={"loading": 1.0, "decay": 4.0}),
        mfgjax.Population("b", 15, 1e-3, 1e-3, 1.0, belief={"loading": 0.3, "decay": 1.0}),
    ]
    game = mfgjax.Game(1.0, Signal(10.0, 0.3, 0.7, 2.0), populations, 2e-3)
    gains = np.array([[73.72242, 58.9068], [64.27387, 34.74425]])  # At t = 0 and 0.5.
    for key in range(3):
        eq = mfgjax.solve(game, key=key)
        rates = eq.rate(np.array([0, 0.5]), game.state(beliefs=[[-0.3]] * 2), np.zeros(2))
        assert np.max(np.abs(rates / (-0.3 * gains) - 1)) < eq.error_estimate < 2e-4
    mfgjax.check_model(SignalWithNodes(10.0, 0.3, 0.7, 2.0))


@pytest.mark.parametrize("size", [1, 2, 4, 5, 30])
def test_nodes_and_matched_samples_have_a_normals_first_moments(size):
    mean, std = np.linspace(-1, 2, size), np.linspace(0.5, 3, size)
    points, log_weights = mfgjax.gaussian_nodes(mean, std, 3)
    weights = np.exp(log_weights + jax.scipy.stats.norm.logpdf(points, mean, std).sum(axis=1))
    sample = quadrature.stratified(24, jnp.linspace(-1, 1, size))
    for z, w in [((points - mean) / std, weights), (sample, np.ones(len(sample)) / len(sample))]:
        np.testing.assert_allclose(
            [w.sum(), *(w @ z), *(w @ z**3)], np.eye(2 * size + 1)[0], atol=1e-9
        )
        np.testing.assert_allclose(z.T * w @ z, np.eye(size), atol=1e-9)


def test_gaussian_drift(solved):
    game, expected = load("gaussian"), REFERENCE["gaussian_g1_at_start"]
    exact = mfgjax.solve(game, method=mfgjax.Exact())
    np.testing.assert_allclose(exact.g1(0.0, game.state()), expected, rtol=1e-6)
    np.testing.assert_allclose(solved("gaussian").g1(0.0, game.state()), expected, rtol=1e-3)
    assert exact.error_estimate < 1e-6


def test_filter_and_smoother_by_enumeration():
    model = crowd([[0.2, 0.0, 0.8]], generator=OTHER_DYNAMICS["generator"]).belief(0)
    time, price = np.array([0, 0.1, 0.15, 0.4]), np.array([5.0, 5.06, 5.01, 4.9])
    h, levels, prior = np.diff(time), np.asarray(model.levels), np.asarray(model.prior)
    moves = [expm(np.asarray(model.generator) * s) for s in (h[0] / 2, *(h[1:] + h[:-1]) / 2)]
    joint = np.zeros(3)
    for path in itertools.product(range(3), repeat=4):
        mean = price[:-1] + (levels[list(path[1:])] - price[:-1]) * -np.expm1(-4 * h)
        density = stats.norm.pdf(price[1:], mean, 0.2 * np.sqrt(-np.expm1(-8 * h) / 8)).prod()
        joint[path[0]] += (
            prior[path[0]]
            * density
            * np.prod([m[a, b] for m, a, b in zip(moves, path, path[1:], strict=False)])
        )
    assert mfgjax.log_likelihood(model, time, price) == pytest.approx(np.log(joint.sum()), abs=1e-8)
    np.testing.assert_allclose(
        model.smooth_opening(time, price)[-1], joint / joint.sum(), atol=1e-8
    )


def test_the_filter_survives_an_absurd_observation():
    model = load("disagreement").market
    memory, log_likelihood = model.update(0.0, 1e-3, 5.0, jnp.array([1.0, 0.0]), jnp.array([50.0]))
    np.testing.assert_array_equal(memory, [1, 0])
    assert np.isfinite(log_likelihood)


mixture = jax.jit(jax.vmap(draws.mixture, (0, None, None, None)))
EVEN = (np.arange(20_000) + 0.5) / 20_000


@given(z=st.floats(-5, 5), weight=st.floats(0, 1), apart=st.floats(0, 1))
def test_a_draw_from_overlapping_parts_is_their_quantile(z, weight, apart):
    weights, means = np.array([weight, 1 - weight]), np.array([0, apart])
    x = mixture(np.array([z]), weights, means, np.ones(2))
    assert weights @ stats.norm.cdf(x - means) == pytest.approx(stats.norm.cdf(z), abs=3e-8)


@given(weight=st.floats(0, 1), apart=st.floats(0, 3) | st.floats(0, 30), wider=st.floats(1, 1.3))
def test_draws_have_the_law_of_the_mixture(weight, apart, wider):
    weights = np.array([weight, 0.7 * (1 - weight), 0.3 * (1 - weight)])
    means, stds = np.array([0, apart, 0.3]), np.array([1, wider, 1])
    x = np.sort(mixture(stats.norm.ppf(EVEN), weights, means, stds))
    found = stats.norm.cdf((x[:, None] - means) / stds) @ weights
    np.testing.assert_allclose(found, EVEN, atol=3 / len(EVEN))


@pytest.mark.parametrize("apart", [1.0, 3.0])
def test_derivatives_of_a_draw_are_unbiased(apart):
    def mean(weight):
        weights, means = jnp.array([1 - weight, weight]), np.array([0, apart])
        return jnp.mean(mixture(stats.norm.ppf(EVEN), weights, means, np.ones(2)))

    assert jax.jit(jax.grad(mean))(0.3) == pytest.approx(apart, rel=1e-3)


@pytest.mark.parametrize("mean", [1e-3, 0.5, 16.0, 16.1, 300.0, 1e6])
def test_poisson_draws(mean):
    draw = jax.jit(jax.vmap(draws.poisson, (0, None, None)))
    missed = draw(stats.norm.ppf(EVEN), np.array([1, mean]), 1) - stats.poisson.ppf(EVEN, mean)
    assert np.abs(missed).max() <= 1
    assert np.mean(missed != 0) <= (0 if mean <= 16 else 3e-4)


@pytest.mark.parametrize("generator", [[[-1, 1], [2, -2]], OTHER_DYNAMICS["generator"]])
@pytest.mark.parametrize("h", [1e-4, 0.3, 1e4])
def test_half_a_step_of_the_chain(generator, h):
    model = crowd([np.ones(len(generator)) / len(generator)], generator=generator).market
    np.testing.assert_allclose(model.half_step(h), expm(np.array(generator) * h / 2), atol=1e-9)


def test_a_belief_is_found_by_its_populations_name():
    assert mfgjax.load("market").belief("speculators").prior.tolist() == [0.9, 0.1]


def test_a_regime_that_is_rarer_than_rounding_keeps_its_probability():
    """A split in a price can make it the only one that counts, and then a negative one is NaN."""

    def half_step(generator):
        prior = np.eye(len(generator))[0]
        return mfgjax.RegimeDrift(1.0, generator, prior, 1.0, prior).half_step(1.0)

    rare, fast = 1e-13, np.linspace(1000, 2000, 50)
    pairs = np.array([[[-rare, rare], [x, -x]] for x in fast])
    np.testing.assert_allclose(jax.jit(jax.vmap(half_step))(pairs)[:, 1, 1], rare / fast, rtol=1e-9)
    triples = np.array([[[-rare, rare, 0], [x / 3, -x, 2 * x / 3], [1, 0, -1]] for x in fast / 5])
    assert jax.jit(jax.vmap(half_step))(triples).min() >= 0


@pytest.mark.parametrize("name", ["market", "bull-bear", "ticks", "gaussian"])
def test_bundled_models_pass_the_check(name):
    assert mfgjax.check_model(load(name).market) is None


class WrongDrift(Momentum):
    def drift(self, t, price, memory):
        return -super().drift(t, price, memory)


class WrongDensity(Momentum):
    def update(self, *given):
        memory, density = super().update(*given)
        return memory, density + 0.1


class WrongShape(Momentum):
    def sample(self, *given):
        return super().sample(*given)[0]


def test_the_check_names_each_fault():
    mfgjax.check_model(momentum())
    faults = {
        WrongDrift: "drift gives",
        WrongDensity: "integrates to 1.105",
        WrongShape: "sample must return a vector",
    }
    for kind, message in faults.items():
        with pytest.raises(mfgjax.InputError, match=message):
            mfgjax.check_model(momentum(kind))
