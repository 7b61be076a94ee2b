"""After an interruption or a refusal, the output folder is as it was."""

import os

import pytest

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
    (tmp_path / "mountinfo").write_text(f"1 2 0:3 /slurm {tmp_path}/sys rw - {kind} none rw\n")
    for name, limit, usage in (("", 9000, 5000), ("job", 4000, 3000), ("job/task", "max", 10)):
        (folder := tmp_path / "sys" / name).mkdir()
        (folder / files[0]).write_text(f"{limit}\n")
        (folder / files[1]).write_text(f"{usage}\n")
        (folder / "memory.stat").write_text(f"anon 1\n{files[2]} 500\n")
    assert memory.in_cgroups(tmp_path) == 1500
    assert memory.in_cgroups(tmp_path / "absent") == float("inf")
