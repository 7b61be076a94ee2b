"""One series, written in many layouts with faults mixed in: read exactly, or refused with cause."""

import gzip
import re
import warnings

import numpy as np
import pandas as pd
from hypothesis import Phase, given, settings, strategies as st

import mfgjax

LANGUAGES = [
    ("utf-8", "Date Open High Low Close Volume Symbol"),
    ("utf-16", "Datum Eröffnung Hoch Tief Schlusskurs Stück Gattung"),
    ("gbk", "时间 开盘 最高 最低 收盘 成交量 名称"),
    ("cp932", "日時 始値 高値 安値 終値 出来高 銘柄"),
    ("utf-8-sig", "Päivä Avaus Ylin Alin Päätös Vaihto Tunnus"),  # The reader knows no Finnish.
]
ZONE = "America/New_York"
#: How a time is written, and whether that shows its zone.
TIMES = [
    (lambda t: t.isoformat(), True),
    (lambda t: f"{t:%Y%m%d %H:%M:%S} US/Eastern", True),
    (lambda t: f"{t:%d %b %Y %H:%M:%S %Z}", True),
    (lambda t: str(t.value // 10 ** (6 if t.minute % 2 else 3)), True),
    (lambda t: f"{t:%Y/%m/%d %H:%M:%S}", False),
    (lambda t: f"{t:%m/%d/%y %H:%M}", False),
    (lambda t: f"{t:%d.%m.%Y %H:%M:%S}", False),
]
FAULTS = "markers", "signs", "twin", "split", "slip", "expiry", "footer", "newest first", "gzip"
#: For each option that a refusal may name, the cause that goes with it.
CAUSES = {
    "instrument": "lists several instruments",
    "timezone": "the clock goes back an hour",
    "price_column": "which column is the price",
    "time_column": "fewer than two distinct times",
    "dayfirst": "which number is the day",
}


def bars(rng, count, start):
    close = (start * np.exp(0.004 * np.cumsum(rng.standard_normal(count)))).round(2)
    opening = np.append(close[0], close[:-1])
    high = np.maximum(opening, close) + 0.01 * rng.integers(1, 4, count)
    low = np.minimum(opening, close) - 0.01 * rng.integers(1, 4, count)
    return pd.DataFrame({"o": opening, "h": high, "l": low, "c": close, "v": 100, "s": "AB"})


def spoiled(rng, table, faults, known):
    """The table with its faults, and the rows that still hold a price."""
    table, kept, at = table.copy(), np.ones(len(table), bool), rng.integers(5, len(table) - 5)
    if "split" in faults and known:
        table["Adj Close"] = table.c
        table.loc[:at, list("ohlc")] *= rng.choice([2, 10])
    if "signs" in faults and known:
        table.loc[rng.integers(4) :: 4, "c"] *= -1
    if "markers" in faults:
        kept[rng.choice(np.arange(5), 2)] = False
        table.loc[~kept, table.select_dtypes(float).columns] = rng.choice([0, -1, 99999])
    if "twin" in faults:
        other = bars(rng, len(table), rng.choice([42, 300])).assign(s="CD", t=table.t)
        table = pd.concat([table, other.assign(**{"Adj Close": other.c})[table.columns]])
        table = table.sort_index(kind="stable") if rng.random() < 0.5 else table
    if "expiry" in faults:
        table.insert(0, "x", "2025-06-20")
    return table[::-1] if "newest first" in faults else table, kept


def written(table, language, separator, faults):
    encoding, names = language
    table = table.rename(columns=dict(zip("tohlcvs", names.split(), strict=True)))
    decimal = "," if separator == ";" else "."
    text = table.to_csv(index=False, sep=separator, decimal=decimal, float_format="%.2f")
    data = (text + "Prices are delayed, as ever.\n" * ("footer" in faults)).encode(encoding)
    return gzip.compress(data) if "gzip" in faults else data


def read_with_remedies(path, remedies):
    options = {}
    while True:
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                return mfgjax.read_prices(path, **options), options, caught
        except mfgjax.InputError as error:
            named = [name for name, cause in CAUSES.items() if re.search(cause, str(error))]
            assert named and named[0] in str(error) and named[0] not in options, error
            options[named[0]] = remedies[named[0]]


@settings(max_examples=80, phases=[Phase.generate])
@given(
    seed=st.integers(0, 10**6),
    count=st.integers(20, 120),
    start=st.sampled_from(["2024-03-14 13:30Z", "2024-11-03 03:00Z"]),
    time=st.sampled_from(TIMES),
    language=st.sampled_from(LANGUAGES),
    order=st.permutations("ohlcvs"),
    separator=st.sampled_from(",;\t|"),
    faults=st.sets(st.sampled_from(FAULTS)),
)
def test_never_misread(
    tmp_path_factory, seed, count, start, time, language, order, separator, faults
):
    rng, (write, zoned) = np.random.default_rng(seed), time
    stamps = pd.date_range(start, periods=count, freq="15min").tz_convert(ZONE)
    table = bars(rng, count, 41).assign(t=list(map(write, stamps)))[["t", *order]]
    known = language is not LANGUAGES[-1]
    if slip := "slip" in faults and known:
        table.loc[count - 3, "c"] *= 100
    faulty, kept = spoiled(rng, table, faults, known)
    path = tmp_path_factory.getbasetemp() / "layout"
    path.write_bytes(written(faulty, language, separator, faults))

    remedies = {"instrument": "AB", "timezone": ZONE, "dayfirst": False}
    remedies |= {} if known else {"price_column": "Päätös", "time_column": "Päivä"}
    prices, options, caught = read_with_remedies(path, remedies)
    np.testing.assert_allclose(prices, table.c[kept], rtol=1e-13)
    expected = stamps if zoned or "timezone" in options else stamps.tz_localize(None)
    assert list(prices.index) == list(expected[kept])
    assert ("instrument" in options) == ("twin" in faults)
    assert ["times its neighbours" in str(warning.message) for warning in caught] == [True] * slip
