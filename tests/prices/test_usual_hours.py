"""Finding the regular session."""

import numpy as np
import pandas as pd
import pytest
from desks import FILES, bars, with_prints
from hypothesis import assume, given, settings, strategies as st

from mfgjax.prices.days import Tape
from mfgjax.prices.usual_hours import usual_clock

DATES = list(pd.bdate_range("2025-03-05", periods=6).date)
LUNCH = "09:30 to 15:00, with a break from 11:30 to 13:00"


def found(table):
    return str(usual_clock(Tape.of(table)))


@pytest.mark.parametrize(
    ("name", "hours"),
    [
        ("init_lunch", LUNCH),
        ("lunch", LUNCH),
        ("init_extended", "09:30 to 16:00"),
        ("halt", "09:30 to 16:00"),
        ("flat", "09:30 to 16:00"),
        ("no_volume", "09:30 to 16:00"),
    ],
)
def test_the_sample_files(name, hours):
    assert found(pd.read_csv(FILES / f"{name}.csv", index_col=0, parse_dates=True)) == hours


@settings(max_examples=60)
@given(
    hours=st.sampled_from([("09:30", "16:00"), ("09:15", "15:30"), ("08:00", "16:30")]),
    minutes=st.sampled_from([1, 5, 15]),
    at_end=st.booleans(),
    auction=st.booleans(),
    days=st.integers(1, 6),
    seed=st.integers(0, 1000),
)
def test_bars_at_either_end_among_other_prints(hours, minutes, at_end, auction, days, seed):
    assume((hours[0], minutes, auction) != ("09:15", 15, True))  # Those are also Seoul's stamps.
    table = bars(DATES[:days], seed, minutes, hours).shift(at_end * minutes, freq="min")
    if auction:
        edge = pd.DatetimeIndex([f"{date} {hours[not at_end]}" for date in DATES[:days]])
        table = pd.concat([table, pd.DataFrame({"close": 100, "volume": 9e5}, edge)])
    assert found(with_prints(table, ["04:00", "07:30", "17:15", "19:45"], seed)) == " to ".join(
        hours
    )


def test_brisk_trading_after_the_closing_rush_is_left_out():
    table = bars(DATES, minutes=1)
    table.loc[table.index.strftime("%H:%M") >= "15:57", "volume"] *= 4
    tail = bars(DATES, 1, 1, ("16:00", "16:15")).assign(volume=15_000)
    early = bars(DATES, 2, 1, ("04:00", "09:30")).assign(volume=1_500)
    assert found(pd.concat([early, table, tail]).sort_index()) == "09:30 to 16:00"


def test_sparse_ticks():
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.uniform(9.5 * 3600, 16 * 3600, (6, 150)))
    index = pd.DatetimeIndex(np.repeat(DATES, 150)) + pd.to_timedelta(seconds.ravel(), "s")
    assert found(pd.DataFrame({"close": 1.0, "volume": 100.0}, index)) == "09:30 to 16:00"


def test_a_session_that_crosses_midnight_or_never_ends():
    table = bars(DATES, hours=("00:00", "23:00"))
    assert found(table.shift(freq="18h")) == "18:00 to 17:00"
    index = pd.date_range("2025-03-05", periods=1000, freq="5min")
    volume = 2 + np.sin(np.arange(1000) * np.pi / 144)
    assert found(pd.DataFrame({"close": 1.0, "volume": volume}, index)) == "00:00 to 00:00"


def test_a_file_in_utc_keeps_its_markets_summer_time():
    table = bars(DATES, zone="America/New_York").tz_convert("UTC")
    assert found(table) == "09:30 to 16:00 in America/New_York"
    assert found(table[:"2025-03-08"]) == "14:30 to 21:00 in UTC"


def test_daily_prices_have_no_hours():
    assert usual_clock(Tape.of(pd.Series(1.0, pd.DatetimeIndex(DATES)))) is None
