"""Consoles as Windows has them."""

import errno
import io
import os
import subprocess
import sys

import pytest

from mfgjax.cli import main


def test_a_name_outside_the_consoles_encoding_is_escaped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert [main(["init", "卖方 é.toml"]) for _ in range(2)] == [0, 2]
    assert rb"Wrote \u5356\u65b9 " + b"\xe9.toml" in sys.stdout.buffer.getvalue()
    assert b"\xe9.toml exists" in sys.stderr.buffer.getvalue()


@pytest.mark.parametrize("number", [errno.EPIPE, errno.EINVAL])
def test_the_files_are_written_after_the_reader_has_gone(tmp_path, monkeypatch, number):
    class Closed(io.StringIO):
        def write(self, _):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(sys, "stdout", Closed())
    monkeypatch.setattr(sys, "stderr", Closed())
    assert main(["run", "market", "--out", str(tmp_path)]) == 0
    assert (tmp_path / "paths.csv").exists()


def test_a_closed_pipe_brings_no_complaint_at_exit(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "mfgjax", "init", tmp_path / "a.toml"]
    with open(writer, "w") as pipe:
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (0, b"")
