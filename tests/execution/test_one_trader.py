"""A back-test is a live trader on the same bars, and neither knows what comes later."""

import warnings

import numpy as np
import pandas as pd
import pytest
from desks import BUY, LUNCH, in_order, live_holdings, order, written
from hypothesis import given, settings, strategies as st

import mfgjax

HIDDEN = "[order]", "[signal]\nlevels_bp = [-50, 50]\nhalf_life_minutes = 120\n[order]"
OBSERVED = "[order]", "[[observed_signal]]\nstd = 1\nhalf_life_minutes = 60\nmove_bp = 9\n[order]"
ORDERS = [(HIDDEN,), (OBSERVED, LUNCH, BUY), (in_order('benchmark = "vwap"'), LUNCH)]
TERMS = [{}, {"exponent": 1}, {"max_rate": 150_000}, {"max_rate": None, "one_way": False}]
CHOICES = {
    "changes": st.sampled_from(ORDERS),
    "terms": st.sampled_from(TERMS),
    "thinness": st.sampled_from([1, 3, 30]),
    "seed": st.integers(0, 1000),
}


@pytest.fixture(autouse=True)
def quietly():
    """Thin days cannot be completed."""
    with warnings.catch_warnings(action="ignore", category=mfgjax.AccuracyWarning):
        yield


def drawn(changes, thinness, seed):
    """Two days of prices each quarter of an hour, of which a few are missing."""
    rng, clock = (
        np.random.default_rng(seed),
        pd.date_range("2025-03-03 09:30", periods=27, freq="15min"),
    )
    if LUNCH in changes:
        clock = clock[(clock <= "2025-03-03 11:30") | (clock >= "2025-03-03 13:00")]
    index = clock.delete(rng.integers(2, 7)).append(clock + pd.Timedelta("1D"))
    close = rng.uniform(20, 200) * np.exp(np.cumsum(rng.normal(0, 0.002, len(index))))
    volume = np.round(3e5 / thinness * rng.lognormal(0, 0.7, len(index)))
    table = pd.DataFrame({"close": close, "volume": volume}, index)
    return table.assign(signal=rng.normal(size=len(index))) if OBSERVED in changes else table


def back_tested(eq, table, **terms):
    found = mfgjax.backtest(eq, "desk", table, signal=table.get("signal"), **terms)
    return [day.to_numpy() for day in found.inventory]


@settings(max_examples=12)
@given(**CHOICES)
def test_a_back_test_holds_what_a_live_trader_does(changes, terms, thinness, seed):
    (eq, _), table = order(*changes), drawn(changes, thinness, seed)
    share = 1.0 if "max_rate" in terms else 0.1
    for held, (_, day) in zip(
        back_tested(eq, table, **terms), table.groupby(table.index.day), strict=True
    ):
        np.testing.assert_allclose(held, live_holdings(eq, day, share, **terms), rtol=0, atol=0.01)


@settings(max_examples=8)
@given(cut=st.integers(1, 16), **CHOICES)
def test_nothing_later_changes_a_trade(cut, changes, terms, thinness, seed):
    (eq, _), table = order(*changes), drawn(changes, thinness, seed)
    is_later = np.arange(len(table))[:, None] > cut
    other = table * np.where(is_later, [1.004, 0.5, -1][: table.shape[1]], 1)
    usual, changed = (back_tested(eq, x, **terms)[0] for x in (table, other))
    known = len(
        set(table.index[: cut + 1].strftime("%H:%M")) - ({"13:00"} if LUNCH in changes else set())
    )
    np.testing.assert_allclose(usual[:known], changed[:known], rtol=0, atol=1e-6)


def test_a_fit_and_its_volume_see_only_earlier_days():
    """The scenario's own volume has seen the later day, as one from `init` has."""
    table = drawn((), 1, 0)
    third = table.loc["2025-03-04"].shift(freq="1D")
    held = [
        back_tested(order(("8_000_000", volume))[0], pd.concat([table, third]), fit_days=2)[0]
        for volume in ("8_000_000", "20_000_000")
    ]
    np.testing.assert_allclose(*held, rtol=0, atol=0.5)


def test_a_share_of_the_volume_is_kept_live():
    """On a quarter of the expected volume: by one who reports nothing, and by one who trades
    whatever the rate asks for."""
    eq, _ = order()
    assumed = blind = mfgjax.start_trading(eq, 100.0)
    filled, passed, volume = 0.0, 0.0, 8e6 / 78 / 4
    for step in range(1, 25):
        before, filled, passed = (
            assumed.now.inventory[0],
            filled - blind.now.rate[0] / 12,
            passed + volume,
        )
        assumed = assumed.step(step / 12, 100.0, volume=volume)
        blind = blind.step(step / 12, 100.0, filled=filled, volume=volume)
        assert before - assumed.now.inventory[0] == pytest.approx(0.1 * volume)
    assert 0.09 < filled / passed <= 0.1


def test_a_scenarios_terms_suit_all_four_calls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (eq, _), terms = order(), mfgjax.load_terms(written())
    day = drawn((), 1, 0).loc["2025-03-04"]
    calls = [
        lambda **x: mfgjax.schedule(eq, "desk", key=0, **x).trades,
        lambda **x: mfgjax.start_trading(eq, 99.0, **x).now.rate,
        lambda **x: mfgjax.replay(eq, day.index, day.close, volume=day.volume, **x).inventory,
        lambda **x: mfgjax.backtest(eq, "desk", day, **x).inventory[0],
    ]
    for call in calls:
        np.testing.assert_allclose(call(**terms), call(), rtol=1e-9)
        with pytest.raises(mfgjax.InputError, match="did you mean 'one_way'"):
            call(oneway=True)


def test_a_rate_that_stands_for_long_does_not_overshoot(solved):
    """The sellers would close their order in a tenth of the horizon, and a step is a quarter."""
    prices = pd.Series(5.0, pd.date_range("2025-03-03 09:00", periods=5, freq="15min"))
    held = mfgjax.backtest(solved("market"), "sellers", prices, time_unit="hour").inventory[0]
    assert np.abs(held.iloc[1:]).max() < 25


def test_fills_that_were_assumed_and_never_came_use_up_no_share():
    live = mfgjax.start_trading(order()[0], 100.0)
    for step in range(1, 7):
        live = live.step(step / 12, 100.0, volume=2e5, filled=0 if step == 6 else None)
    assert live.now.rate[0] < -0.1 * 1e5 * 12
