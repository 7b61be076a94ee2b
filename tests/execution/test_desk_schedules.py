"""A desk's schedule, on its clock and against its benchmark."""

import datetime

import numpy as np
import pytest
from desks import LUNCH, SHORT_DAY, in_order, order

import mfgjax

CURVE = [14.9, 9.6, 8.3, 7.1, 6.3, 5.0, 4.3, 4.5, 4.2, 5.1, 4.2, 6.9, 19.6]


def planned(*changes, **more):
    eq, terms = order(*changes)
    return mfgjax.schedule(eq, "desk", key=0, **terms | more)


def test_nothing_is_scheduled_in_a_break():
    plan = planned(SHORT_DAY, LUNCH)
    rows = mfgjax.to_frame(plan)
    lunch = rows[(rows.start >= "11:30:00") & (rows.end <= "13:00:00")]
    assert len(lunch) == 18 and not lunch.trade.any() and rows.trade.sum() == -500_000
    assert np.count_nonzero(rows.trade) == 48 and (rows.end.iloc[-1], len(rows)) == ("15:00:00", 66)
    ticks = [x.get_text() for x in mfgjax.plot(plan).axes[0].get_xticklabels()]
    assert ticks == ["10:00", "11:00", "13:00", "14:00", "15:00"]


def test_intervals_keep_to_the_clocks_own_minutes():
    plan = planned(("interval_minutes = 5", "interval_minutes = 60"))
    ends = [f"{hour}:30:00" for hour in range(10, 16)]
    assert list(mfgjax.to_frame(plan).end) == [*ends, "16:00:00"]
    with pytest.raises(mfgjax.InputError, match="too short"):
        planned(intervals=datetime.timedelta(0))


def test_a_day_may_close_at_24_00_and_trade_fractions():
    hours = ('"09:30"', '"00:00"'), ('"16:00"', '"24:00"'), ("minutes = 5", "minutes = 120")
    sizes = ("8_000_000", "20000"), ("500_000", "0.75"), ("lot = 100", "lot = 0.001")
    plan = planned(*hours, *sizes, exponent=1)
    rows = mfgjax.to_frame(plan)
    assert plan.shortfall.basis_points.mean == pytest.approx(1.1618, abs=1e-4)
    assert all(len(str(x).partition(".")[2]) <= 3 for x in (*rows.trade, *rows.remaining))


@pytest.mark.parametrize("urgency", [0, 8])
def test_a_vwap_order_follows_the_volume_and_bears_no_risk(urgency):
    plan = planned(in_order('benchmark = "vwap"'), ("urgency = 2", f"urgency = {urgency}"))
    done = np.interp(plan.time, np.arange(14) / 2, np.cumsum([0, *CURVE]) / 100)
    np.testing.assert_allclose(plan.inventory, 500_000 * (1 - done), atol=50)
    costs = {name: x.basis_points for name, x in plan.costs["belief"].items()}
    assert costs["plan"].mean == pytest.approx(5.5 * 0.625**0.6 + 1.1 + 6.25, rel=1e-5)
    apart = np.sqrt(np.mean((plan.benchmarks["twap"] / 500_000 - 1 + done) ** 2))
    assert costs["plan"].std < 0.01 and costs["twap"].std == pytest.approx(157 * apart, rel=0.1)
    assert "against VWAP" in str(plan)


def test_a_close_order_mirrors_an_arrival_order():
    usual = planned(("urgency = 2", "urgency = 4"))
    mirrored = str(CURVE), str(CURVE[::-1])
    close = planned(in_order('benchmark = "close"'), ("urgency = 2", "urgency = 4"), mirrored)
    np.testing.assert_allclose(close.inventory, 500_000 - usual.inventory[::-1], atol=50)
    assert close.shortfall.mean == pytest.approx(usual.shortfall.mean, rel=1e-4)
    assert close.shortfall.std == pytest.approx(usual.shortfall.std, rel=0.1)
