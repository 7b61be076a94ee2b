"""Programs that are kept between processes: never stale, never another's, and never needed."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import mfgjax
from mfgjax.foundations import fingerprint, kept, sources
from mfgjax.foundations.programs import _loaded

#: Prints a likelihood, and whether its program was compiled. MINE changes the user's model.
PROBE = """
import os, sys, jax, mfgjax
jax.config.update("jax_enable_x64", "float32" not in sys.argv)
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **more: compiled.append(fun_name))
class Mine(mfgjax.RegimeDrift):
    def regime_drifts(self, t, price):
        return self.drifts * float(os.environ["MINE"])
kind = Mine if "MINE" in os.environ else mfgjax.RegimeDrift
model = kind(price=5, generator=[[0]], prior=[1], sigma=1, drifts=[1])
print(float(mfgjax.log_likelihood(model, [0, 1], [5, 5.1])), "of_pieces" in str(compiled))
"""


def normal(mean):
    return -((0.1 - mean) ** 2 + np.log(2 * np.pi)) / 2


def started(home, *arguments, **variables):
    usual = {name: x for name, x in os.environ.items() if name != "MFGJAX_CACHE_DIR"}
    env = usual | {"XDG_CACHE_HOME": str(home), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": home}
    return subprocess.Popen([sys.executable, "-c", PROBE, *arguments], env=env | variables, **pipes)


def answer(process):
    said, complaints = process.communicate(timeout=300)
    assert not process.returncode and "Warning" not in complaints, complaints
    return float(said.split()[0]), said.split()[1] == "True"


def test_a_later_process_compiles_nothing_until_the_source_or_a_setting_changes(tmp_path):
    package = shutil.copytree(Path(mfgjax.__file__).parent, tmp_path / "mfgjax copy" / "mfgjax")

    def probe(*arguments):
        return answer(
            started(tmp_path, *arguments, PYTHONPATH=str(package.parent), PYTHONSAFEPATH="1")
        )

    first, was_compiled = probe()
    assert first == pytest.approx(normal(1), rel=1e-14) and was_compiled
    assert probe() == (first, False)
    assert (tmp_path / "mfgjax").stat().st_mode & 0o777 == 0o700

    single, was_compiled = probe("float32")
    assert was_compiled and single == float(np.float32(single)) != first

    source = package / "models" / "base.py"
    source.write_text(source.read_text().replace("return -0.5 * ((x", "return 1 - 0.5 * ((x"))
    assert probe() == (pytest.approx(first + 1), True)


def test_a_users_model_is_never_kept(tmp_path):
    for factor in (2, 3):
        found = answer(started(tmp_path, MINE=str(factor)))
        assert found == (pytest.approx(normal(factor)), True)


def test_eight_processes_at_once_leave_one_whole_program(tmp_path):
    together = [started(tmp_path) for _ in range(8)]
    (value,) = {answer(process)[0] for process in together}
    assert len(list((tmp_path / "mfgjax").iterdir())) == 1
    assert answer(started(tmp_path)) == (value, False)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MFGJAX_CACHE_DIR", str(tmp_path / "kept"))
    yield tmp_path / "kept"
    _loaded().programs.clear()


def anew():
    """A likelihood, as a new process would find it."""
    _loaded().programs.clear()
    model = mfgjax.RegimeDrift(price=5, generator=[[0]], prior=[1], sigma=1, drifts=[1])
    assert mfgjax.log_likelihood(model, [0, 1], [5, 5.1]) == pytest.approx(normal(1))


@pytest.mark.parametrize("damage", [lambda x: x[:1000], lambda x: x[:-9] + b"?" + x[-8:]])
def test_a_damaged_file_is_made_again(folder, damage):
    """JAX's own cache is on here, and must not supply what is kept."""
    anew()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert kept.read(folder, path.stem) is None
    anew()
    assert kept.read(folder, path.stem)
    anew()


@pytest.mark.parametrize("where", ["tempfile.mkstemp", "os.replace"])
@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_folder_costs_only_time(folder, monkeypatch, where, number):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(where, refuse)
    anew()
    assert not list(folder.iterdir())


def test_what_a_loaded_program_gives_has_the_usual_type(folder):
    game = mfgjax.load("market")
    for _ in range(2):
        _loaded().programs.clear()
        assert jax.typeof(game.priors) == jax.typeof(np.ones((2, 2)))


def test_keeping_can_be_off_or_have_no_home(folder, monkeypatch):
    folder.touch()
    assert kept.folder() is None
    monkeypatch.setenv("MFGJAX_CACHE_DIR", "off")
    assert kept.folder() is None
    anew()


@pytest.mark.skipif(os.name == "nt", reason="Windows has no modes")
def test_nothing_is_read_that_another_could_have_written(folder, monkeypatch):
    kept.write(kept.folder(), "a", b"code")
    (path,) = folder.iterdir()
    shutil.copy(path, path.with_stem("b"))
    assert (kept.read(folder, "a"), kept.read(folder, "b")) == (b"code", None)
    for mode in (0o770, 0o707):
        folder.chmod(mode)
        path.chmod(mode)
        assert kept.folder() is None and kept.read(folder, "a") is None
    folder.chmod(0o700)
    path.chmod(0o600)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert kept.folder() is None and kept.read(folder, "a") is None


def test_the_folder_keeps_what_was_used_last_and_what_is_not_its_own(folder, monkeypatch):
    monkeypatch.setattr(kept, "_MOST_BYTES", 2500)
    (kept.folder() / "notes.txt").write_bytes(bytes(5000))
    for age, name in enumerate("ab"):
        kept.write(folder, name, bytes(1000))
        os.utime(next(folder.glob(f"{name}.*")), (age, age))
    kept.read(folder, "a")
    kept.write(folder, "c", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "notes"]


def test_the_name_follows_all_that_a_program_depends_on(monkeypatch):
    model = mfgjax.RegimeDrift(*["float"] * 5)
    names = [fingerprint.of(model)]
    with jax.log_compiles():
        assert [fingerprint.of(model)] == names
    with jax.threefry_partitionable(False):
        names.append(fingerprint.of(model))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    names.append(fingerprint.of(model))
    monkeypatch.setattr(fingerprint, "_installation", lambda: "another")
    names.append(fingerprint.of(model))
    assert len(set(names) - {None}) == 4

    assert fingerprint.of(model, lambda: 0) is None
    monkeypatch.setattr(mfgjax.RegimeDrift, "regime_drifts", lambda *_: 0)
    assert fingerprint.of(model) is None
    monkeypatch.setattr(sources, "digest", lambda: "edited since the import")
    assert fingerprint.of(0) is None
