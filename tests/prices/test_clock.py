"""Trading hours."""

import sys

import numpy as np
import pytest

import mfgjax
from mfgjax import Clock
from mfgjax.prices import calendars
from mfgjax.prices.clock import hours_of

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
