"""Scenarios in a desk's terms, and back-tests."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from games import to_the_bit
from scipy.stats import ttest_1samp

import mfgjax
from mfgjax.cli import main
from mfgjax.io.templates import desk_scenario
from mfgjax.prices.days import Tape


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def edited(*changes, text=None):
    text = text or desk_scenario()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    Path("desk.toml").write_text(text)
    return "desk.toml"


def everything():
    """With the examples that the template comments out."""
    head, tail = desk_scenario().split("[order]")
    head = re.sub(r"# (breaks|timezone|calendar) .*\n", "", head)
    tail = re.sub(r"(?s)# \[\[observed_signal.*?\n\n", "", tail)  # It excludes a hidden one.
    lines = (head + "[order]" + tail).splitlines()
    return "\n".join(
        x[2:] if x.startswith("# [") or (" = " in x[:24] and x[0] == "#") else x for x in lines
    )


def prices(days, seed=0, step="15min"):
    clock = pd.date_range("2025-03-03 09:30", "2025-03-03 16:00", freq=step)
    index = pd.DatetimeIndex([t + pd.Timedelta(days=d) for d in range(days) for t in clock])
    moves = np.random.default_rng(seed).normal(0, 0.012 / len(clock) ** 0.5, len(index))
    return pd.Series(40 * np.exp(np.cumsum(moves)), index, name="close")


def test_two_commands_lead_to_a_schedule_its_cost_and_its_figure(capsys):
    assert main(["init", "--desk"]) == 0
    assert "temporary_impact" in capsys.readouterr().out
    assert main(["schedule", "scenario.toml", "--out", "out", "--json"]) == 0
    costs = {x["strategy"]: x for x in json.loads(capsys.readouterr().out)["costs"]}
    share = 500_000 / 8_000_000
    assert costs["vwap"]["temporary_impact_bp"] == pytest.approx(5.5 * (share / 0.1) ** 0.6)
    assert costs["vwap"]["own_lasting_impact_bp"] == pytest.approx(20 * share / 0.1 / 2)
    assert costs["plan"]["spread_bp"] == pytest.approx(1.1)
    assert costs["twap"]["std_bp"] == pytest.approx(157 / 3**0.5, rel=0.07)
    rows = pd.read_csv("out/schedule.csv")
    assert (rows.start[0], rows.end[0], rows.end[77]) == ("09:30:00", "09:35:00", "16:00:00")
    assert rows.trade.sum() == -500_000 and not (rows.trade % 100).any()
    assert 0.99 < -rows.trade[0] / (0.1 * 8e6 * 0.149 / 6) <= 1
    assert Path("out/schedule.png").read_bytes().startswith(b"\x89PNG")
    assert main(["schedule", "scenario.toml", "--max-share", "0.05"]) == 2
    assert "this curve times 1.25" in capsys.readouterr().err
    assert main(["schedule", "scenario.toml"]) == 0
    assert "basis points" in capsys.readouterr().out


def test_seconds_and_cents_cost_the_same_basis_points(key):
    def cost(*changes):
        path = edited(*changes)
        eq = mfgjax.solve(mfgjax.load(path))
        return mfgjax.schedule(
            eq, "desk", key=key, **mfgjax.load_terms(path)
        ).shortfall.basis_points

    usual, other = cost(), cost(("[desk]", 'time_unit = "second"\n[desk]'), ("182.0", "18200"))
    assert other.parts == pytest.approx(usual.parts) and other.std == pytest.approx(usual.std)


def test_every_term_is_converted():
    path = edited(("10:00", "10:15"), text=everything())
    game, terms = mfgjax.load(path), mfgjax.load_terms(path)
    assert game.names == ("desk", "index funds") and game.horizon == 4.75
    np.testing.assert_allclose(game.liquidity[:4] / 0.13, [9.6, 8.3, 8.3, 7.1])
    np.testing.assert_allclose(terms["max_rate"][0], 0.1 * 0.096 * 8e6 / 0.5)
    assert game.true_permanent_impact[0] / 4 * 800_000 == pytest.approx(182 * 20e-4)
    assert game.transient_impact[0] / 4 * 800_000 == pytest.approx(182 * 10e-4)
    assert np.exp(-game.resilience[0] / 4) == pytest.approx(0.5) == np.exp(-2 * game.kappa)
    np.testing.assert_allclose(game.levels, [181.09, 182.91])
    np.testing.assert_allclose(game.generator * 6.5, [[-1, 1], [1, -1]])
    np.testing.assert_allclose(game.priors, [[0.7, 0.3], [0.8, 0.2]])
    assert terms["intervals"] == 57


def test_a_break_is_stated_or_is_a_zero_in_the_curve():
    def game(curve, breaks=""):
        text = re.sub(r"(?m)^volume_curve.*", f"volume_curve = {curve}\n{breaks}", desk_scenario())
        return mfgjax.load(edited(('close = "16:00"', 'close = "15:00"'), text=text))

    lunch, zeros = 'breaks = [["11:30", "13:00"]]', [20, 12, 10, 8, 0, 0, 0, 12, 10, 12, 16]
    for found in (game(zeros), game(zeros, lunch), game([x for x in zeros if x], lunch)):
        assert found.clock.breaks == (("11:30", "13:00"),) and found.horizon == 4
        np.testing.assert_allclose(found.liquidity * 12.5, [20, 12, 10, 8, 12, 10, 12, 16])
        assert found.sigma * 2 == pytest.approx(182 * 0.0157)


def test_a_calendar_gives_a_date_its_hours():
    def horizon(date):
        hours = 'open = "09:30"\nclose = "16:00"', 'calendar = "XNYS"'
        return mfgjax.load(edited(hours, ("[order]", f"[order]\ndate = {date}"))).horizon

    assert (horizon("2025-11-26"), horizon("2025-11-28")) == (6.5, 3.5)
    with pytest.raises(mfgjax.InputError, match="2025-11-27 is not a trading day of XNYS"):
        horizon("2025-11-27")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.0157", "1.57", "daily_volatility = 1.57 must be a fraction"),
        ("max_share_of_volume = 0.1", "max_share_of_volume = 10", "must be a fraction"),
        ('"sell"', '"short"', "unknown value 'short' in side"),
        ("shares = 500_000", "shares = -5", "shares = -5"),
        ('# end = "15:00"', 'end = "17:00"', "not within the day"),
        ('"09:30"', "9.30", "open = 9.3 must be a time of day"),
        ("[14.9,", "[-1,", "volume_curve"),
        ("182.0", "-17.0", "price = -17.0 must be positive, since basis points"),
        ("182.0", "0.0", "price = 0.0 must be positive, since basis points"),
        ('"arrival"', '"twap"', "did you mean 'vwap'"),
        ("[order]", "[order]\ndate = 2025-11-28", "needs a calendar"),
        ("spread_bp", "spread", "did you mean 'spread_bp'"),
        ("# chances = [0.7", "chances = [0.7", "needs a .signal."),
        ("# decaying_bp", "decaying_bp", "together"),
        ("one_way = true", 'one_way = "yes"', "true or false"),
    ],
)
def test_bad_terms_are_named(old, new, cause):
    with pytest.raises(mfgjax.InputError, match=cause):
        mfgjax.load(edited((old, new)))


def test_days_end_at_night_or_else_at_midnight():
    def lengths(index):
        return [len(day.prices) for day in Tape.of(pd.Series(1.0, index)).by_night()]

    hours = pd.date_range("2025-03-03", periods=72, freq="h")
    assert lengths(hours) == [24] * 3
    assert lengths(hours[np.isin(hours.hour, [22, 23, 0, 2, 3])]) == [3, 5, 5, 2]


def test_a_back_test_costs_each_day_from_its_own_prices():
    path, series = edited(("urgency = 2", "urgency = 0")), prices(5)[:-9]
    eq = mfgjax.solve(mfgjax.load(path))
    result = mfgjax.backtest(eq, "desk", series, spread=0.0182)
    assert list(result.skipped.values()) == ["early close"] and len(result.start) == 4
    days = series.to_numpy()[: 4 * 27].reshape(4, 27)
    sold = np.repeat(np.asarray(eq.game.liquidity), 2) / 26
    exact = 1e4 * (1 - days[:, 1:] @ sold / days[:, 0]) + 5.5 * 0.625**0.6 + 6.25 + 0.5
    np.testing.assert_allclose(result.shortfall["vwap"], exact)
    np.testing.assert_allclose(result.shortfall["plan"], exact, atol=1e-4)
    test = ttest_1samp(result.shortfall["plan"] - result.shortfall["twap"], 0)
    found = result.differences["twap"]
    assert found.mean / found.standard_error == pytest.approx(test.statistic)
    assert found.within_noise == (test.pvalue > 0.05)
    with pytest.raises(mfgjax.InputError, match=r"none of the 5 days .*5 late open.* time zone"):
        mfgjax.backtest(eq, "desk", series.shift(freq="2h"))
    with pytest.raises(mfgjax.InputError, match="runs past the close"):
        mfgjax.backtest(eq, "desk", series, time_unit="day")


def test_later_prices_change_no_earlier_trade(solved):
    def held(series):
        terms = {"time_unit": "second", "max_rate": 40, "one_way": True}
        return pd.concat(
            mfgjax.backtest(solved("desk"), "desk", series, **terms).inventory
        ).to_numpy()

    series, cut = prices(3), 27 + 9
    usual, changed = held(series), held(series * np.where(np.arange(81) < cut, 1, 1.004))
    to_the_bit(usual[:cut], changed[:cut])
    assert np.abs(usual - changed)[cut:54].max() > 1000


def test_a_scenario_from_prices_is_fitted_again_to_earlier_days_only(capsys, monkeypatch):
    from mfgjax.execution import refits

    series, seen = prices(4, step="5min"), []
    series.to_csv("prices.csv", index_label="time")
    assert main(["init", "--desk", "--prices", "prices.csv"]) == 0
    game = mfgjax.load("scenario.toml")
    assert game.price == pytest.approx(series.iloc[-1])
    assert game.sigma * game.horizon**0.5 / game.price == pytest.approx(0.012, rel=0.12)

    fitted = refits.fitted
    monkeypatch.setattr(
        refits, "fitted", lambda x, *a: seen.append(x[-1].prices.index[-1]) or fitted(x, *a)
    )
    capsys.readouterr()
    assert main(["backtest", "scenario.toml", "prices.csv", "--out", "out"]) == 0
    said = capsys.readouterr()
    assert "--fit-days 2" in said.out and "modelled, not observed" in said.out
    rows = pd.read_csv("out/backtest.csv", parse_dates=["start"])
    assert len(rows) == 2 and len(seen) == 1 and seen[0] < rows.start[0]
    assert Path("out/backtest.png").read_bytes().startswith(b"\x89PNG")


def test_a_side_may_be_in_capitals():
    assert mfgjax.load(edited(('"sell"', '"BUY"'))).inventory_mean[0] == -500_000


@pytest.mark.parametrize(
    ("calendar", "date", "hours"),
    [("CMES", "2025-11-28", 19), ("CMES", "2025-11-26", 23), ("XHKG", "2025-12-24", 2.5)],
)
def test_any_short_day_ends_with_the_curves_rush(calendar, date, hours):
    stated = 'open = "09:30"\nclose = "16:00"', f'calendar = "{calendar}"'
    game = mfgjax.load(edited(stated, ("[order]", f"[order]\ndate = {date}")))
    assert game.horizon == hours
    assert game.liquidity[-1] == pytest.approx(13 * 0.196)
