"""A console with a narrow encoding, and a pipe whose reader has gone."""

import os
import subprocess
import sys

COMMAND = sys.executable, "-m", "mfgjax"


def test_a_name_outside_the_consoles_encoding_is_escaped(tmp_path):
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONIOENCODING": "cp1252"}}
    command = [*COMMAND, "init", "卖方 é.toml"]
    first, second = (subprocess.run(command, capture_output=True, **options) for _ in range(2))
    assert (first.returncode, second.returncode) == (0, 2)
    assert rb"Wrote \u5356\u65b9 " + b"\xe9.toml" in first.stdout
    assert b"\xe9.toml exists" in second.stderr


def test_the_files_are_written_after_the_reader_has_gone(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        command = [*COMMAND, "run", "market", "--out", tmp_path]
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE)
    assert done.returncode == 0 and b"Error" not in done.stderr
    assert (tmp_path / "paths.csv").exists()
