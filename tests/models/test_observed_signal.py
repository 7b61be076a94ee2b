"""Games on signals that everyone sees."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from games import load, same_when_reopened
from reference import forced
from reference.spec import Spec
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import mfgjax


def gains(eq, times):
    """Of shape (times, populations, signals)."""
    units = eq.game.state(signal=eq.game.signal_mean + np.eye(2))
    return np.swapaxes(eq.rate(np.array(times)[:, None], units, [0, 0]), 1, 2)


def exact_gains(game, steps=600):
    beliefs = np.asarray(game.believed_loading), np.asarray(game.believed_signal_decay)
    return forced.gains(Spec.of(game), *beliefs, steps)


def test_the_published_values(solved):
    eq = solved("signals")
    assert isinstance(eq.method, mfgjax.Exact)
    opening = eq.rate(0.0, eq.game.state(signal=[0, 0]), eq.game.inventory_mean)
    np.testing.assert_allclose(opening, [-961.84405, -620.68464], rtol=1e-7)
    wanted = [
        [[193.90359, 112.61007], [5.11623, -45.0208]],
        [[194.53366, 99.05549], [11.55781, -24.91308]],
    ]
    np.testing.assert_allclose(gains(eq, [0, 0.5]), wanted, rtol=2e-5)


def test_two_agents_who_see_one_signal():
    """The values are those of the noisestate package."""
    market = mfgjax.ObservedSignal(1.0, 1.0, signal=0, signal_sigma=1, signal_decay=1, loading=1)
    pair = mfgjax.Population("pair", 2, 0.1, 1.0, 1.0, inventory_mean=1)
    game = mfgjax.Game(1.0, market, [pair], 1.0, players="finite").replace(loading=1)
    quiet, told = mfgjax.solve(game).rate(0.0, game.state(signal=[0, 1]), [1])[:, 0]
    np.testing.assert_allclose([quiet, told - quiet], [-4.65260337, 1.50274835], rtol=1e-6)


@pytest.fixture(scope="module")
def wider():
    lists = {"transient_impact": [3e-3], "resilience": [8], "liquidity": [1.6, 0.6, 1]}
    return load("signals").replace(players="finite", agents=[1, 3], **lists)


@pytest.mark.parametrize("seed", range(10))
def test_seeded_games_in_any_units(wider, seed):
    rng = np.random.default_rng(seed)
    time, units = 10 ** rng.uniform(-1, 3), 10 ** rng.uniform(-3, 3, 2)
    game = wider.replace(
        horizon=time,
        temporary_impact=1e-4 * rng.uniform(0.5, 3, 2) * time,
        running_penalty=rng.uniform(0, 0.02, 2) / time,
        terminal_penalty=rng.choice([0.01, 10, np.inf], 2),
        resilience=rng.uniform(1, 20, 1) / time,
        liquidity=rng.uniform(0.5, 2, 3),
        signal_decay=wider.signal_decay / time,
        signal_mean=rng.normal(size=2),
        believed_loading=rng.normal(size=(2, 2)) * units / time,
        believed_signal_decay=rng.choice([0, 1, 8, 30], (2, 2)) / time,
    )
    nodes = np.array([0, 7, 199, 200, 431, 590])
    eq, wanted = mfgjax.solve(game), exact_gains(game)[nodes]
    error = np.abs(gains(eq, nodes / 600 * time) - wanted) / np.abs(wanted).max(axis=0)
    assert error.max() < 5e-5 and eq.error_estimate < 1e-3


def test_a_faster_signal_gets_more_steps_or_a_refusal(solved):
    fast = load("signals").replace(believed_signal_decay=[[400, 1], [18, 3]])
    assert mfgjax.solve(fast, method=solved("signals").method, throw=False).error_estimate > 5e-3
    with pytest.raises(mfgjax.InputError, match="signal_decay reaches"):
        mfgjax.solve(fast.replace(signal_decay=[2e4, 1]))


def test_derivatives_in_a_loading_and_a_decay():
    def gain(game):
        return mfgjax.solve(game).rate(0.0, game.state(signal=[1, 0]), [0, 0])[1]

    game = load("signals")
    gradient = jax.jit(jax.grad(gain))(game)
    for name in ("believed_loading", "believed_signal_decay"):
        step = np.array([[1e-3, 0], [0, 0]])
        moved = (game.replace(**{name: getattr(game, name) + x}) for x in (step, -step))
        up, down = (exact_gains(x, 300)[0, 1, 0] for x in moved)
        assert getattr(gradient, name)[0, 0] == pytest.approx((up - down) / 2e-3, rel=1e-4)


@pytest.mark.parametrize("h", [1e-4, 0.02, 1.5])
def test_a_step_has_the_law_of_the_linear_equations(h):
    """The mean and covariance come from Van Loan's exponential."""
    model = mfgjax.ObservedSignal(
        5, 0.2, [1.5, -1], [6, 1.4], [4, 0], [0.3, -0.1], [1, 0]
    ).checked()
    motion = np.array([[0, 0.3, -0.1], [0, -4, 0], [0, 0, 0]])
    both = expm(h * np.block([[-motion, np.diag([0.2, 6, 1.4]) ** 2], [0 * motion, motion.T]]))
    flow = both[3:, 3:].T
    law = multivariate_normal(flow @ [0, 0.5, -1] + [0, 1, 0], flow @ both[:3, 3:])
    seen = model.sample(0.0, h, 5.0, model.signal, jnp.array([0.7, -1.2, 0.4]))
    later, log_likelihood = model.update(0.0, h, 5.0, model.signal, seen)
    assert log_likelihood == pytest.approx(law.logpdf(seen), rel=1e-8) and all(later == seen[1:])
    assert law.logpdf(law.mean) - log_likelihood == pytest.approx((0.49 + 1.44 + 0.16) / 2)


def test_it_is_saved_and_opened(solved, tmp_path):
    mfgjax.save_equilibrium(solved("signals"), tmp_path / "eq.npz")
    same_when_reopened(mfgjax.load_equilibrium(tmp_path / "eq.npz"), solved("signals"))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda game: game.market.checked(loading=[1, 2, 3]), "loading .* the 2 in signal"),
        (lambda game: game.replace(signal_sigma=[1, 0]), "signal_sigma = .* positive"),
        (lambda game: game.replace(signal_decay=[1, -1]), "signal_decay"),
        (lambda game: game.replace(believed_signal_sigma=1), "cannot restate signal_sigma"),
        (lambda game: game.state(signal=[1, 2, 3]), r"signal has shape \(3,\)"),
        (lambda game: load("market").state(signal=1), "only for an ObservedSignal"),
    ],
)
def test_bad_values_are_refused(call, cause):
    with pytest.raises(mfgjax.InputError, match=cause):
        call(load("signals"))


@pytest.fixture(scope="module")
def path(solved):
    """Times, prices, signals and inventories. The signals do not start where the game's do."""
    eq = mfgjax.solve(solved("signals").game.replace(signal=[-2, 0.3]))
    paths = jax.device_get(mfgjax.simulate(eq, key=0, paths=2, steps=400))
    return paths.time, paths.unimpacted_price[0], paths.beliefs[0, :, 0], paths.inventory[0]


def test_a_replay_and_live_trading_follow_the_recorded_signals(solved, path):
    eq, (time, price, signal, held) = solved("signals"), path
    stamps = pd.Timestamp("2025-03-03 09:00") + pd.to_timedelta(np.arange(401) * 9, "s")
    frame = pd.DataFrame(signal, stamps - pd.Timedelta(seconds=1))
    replayed = mfgjax.replay(eq, stamps, price, signal=frame, time_unit="hour")
    np.testing.assert_allclose(replayed.inventory, held, atol=1e-8)
    live = mfgjax.start_trading(eq, price[0], signal=signal[0])
    for n in range(1, 4):
        live = live.step(time[n], price[n], signal=frame.iloc[n])
    np.testing.assert_allclose(live.now.inventory, held[3], atol=1e-8)

    later = mfgjax.replay(eq, time, price, signal=signal + (time > time[250])[:, None])
    np.testing.assert_allclose(later.rate[:251], replayed.rate[:251], atol=1e-7)
    assert np.all(np.abs(later.rate[251] - replayed.rate[251]) > 1)


def test_the_likelihood_starts_again_from_the_signals_after_a_break(path):
    model, (time, price, signal, _) = load("signals").market, path
    days = (slice(0, 20), slice(300, 320))
    each = [mfgjax.log_likelihood(model, time[x], price[x], signal=signal[x]) for x in days]
    rows = np.r_[days]
    both = mfgjax.log_likelihood(
        model, time[rows], price[rows], signal=signal[rows], longest_step=0.1
    )
    assert both == pytest.approx(sum(each))


def test_a_signal_is_needed_where_it_is_observed_and_nowhere_else(solved, path):
    eq, (time, price, signal, _) = solved("signals"), path
    for call in (
        lambda: mfgjax.replay(eq, time, price),
        lambda: mfgjax.start_trading(eq, 5.0),
        lambda: mfgjax.start_trading(eq, 5.0, signal=[0, 0]).step(0.1, 5.0),
        lambda: mfgjax.log_likelihood(eq.game.market, time, price),
    ):
        with pytest.raises(mfgjax.InputError, match=r"2 signals .* pass signal=.* --signal COLUMN"):
            call()
    with pytest.raises(mfgjax.InputError, match=r"must be of shape \(401, 2\)"):
        mfgjax.replay(eq, time, price, signal=signal[:, 0])
    with pytest.raises(mfgjax.InputError, match="no use for a signal"):
        mfgjax.replay(solved("market"), time, price, signal=signal)
