"""A desk with a signal of its own, from files to a back-test."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from games import to_the_bit
from scipy.signal import lfilter

import mfgjax
from mfgjax.cli import main

BARS, HALF_LIFE, MOVE_BP = 78, 40, 40  # Five-minute bars, and the rest as in `SCENARIO`.
SCENARIO = f"""
impact = {{ share_of_volume = 0.1, temporary_bp = 20, permanent_bp = 10 }}
order = {{ side = "sell", shares = 100_000 }}

[desk]
price = 50
daily_volatility = 0.01
daily_volume = 2e6
open = "09:30"
close = "16:00"

[[observed_signal]]
name = "alpha"
mean = 0.5
std = 0.2
half_life_minutes = {HALF_LIFE}
move_bp = {MOVE_BP}
"""


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def eq(tmp_path_factory):
    (path := tmp_path_factory.mktemp("desk") / "desk.toml").write_text(SCENARIO)
    return mfgjax.solve(mfgjax.load(path))


def bars(days, seed=0):
    """Made minute by minute. `alpha` foretells the price as the scenario says. `noise` does not."""
    rng, rate = np.random.default_rng(seed), np.log(2) / HALF_LIFE
    shocks = rng.normal(size=(2, days, 5 * BARS + 1))
    shocks[..., 1:] *= np.sqrt(-np.expm1(-2 * rate))
    alpha, noise = lfilter([1], [1, -np.exp(-rate)], shocks)
    moves = MOVE_BP * 1e-4 * rate * (alpha[:, 1:] + alpha[:, :-1]) / 2
    moves += 0.01 / np.sqrt(5 * BARS) * rng.normal(size=moves.shape)
    close = 50 * (1 + np.cumulative_sum(moves, axis=1, include_initial=True))
    opens = pd.bdate_range("2025-03-03 09:30", periods=days, normalize=False)
    times = np.add.outer(opens.to_numpy(), np.arange(BARS + 1) * np.timedelta64(5, "m"))
    columns = {"close": close, "alpha": 0.5 + 0.2 * alpha, "noise": noise}
    index = pd.DatetimeIndex(times.ravel(), name="time")
    return pd.DataFrame({name: x[:, ::5].ravel() for name, x in columns.items()}, index)


def test_a_real_signal_beats_twap_by_what_the_model_expects(eq, key, optimised):
    table = bars(100)
    found = mfgjax.backtest(eq, "desk", table["close"], signal=table["alpha"]).differences["twap"]
    costs = mfgjax.schedule(eq, "desk", key=key).costs["truth"]
    expected = costs["plan"].basis_points.mean - costs["twap"].basis_points.mean
    assert abs(found.mean - expected) < 2 * found.standard_error
    assert 3 * found.standard_error < -expected and not found.within_noise


def test_a_useless_signal_is_not_traded_on(eq):
    table = bars(20)
    found = mfgjax.backtest(eq, "desk", table["close"], signal=table["noise"], fit_days=10)
    assert set(found.model) == {"random walk"} and found.differences["twap"].within_noise
    np.testing.assert_allclose(found.shortfall["plan"], found.shortfall["twap"], atol=1e-6)


def test_a_later_signal_changes_no_earlier_trade(eq):
    """With limits, and a model that is fitted anew."""
    table, moment = bars(22), pd.Timestamp("2025-03-31 12:00")  # On the first day that is traded.
    terms = {"fit_days": 20, "max_rate": 30_000, "one_way": True}

    def traded(signal):
        return mfgjax.backtest(eq, "desk", table["close"], signal=signal, **terms)

    usual, changed = map(traded, (table["alpha"], table["alpha"] - 0.3 * (table.index > moment)))
    assert usual.model == ("signal", "signal") and usual.start[0].date() == moment.date()
    before, after = (x.inventory[0].to_numpy() for x in (usual, changed))
    to_the_bit(before[:31], after[:31])
    assert np.abs(before - after).max() > 1000 and abs(after[-1]) < 1e-6


def test_days_without_a_signal_are_counted(eq):
    table = bars(3)
    with pytest.warns(mfgjax.AccuracyWarning, match="no value yet.* has ended"):
        found = mfgjax.backtest(eq, "desk", table["close"], signal=table["alpha"][5:158])
    assert list(found.skipped.values()) == ["without a signal"] * 2 and len(found.start) == 1
    with pytest.raises(mfgjax.InputError, match="pass signal="):
        mfgjax.backtest(eq, "desk", table["close"], fit_days=1)


def test_the_commands_read_signals_from_either_file(capsys):
    table = bars(40)
    table[["close", "noise"]].to_csv("bars.csv")
    alphas = table["alpha"].tz_localize("America/New_York").tz_convert("UTC").tz_localize(None)
    alphas.to_csv("alphas.csv", sep=";", decimal=",")
    signals = [
        "--signal",
        "alphas.csv:alpha",
        "--signal",
        "noise",
        "--timezone",
        "America/New_York",
    ]
    assert main(["init", "--desk", "--prices", "bars.csv", *signals]) == 0
    assert "4 hours earlier, so its time zone may not match" in capsys.readouterr().err

    signals += ["--signal-timezone", "UTC"]
    assert main(["init", "--force", "--desk", "--prices", "bars.csv", *signals]) == 0
    assert "warning" not in (said := capsys.readouterr().err) and "'noise' scores" in said
    game = mfgjax.load("scenario.toml")
    moves = game.loading * game.signal_sigma / (2 * game.signal_decay**3) ** 0.5 / game.price
    np.testing.assert_allclose(moves, [MOVE_BP * 1e-4, 0], rtol=0.3)
    np.testing.assert_allclose(game.signal_decay, 60 * np.log(2) / HALF_LIFE, rtol=0.2)

    assert main(["replay", "scenario.toml", "bars.csv"]) == 2
    assert "--signal COLUMN" in capsys.readouterr().err
    swapped = [*signals[2:4], *signals[:2], *signals[4:]]
    assert main(["replay", "scenario.toml", "bars.csv", *swapped, "--out", "out"]) == 0
    np.testing.assert_allclose(pd.read_csv("out/replay.csv")["belief[desk,0]"], table["alpha"][:79])

    capsys.readouterr()
    assert main(["fit", "bars.csv", *signals, "--json", "--out", "fit"]) == 0
    assert json.loads(capsys.readouterr().out)["finding"] == "signal"
    assert mfgjax.load("fit/scenario.toml").signal[0] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[[observed_signal]]", "[observed_signal]", "double brackets"),
        ("std = 0.2", "std = 0", "'alpha': std = 0.0 must be positive"),
        ("100_000", "100_000, move_bp = [1, 2]", r"\[order\]: move_bp has shape"),
        ("100_000", "100_000, chances = [1]", r"chances needs a \[signal\]"),
        ("[[", "[signal]\n[[", "but not both"),
    ],
)
def test_bad_terms_are_named(old, new, cause):
    Path("desk.toml").write_text(SCENARIO.replace(old, new))
    with pytest.raises(mfgjax.InputError, match=cause):
        mfgjax.load("desk.toml")
