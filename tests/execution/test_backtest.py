"""Back-tests on a clock, and on the volume that really traded."""

import numpy as np
import pandas as pd
import pytest
from desks import BUY, FILES, LUNCH, SHORT_DAY, bars, in_order, order, prices, with_prints
from games import to_the_bit
from hypothesis import given, settings, strategies as st

import mfgjax
from mfgjax import Clock

AFTERNOON = in_order('start = "13:00"'), ("500_000", "100_000")
OVERNIGHT = ('"09:30"', '"18:00"'), ('"16:00"', '"17:00"')
DATES = "2025-03-06", "2025-03-07", "2025-03-10"  # New York's clocks change on the 9th.
CURVE = np.array([14.9, 9.6, 8.3, 7.1, 6.3, 5.0, 4.3, 4.5, 4.2, 5.1, 4.2, 6.9, 19.6]) / 100


def traded(series, *changes, **more):
    """At the linear cost, unless `more` says otherwise."""
    eq, _ = order(*changes)
    if isinstance(series, pd.DataFrame):
        series, more = series["close"], {"volume": series["volume"]} | more
    return mfgjax.backtest(eq, "desk", series, **{"exponent": 1} | more)


def starts(result):
    return list(result.start.strftime("%d %H:%M"))


def figures(result):
    return mfgjax.to_frame(result).select_dtypes(float).to_numpy()


@pytest.mark.parametrize("name", ["flat", "premarket"])
def test_the_order_starts_at_the_open(name):
    found = traded(prices(name))
    assert starts(found) == ["03 09:30", "04 09:30", "05 09:30"]
    for strategy, cost in {"twap": 12.34, "plan": 12.33, "vwap": 11.50}.items():
        np.testing.assert_allclose(found.shortfall[strategy], cost, atol=0.005)
    assert found.differences["vwap"]._verdict() == "the plan cost more"


def test_an_order_starts_when_its_scenario_says():
    found = traded(prices("morning_fall"), *AFTERNOON)
    assert starts(found)[0] == "03 13:00"
    np.testing.assert_allclose(found.shortfall["twap"], 5.81, atol=0.005)
    assert starts(traded(prices("premarket"), *AFTERNOON, delay=0.5))[0] == "03 10:00"
    assert starts(traded(prices("flat"), *AFTERNOON, clock=Clock(calendar="XNYS")))[0] == "03 13:00"


def test_a_session_may_cross_midnight():
    whole = traded(prices("overnight"), *OVERNIGHT)
    assert starts(whole) == [f"0{day} 18:00" for day in range(2, 7)] and not whole.skipped
    eq, _ = order()
    by_day = mfgjax.backtest(eq, 0, prices("overnight"), clock=Clock("18:00", "17:00"), delay=15.5)
    assert starts(by_day) == [f"0{day} 09:30" for day in range(3, 8)]


def test_a_day_that_opens_late_or_has_no_volume_is_left_out_and_counted():
    late = traded(prices("late_open"))
    assert late.skipped == {pd.Timestamp("2025-02-04 11:00"): "late open"}
    np.testing.assert_allclose(late.shortfall["twap"], 12.34, atol=0.005)
    idle = traded(prices("no_volume"), volume=mfgjax.read_volume(FILES / "no_volume.csv"))
    assert starts(idle) == ["03 09:30", "05 09:30"] and "1 no volume" in str(idle)
    assert "volume was not used" in str(traded(prices("no_volume")))


@pytest.mark.parametrize("changes", [(SHORT_DAY,), (SHORT_DAY, LUNCH)], ids=["found", "stated"])
def test_half_of_twap_trades_on_each_side_of_lunch(changes):
    """The price falls by 100 basis points in the break."""
    found = traded(prices("lunch"), *changes, max_rate=None)
    flat = traded(prices("lunch") * 0 + 100, *changes, max_rate=None)
    np.testing.assert_allclose(found.shortfall["twap"] - flat.shortfall["twap"], 50, atol=0.02)
    assert ("from 11:30 to 13:00" in str(found)) == (LUNCH not in changes) and not any(found.gaps)


def test_nothing_trades_in_a_halt():
    with pytest.warns(mfgjax.AccuracyWarning, match="extrapolated"):
        found = traded(prices("halt"))
    assert found.gaps == ({}, {"halt": "from 11:00 to 14:30"}, {})
    np.testing.assert_allclose(found.done["twap"], [1, 1 - (384_615.4 - 245_600) / 5e5, 1])
    assert np.ptp(found.inventory[1].loc[1.49:5.01]) == 0
    assert "unfinished: 1 plan, 1 twap" in str(found) and "around a gap: 1 halt" in str(found)


def test_hours_with_no_zone_are_found_in_a_file_that_keeps_utc():
    table = bars(DATES, zone="America/New_York")
    with pytest.warns(mfgjax.AccuracyWarning, match="trade from 14:30 to 21:00 in UTC"):
        found = traded(table[:"2025-03-08"].tz_convert("UTC"))
    np.testing.assert_allclose(figures(found), figures(traded(table))[:2])


@pytest.mark.parametrize("days", [2, 3], ids=["one offset", "two offsets"])
def test_hours_with_no_zone_are_read_on_the_clock_that_the_file_shows(days, tmp_path):
    table = bars(DATES[:days], minutes=30, hours=("04:00", "20:00"), zone="America/New_York")
    table["close"].to_csv(tmp_path / "offsets.csv")
    series = mfgjax.read_prices(tmp_path / "offsets.csv")
    found, wanted = traded(series), traded(table["close"].tz_localize(None))
    assert str(series.index.tz) == "UTC" and starts(found) == starts(wanted)
    np.testing.assert_allclose(figures(found), figures(wanted), atol=1e-6)


def test_a_calendar_knows_holidays_half_days_and_missing_days():
    table = bars(["2025-11-25", "2025-11-27", "2025-11-28", "2025-12-01"], zone="America/New_York")
    found = traded(table.tz_convert("UTC"), clock=Clock(calendar="XNYS"))
    assert starts(found) == ["25 09:30", "01 09:30"]
    assert list(found.skipped.values()) == ["no prices", "holiday", "half day"]


@pytest.mark.parametrize(("changes", "side"), [((), 1), ((BUY,), -1)], ids=["sell", "buy"])
@pytest.mark.parametrize("stamped", ["0min", "5min"], ids=["at the start", "at the end"])
def test_twap_and_vwap_match_pandas(changes, side, stamped):
    table = bars(DATES)
    saved = with_prints(
        table.shift(freq=stamped), ["08:00", "16:00" if stamped == "0min" else "09:30"]
    )
    found = traded(saved, *changes, max_rate=None, exponent=0.6)
    for i, (_, day) in enumerate(table.groupby(table.index.date)):
        arrival, vwap = day.close.iloc[0], np.average(day.close, weights=day.volume)
        for name, parts in {"twap": np.full(78, 1 / 78), "vwap": np.repeat(CURVE / 6, 6)}.items():
            impact = parts @ (5.5 * (500_000 * parts / day.volume / 0.1) ** 0.6) + 1.1 + 6.25
            for benchmark, price in {
                "arrival": arrival,
                "vwap": vwap,
                "close": day.close.iloc[-1],
            }.items():
                wanted = impact + side * 1e4 * (price - parts @ day.close) / arrival
                assert found.against[benchmark][name][i] == pytest.approx(wanted)


def test_fills_keep_to_a_share_of_the_volume_that_no_plan_has_seen():
    table = bars(DATES)
    table.loc["2025-03-07 12:00":"2025-03-07 16:00", "volume"] //= 5
    found, other = traded(table), traded(bars(DATES))
    share = -np.diff(np.array(found.inventory)) / table.volume.to_numpy().reshape(3, 78)
    assert share.min() >= 0 and share.max() == pytest.approx(0.1)
    assert found.done["plan"][1] == pytest.approx(1 - found.inventory[1].iloc[-1] / 5e5)
    assert found.done["plan"][1] < 0.9 < found.done["plan"][0]
    to_the_bit(found.inventory[1].iloc[:31], other.inventory[1].iloc[:31])
    with pytest.warns(mfgjax.AccuracyWarning, match="on a day of the expected volume"):
        assert traded(table, max_rate=order()[1]["max_rate"] / 2).done["plan"].max() < 0.9


def test_a_refitted_vwap_order_takes_its_curve_from_earlier_days():
    table = bars(DATES).assign(volume=1e5)
    table.loc["2025-03-10 09:30":"2025-03-10 11:00", "volume"] = 1e6
    found = traded(table, in_order('benchmark = "vwap"'), fit_days=2)
    np.testing.assert_allclose(found.inventory[0], np.linspace(5e5, 0, 79), atol=1)
    assert found.shortfall is found.against["vwap"] and "against VWAP" in str(found)


@pytest.fixture(scope="module")
def at_home():
    table = bars(DATES, minutes=15, zone="America/New_York")
    return table, figures(traded(table, exponent=0.6))


@settings(max_examples=10)
@given(
    seconds=st.sets(st.integers(16 * 3600, 33 * 3600 + 1799).map(lambda x: x % 86_400), max_size=9),
    home=st.sampled_from(["America/New_York", "Europe/London", "Australia/Lord_Howe"]),
    shown=st.sampled_from(["UTC", "Asia/Kolkata", "America/Santiago", None]),
)
def test_other_prints_and_other_zones_change_no_figure(seconds, home, shown, at_home):
    """The market moves to `home`, and its file shows another zone's times, or its own with none."""
    table, wanted = at_home
    times = [f"{x // 3600:02}:{x // 60 % 60:02}:{x % 60:02}" for x in seconds]
    table = with_prints(table, times).tz_localize(None)
    table = table.tz_localize(home).tz_convert(shown) if shown else table
    found = traded(table, exponent=0.6, clock=Clock("09:30", "16:00", timezone=home))
    np.testing.assert_allclose(figures(found), wanted, rtol=1e-9)


@pytest.mark.parametrize("volume", [[1, 2], -np.ones(42), pd.Series(1.0, pd.DatetimeIndex(DATES))])
def test_a_volume_that_does_not_suit_the_prices_is_refused(volume):
    with pytest.raises(mfgjax.InputError, match="volume"):
        traded(prices("flat"), volume=volume)
