"""Live trading as an order system calls it."""

import datetime
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from desks import BUY, LUNCH, SHORT_DAY, order
from games import to_the_bit

import mfgjax


def opening(*changes, **more):
    eq, _ = order(*changes)
    return mfgjax.start_trading(eq, 100.0, population="desk", exponent=1, **more)


@pytest.fixture(scope="module")
def live():
    return opening()


def rate(live):
    return float(live.now.rate[0])


def test_fills_count_on_either_side(live):
    buyer = opening(BUY)
    assert rate(buyer.step(0.01, 100.0, filled=0)) == pytest.approx(238_400)
    assert rate(buyer.step(2.0, 100.0, filled=200_000)) == pytest.approx(80_400)
    assert rate(buyer.step(2.0, 100.0, inventory=-300_000)) == pytest.approx(80_400)
    assert rate(live.step(2.0, 100.0, filled=200_000)) == pytest.approx(-80_400)
    with pytest.warns(mfgjax.AccuracyWarning, match="from -500,000 to 0, .* use filled="):
        assert rate(buyer.step(0.01, 100.0, inventory=0)) == 0
    with pytest.raises(mfgjax.InputError, match="must be positive, for a sale too"):
        live.step(2.0, 100.0, filled=-200_000)
    with pytest.raises(mfgjax.InputError, match="not both"):
        live.step(2.0, 100.0, 1, filled=1)


@pytest.mark.parametrize("again", [1.0, 0.9999])
def test_a_second_report_replaces_the_first(again, live):
    first = live.step(1.0, 100.0, inventory=350_000)
    second, alone = first.step(again, 100.01, 349_900), live.step(1.0, 100.01, 349_900)
    jax.tree.map(to_the_bit, second.now, alone.now)
    assert rate(second) == pytest.approx(-123_200, rel=0.01)
    assert first.step(again, 100.01).now.inventory[0] == 350_000
    with pytest.raises(mfgjax.InputError, match="rising"):
        first.step(0.9, 100.0)


def test_a_first_tick_may_be_at_the_open(live, solved):
    ticked = live.step(0.0, 100.5, filled=20_000).step(0, 100.2)
    assert (ticked.now.price, ticked.now.inventory[0]) == (pytest.approx(100.2, rel=1e-4), 480_000)
    assert ticked.step(0.5, 100.2).now.inventory[0] < 400_000
    plain = mfgjax.start_trading(solved("desk"), 180.0).step(0.0, 180.5).step(60.0, 180.4)
    direct = mfgjax.start_trading(solved("desk"), 180.5).step(60.0, 181.0).step(60.0, 180.4)
    jax.tree.map(to_the_bit, plain.now, direct.now)


def test_a_restart_gives_the_rate_of_a_trader_who_never_stopped(live):
    steady = live
    for minutes in range(5, 300, 5):
        steady = steady.step(minutes / 60, 100.0)
        if minutes == 180:
            resumed = live.step(3.0, 100.0, steady.now.inventory[0], lasting=pd.Timedelta("5min"))
            assert rate(resumed) == pytest.approx(rate(steady), rel=1e-3)
    for resumed in (steady, pickle.loads(pickle.dumps(steady)), live, live.step(0.1, 100.0)):
        assert rate(resumed.step(5.0, 100.0, filled=410_000)) == pytest.approx(-28_227, rel=1e-3)


@pytest.mark.parametrize(
    "time",
    [
        pd.Timedelta("90min"),
        np.timedelta64(90, "m"),
        datetime.time(11),
        datetime.datetime(2025, 2, 3, 11),
        np.datetime64("2025-02-03T11:00"),
        pd.Timestamp("2025-02-03 11:00", tz="Asia/Tokyo"),
    ],
    ids=repr,
)
def test_times_on_the_clock(time, live):
    jax.tree.map(to_the_bit, live.step(time, 100.0).now, live.step(1.5, 100.0).now)


def test_nothing_trades_before_the_open_or_in_a_break():
    def at(live, time):
        return live.step(pd.Timestamp(f"2025-02-03 {time}"), 100.0)

    early = at(opening(SHORT_DAY, LUNCH), "08:00")
    lunch = at(at(at(early, "09:30"), "11:30"), "12:15")
    back = at(lunch, "13:00")
    assert rate(early) == rate(lunch) == 0 > rate(back)
    assert lunch.now.time == back.now.time == 2 and at(back, "14:00").now.time == 3
    assert at(back, "15:00:02").now.inventory[0] == 0
    with pytest.raises(mfgjax.InputError, match="past the order's end, by 19:00:00"):
        back.step(pd.Timestamp("2025-02-04 10:00"), 100.0)


def test_a_calendar_gives_the_zone_and_refuses_a_half_day():
    live = opening(clock=mfgjax.Clock(calendar="XNYS"))
    for stamp in ("2025-03-07 16:00Z", "2025-03-10 15:00Z"):
        assert live.step(pd.Timestamp(stamp), 100.0).now.time == 1.5
    with pytest.raises(mfgjax.InputError, match="half day at XNYS"):
        live.step(pd.Timestamp("2025-11-28 10:00"), 100.0)


def test_a_game_with_no_clock_takes_its_start_and_its_unit(solved):
    eq, start = solved("desk"), pd.Timestamp("2025-02-03 09:30")
    live = mfgjax.start_trading(eq, 180.0, time=start, time_unit="second")
    assert live.step(start + pd.Timedelta("1min"), 180.0).now.time == 60
    with pytest.raises(mfgjax.InputError, match="time_unit"):
        mfgjax.start_trading(solved("market"), 5.0).step(pd.Timedelta("1min"), 5.0)
