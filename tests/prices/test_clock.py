"""Trading hours."""

import sys

import numpy as np
import pandas as pd
import pytest

import mfgjax
from mfgjax import Clock
from mfgjax.prices import calendars
from mfgjax.prices.clock import hours_of
from mfgjax.prices.days import Tape

HOUR = 3600


def test_trading_time_stands_still_in_a_break_that_follows_midnight():
    hours = hours_of(Clock("21:00", "3:00", breaks=[("00:30", "01:00")]))
    assert hours.length == 5.5 * HOUR
    times = np.array([20, 22, 24.5, 24.75, 25, 26, 28]) * HOUR
    np.testing.assert_array_equal(hours.elapsed(times) / HOUR, [0, 1, 3.5, 3.5, 3.5, 4.5, 5.5])
    np.testing.assert_array_equal(hours.at([3.5 * HOUR, 4 * HOUR]) / HOUR, [24.5, 25.5])
    assert hours.part(3.5 * HOUR, HOUR).spans == ((25 * HOUR, 26 * HOUR),)
    assert Clock("00:00", "24:00") == Clock("0:00", "00:00:00")


def test_a_calendar_gives_what_is_left_out():
    assert str(Clock(calendar="XNYS")) == "09:30 to 16:00 in America/New_York"
    assert Clock(calendar="xhkg").breaks == (("12:00", "13:00"),)
    assert str(Clock("13:30", calendar="XHKG")) == "13:30 to 16:00 in Asia/Hong_Kong"
    assert hours_of(Clock(calendar="CMES")).holds(np.array(24 * HOUR))  # It opens the day before.


def test_a_missing_extra_is_named(monkeypatch):
    calendars._calendar.cache_clear()
    monkeypatch.setitem(sys.modules, "exchange_calendars", None)
    with pytest.raises(mfgjax.InputError, match=r"pip install 'mfgjax\[calendar\]'"):
        Clock(calendar="XNYS")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"close": None}, "give open and close"),
        ({"close": "24:30"}, "close = '24:30' must be a time of day"),
        ({"breaks": ["11:30", "13:00"]}, r"must be like \[\["),
        ({"breaks": [("13:00", "11:30")]}, "from 13:00 to 11:30 is not within the day"),
        ({"timezone": "Mars"}, "not a known zone"),
        ({"timezone": 5}, "must be a name"),
        ({"calendar": "XNYZ"}, "unknown calendar 'XNYZ'"),
        ({"calendar": "XNYS", "timezone": "UTC"}, "keeps its hours in America/New_York"),
    ],
)
def test_bad_hours_are_named(changes, cause):
    with pytest.raises(mfgjax.InputError, match=cause):
        Clock(**{"open": "09:30", "close": "16:00"} | changes)


def test_a_calendar_serves_up_to_its_last_date():
    last = calendars._calendar("XSHG", *calendars._ANY_YEAR).bound_max()
    index = pd.date_range(last - pd.Timedelta("7D"), last + pd.Timedelta("23h"), freq="30min")
    days = Tape.of(pd.Series(1.0, index)).on_clock(Clock(calendar="XSHG"))
    assert days[-1].start.date() == last.date()
    with pytest.raises(mfgjax.InputError, match=f"only the dates from .* to {last.date()}"):
        Tape.of(pd.Series(1.0, index.shift(freq="3D"))).on_clock(Clock(calendar="XSHG"))


def test_days_on_either_side_of_a_change_have_their_own_hours():
    index = pd.date_range("2024-11-01", "2024-11-06", freq="15min")
    days = Tape.of(pd.Series(1.0, index)).on_clock(Clock(calendar="XTKS"))
    assert [day.session.order.length / HOUR for day in days if not day.session.closure] == [5, 5.5]
