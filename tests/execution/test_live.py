"""Limits and fills along observed prices."""

import jax
import numpy as np
import pytest

import mfgjax

ORDER, TERMS = 500_000, {"population": "desk", "max_rate": 28, "one_way": True}


@pytest.fixture(scope="module")
def market(solved, key):
    """Every fifth price of some simulated paths."""
    paths = mfgjax.simulate(solved("desk"), key=key)
    return np.asarray(paths.time)[::5], np.asarray(paths.unimpacted_price)[:4, ::5]


@pytest.fixture(scope="module")
def opening(solved):
    return mfgjax.start_trading(solved("desk"), 180.0, **TERMS)


def filled(live, time, price, missed):
    """Hold each rate until the next price, but trade nothing in the `missed` steps."""
    held, rates = ORDER, []
    for i in range(1, len(time)):
        rates.append(live.now.rate[0])
        held += rates[-1] * (time[i] - time[i - 1]) * (i not in missed)
        live = live.step(time[i], price[i], inventory=held)
        assert live.now.inventory[0] == held
    return held, np.array(rates)


@pytest.mark.parametrize(("path", "missed"), [(0, (3, 4, 5)), (1, (20,)), (2, (40,)), (3, (55,))])
def test_a_missed_fill_is_made_up_within_the_limits(path, missed, opening, market):
    held, rates = filled(opening, market[0], market[1][path], missed)
    assert abs(held) < 1e-6 and rates.min() >= -28 * (1 + 1e-9) and rates.max() <= 0


def test_fills_that_cannot_be_made_up_bring_one_warning(opening, market):
    with pytest.warns(mfgjax.AccuracyWarning, match="'desk': .* would complete it") as caught:
        held, rates = filled(opening, market[0], market[1][0], range(40))
    assert len(caught) == 1 and held == pytest.approx(ORDER - 28 * 41 * market[0][1])
    np.testing.assert_allclose(rates[40:], -28)


def test_a_fill_past_zero_is_reported_and_not_traded_back(opening):
    with pytest.warns(mfgjax.AccuracyWarning, match="past zero"):
        assert opening.step(20_000.0, 180.0, filled=ORDER + 100).now.rate[0] == 0


def test_without_limits_a_fill_gives_the_rate_of_an_agent_who_holds_it(solved):
    eq = solved("desk")
    live = mfgjax.start_trading(eq, 180.0).step(600.0, 180.2)
    crowd, own = live.step(900.0, 180.1).now, np.array([5e5, 1e5, -2e4])
    state = mfgjax.State(crowd.unimpacted_price, crowd.beliefs)
    found = live.step(900.0, 180.1, inventory=own).now.rate
    np.testing.assert_allclose(found, eq.agent_rate(900.0, state, crowd.inventory, own), rtol=1e-3)
    with pytest.raises(mfgjax.InputError, match="population="):
        live.step(900.0, 180.1, inventory=5e5)


def test_a_replay_keeps_the_limits_and_is_what_the_schedule_simulates(solved, key):
    eq = solved("desk")
    paths, terms = mfgjax.simulate(eq, key=key), {"max_rate": 28, "one_way": True}
    found = mfgjax.replay(eq, paths.time, paths.unimpacted_price[0], **TERMS)
    sold = -np.diff(found.inventory[:, 0]) / np.diff(found.time)
    assert sold.min() >= 0 and sold.max() <= 28 * (1 + 1e-9) and found.inventory[-1, 0] == 0
    plan = mfgjax.schedule(eq, "desk", key=key, **terms)
    np.testing.assert_allclose(found.inventory[:, 0], plan.paths[0], atol=0.01 * ORDER)
    np.testing.assert_allclose(found.inventory[:, 1:], paths.inventory[0, :, 1:], atol=1e-3)


def test_a_limit_that_never_binds_changes_no_replay(solved, market):
    eq, (time, prices) = solved("desk"), market
    free = mfgjax.start_trading(eq, 180.0)
    limited = mfgjax.start_trading(eq, 180.0, population=0, max_rate=1e5)
    for t, price in zip(time[1:-1], prices[0, 1:], strict=False):
        free, limited = free.step(t, price), limited.step(t, price)
        np.testing.assert_allclose(limited.now.inventory, free.now.inventory, atol=1e-3 * ORDER)
        np.testing.assert_allclose(limited.now.profit, free.now.profit, atol=1e-3 * ORDER)


def test_in_a_finite_game_the_traders_own_impact_is_added_and_taken_out(solved):
    eq, time = solved("three-players"), np.linspace(0, 1, 21)
    price, terms = 100 + 0.1 * np.sin(9 * time), {"population": 0, "max_rate": 50}
    own = mfgjax.replay(eq, time, price, **terms)
    back = mfgjax.replay(eq, time, own.price, impacted=True, **terms)
    np.testing.assert_allclose(back.unimpacted_price, price, atol=1e-7)
    game = jax.device_get(eq.game)
    flow = (own.inventory[1] - own.inventory[0]) * game.shares
    kept = -np.expm1(-0.05 * game.resilience) / (0.05 * game.resilience)
    moved = flow @ game.true_permanent_impact + flow.sum() * game.transient_impact @ kept
    assert own.price[1] - price[1] == pytest.approx(float(moved), rel=0.02)


def test_limits_cannot_be_traced(solved):
    with pytest.raises(mfgjax.InputError, match="NumPy"):
        jax.eval_shape(lambda price: mfgjax.start_trading(solved("desk"), price, **TERMS), 180.0)


def test_a_replay_under_a_power_law_is_what_the_schedule_simulates_and_pays_it(solved, key):
    eq, terms = solved("desk"), {"max_rate": 28, "one_way": True, "exponent": 0.5}
    paths = mfgjax.simulate(eq, key=key)
    found = mfgjax.replay(eq, paths.time, paths.unimpacted_price[0], population=0, **terms)
    plan = mfgjax.schedule(eq, "desk", key=key, **terms)
    np.testing.assert_allclose(found.inventory[:, 0], plan.paths[0], atol=0.01 * ORDER)
    held, steady = found.inventory[:, 0], ORDER / 400
    paid = 0.004 * ORDER / 23_400 * np.sum(np.abs(np.diff(held)) ** 1.5) / steady**0.5
    assert found.profit[-1, 0] == pytest.approx(held[:-1] @ np.diff(found.price) - paid)
