"""Several devices and processes, from the command line."""

import jax
import numpy as np
import pytest
from games import load

import mfgjax
from mfgjax.analysis import sweep
from mfgjax.cli import _parser, cluster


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
