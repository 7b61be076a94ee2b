import numpy as np
import pandas as pd
import pytest

import mfgjax

TIMES = pd.date_range("2024-03-12 09:30", periods=6, freq="11h")
CLOSES = np.array([1010.5, 1012.25, 1009.75, 1011.0, 1015.5, 1013.25])
OPENS = np.append(1010.0, CLOSES[:-1])


def table(header, row, reverse=False):
    rows = [
        row.format(
            t=t,
            s=t.value // 10**9,
            o=o,
            h=max(o, c) + 1,
            l=min(o, c) - 1,
            c=c,
            bid=c - 0.25,
            ask=c + 0.25,
        )
        for t, o, c in zip(TIMES, OPENS, CLOSES, strict=True)
    ]
    return header + "\n".join(rows[::-1] if reverse else rows) + "\n"


LAYOUTS = {
    "three header rows": table(
        "Price,Close,High,Low,Open,Volume\nTicker,X,X,X,X,X\nDatetime,,,,,\n",
        "{t}+00:00,{c},{h},{l},{o},7",
    ),
    "tabs, and date and time apart": table(
        "<DATE>\t<TIME>\t<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>\t<VOL>\n",
        "{t:%Y.%m.%d\t%H:%M:%S}\t{o}\t{h}\t{l}\t{c}\t0",
    ).replace("\n", "\r\n"),
    "bid and ask": table("timestamp,bid,ask\n", "{t}.000+00:00,{bid},{ask}"),
    "no header, decimal commas, newest first": table(
        "", "XYZ3;{t:%d/%m/%Y;%H:%M:%S};{o};{h};{l};{c};91.70;102", reverse=True
    ).replace(".", ","),
    "no header, close first": table("", "{t},{c},{h},{l},{o}"),
    "titles, empty rows and a footer": table("Prices, 2024\n\nDate,Last\n", "{t},{c}\n,")
    + "Source: a broker\n",
    "month first, AM and PM": table("Date,Close\n", '{t:%m/%d/%Y %I:%M %p},"${c:,}"'),
    "month names": table("Date;Price\n", "{t:%d %b %Y %H:%M};{c}"),
    "compact": table("", "{t:%Y%m%d %H%M%S};{o};{h};{l};{c};0"),
    "compact and apart": table("<DATE>,<TIME>,<CLOSE>\n", "{t:%Y%m%d,%H%M%S},{c}"),
    "spaces": table("date time close\n", "{t}  {c}"),
    "an index column": table(",time,adj close,close\n", "3,{t},{o},{c}"),
    **{
        f"epoch with {len(z)} zeros": table("time,price\n", "{s}" + z + ",{c}")
        for z in ("", "000", "0" * 6, "0" * 9)
    },
}


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "prices.csv").write_bytes(text.encode(encoding))
    return mfgjax.read_prices(tmp_path / "prices.csv", **options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout, encoding):
    prices = read(tmp_path, LAYOUTS[layout], encoding)
    np.testing.assert_array_equal(prices, CLOSES)
    assert list(prices.index.tz_localize(None)) == list(TIMES)


def test_repeated_times_missing_prices_and_the_account_of_them(tmp_path):
    rows = ["2024-01-01,1", "2024-01-02,2", "2024-01-02,3", "2024-01-03,null", "2024-01-04,4"]
    for ordered in (rows, rows[::-1]):
        prices = read(tmp_path, "\n".join(["Date,Close", *ordered]))
        assert list(prices) == [1, 3, 4]
    assert prices.attrs["price_columns"] == "Close"
    assert "1 rows without a price were left out" in prices.attrs["notes"]


@pytest.mark.parametrize(
    ("text", "option", "value", "second"),
    [
        ("Date,Close\n01/02/2024,1.5\n01/03/2024,2.5", "dayfirst", True, ("2024-03-01", 2.5)),
        ("Date;Close\n2024-01-01;1,234\n2024-01-02;1,250", "decimal", ",", ("2024-01-02", 1.25)),
        ("Date,A,B\n2024-01-01,1,2\n2024-01-02,3,4", "price_column", "B", ("2024-01-02", 4)),
        (
            ",Close,Close\n,A,B\n2024-01-01,1,2\n2024-01-02,3,4",
            "price_column",
            "a",
            ("2024-01-02", 3),
        ),
        ("Date,Close\n45292,1.5\n45293,2.5", "time_format", "excel", ("2024-01-02", 2.5)),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(tmp_path, text, option, value, second):
    with pytest.raises(mfgjax.InputError, match=option):
        read(tmp_path, text)
    prices = read(tmp_path, text, **{option: value})
    assert (prices.index[1], prices.iloc[1]) == (pd.Timestamp(second[0]), second[1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("Date,Close\n2024-01-01,1\n2024-01-02,oops\n2024-01-03,2", "line 3: 'oops'"),
        ("Date,Close\n2024-01-01,1\n2024-13-02,2\n2024-01-03,2", "line 3: '2024-13-02'"),
        ("Date,Close\n2024-01-01,1,5\n2024-01-02,2,5", "separator is also the decimal mark"),
        ("Date,Symbol,Close\n2024-01-01,A,1\n2024-01-01,B,2", "several instruments"),
        ("Date,Close\n2024-01-01 10:00Z,1\n2024-01-01 11:00,2", "no time zone"),
    ],
)
def test_a_bad_file_names_the_cause(tmp_path, text, message):
    with pytest.raises(mfgjax.InputError, match=message):
        read(tmp_path, text)


def test_a_daily_time_with_offsets_of_no_region_keeps_its_instant(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("time,close\n2024-03-04T16:00+05:00,10.1\n2024-03-05T16:00+01:00,10.2\n")
    assert list(mfgjax.read_prices(path).index.tz_convert("UTC").hour) == [11, 15]
