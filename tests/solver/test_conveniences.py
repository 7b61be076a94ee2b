"""Seeds, arrays of arguments, and prices in any container."""

import jax
import numpy as np
import pandas as pd
import pytest
from games import same

import mfgjax
from mfgjax.foundations.seeds import random_key


def test_a_whole_number_is_a_seed(solved):
    eq = solved("market")
    for seed in (0, np.int64(7)):
        key = jax.random.key(seed)
        same(mfgjax.solve(eq.game, key=seed), mfgjax.solve(eq.game, key=key))
        same(mfgjax.simulate(eq, key=seed), mfgjax.simulate(eq, key=key))
    assert jax.vmap(random_key)(np.arange(3))[2] == jax.random.key(2)


@pytest.mark.parametrize("key", [True, 1.0, "0", None, [0, 1], 2**70])
def test_nothing_else_is(key):
    with pytest.raises(mfgjax.InputError, match="key"):
        random_key(key)


def test_arrays_of_times_give_what_each_time_gives(solved):
    eq, times = solved("market"), np.linspace(0, 1, 5)
    state = eq.game.state()
    assert eq.g2(times).shape == (5, 2, 2) and eq.g1(times, state).shape == (5, 2)
    for method in (eq.g2, eq.h2, lambda t: eq.g1(t, state)):
        np.testing.assert_allclose(method(times), [method(t) for t in times], rtol=1e-9, atol=1e-15)


def test_times_states_and_inventories_broadcast(solved):
    eq = solved("three-players")
    game, rng = eq.game, np.random.default_rng(0)
    t, prices = pd.Series([0.0, 0.1, 0.3]), list(game.price + np.array([-0.1, 0, 0.05, 0.1]))
    held, own, moved = (
        rng.normal(size=(4, 2)),
        rng.normal(size=(3, 1, 1)),
        rng.normal(size=(3, 4, 2)),
    )
    found = eq.agent_rate(t.to_numpy()[:, None], game.state(prices), held, own, moved)
    assert found.shape == (3, 4, 2)
    for i, j in np.ndindex(3, 4):
        one = eq.agent_rate(t[i], game.state(prices[j]), held[j], own[i, 0, 0], moved[i, j])
        np.testing.assert_allclose(found[i, j], one, rtol=1e-9)
    with pytest.raises(mfgjax.InputError, match=r"do not broadcast: t \(3,\), price \(4,\)"):
        eq.g1(t, game.state(prices))


def test_a_state_takes_arrays():
    game = mfgjax.load("market")
    state = game.state(np.ones((3, 1)), [[[p, 1 - p]] * 2 for p in (0.2, 0.4)])
    assert state.price.shape == (3, 2) and state.beliefs[2, 1, 0, 0] == 0.4
    with pytest.raises(mfgjax.InputError, match="sum to 1"):
        game.state(beliefs=np.ones((3, 2, 2)))


def test_prices_and_times_come_in_any_container(solved):
    eq, time = solved("market"), np.linspace(0, 1, 401)
    price = np.asarray(mfgjax.simulate(eq, key=0).unimpacted_price[0])
    stamps = pd.date_range("2025-03-03 09:30", periods=401, freq="9s", tz="America/New_York")
    series = pd.Series(price, stamps)
    usual, likelihood = (
        mfgjax.replay(eq, time, price),
        mfgjax.log_likelihood(eq.game.market, time, price),
    )
    for t, x in (
        (list(time), list(price)),
        (pd.Series(time), series),
        (stamps, series.to_frame()),
        (list(stamps.to_pydatetime()), price),
        (stamps.tz_localize(None).to_numpy(), series.astype("Float64")),
        (stamps - stamps[0], price),
    ):
        np.testing.assert_allclose(
            mfgjax.replay(eq, t, x, time_unit="hour").rate, usual.rate, atol=1e-6
        )
        found = mfgjax.log_likelihood(eq.game.market, t, x, time_unit="hour")
        np.testing.assert_allclose(found, likelihood)
    with pytest.raises(mfgjax.InputError, match="time_unit"):
        mfgjax.replay(eq, stamps, series)
    with pytest.raises(mfgjax.InputError, match="must be a number"):
        eq.g2(stamps.tz_localize(None))
