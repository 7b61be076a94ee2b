"""A desk's lists, as people save them."""

import jax
import numpy as np
import pandas as pd
import pytest
from books import Book

import mfgjax
from mfgjax.io.basket_tables import read_orders

BOOK = Book.of(3)


@pytest.mark.parametrize(
    "text",
    [
        "symbol,side,shares,price\nNA,sell,12000,4.5\n0005,buy,1250000,61.25\n",
        "Ticker;Side;Qty;Price\nNA;S;12.000;4,5\n0005;B;1.250.000;61,25\n",
        'SYMBOL,Quantity,Price,Note\nNA,"-12,000",$4.50,soon\n0005,"1,250,000",61.25,\nX,0,1,\n',
        "A, list\n\nsymbol\tshares\tprice\t\n\t\t\nNA\t(12,000)\t4.5\n0005\t1 250 000\t61.25\n",
        "px|qty|side|symbol\n4.5|-12000|Sell Short|NA\n61.25|1.25e6|BUY|0005\n|1238000||Total\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_list_reads_the_same_however_it_is_saved(text, encoding, tmp_path):
    (tmp_path / "list.csv").write_text(text, encoding, newline="\r\n")
    symbols, shares, columns = read_orders(tmp_path / "list.csv")
    assert symbols == ["NA", "0005"] and shares.tolist() == [12_000, -1_250_000]
    assert {name: x.tolist() for name, x in columns.items()} == {"price": [4.5, 61.25]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("symbol,shares\nA,-5\nB,2\na,3\n", "'A' is on lines 2 and 4"),
        ("symbol,side,shares\nA,hold,5\n", "side of 'A' is 'hold'"),
        ("symbol,side,shares\nA,buy,-5\n", "shares of 'A' is -5"),
        ("symbol,side,shares\nA,buy,\nB,buy,1\n", "shares of 'A' is missing"),
        ("symbol,side,shares\n,buy,5\nB,buy,1\n", "line 2 has no symbol"),
        ("symbol,side,shares\nB,buy,1\n,buy,5\n", "line 3 has no symbol"),
        ("symbol,shares\nA,5\n", "no quantity has a sign"),
        ("symbol,side,shares\nA,buy,12,000\n", "put it in quotes"),
        ("symbol\tside\tshares\nA\tbuy\t12.000\n", "decimal mark or a thousands"),
        ("symbol,side,shares,price\nA,buy,5,0\n", "price of 'A' is 0"),
        ("symbol,side,shares,alpha\nA,buy,5,3\n", "call it alpha_bp"),
        ("symbol,side,shares,qty\nA,buy,5,3\n", "say the same"),
        ("symbol,side,shares\n", "no rows under"),
        ("a,b\n1,2\n", "column called symbol"),
    ],
)
def test_a_list_that_is_wrong_or_ambiguous_says_why(text, cause, tmp_path):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(mfgjax.InputError, match=f"list.csv: .*{cause}"):
        read_orders(tmp_path / "list.csv")


def is_same(game, other):
    return game.order == other.order and jax.tree.all(jax.tree.map(np.array_equal, game, other))


def test_tables_are_matched_by_symbol_and_may_be_parquet(tmp_path):
    game = mfgjax.load(BOOK.write(tmp_path))
    exposures = pd.concat([BOOK.exposures, BOOK.exposures.iloc[:1].rename(index=lambda _: "other")])
    path = BOOK._replace(curves=BOOK.curves.iloc[::-1, ::-1].rename(index=str.lower)).write(
        tmp_path
    )
    exposures.iloc[::-1].to_parquet(tmp_path / "risk.parquet")
    BOOK.orders.to_parquet(tmp_path / "list.parquet")
    text = path.read_text().replace("exposures.csv", "risk.parquet")
    path.write_text(text.replace("orders.csv", "list.parquet"))
    assert is_same(mfgjax.load(path), game)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"exposures": BOOK.exposures.iloc[:2]}, "exposures.csv: it has no row for 'N2'"),
        ({"curves": BOOK.curves.iloc[[0, 1, 1, 2]]}, "curves.csv: 'N1' is on lines 3 and 4"),
        ({"curves": BOOK.curves.iloc[:, 1:]}, "12 times do not cut the day"),
        ({"exposures": 100 * BOOK.exposures}, "of 'N0' .* 0.01 is 1%"),
        ({"orders": BOOK.orders.drop(columns="temporary_bp")}, "no temporary_bp for 'N0', 'N1'"),
    ],
)
def test_a_table_that_does_not_fit_the_list_names_the_name(change, cause, tmp_path):
    with pytest.raises(mfgjax.InputError, match=cause):
        mfgjax.load(BOOK._replace(**change).write(tmp_path))


def test_saving_keeps_the_tables(tmp_path):
    orders = BOOK.orders.assign(alpha_bp=[3, None, -2], lot=[100, 1, 10])
    book = BOOK._replace(orders=orders, benchmark="vwap", permanent=20, decay=(10, 15))
    more = '[signal]\nfactor = "f1"\nlevels_bp = [-9, 9]\nhalf_life_minutes = 60\n'
    game = mfgjax.load(book.write(tmp_path, more + "[[rival]]\nmultiple = -0.5\n"))
    (tmp_path / "elsewhere").mkdir()
    mfgjax.save(game, tmp_path / "elsewhere/copy.toml")
    assert is_same(mfgjax.load(tmp_path / "elsewhere/copy.toml"), game)
    assert game.order.lot == (100, 1, 10) and game.order.alpha[1] == 0


def test_a_rivals_list_counts_where_it_meets_the_desks(tmp_path):
    (tmp_path / "rival.csv").write_text("symbol,shares\nn2,-700\nelse,5\n")
    game = mfgjax.load(BOOK.write(tmp_path, '[[rival]]\norders = "rival.csv"\n'))
    assert game.inventory_mean[1].tolist() == [0, 0, 700]
