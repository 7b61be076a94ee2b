"""Price files with their vendors' habits. The files in data/prices hold invented numbers."""

import contextlib
import json
import re

import numpy as np
import pandas as pd
import pytest
from games import DATA

import mfgjax

FOLDER = DATA / "prices"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
PRICES = [41.2, 41.35, 41.28, 41.44, 41.39, 41.52, 41.47, 41.61]
DAYS = pd.bdate_range("2024-03-11", periods=8)
#: The wording of a cause, where it is not that of expected.json.
CAUSES = {
    "book_updates_side_price.csv": "fewer than two distinct times.*levels of an order book",
    "dst_fall_back_no_zone.csv": "clock goes back an hour at line 6.*daylight saving.*time zone",
    "lobster_message.csv": "seconds after midnight and the file has no date",
    "scenario_gbk_name.toml": "encoding",
}


@pytest.fixture
def read(tmp_path):
    def reader(table, saved_as="utf-8", **options):
        text = table if isinstance(table, str) else pd.DataFrame(table).to_csv(index=False)
        (tmp_path / "prices.csv").write_bytes(text.encode(saved_as))
        return mfgjax.read_prices(tmp_path / "prices.csv", **options)

    return reader


def walk(count, seed=0, start=41.0, step=0.02):
    return (start + step * np.cumsum(np.random.default_rng(seed).standard_normal(count))).round(2)


def seconds(count):
    return pd.date_range("2024-03-14 09:30", periods=count, freq="s")


@pytest.mark.parametrize("name", EXPECTED)
def test_the_expected_reading(name):
    case, path = EXPECTED[name], FOLDER / name
    if "refuse" in case:
        with pytest.raises(mfgjax.InputError, match=CAUSES.get(name, case["refuse"])):
            getattr(mfgjax, case.get("reader", "read_prices"))(path)
        return
    warning = pytest.warns(mfgjax.AccuracyWarning, match=re.escape(case.get("warn", "")))
    with warning if "warn" in case else contextlib.nullcontext():
        prices = mfgjax.read_prices(path, **case.get("options", {}))
    np.testing.assert_allclose(prices, case["prices"], rtol=1e-14)
    ends = [prices.index[i].isoformat() for i in (0, -1)]
    assert ends == [case["earliest"], case["latest"]]


@pytest.mark.parametrize(
    "name", ["taq_two_sym_root.csv", "long_two_name.csv", "databento_two_instrument_id.csv"]
)
def test_the_instrument_that_a_refusal_suggests_can_be_read(name):
    with pytest.raises(mfgjax.InputError) as refusal:
        mfgjax.read_prices(FOLDER / name)
    suggested = re.findall(r"'(\w+=\w+)'", str(refusal.value))
    for instrument in (suggested, suggested[0].split("=")[1]):
        assert list(mfgjax.read_prices(FOLDER / name, instrument=instrument)) == PRICES


def test_the_remedies_for_a_repeated_hour_and_a_missing_date():
    prices = mfgjax.read_prices(FOLDER / "dst_fall_back_no_zone.csv", timezone="America/New_York")
    assert list(prices) == PRICES
    assert list(prices.index) == list(pd.date_range("2024-11-03 04:00Z", periods=8, freq="30min"))
    path, options = FOLDER / "lobster_message.csv", {"date": "2012-06-21", "price_column": 5}
    with pytest.raises(mfgjax.InputError, match="time_format to s or to hhmmss"):
        mfgjax.read_prices(path, **options)
    options["time_format"] = "s"
    with pytest.warns(mfgjax.AccuracyWarning, match="price_divisor"):
        mfgjax.read_prices(path, **options)
    prices = mfgjax.read_prices(path, **options, price_divisor=1e4)
    assert list(prices) == PRICES and str(prices.index[0]) == "2012-06-21 09:30:00.004000"


@pytest.mark.parametrize("marker", [0, -1, -2, -99, 9999.99, 999999, 2**63 - 1])
def test_markers_are_left_out_and_counted(read, marker):
    closes = pd.Series(PRICES, dtype=object)
    closes[[0, 3, 4]] = marker
    prices = read({"Date": DAYS, "Close": closes})
    assert list(prices) == [41.35, 41.28, 41.52, 41.47, 41.61]
    assert "3 rows without a price were left out" in prices.attrs["notes"]


@pytest.mark.parametrize("cell", [0, "null"])
def test_a_volume_does_not_stand_in_for_a_dead_close(read, cell):
    with pytest.raises(mfgjax.InputError, match="Close holds no prices"):
        read({"Date": DAYS, "Close": cell, "Volume": range(900, 908)})


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("start", "step"), [(0, 0.05), (0.05, 0.01), (-1, 0.02), (99.99, 0.01)])
def test_a_series_that_truly_passes_through_a_marker_is_kept(read, start, step, seed):
    spread = walk(200, seed, start, step)
    assert list(read({"time": seconds(200), "price": spread})) == list(spread)


def test_a_price_that_falls_through_zero_is_kept_and_pointed_out(read):
    oil = [22.41, 20.11, 19.87, 19.85, 18.27, -37.63, 10.01, 13.78]
    with pytest.warns(mfgjax.AccuracyWarning, match="line 7"):
        assert list(read({"Date": DAYS, "Close": oil})) == oil


@pytest.mark.parametrize("labels", [("AB", "CD"), (7, 12), ("2024-06-21", "2024-09-20")])
@pytest.mark.parametrize(("gap", "together"), [(0, True), (0.9, False), (150, False)])
def test_instruments_are_known_by_their_prices(read, labels, gap, together):
    one, other = walk(200, 1), walk(200, 2, 41 + gap)
    mine = np.tile([True, False], 200) if together else np.random.default_rng(3).random(400) < 0.5
    price = np.where(mine, one.repeat(2), other.repeat(2))
    stamps = seconds(200).repeat(2) if together else seconds(400)
    table = {"Zeit": stamps, "Kurs": price, "Gattung": np.where(mine, *labels)}
    with pytest.raises(mfgjax.InputError, match="Gattung lists several instruments"):
        read(table)
    assert list(read(table, instrument=labels[0])) == list(price[mine])


@pytest.mark.parametrize("start", [2.0, 41.0])
def test_sides_codes_and_sizes_are_not_instruments(read, start):
    rng = np.random.default_rng(4)
    side, size = rng.choice([-1, 1], 600), rng.choice([100, 200, 500], 600)
    price = (walk(600, 5, start, 0.003) + 0.02 * side).round(2)
    table = {"time": seconds(600), "price": price, "size": size, "value": size * price}
    table |= {"way": np.where(side > 0, "B", "S"), "code": rng.choice(list("NKD"), 600)}
    assert list(read(table | {"minute": seconds(600).minute})) == list(price)


def test_an_order_book(read):
    mid, stamps = walk(60).repeat(6), seconds(60).repeat(6)
    side, level = np.tile([-1, -1, -1, 1, 1, 1], 60), np.tile([1, 2, 3], 120)
    price = (mid + 0.05 * side * level).round(2)
    table = {"time": stamps, "price": price}
    with pytest.raises(mfgjax.InputError, match=r"order book.*no column tells them apart"):
        read(table)
    table |= {"side": np.where(side > 0, "ask", "bid"), "depth": level}
    with pytest.raises(mfgjax.InputError, match=r"order book.*'side=bid' and 'depth=1'"):
        read(table)
    assert list(read(table, instrument=["side=bid", "depth=1"])) == list(price[::6])
    rng = np.random.default_rng(6)
    price = (walk(360, step=0.003) + 0.01 * side * rng.integers(1, 30, 360)).round(2)
    with pytest.raises(mfgjax.InputError, match="levels of an order book"):
        read({"time": seconds(360), "side": table["side"], "price": price})


def test_a_few_rows_of_a_book_or_of_two_unnamed_instruments(read):
    side, price = ["bid", "ask"] * 3, [41.2, 41.3, 41.1, 41.5, 41.0, 41.4]
    with pytest.raises(mfgjax.InputError, match="levels of an order book"):
        read({"time": seconds(6), "kind": side, "price": price})
    with pytest.raises(mfgjax.InputError, match="no column tells them apart"):
        read({"time": seconds(16), "price": np.repeat(PRICES, 2) + np.tile([0, 9], 8)})


def test_a_split(read):
    split = np.array(PRICES) * [3, 3, 3, 1, 1, 1, 1, 1]
    table = {"Date": DAYS, "Close": split, "Marktwert": np.array(PRICES) * 1000}
    with pytest.warns(mfgjax.AccuracyWarning, match=r"2024-03-14 \(line 5\) is about 0.33 times"):
        read(table)
    assert list(read(table | {"korrigiert": PRICES})) == PRICES
    with pytest.warns(mfgjax.AccuracyWarning, match="line 5"):
        assert read(table | {"Adj Close": PRICES}, price_column="Close").name == "Close"
    assert (
        read({"Date": DAYS, "Close": PRICES, "Adj Close": 0.98 * np.array(PRICES)}).name == "Close"
    )


def test_fixed_point_prices_of_an_unknown_vendor(read):
    table = {"Date": DAYS, "Close": (np.array(PRICES) * 1e8).round().astype(int)}
    with pytest.raises(mfgjax.InputError, match=r"line 2.*whole numbers.*price_divisor"):
        read(table)
    assert list(read(table, price_divisor=1e8)) == PRICES


@pytest.mark.parametrize(
    ("header", "cell", "moment"),
    [
        ("Time (UTC+8)", "2024-07-01 09:3{}", "2024-07-01 01:30Z"),
        ("timestamp_utc", "2024-07-01 09:3{}", "2024-07-01 09:30Z"),
        ("Time (CET)", "2024-07-01 09:3{}", "2024-07-01 07:30Z"),
        ("Date [Asia/Tokyo]", "2024-07-01 09:3{}", "2024-07-01 00:30Z"),
        ("Date et heure", "2024.07.01. 09:3{}:00:500", "2024-07-01 09:30:00.5"),
        ("time,tz", "2024-07-01 09:3{},Europe/London", "2024-07-01 08:30Z"),
        ("Time", "07/13/2024 01:3{} PM EDT", "2024-07-13 17:30Z"),
        ("Local time", "01.07.2024 09:3{}:00.000 GMT+0200", "2024-07-01 07:30Z"),
        ("Time", "2024-07-01T09:3{}:00+02:00[Europe/Paris]", "2024-07-01 07:30Z"),
        ("Time", "20240701-09:3{}:00", "2024-07-01 09:30"),
        ("Datum", "1. März 2024 09:3{}", "2024-03-01 09:30"),
        ("Fecha", "1 de agosto de 2024 09:3{}", "2024-08-01 09:30"),
        ("Date", "Mon 01JUL2024:09:3{}:00", "2024-07-01 09:30"),
        ("Date", "24-Dec-68 09:3{}", "1968-12-24 09:30"),
        ("日付", "2024年7月1日 9:3{}", "2024-07-01 09:30"),
        ("date,ms_of_day", "20240701,378{}0000", "2024-07-01 10:30"),
        ("date,time", "20240701,93{}00", "2024-07-01 09:30"),
    ],
)
def test_ways_to_write_a_time(read, header, cell, moment):
    prices = read(f"{header},Close\n{cell.format(0)},41.2\n{cell.format(1)},41.3\n")
    assert prices.index[0] == pd.Timestamp(moment) and len(prices) == 2


def test_a_spreadsheet_s_days_beside_a_clock(read):
    text = "Date,Time,Close\n45365,9:30:00,41.2\n45365,9:31:00,41.3\n"
    with pytest.raises(mfgjax.InputError, match="time_format to excel"):
        read(text)
    assert str(read(text, time_format="excel").index[1]) == "2024-03-14 09:31:00"


def test_a_zone_whose_name_has_several_meanings(read):
    text = "time,close\n2024-07-01 09:30 IST,41.2\n2024-07-01 09:31 IST,41.3\n"
    with pytest.raises(mfgjax.InputError, match=r"line 2: 'IST'.*timezone"):
        read(text)
    assert read(text, timezone="Asia/Kolkata").index[0] == pd.Timestamp("2024-07-01 04:00Z")


@pytest.mark.parametrize("step", ["1h", "15min", "7s"])
@pytest.mark.parametrize("order", [1, -1])
def test_the_hour_that_comes_twice(read, step, order):
    true = pd.date_range("2023-10-28 22:00Z", "2023-10-29 04:00Z", freq=step)
    wall, price = true.tz_convert("Europe/Paris").tz_localize(None), walk(len(true))
    table = {"time": wall[::order], "close": price[::order]}
    with pytest.raises(mfgjax.InputError, match="goes back an hour at line"):
        read(table)
    prices = read(table, timezone="Europe/Paris")
    assert list(prices.index) == list(true) and list(prices) == list(price)


def test_daily_prices_keep_their_dates_through_a_change_of_offset(read):
    days = pd.bdate_range("2024-03-27", periods=8, tz="Europe/Paris")
    prices = read({"Date": days, "Close": PRICES})
    assert list(prices.index) == list(days) and list(prices.index.date) == list(days.date)


def test_two_digit_years_over_a_century(read):
    days = pd.date_range("1925-12-31", "2024-12-31", freq="YE")
    table = {"Date": days.strftime("%m/%d/%y"), "Close": walk(100)}
    for options in ({}, {"time_format": "%m/%d/%y"}):
        assert list(read(table, **options).index) == list(days)


def test_an_expiry_is_known_in_any_language(read):
    prices = read({"Vade": "2024-06-28", "Gün": DAYS, "Kapanış": PRICES})
    assert list(prices.index) == list(DAYS)


@pytest.mark.parametrize(
    ("encoding", "headers"),
    [
        ("gbk", "日期 开盘价 收盘价"),
        ("cp932", "日付 始値 終値"),
        ("cp949", "일자 시가 종가"),
        ("big5", "日期 開盤價 收盤價"),
        ("cp1251", "Дата Открытие Закрытие"),
        ("cp1250", "Data Otwarcie Zamknięcie"),
        ("cp1252", "Date Ouverture Clôture"),
    ],
)
def test_headers_in_other_languages_and_encodings(read, encoding, headers):
    table = dict(zip(headers.split(), (DAYS, PRICES[::-1], PRICES), strict=True))
    prices = read(table, encoding)
    assert list(prices) == PRICES and prices.name == headers.split()[-1]


def test_headers_that_cannot_be_decoded_are_never_shown(read):
    table = {"วันที่": DAYS, "เปิด": PRICES[::-1], "ปิด": PRICES}
    with pytest.raises(mfgjax.InputError, match="set encoding") as refusal:
        read(table, "cp874")
    assert str(refusal.value).isascii()
    assert list(read(table, "cp874", encoding="cp874", price_column="ปิด")) == PRICES


@pytest.mark.parametrize(
    "footer", ["Data are delayed, and are, as ever, not advice.", "Rows,8", ",41.4", "Mittel,41.4"]
)
def test_a_footer(read, footer):
    text = pd.DataFrame({"Date": DAYS, "Close": PRICES}).to_csv(index=False)
    assert list(read(f"{text}\n{footer}\n")) == PRICES


@pytest.mark.parametrize(
    "zone",
    ["Etc/GMT+5", "Etc/GMT-10", "America/Argentina/Buenos_Aires", "America/Port-au-Prince"],
)
@pytest.mark.parametrize("spelled", [str, str.lower])
def test_any_zone_of_the_database_is_read_wherever_it_is_named(read, zone, spelled):
    wall, name = seconds(8), spelled(zone)
    for found in (
        read({f"Time ({name})": wall, "close": PRICES}),
        read({f"Date/Time {name}": wall, "close": PRICES}),
        read({"time": [f"{x} {name}" for x in wall], "close": PRICES}),
        read({"time": wall, "timezone": name, "close": PRICES}),
        read({"time": wall, "close": PRICES}, timezone=name),
    ):
        assert list(found.index) == list(wall.tz_localize(zone))


def test_a_zone_may_end_the_header_of_either_time_column(read):
    wall = seconds(8)
    found = read({"date_et": wall.date, "time": wall.time, "close": PRICES})
    assert list(found.index) == list(wall.tz_localize("America/New_York"))


def test_a_quoted_cell_may_span_lines(read):
    notes = ['first\nsecond "line"\n', 'a 5" disk', *["plain"] * 6]
    table = {"time": seconds(8), "note": notes, "Close\nPrice": PRICES, "vol\n(lots)": 5}
    assert list(read(table, price_column="Close Price")) == PRICES
    with pytest.raises(mfgjax.InputError, match="line 13: 'none yet' in Close Price"):
        read(table | {"Close\nPrice": [*PRICES[:7], "none yet"]}, price_column=3)
    with pytest.raises(mfgjax.InputError, match="no numbers, only headers"):
        read("time,close\n")


def test_an_accent_may_stand_apart_from_its_letter(read):
    one, apart = "Nestl\u00e9", "Nestle\u0301"
    table = {"time": seconds(8), "symbol": [one, apart] * 4, apart: PRICES}
    for name in (one, apart):
        assert list(read(table, instrument=name, price_column=name)) == PRICES
