import contextlib
import sys

import damage
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mfgjax

PRICES = [41.2, 41.35, 41.28, 41.44, 41.39, 41.52, 41.47, 41.61]
TIMES = pd.date_range("2024-11-03 04:30", periods=8, freq="20min", tz="UTC")  # Clocks go back.


@pytest.fixture
def path(tmp_path):
    return tmp_path / "prices.parquet"


@pytest.mark.parametrize(
    "zone", ["America/New_York", "America/Argentina/Buenos_Aires", "Etc/GMT+5", "+05:30", "EST"]
)
def test_times_keep_their_zone(path, zone):
    stamps = pa.array(TIMES).cast(pa.timestamp("us", zone))
    pq.write_table(pa.table({"close": PRICES, "size": [5] * 8, "ts": stamps}), path)
    shown = [str(stamp) for stamp in stamps.to_pandas()]
    prices = mfgjax.read_prices(path)
    assert list(prices) == PRICES
    for found in (prices, mfgjax.read_volume(path), mfgjax.read_signals(path, "size")):
        assert list(map(str, found.index)) == shown
    assert mfgjax.Clock("09:30", "16:00", timezone=str(prices.index.tz))
    in_tokyo = mfgjax.read_prices(path, timezone="Asia/Tokyo").index
    assert str(in_tokyo.tz) == "Asia/Tokyo" and list(in_tokyo) == list(TIMES)


def test_lists_and_records_are_passed_over_but_keep_their_places(path):
    nested = {"flags": [[1, 2]] * 8, "venue": [{"id": 1, "name": "x"}] * 8}
    pq.write_table(pa.table(nested | {"ts": TIMES, "close": PRICES}), path)
    assert list(mfgjax.read_prices(path)) == PRICES
    assert list(mfgjax.read_prices(path, price_column=4)) == PRICES


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_text_in_any_encoding(path, encoding):
    table = pa.table({"time": list(map(str, TIMES)), "close": PRICES, "note": [None, "x"] * 4})
    texts = dict.fromkeys(["time", "note"], encoding)
    pq.write_table(table, path, row_group_size=3, use_dictionary=False, column_encoding=texts)
    assert list(mfgjax.read_prices(path).items()) == list(zip(TIMES, PRICES, strict=True))


@pytest.mark.parametrize("kind", ["dictionary", "delta", "fixed", "rows"])
def test_an_outsized_file_is_refused_before_it_is_unpacked(path, monkeypatch, kind):
    """Each is a few kilobytes, and stands for some 20 MB."""
    long = pa.array(["x" * 10_000] * 2000)
    column = {
        "fixed": long.cast(pa.binary(10_000)),
        "rows": np.zeros(3_000_000),
    }.get(kind, long)
    delta = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
    pq.write_table(pa.table({"note": column}), path, **delta if kind == "delta" else {})
    monkeypatch.setattr("mfgjax.prices.parquet.SIZE_LIMIT", 1_000_000)
    monkeypatch.setattr("mfgjax.prices.parquet._table", None)
    with pytest.raises(mfgjax.InputError, match="unpacks to more than the limit of 1 MB"):
        mfgjax.read_prices(path)


def test_the_limit_is_on_the_unpacked_table(path, monkeypatch):
    table = pa.table({"ts": TIMES.repeat(500), "close": PRICES * 500})
    pq.write_table(table, path)
    monkeypatch.setattr("mfgjax.prices.parquet.SIZE_LIMIT", 50_000)
    with pytest.raises(mfgjax.InputError, match="unpacks to more than the limit"):
        mfgjax.read_prices(path)


@pytest.mark.filterwarnings("ignore::mfgjax.AccuracyWarning")
def test_damage_gives_no_raw_exception(path):
    """Parquet has no checksum on its footer, so a changed name or unit cannot be seen."""
    table = pa.table({"ts": TIMES.tz_convert("Europe/Paris"), "close": PRICES, "sym": ["A"] * 8})
    pq.write_table(table, path, write_page_checksum=True)
    for data in damage.versions(path.read_bytes(), 40):
        path.write_bytes(data)
        with contextlib.suppress(mfgjax.InputError):
            assert list(mfgjax.read_prices(path)) == PRICES


def test_a_file_with_no_prices_or_no_end_is_told_so(path):
    table = pa.table({"ts": TIMES, "close": PRICES})
    for empty in (table[:0], pa.table({"book": [[1, 2]] * 8})):
        pq.write_table(empty, path)
        with pytest.raises(mfgjax.InputError, match="holds no numbers"):
            mfgjax.read_prices(path)
    pq.write_table(table, path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(mfgjax.InputError, match="Parquet file that cannot be read"):
        mfgjax.read_prices(path)


def test_the_extra_is_named_if_it_is_missing(path, monkeypatch):
    pq.write_table(pa.table({"ts": TIMES, "close": PRICES}), path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(mfgjax.InputError, match=r"mfgjax\[parquet\]"):
        mfgjax.read_prices(path)


def test_a_folder_of_parts_with_its_keys(tmp_path):
    table = pd.DataFrame({"ts": TIMES, "close": PRICES, "half": [0] * 4 + [1] * 4})
    both = pd.concat([table.assign(symbol="0005"), table.assign(symbol="NA", close=7.5)])
    both.to_parquet(tmp_path / "bars", partition_cols=["symbol", "half"])
    (tmp_path / "bars/_SUCCESS").touch()
    assert list(mfgjax.read_prices(tmp_path / "bars", instrument="0005")) == PRICES
    with pytest.raises(mfgjax.InputError, match="symbol lists several instruments"):
        mfgjax.read_prices(tmp_path / "bars")
    (tmp_path / "none").mkdir()
    with pytest.raises(mfgjax.InputError, match="no parts"):
        mfgjax.read_prices(tmp_path / "none")


def test_columns_are_read_by_their_types(path):
    naive = TIMES.tz_localize(None)
    spark = pa.table({"ts": naive, "close": pa.array(PRICES, pa.float32())})
    pq.write_table(spark, path, use_deprecated_int96_timestamps=True, store_schema=False)
    assert list(mfgjax.read_prices(path).items()) == list(zip(TIMES, PRICES, strict=True))

    clock = pa.array(naive.time, pa.time64("ns"))
    cents = pa.array(PRICES).cast(pa.decimal128(9, 2))
    apart = pa.table({"date": naive.date, "time": clock, "close": cents})
    numbered = pd.DataFrame({"0": naive, "1": PRICES}, index=[3, 1, 4, 15, 9, 2, 6, 5])
    for table in (apart, pa.Table.from_pandas(numbered)):
        pq.write_table(table, path)
        assert list(mfgjax.read_prices(path).items()) == list(zip(naive, PRICES, strict=True))
