"""Replays and fits on a clock."""

import json

import numpy as np
import pandas as pd
import pytest
from desks import FILES, LUNCH, SHORT_DAY, bars, in_order, order, prices, with_prints, written

import mfgjax
from mfgjax.cli import main
from mfgjax.cli.replay import _from

AFTERNOON = in_order('start = "13:00"'), ("500_000", "100_000")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("start", "span"),
    [
        ([], "03 13:00 to 16:00"),
        (["--start", "2025-02-03 13:00"], "03 13:00 to 16:00"),
        (["--start", "2025-02-04"], "04 13:00 to 16:00"),
    ],
)
def test_the_command_replays_the_orders_hours(start, span, capsys):
    words = ["replay", written(*AFTERNOON), str(FILES / "morning_fall.csv"), "--exponent", "1"]
    assert main([*words, *start, "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    assert f"{said['start'][8:16]} to {said['end'][11:16]}" == span
    assert said["populations"][0]["profit"] == pytest.approx(-4805.4, abs=0.05)
    assert main([*words, "--start", "2025-02-04 14:00"]) == 0
    assert "From 2025-02-04 14:00:00 to 2025-02-04 16:00:00" in capsys.readouterr().out


def test_a_start_in_the_hour_that_comes_twice_needs_its_offset():
    stamps = pd.date_range("2024-11-03", periods=8, freq="30min", tz="America/New_York")
    series = pd.Series(range(8), stamps)
    with pytest.raises(mfgjax.InputError, match="comes twice") as caught:
        _from(series, "2024-11-03 01:30")
    offered = str(caught.value).split("'")[1::2]
    assert [_from(series, start).iloc[0] for start in [*offered, "2024-11-03 02:00"]] == [3, 5, 6]
    with pytest.raises(mfgjax.InputError, match="skipped it"):
        _from(series, "2024-03-10 02:30")
    for start in ("soon", "", offered[0]):
        with pytest.raises(mfgjax.InputError, match="like the file's first"):
            _from(series.tz_localize(None), start)


def test_time_stamps_are_read_on_the_games_clock():
    (eq, terms), series = order(SHORT_DAY, LUNCH), prices("lunch")
    limits = {"max_rate": terms["max_rate"], "one_way": True}
    found = mfgjax.replay(eq, series.index, series, **limits)
    np.testing.assert_allclose(found.time, np.arange(49) / 12)
    np.testing.assert_array_equal(found.unimpacted_price, series.iloc[np.r_[:25, 26:50]])
    late = series["2025-02-03 13:00":"2025-02-03 15:00"]
    with pytest.warns(mfgjax.AccuracyWarning, match="no day has prices from .* 09:30"):
        assert mfgjax.replay(eq, late.index, late, **limits).time[-1] == 2


def test_a_fit_sees_no_price_outside_the_hours_and_no_move_in_a_break(capsys):
    table = bars(pd.bdate_range("2025-03-03", periods=3).date).loc[lambda x: x.index.hour != 12]
    table.loc[table.index.hour > 12, "close"] += 5
    with_prints(table, ["07:00", "09:10", "16:20", "18:00"]).to_csv("prices.csv")
    clock = mfgjax.Clock("09:30", "16:00", breaks=[("12:00", "13:00")])
    found = mfgjax.fit(mfgjax.read_prices("prices.csv"), clock=clock, longest_step=5, starts=1)
    moves = table.close.diff()[table.index.diff() == pd.Timedelta("5min")]
    assert found.preferred.sigma == pytest.approx(np.sqrt(12 * np.mean(moves**2)))
    assert main(["fit", "prices.csv", "--starts", "1", "--out", "."]) == 0
    assert "12 prices outside the hours" in capsys.readouterr().err
    game = mfgjax.load("scenario.toml")
    assert (game.clock, game.horizon) == (clock, 5.5)
    assert game.sigma == pytest.approx(found.preferred.sigma)
