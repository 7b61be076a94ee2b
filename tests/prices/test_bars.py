"""What a file says of each bar, and at which end the bars are stamped."""

import pickle

import numpy as np
import pandas as pd
import pytest
from desks import bars

import mfgjax
from mfgjax.prices.days import Tape
from mfgjax.prices.windows import windows_of

DATES, CLOCK = ["2025-03-03", "2025-03-04"], mfgjax.Clock("09:30", "16:00")


def with_opens(table):
    return table.assign(open=table.close.shift().fillna(99.9))


def windows(prices, signal=None):
    return windows_of(Tape.of(prices, None, signal).on_clock(CLOCK), has_clock=True)[0]


@pytest.fixture
def saved(tmp_path):
    def save(table):
        table.to_csv(path := tmp_path / "bars.csv")
        return path

    return save


def test_a_days_open_and_running_vwap_are_no_bars(saved):
    table = bars(DATES[:1], minutes=1)
    found = mfgjax.read_bars(saved(table.assign(open=101.0, vwap=table.close.expanding().mean())))
    assert list(found) == ["close", "volume"] and "vwap is the whole day's" in str(found.attrs)


def test_opens_are_adjusted_as_the_close_is(saved):
    table = with_opens(bars(DATES)).assign(adj_close=lambda x: x.close)
    split = table.copy()
    split.loc[: DATES[0], ["open", "close"]] *= 2
    np.testing.assert_allclose(mfgjax.read_bars(saved(split)).open, table.open)


@pytest.mark.parametrize("stamped", ["start", "end"])
def test_bars_that_run_on_past_the_hours(stamped, saved):
    """Only the option, a header or the file's own ends can say how they are stamped."""
    table = with_opens(bars(DATES, hours=("08:00", "18:00"))).assign(volume=1e5)
    opens, table = table.open.at_time("09:30"), table.shift(5 * (stamped == "end"), freq="min")
    cut = table[2:-2]
    with pytest.raises(mfgjax.InputError, match="set stamped"):
        windows(cut)
    told = mfgjax.read_bars(saved(cut), stamped=stamped)
    assert (told.end - told.start == pd.Timedelta("5min")).all()
    for each in (table, told, mfgjax.read_prices(saved(cut.rename_axis(f"{stamped}_time")))):
        np.testing.assert_allclose([window.price[0] for window in windows(each)], opens)


def test_a_signal_beside_a_bar_is_known_only_as_it_ends():
    table = bars(DATES)
    beside = pd.Series(np.arange(1.0, 157), table.index)
    for signal in (beside, beside.to_numpy(), beside.shift(freq="5min")):
        first, _ = windows(table, signal)
        np.testing.assert_array_equal(first.signal(neutral=0.0)[:, 0], np.arange(79))


def test_a_series_remembers_its_bars_until_it_is_changed(saved, tmp_path):
    prices = mfgjax.read_prices(saved(with_opens(bars(DATES))))
    prices.to_frame().to_parquet(tmp_path / "prices.parquet")
    for same in (prices[: DATES[0]], prices.tz_localize("UTC"), pickle.loads(pickle.dumps(prices))):
        assert windows(same)[0].price[0] == 99.9
    assert windows(2 * prices)[0].price[0] == 2 * prices.iloc[0]


def test_many_ticks_are_gathered_into_minutes():
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.uniform(0, 23_400, 9000))
    index = pd.Timestamp("2025-03-03 09:30") + pd.to_timedelta(seconds, "s")
    ticks = pd.DataFrame({"close": 100 + rng.normal(0, 0.01, 9000).cumsum(), "volume": 100}, index)
    (window,), minutes = windows(ticks), ticks.resample("1min")
    np.testing.assert_allclose(window.price[1:], minutes.close.last())
    np.testing.assert_allclose(window.paid, minutes.close.mean())
    np.testing.assert_allclose(window.volume, minutes.volume.sum())


def test_sparse_bars_are_told_by_the_edge_that_they_reach():
    table = with_opens(bars(DATES)).iloc[[0, 3, 4, 9, 20, 31, 50, 58, 70, 75, 81, 90, 130, 150]]
    assert Tape.of(table).on_clock(CLOCK)[0].stamping[:2] == ("start", 300)
    with pytest.raises(mfgjax.InputError, match=r"open = .* must be a number"):
        Tape.of(table.assign(open="x"))
