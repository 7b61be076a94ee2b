"""Several devices and processes, from the command line."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from games import REFERENCE, load

import mfgjax
from mfgjax.cli import _parser, cluster
from mfgjax.studies import sweep


def given(*flags):
    return cluster.arguments(_parser().parse_args(["run", "market", *flags]))


@pytest.mark.parametrize(
    ("points", "most", "each"), [(8, 300, [2]), (3, 300, [1]), (100, 20, [13, 13]), (8, 1, [1, 1])]
)
def test_a_sweep_gives_each_of_four_devices_an_equal_part(monkeypatch, key, points, most, each):
    seen = []

    def rows(game, shifts, *_):
        seen.append(len(shifts) / 4)
        return [[0.0] * 5] * len(shifts)

    monkeypatch.setattr(sweep, "_rows", rows)
    monkeypatch.setattr(sweep, "_usual_batch", lambda *_: most)
    grid, devices = {"sigma": np.linspace(0.18, 0.19, points)}, jax.devices()[:1] * 4
    mfgjax.sweep(load("market"), grid, key=key, statistics=["volume"], devices=devices)
    assert seen == each


def test_two_processes_of_two_devices_run_a_sweep(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-m", "mfgjax", "sweep", "market", "--json", "--out", tmp_path]
    command += ["--vary", "inventory_mean[0]=100:170:8", "--statistic", "opening_rate"]
    command += ["--paths", "2", "--steps", "2", "--batch", "300", "--device", "cpu"]
    command += ["--coordinator", address, "--processes", "2", "--process-id"]
    options = {"stdout": subprocess.PIPE, "env": os.environ | {"JAX_NUM_CPU_DEVICES": "2"}}
    started = [subprocess.Popen([*command, rank], **options) for rank in "01"]
    try:
        first, second = (process.communicate(timeout=600)[0] for process in started)
    finally:
        for process in started:
            process.kill()
    assert [process.returncode for process in started] == [0, 0] and not second
    rates = [row["opening_rate[sellers]"] for row in json.loads(first)["rows"]]
    assert rates[0] == pytest.approx(REFERENCE["opening_rate"]["market"]["rate"][0], rel=3e-5)
    np.testing.assert_allclose(np.diff(rates), [rates[1] - rates[0]] * 7)
    assert rates[1] < rates[0] - 100
    assert len((tmp_path / "sweep.jsonl").read_text().splitlines()) == 9


def test_a_process_can_be_given_its_own_gpus():
    by_hand = "--coordinator", "127.0.0.1:1", "--processes", "2", "--process-id", "1"
    assert given(*by_hand, "--local-devices", "2,3")["local_device_ids"] == [2, 3]
    for flags in (["--local-devices", "0"], [*by_hand, "--local-devices", "a"], by_hand[:4]):
        with pytest.raises(mfgjax.InputError, match="--"):
            given(*flags)


def test_only_distributed_looks_for_a_cluster():
    by_hand = given("--coordinator", "127.0.0.1:1", "--processes", "8", "--process-id", "5")
    assert by_hand["cluster_detection_method"] == "deactivate"
    assert given("--distributed") == {"local_device_ids": None} and given() is None
