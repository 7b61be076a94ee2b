"""Signals at the times of prices."""

import numpy as np
import pandas as pd
import pytest

import mfgjax
from mfgjax.prices.alignment import aligned

ZONE = "America/New_York"
DAYS = [pd.date_range(f"2025-03-{day} 09:30", periods=390, freq="min") for day in (7, 10, 11)]
TIMES = DAYS[0].append(DAYS[1:]).tz_localize(ZONE)  # Summer time starts after the first day.
SIGNAL = pd.Series(np.random.default_rng(0).normal(size=len(TIMES)), TIMES, name="alpha")


@pytest.mark.parametrize("seed", range(5))
def test_each_price_gets_what_pandas_finds_as_of_its_time(seed):
    rng = np.random.default_rng(seed)
    early = TIMES - pd.to_timedelta(rng.integers(0, 60, len(TIMES)), "s")
    signal = pd.Series(SIGNAL.to_numpy(), early.tz_convert("Asia/Tokyo").as_unit("s"))
    found = aligned(signal.sample(frac=1, random_state=seed), TIMES)
    np.testing.assert_array_equal(found.known()[:, 0], signal.asof(TIMES.tz_convert("Asia/Tokyo")))


def test_a_slower_signal_is_carried_without_a_warning():
    sparse = SIGNAL.where(np.arange(len(TIMES)) % 15 == 0)
    for signal in (sparse, sparse.dropna(), sparse.to_numpy()):
        np.testing.assert_array_equal(aligned(signal, TIMES).known()[:, 0], sparse.ffill())


def with_values(rows, value):
    signal = SIGNAL.copy()
    signal.iloc[rows] = value
    return signal


@pytest.mark.parametrize(
    ("signal", "report"),
    [
        (SIGNAL.drop(TIMES[100:130]), "gap.* 25 of 1,170 prices from 2025-03-07 11:15"),
        (SIGNAL[:500], "has ended"),
        (with_values([7, 9], np.nan), "missing.* at 2 of"),
        (with_values(slice(400, 500), 0.25), "stuck at one value.* at 99 of"),
        (SIGNAL.shift(freq="-2h"), "2 hours later, so its time zone may not match"),
        (SIGNAL.tz_convert("UTC").tz_localize(None).tz_localize(ZONE)[390:], "no value yet"),
    ],
)
def test_doubts_are_reported(signal, report):
    with pytest.warns(mfgjax.AccuracyWarning, match=f"'alpha' .*{report}"):
        aligned(signal, TIMES)


@pytest.mark.parametrize(
    ("signal", "cause"),
    [
        (SIGNAL.tz_localize(None), "America/New_York, and the signal's is not stated"),
        (SIGNAL.shift(freq="9h"), "no recent value .* 9 hours earlier"),
        (SIGNAL.shift(freq="-400D"), "no recent value .* Check the dates"),
        (SIGNAL.to_numpy()[1:], "1,169 rows of signal for 1,170 prices"),
        (SIGNAL.set_axis(TIMES.astype(str)), "index holds text"),
        (SIGNAL.astype(str), "real numbers"),
        (with_values(3, np.inf), "infinite"),
        (np.ones((1170, 2, 2)), "a row for each time"),
    ],
)
def test_what_cannot_be_aligned_is_refused(signal, cause):
    with pytest.raises(mfgjax.InputError, match=cause):
        aligned(signal, TIMES)


def test_no_later_value_stands_in_at_the_start():
    warns = pytest.warns(mfgjax.AccuracyWarning, match="the signal .* has")
    with warns, pytest.raises(mfgjax.InputError, match="first 3"):
        aligned(SIGNAL[3:], TIMES).known()


def test_signals_in_a_dictionary_keep_their_own_times():
    found = aligned({"fast": SIGNAL, "slow": SIGNAL[::30]}, TIMES)
    assert found.names == ("fast", "slow") and found.values[31, 1] == SIGNAL.iloc[30]


def test_signals_are_read_at_the_times_of_the_prices_beside_them(tmp_path):
    rows = ["Datum;Zeit;Symbol;Schluss;Alpha;Seite", "17.03.2025;09:32;B;7,5;9;1"]
    rows += ["17.03.2025;09:32;A;41,25;-1,5e-3;1", "17.03.2025;09:31;A;41,20;;-1"]
    rows += ["17.03.2025;09:30;A;41,30;0,125;1", "Total;;;;0,1235;1"]
    (path := tmp_path / "bars.csv").write_text("\r\n".join(rows), "utf-8-sig")
    options = {"instrument": "A", "timezone": "Europe/Berlin"}
    found = mfgjax.read_signals(path, ["alpha", 6], **options)
    assert found.index.equals(mfgjax.read_prices(path, **options).index)
    np.testing.assert_array_equal(found, [[0.125, 1], [np.nan, -1], [-1.5e-3, 1]])
    assert list(found) == ["Alpha", "Seite"]
    for names, given, cause in [
        ("alpha", {}, "several instruments"),
        ("beta", options, r"'beta' must name one column.* 5 \(Alpha\)"),
        ("Zeit", options, "holds the times"),
        ("Symbol", options, "line 3: 'A' in Symbol is not a number"),
    ]:
        with pytest.raises(mfgjax.InputError, match=cause):
            mfgjax.read_signals(path, names, **given)
