"""Archives and encodings."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile

import pytest
from games import DATA

import mfgjax
from mfgjax.foundations.text import read_bytes

TABLE = b"Date,Close\n2024-03-11,41.2\n2024-03-12,41.35\n"
SCENARIO = (DATA / "market.toml").read_text()


def zipped(*contents, names=("a.csv", "b.csv")):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in zip(names, contents, strict=False):
            archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_an_archive_is_unpacked_up_to_the_limit(tmp_path, pack):
    (path := tmp_path / "prices").write_bytes(pack(TABLE))
    assert list(mfgjax.read_prices(path)) == [41.2, 41.35]
    path.write_bytes(pack(TABLE)[:-15])
    with pytest.raises(mfgjax.InputError, match="cannot be unpacked"):
        mfgjax.read_prices(path)
    path.write_bytes(pack(bytes(20_000_000)))
    tracemalloc.start()
    with pytest.raises(mfgjax.InputError, match=r"unpacks to more than the limit of 0\.1 MB"):
        read_bytes(path, 100_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000_000


def test_a_zip_file_must_hold_one_table(tmp_path):
    path = tmp_path / "prices.zip"
    path.write_bytes(zipped(b"", b"x", TABLE, names=["__MACOSX/._a.csv", "readme.txt", "x/a.csv"]))
    assert len(mfgjax.read_prices(path)) == 2
    for content, message in (
        (zipped(TABLE, TABLE), r"2 files, \['a.csv', 'b.csv'\]"),
        (zipped(b"", names=["[Content_Types].xml"]), "spreadsheet"),
    ):
        path.write_bytes(content)
        with pytest.raises(mfgjax.InputError, match=message):
            mfgjax.read_prices(path)


@pytest.mark.parametrize(
    ("name", "encoding"), [("卖方", "gbk"), ("売り手", "cp932"), ("продавцы", "cp1251")]
)
def test_a_scenario_in_another_encoding_is_refused_unless_only_comments_show_it(
    tmp_path, name, encoding
):
    (path := tmp_path / "a.toml").write_text(SCENARIO.replace("sellers", name), encoding)
    with pytest.raises(mfgjax.InputError, match="encoding"):
        mfgjax.load(path)
    path.write_text(f"# {name}\n{SCENARIO}", encoding)
    assert mfgjax.load(path).names[0] == "sellers"


def test_a_scenario_in_windows_1252_opens(tmp_path):
    (path := tmp_path / "a.toml").write_text(SCENARIO.replace("sellers", "Ação Größe"), "cp1252")
    assert mfgjax.load(path).names[0] == "Ação Größe"


@pytest.mark.parametrize(
    ("line", "name"),
    [("a\u00a0= 1", "no-break space"), ("a = \u201cb\u201d", "left double quotation mark")],
)
def test_a_character_that_only_looks_right_is_named(tmp_path, line, name):
    (path := tmp_path / "a.toml").write_text(f"\n{line}\n", "utf-8")
    with pytest.raises(mfgjax.InputError, match=f"a {name} on line 2"):
        mfgjax.load(path)
