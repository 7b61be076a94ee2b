"""The volume in price files."""

import pytest

import mfgjax

TIMES = "2025-03-03 09:30", "2025-03-03 09:31", "2025-03-03 09:31", "2025-03-03 09:32"


@pytest.fixture
def volume(tmp_path):
    def read(header, cells, *column, times=TIMES, separator=","):
        rows = [f"{time}{separator}{rest}" for time, rest in zip(times, cells, strict=True)]
        (path := tmp_path / "prices.csv").write_text("\n".join([header, *rows]))
        found = mfgjax.read_volume(path, *column)
        assert found.index.equals(mfgjax.read_prices(path).index)
        return found.tolist()

    return read


def test_trades_add_up_and_a_bar_is_restated(volume):
    cells = "5.1,10", "5.2,20", "5.2,30", "5.3,"
    assert volume("time,price,size", cells) == [10, 50, 0]
    assert volume("time,close,Volume (shares)", cells) == [10, 30, 0]


def test_shares_are_preferred_to_money_and_keep_the_decimal_mark(volume):
    cells = "5,1;6.120,0;1.200", "5,2;104,0;20", "5,2;156,0;30", "5,3;5,3;1"
    header = "Data;Fechamento;Volume;Quantidade"
    assert volume(header, cells, separator=";") == [1200, 30, 1]
    assert volume(header, cells, 3, separator=";")[0] == 6120


def test_a_running_total_is_undone(volume):
    times = [f"2025-03-0{day} 10:{minute:02}" for day in (3, 4) for minute in range(20)]
    cells = [f"5.{i + 1},{7 * (i + 1)}" for _ in range(2) for i in range(20)]
    assert volume("time,last,volume", cells, times=times) == [7] * 40


@pytest.mark.parametrize(
    ("header", "last", "cause"),
    [
        ("time,bid,ask,size", "5.3,5.4,1", "no header says volume"),
        ("time,close,tickvol,vol", "5.3,9,0", "vol is zero in every row"),
        ("time,close,vol,volume", "5.3,9,9", "columns 3 and 4 both hold a volume"),
        ("time,close,open,volume", "5.3,5.3,-4", "line 5: the volume -4 is negative"),
        ("time,close,open,volume", "5.3,5.3,1.2M", "'1.2M'.* is not a number"),
    ],
)
def test_what_is_no_volume_is_named(header, last, cause, volume):
    with pytest.raises(mfgjax.InputError, match=cause):
        volume(header, ["5.1,5.2,0", "5.2,5.3,0", "5.2,5.3,0", last])
