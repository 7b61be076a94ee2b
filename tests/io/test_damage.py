"""A damaged file gives the right result or an `InputError`, and an outsized one is not unpacked."""

import contextlib
import io
import re
import tomllib
import tracemalloc
import zipfile

import damage
import desks
import numpy as np
import pytest
from games import DATA, same

import mfgjax
from mfgjax.foundations import memory
from mfgjax.game.population import PREFERENCES
from mfgjax.studies.journal import Journal

RELEASED = DATA / "released"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A released equilibrium, in today's format."""
    path = tmp_path_factory.mktemp("saved") / "eq.npz"
    mfgjax.save_equilibrium(mfgjax.load_equilibrium(RELEASED / "v2-market.npz"), path)
    return path


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(entries, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", compression) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return file.getvalue()


def flipped_in_the_directory(data, rng):
    """No checksum covers that part of a zip file."""
    start = data.index(b"PK\x01\x02")
    return data[:start] + damage.flipped(data[start:], rng)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_damaged_archive(version, saved, tmp_path):
    source = saved if version == 3 else RELEASED / f"v{version}-market.npz"
    right, path = mfgjax.load_equilibrium(source), tmp_path / "eq.npz"
    ways = damage.flipped, flipped_in_the_directory, damage.cut, damage.swapped
    for data in damage.versions(source.read_bytes(), 30, ways):
        path.write_bytes(data)
        with contextlib.suppress(mfgjax.InputError):
            same(mfgjax.load_equilibrium(path), right)


def test_an_archive_whose_entries_were_swapped_dropped_or_taken_from_another(saved, tmp_path):
    right, path = mfgjax.load_equilibrium(saved), tmp_path / "eq.npz"
    own, other = members(saved), members(RELEASED / "v2-decay.npz")
    partners = np.random.default_rng(0).permutation(list(own))
    for name, partner in zip(own, partners, strict=True):
        for entries in (
            own | {name: own[partner], partner: own[name]},
            {key: x for key, x in own.items() if key != name},
            own | {name: other.get(name, b"")},
        ):
            path.write_bytes(zipped(entries))
            with contextlib.suppress(mfgjax.InputError):
                same(mfgjax.load_equilibrium(path), right)


@pytest.mark.parametrize("name", ["beliefs.prior", "restated.kappa", "table.steady"])
def test_a_released_archive_has_no_checksums_but_its_shapes_must_agree(name, tmp_path):
    entries = members(RELEASED / "v2-market.npz")
    entries[f"{name}.npy"] = entries["game.horizon.npy"]
    (path := tmp_path / "eq.npz").write_bytes(zipped(entries))
    with pytest.raises(mfgjax.InputError, match="damaged"):
        mfgjax.load_equilibrium(path)


def test_an_outsized_archive_is_refused_from_its_headers(saved, tmp_path, monkeypatch):
    def refusal(table, compression):
        path.write_bytes(zipped(members(saved) | {"table.coefficients.npy": table}, compression))
        tracemalloc.start()
        with pytest.raises(mfgjax.InputError) as caught:
            mfgjax.load_equilibrium(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 1_000_000
        return str(caught.value)

    def claiming(numbers):
        header = {"descr": "<f8", "fortran_order": False, "shape": (numbers,)}
        np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
        return file.getvalue()

    path, zeros = tmp_path / "eq.npz", claiming(10**6) + bytes(8 * 10**6)
    monkeypatch.setattr("mfgjax.io.archive.GROWTH_LIMIT", 10**6)
    assert "would unpack to 8 MB" in refusal(zeros, zipfile.ZIP_DEFLATED)
    assert "damaged" in refusal(zeros, zipfile.ZIP_BZIP2)
    assert "damaged" in refusal(claiming(10**8), zipfile.ZIP_STORED)
    path.write_bytes(zipped(members(saved), zipfile.ZIP_DEFLATED))
    same(mfgjax.load_equilibrium(path), mfgjax.load_equilibrium(saved))
    monkeypatch.setattr(memory, "_SMALL", 0)
    monkeypatch.setattr(memory, "_on_the_host", lambda: (10**6, "under ulimit"))
    assert "at hand under ulimit" in refusal(zeros, zipfile.ZIP_STORED)


def test_memory_that_runs_out_in_loading_is_named(saved, monkeypatch):
    monkeypatch.setattr("mfgjax.io.store.floats", lambda _: np.empty(2**60, np.int8))
    with pytest.raises(mfgjax.InputError, match="too large for the memory"):
        mfgjax.load_equilibrium(saved)


SWEEP = {"grid": {"kappa": [4.0, 5.0, 6.0, 7.0]}, "statistics": ["volume"], "paths": 64}
ROWS = [[100 + k / 7, 0.3, 0.01, 1e-4, 0.0] for k in range(3)] + [[np.nan] * 4 + [2.0]]


def resumed(path, sweep=SWEEP):
    journal = Journal(path)
    rows = journal.restore(sweep, compute=None)
    journal.record(ROWS[len(rows) :])
    return rows


def test_a_damaged_journal_resumes_rightly_or_is_left_as_it_is(tmp_path):
    resumed(path := tmp_path / "sweep.jsonl")
    right, kept = path.read_bytes(), set()
    ways = damage.flipped, damage.cut, damage.swapped, damage.swapped_lines
    for data in damage.versions(right, 300, ways):
        path.write_bytes(data)
        try:
            rows = resumed(path)
        except mfgjax.InputError:
            assert path.read_bytes() == data
        else:
            np.testing.assert_array_equal(rows, ROWS[: len(rows)])
            assert path.read_bytes() == right
            kept.add(len(rows))
    assert kept == {0, 1, 2, 3, 4}


def test_a_journal_says_where_it_is_damaged(tmp_path):
    resumed(path := tmp_path / "sweep.jsonl")
    resumed(other := tmp_path / "other.jsonl", SWEEP | {"paths": 32})
    own = path.read_text().splitlines(keepends=True)
    for third in (own[2].replace("100.1", "100.2"), "[1,\n", "7\n"):
        path.write_text("".join([*own[:2], third, *own[3:]]))
        with pytest.raises(mfgjax.InputError, match="damaged at line 3"):
            resumed(path)
    path.write_text(own[0] + other.read_text().split("\n", 1)[1])
    with pytest.raises(mfgjax.InputError, match="damaged at line 2"):
        resumed(path)
    path.write_text("".join(own[:2]), "utf-8-sig", newline="\r\n")  # Mended on Windows.
    assert resumed(path) == ROWS[:1]
    path.write_text("notes")
    with pytest.raises(mfgjax.InputError, match="no sweep's journal"):
        resumed(path)


def check_against_its_text(game, document):
    """A scenario has no checksum, so what is right is what the damaged text says."""
    for key, value in document.get("market", {}).items():
        if key not in ("model", "permanent_impact"):
            np.testing.assert_array_equal(np.ravel(getattr(game, key)), np.ravel(value))
    for k, population in enumerate(document.get("population", ())):
        for key in set(population) & set(PREFERENCES):
            assert getattr(game, key)[k] == population[key]
    if "desk" in document:
        assert game.price == document["desk"]["price"]
        assert abs(game.inventory_mean[0]) == document["order"]["shares"]


@pytest.mark.parametrize("name", ["market.toml", "released/v2-desk.toml"])
def test_a_damaged_scenario_is_read_as_it_stands_or_refused(name, tmp_path):
    text, path = re.sub(r" *#.*", "", (DATA / name).read_text()), tmp_path / "scenario.toml"
    ways, read = (damage.flipped, damage.cut, damage.swapped, damage.swapped_lines), 0
    for data in damage.versions(text.encode(), 75, ways):
        path.write_bytes(data)
        with contextlib.suppress(mfgjax.InputError):
            check_against_its_text(mfgjax.load(path), tomllib.loads(data.decode("cp1252")))
            read += 1
    assert 10 < read < 200


@pytest.mark.parametrize("shares", ["1e-320", "9" * 5000, "[" * 300 + "]" * 300], ids=len)
def test_an_absurd_number_in_a_scenario_is_refused(shares, tmp_path):
    (path := tmp_path / "desk.toml").write_text(desks.text(("500_000", shares)))
    with pytest.raises(mfgjax.InputError):
        mfgjax.load(path)
