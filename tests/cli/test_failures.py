"""After an interruption or a refusal, the output folder is as it was."""

import os
import signal
import subprocess
import sys
import time

import jax
import pytest
from games import DATA, load

import mfgjax
from mfgjax.cli import main
from mfgjax.foundations import memory

FILES = "equilibrium.npz", "market.png", "paths.csv"
POSIX = pytest.mark.skipif(os.name != "posix", reason="it needs signals and resource limits")


def contents(folder):
    return {path.name: path.is_dir() or path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def out(tmp_path):
    """A folder that holds an earlier run."""
    (folder := tmp_path / "out").mkdir()
    for name in FILES:
        (folder / name).write_text("earlier")
    return folder


def untouched(folder):
    return contents(folder) == dict.fromkeys(FILES, b"earlier")


def read_until(stream, cue):
    """A progress bar ends no line."""
    seen = ""
    while not seen.endswith(cue):
        letter = stream.read(1)
        assert letter, seen
        seen = seen[-len(cue) :] + letter


@POSIX
@pytest.mark.parametrize("stage", ["solving", "simulating", "writing"])
def test_ctrl_c_at_each_stage(out, stage):
    command = [sys.executable, "-m", "mfgjax", "run", "market", "--out", out]
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    if stage == "solving":  # With no cache, so that it compiles, and says when.
        nothing_kept = {"JAX_ENABLE_COMPILATION_CACHE": "0", "MFGJAX_CACHE_DIR": "off"}
        options["env"] = os.environ | nothing_kept | {"JAX_LOG_COMPILES": "1"}
    cue = "MLIR module conversion jit(_solve)" if stage == "solving" else "simulating"
    # A job in the background inherits that Ctrl-C is ignored, and would pass that on.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, **options) as process:
        signal.signal(signal.SIGINT, before)
        read_until(process.stderr, cue)
        if stage == "solving":
            process.stderr.readline()
        time.sleep(0.1 * (stage == "solving"))
        while stage == "writing" and process.poll() is None and not any(out.glob(".*/*.csv")):
            time.sleep(0.002)
        process.send_signal(signal.SIGINT)
        said = process.stderr.read()
    words = [line for line in said.splitlines() if line.strip() and "|" not in line]  # No bars.
    assert (process.returncode, words) == (130, ["mfgjax: interrupted"])
    assert untouched(out)


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (OSError(28, "No space left on device"), 2, "No space left"),
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory"), 2, "use fewer paths"),
        (MemoryError(), 2, "use fewer paths"),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_failure_at_the_last_file(out, monkeypatch, capsys, error, status, message):
    def fail(*_):
        raise error

    monkeypatch.setattr("mfgjax.plots.style.save", fail)
    for folder in (out, out / "new" / "folder"):
        assert main(["run", "market", "--out", str(folder)]) == status
        assert message in capsys.readouterr().err.splitlines()[-1]
    assert untouched(out)


def test_moves_are_undone_if_one_cannot_be_made(out, capsys):
    (out / "paths.csv").unlink()
    (out / "paths.csv").mkdir()
    before = contents(out)
    assert main(["run", "market", "--out", str(out)]) == 2
    assert "paths.csv: it is a folder" in capsys.readouterr().err
    assert contents(out) == before


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.parametrize(("kilobytes", "paths"), [(1_500_000, 200), (4_000_000, 5_000_000)])
def test_a_capped_run_is_refused_before_the_solve(kilobytes, paths):
    script = f'ulimit -v {kilobytes}; exec "$0" -m mfgjax run market --paths {paths}'
    script = f"export JAX_PLATFORMS=cpu; {script}"  # CUDA cannot start under such a limit.
    done = subprocess.run(["sh", "-c", script, sys.executable], capture_output=True, text=True)
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1
    assert "memory" in done.stderr


@pytest.mark.parametrize(
    ("kind", "controllers", "files"),
    [
        ("cgroup2", "", ("memory.max", "memory.current", "inactive_file")),
        (
            "cgroup",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_tightest_cgroup_around_the_process_counts(tmp_path, kind, controllers, files):
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n0:{controllers}:/slurm/job/task\n")
    stick = b"4 2 8:1 / /media/donn\xe9es\r\xc2\x85 rw - vfat /dev/sdb1 rw\n"  # It is not UTF-8.
    own = f"1 2 0:3 /slurm {tmp_path}/my\\040sys rw - {kind} none rw\n"
    (tmp_path / "mountinfo").write_bytes(stick + own.encode())
    for name, limit, usage in (("", 9000, 5000), ("job", 4000, 3000), ("job/task", "max", 10)):
        (folder := tmp_path / "my sys" / name).mkdir()
        (folder / files[0]).write_text(f"{limit}\n")
        (folder / files[1]).write_text(f"{usage}\n")
        (folder / "memory.stat").write_text(f"anon 1\n{files[2]} 500\n")
    assert memory.in_cgroups(tmp_path) == 1500
    assert memory.in_cgroups(tmp_path / "absent") == float("inf")


def test_a_slip_in_units_is_refused_unless_sizes_are_given(tmp_path, capsys, key):
    path = tmp_path / "slip.toml"
    path.write_text((DATA / "market.toml").read_text().replace("horizon = 1.0", "horizon = 23400"))
    assert main(["run", str(path)]) == 2
    message = capsys.readouterr().err
    assert all(part in message for part in ("horizon = 23400", "kappa reaches 5.4", "same units"))
    with pytest.raises(mfgjax.InputError, match="kappa reaches 1e"):
        mfgjax.sweep(load("market"), {"kappa": [1, 1e6]}, key=key)
    slipped, given = (
        load("market").replace(horizon=23400),
        mfgjax.LSMC().sized(load("market"), mfgjax.Pace(), 0),
    )
    assert mfgjax.solve(slipped, method=given, throw=False).method == given
