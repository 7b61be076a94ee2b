"""A desk's scenario from a price file."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from desks import FILES

from mfgjax.cli import main
from mfgjax.prices.days import Tape
from mfgjax.prices.usual_day import UsualDay


@pytest.fixture
def init(tmp_path, monkeypatch, capsys):
    def run(path, *more):
        assert main(["init", "--desk", "--prices", str(path), *more]) == 0
        return tomllib.loads(Path("scenario.toml").read_text()), capsys.readouterr().err

    monkeypatch.chdir(tmp_path)
    return run


def test_a_lunch_break_in_bars_that_are_stamped_at_their_end(init):
    scenario, said = init(FILES / "init_lunch.csv")
    desk = scenario["desk"]
    assert (desk["open"], desk["close"], desk["breaks"]) == ("09:30", "15:00", [["11:30", "13:00"]])
    assert desk["daily_volatility"] == pytest.approx(0.01, rel=0.03)
    assert (desk["daily_volume"], desk["volume_curve"]) == (96_000, [12.5] * 8)
    assert "from 11:30 to 13:00, and bars are stamped at their end" in said


def test_extended_hours_are_left_out_of_the_volatility_and_the_volume(init):
    scenario, said = init(FILES / "init_extended.csv")
    desk = scenario["desk"]
    assert (desk["open"], desk["close"], desk["daily_volume"]) == ("09:30", "16:00", 156_000)
    assert desk["daily_volatility"] == pytest.approx(0.0094, rel=0.02)
    np.testing.assert_allclose(desk["volume_curve"], 100 / 13, rtol=1e-3)
    assert "30 prices outside" in said
    assert (scenario["order"]["shares"], desk["lot"]) == (3_900, 1)
    assert scenario["impact"]["permanent_bp"] == pytest.approx(20 * 0.94 / 1.57, rel=0.02)
    assert "placeholders, so edit them: spread_bp, lot, [impact] and [order]" in said
    assert main(["schedule", "scenario.toml"]) == 0


def test_noise_in_ticks_is_not_taken_for_volatility():
    rng, count = np.random.default_rng(0), 20_000
    seconds = np.sort(rng.uniform(0, 23_400, count))
    price = 100 * np.exp(np.cumsum(rng.normal(0, 0.01 * np.sqrt(np.gradient(seconds) / 23_400))))
    index = pd.Timestamp("2025-03-03 09:30") + pd.to_timedelta(seconds, "s")
    tape = Tape.of(pd.Series(price + 0.005 * rng.choice([-1, 1], count), index))
    assert UsualDay.of(tape, None).volatility == pytest.approx(0.01, rel=0.08)
