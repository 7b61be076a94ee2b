"""Orders and files that a desk has got wrong results from. They are made up, in data/desk/cases."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from desks import FILES, live_holdings

import mfgjax
from mfgjax.cli import main

CASES = FILES / "cases"


def solved_in(case):
    return mfgjax.solve(mfgjax.load(CASES / case / "order.toml"))


@pytest.fixture
def command(capsys, monkeypatch):
    def run(case, *words, status=0):
        monkeypatch.chdir(CASES / case)
        assert main(list(map(str, words))) == status
        return capsys.readouterr()

    return run


@pytest.fixture
def days(command):
    def run(case, file="bars.csv"):
        said = command(case, "backtest", "order.toml", file, "--json")
        return pd.DataFrame(json.loads(said.out)["days"])

    return run


@pytest.fixture
def init(command, tmp_path):
    def run(case, *words, file="bars.csv"):
        path = tmp_path / "desk.toml"
        said = command(case, "init", path, "--force", "--desk", "--prices", file, *words)
        return tomllib.loads(path.read_text()), said.err

    return run


def test_a_day_starts_where_it_opens():
    eq, stamp = solved_in("another-opening"), pd.Timestamp("2025-03-03 09:30")

    def later(price):
        live = mfgjax.start_trading(eq, price, population="desk").step(stamp, price)
        return live.now, live.step(stamp + pd.Timedelta("5min"), 1.001 * price).now

    for found, usual in zip(later(99.4) + later(100.6), later(100.0) * 2, strict=True):
        assert found.rate[0] == pytest.approx(usual.rate[0], rel=1e-6) and usual.rate[0] < 0
    assert later(99.4)[1].unimpacted_price == pytest.approx(1.001 * 99.4)


def test_python_keeps_to_the_limits_and_a_keyword_overrides_one():
    eq = solved_in("limits-in-python")

    def share(**terms):
        plan = mfgjax.schedule(eq, "desk", key=0, **terms)
        assert plan.one_way and plan.lot == 100
        return -plan.trades.min() / (2_600_000 / 78)

    assert 0.098 < share() <= 0.1 and 0.19 < share(max_share_of_volume=0.2) <= 0.2
    assert share(max_rate=None) > 0.3


def test_all_that_a_scenario_says_survives_saving(tmp_path):
    mfgjax.save(mfgjax.load(CASES / "time-unit/game.toml"), path := tmp_path / "game.toml")
    assert tomllib.loads(path.read_text())["solver"] == {"tolerance": 1e-4}
    prices = mfgjax.read_prices(CASES / "time-unit/prices.csv")
    found = mfgjax.backtest(mfgjax.solve(mfgjax.load(path)), "desk", prices)
    assert found.shortfall["twap"][0] == pytest.approx(1.77, abs=0.005)

    game = mfgjax.load(CASES / "fitted-days/order.toml")
    mfgjax.save_equilibrium(mfgjax.solve(game), tmp_path / "eq.npz")
    mfgjax.save(mfgjax.load_equilibrium(tmp_path / "eq.npz").game, path)
    assert mfgjax.load(path).order == game.order and game.order.fitted_until.day == 12


def test_python_trades_only_days_that_no_fit_has_seen():
    path = CASES / "fitted-days/bars.csv"
    prices, signal = mfgjax.read_prices(path), mfgjax.read_signals(path, "alpha")
    found = mfgjax.backtest(solved_in("fitted-days"), "desk", prices, signal=signal)
    assert list(found.start.day) == [7, 10, 11, 12] and "--fit-days 4" in str(found)


def test_a_back_test_and_a_live_trader_hold_the_same():
    eq = solved_in("live-and-back-test")
    bars = mfgjax.read_bars(CASES / "live-and-back-test/bars.csv")
    with pytest.warns(mfgjax.AccuracyWarning, match="cannot be completed"):
        held = live_holdings(eq, bars, share=0.1)
    np.testing.assert_allclose(mfgjax.backtest(eq, "desk", bars).inventory[0], held, atol=1e-3)
    assert abs(held[-1]) < 1e-6


def test_shares_that_are_left_bear_the_cost_of_finishing(days):
    """All of a thin day's go at a tenth of the volume, for 5.5 basis points."""
    found = days("unfinished")
    thin = found[found.plan_done < 0.999]
    assert found.plan_done[0] == 1 and found.plan_done[1] < 0.9
    assert thin.plan_bp.min() > found.plan_bp[0]
    assert found.plan_bp[1] == pytest.approx(5.5 + 1.1 + 20 * (2 / 26) / 0.1 / 2, rel=0.01)


def test_fills_that_fall_are_pointed_out():
    live = mfgjax.start_trading(solved_in("filled-falls"), 100.0).step(1.0, 100.0, filled=30_000)
    with pytest.warns(mfgjax.AccuracyWarning, match="filled fell from 30,000 to 500"):
        live.step(1.1, 100.0).step(1.25, 100.0, filled=500)


def test_limits_never_cost_less_than_nothing(command):
    said = command("brief-signal", "schedule", "order.toml", "--json", "--paths", 200)
    assert 0 <= json.loads(said.out)["cost_of_limits"] < 10


def test_an_order_arrives_at_the_first_bars_open(days):
    found = days("first-bar")
    flat = 5.5 * (1 / 2.6) ** 0.6 + 1.1 + 20 / 2.6 / 2
    np.testing.assert_allclose(found[["arrival_price", "twap_bp"]], [[100, 100 + flat]] * 3)
    prices = mfgjax.read_prices(CASES / "first-bar/bars.csv")
    in_python = mfgjax.backtest(solved_in("first-bar"), "desk", prices["2025-03-04":])
    np.testing.assert_allclose(in_python.shortfall["twap"], [100 + flat] * 2)


def test_it_does_not_matter_at_which_end_bars_are_stamped(days, init):
    start, end = (days("stamps", f"{name}.csv") for name in ("start", "end"))
    pd.testing.assert_frame_equal(start, end)
    assert set(start.arrival_price) == {100} and start.twap_bp.min() > 100

    signal = "--signal", "alpha.csv:alpha", "--hours", "09:30-16:00"
    start, end = (init("late-signal", *signal, file=f"{name}.csv")[0] for name in ("start", "end"))
    assert start == end and end["observed_signal"][0]["move_bp"] == pytest.approx(20.4, abs=0.05)


def test_the_close_is_the_auctions_and_the_vwap_is_the_files(days):
    np.testing.assert_allclose(days("auction", "trades.csv").close_price, 100.5)
    found = days("vwap-column")
    np.testing.assert_allclose(found.vwap_price, 100.2)
    np.testing.assert_allclose(found.vwap_bp, found.vwap_against_arrival_bp + 20)


def test_volumes_that_are_totals_or_amounts():
    assert mfgjax.read_volume(CASES / "running-total/ticks.csv").sum() == 96_000
    assert mfgjax.read_volume(CASES / "amount/trades.csv").sum() == 1080


def test_rows_whose_features_are_still_empty_count(tmp_path):
    path = CASES / "rolling/bars.csv"
    pd.read_csv(path, parse_dates=["time"]).to_parquet(tmp_path / "bars.parquet")
    assert [len(mfgjax.read_prices(x)) for x in (path, tmp_path / "bars.parquet")] == [60, 60]


def test_volume_is_counted_in_the_shares_after_a_split(init):
    scenario, said = init("small-split", "--signal", "noise")
    assert scenario["desk"]["daily_volume"] == 3_240_000 and "6 for 5 on 2025-03-07" in said


def test_wide_quotes_are_outside_the_hours_and_the_rest_give_the_spread(init, command, tmp_path):
    desk = init("extended-quotes", "--signal", "noise")[0]["desk"]
    assert (desk["open"], desk["close"]) == ("09:30", "16:00")
    assert desk["spread_bp"] == pytest.approx(2, rel=0.02)
    pd.read_csv("bars.csv")[["time", "bid"]].to_csv(path := tmp_path / "bids.csv", index=False)
    words = "init", tmp_path / "other.toml", "--desk", "--prices", path
    assert "give --hours" in command("extended-quotes", *words, status=2).err


def test_a_signal_that_leaks_gets_no_loading(init):
    scenario, said = init("leak", "--signal", "signal.csv:body")
    assert "look-ahead" in said and scenario["observed_signal"][0]["move_bp"] == 0


def test_a_bad_print_is_named_by_its_time(init):
    assert "the move to 2025-03-05 16:00:00" in init("bad-prints")[1]


def test_a_half_day_has_a_closing_rush():
    rows = mfgjax.to_frame(mfgjax.schedule(solved_in("half-day"), "desk", key=0))
    assert rows.end.iloc[-1] == "13:00:00" and -rows.trade[-6:].sum() > 100_000 / 5


def test_each_date_has_its_own_hours(days):
    found = days("tokyo")
    assert len(found) == 4 and np.allclose(found.twap_done, 1)
