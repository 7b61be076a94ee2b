"""The command's compilation cache."""

import os
import subprocess
import sys

import jax
import pytest

from mfgjax.cli import cache

#: A command that compiles one small program, and says if it came from the cache.
PROBE = """
import sys
import jax
from mfgjax.cli import cache, devices, main

def execute(*_):
    cache.turn_on()
    jax.monitoring.register_event_listener(lambda event, **_: "hits" in event and print("hit"))
    jax.jit(lambda x: x + 1)(1.0)

devices.execute = execute
sys.exit(main(["devices"]))
"""


def probe(folder, **variables):
    env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder)} | variables
    done = subprocess.run([sys.executable, "-c", PROBE], env=env, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


def test_an_entry_that_was_cut_short_is_written_again(tmp_path):
    probe(tmp_path)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    (other := tmp_path / "jit_other-0-cache").touch()
    assert [probe(tmp_path), probe(tmp_path)] == ["", "hit"]
    assert other.exists()


def test_a_users_limit_holds_in_a_folder_that_had_none(tmp_path):
    (old := tmp_path / "jit_old-0-cache").write_bytes(bytes(100_000))
    probe(tmp_path, JAX_COMPILATION_CACHE_MAX_SIZE="100000")
    assert not old.exists() and list(tmp_path.glob("*-cache"))


@pytest.fixture
def turned_on(monkeypatch, tmp_path):
    """What JAX is told. Nothing is opened."""

    def settings(named):
        found = {}
        with monkeypatch.context() as patch:
            patch.setenv("XDG_CACHE_HOME", str(tmp_path))
            patch.setenv("JAX_COMPILATION_CACHE_DIR", named)
            patch.setattr(jax.config, "update", found.__setitem__)
            cache.turn_on()
        return found

    monkeypatch.chdir(tmp_path)
    return settings


def test_only_our_own_folder_is_cut_to_its_latest_programs(turned_on, tmp_path, monkeypatch):
    (folder := tmp_path / "mfgjax").mkdir()
    for name, used in {"a-cache": 3, "b-cache": 1, "c-cache": 2, "notes": 0}.items():
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (used, 0))
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    turned_on(str(folder))
    assert len(os.listdir(folder)) == 4
    turned_on("")
    assert sorted(os.listdir(folder)) == ["a-cache", "c-cache", "notes"]


def test_processes_on_cpus_use_no_cache(turned_on, tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    assert turned_on(str(tmp_path)) == {"jax_enable_compilation_cache": False}


def test_a_cache_at_a_url(turned_on, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "etils.epath", os)  # Any module will do.
    settings = turned_on("gs://bucket/cache")
    assert settings["jax_compilation_cache_dir"] == "gs://bucket/cache"
    assert settings["jax_persistent_cache_enable_xla_caches"] == "none"
    assert not list(tmp_path.iterdir())

    monkeypatch.setitem(sys.modules, "etils.epath", None)
    assert turned_on("gs://bucket/cache")["jax_compilation_cache_dir"] == str(tmp_path / "mfgjax")
    assert "pip install 'etils" in capsys.readouterr().err
    local = tmp_path / "my cache"
    assert turned_on(local.as_uri())["jax_compilation_cache_dir"] == str(local)
