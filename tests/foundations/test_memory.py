"""Whose memory is asked. The GPUs here are stand-ins that only report theirs."""

import contextlib
from typing import NamedTuple

import jax
import pytest
from games import load

import mfgjax
from mfgjax.foundations import memory
from mfgjax.foundations.devices import Layout
from mfgjax.market.simulate import check_room


class Gpu(NamedTuple):
    gigabytes: float
    process_index: int = 0

    def memory_stats(self):
        assert self.process_index == 0
        return {"bytes_limit": 1e9 * (self.gigabytes + 1), "bytes_in_use": 1e9}


def fits(gigabytes, devices, copied=0):
    try:
        memory.must_fit("it", gigabytes * 1e9 / 8, "use less", devices, copied * 1e9 / 8)
    except mfgjax.InputError:
        return False
    return True


def test_each_device_is_asked_for_its_own_part():
    assert fits(10, [Gpu(6), Gpu(6)])
    assert fits(10, [Gpu(6), Gpu(0, process_index=1)])
    assert not fits(10, [Gpu(6)])
    assert not fits(10, [Gpu(20), Gpu(4)])
    assert not fits(10, [Gpu(6), Gpu(6)], copied=2)


def test_work_on_the_host_does_not_ask_a_gpu(monkeypatch):
    cpu = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "local_devices", lambda **_: [Gpu(0)])
    monkeypatch.setattr(memory, "_on_the_host", lambda: (3e9, "on this machine"))
    assert not fits(1, ())
    assert fits(1, [cpu])
    assert not fits(4, [cpu, cpu])
    with jax.default_device(cpu):
        assert fits(1, ())
    check_room(load("market"), 10**6)
    with pytest.raises(mfgjax.InputError, match="on this machine"):
        check_room(load("market"), 10**7)


def test_each_call_asks_the_devices_that_it_was_given(monkeypatch, solved):
    eq, full = solved("market"), Layout((Gpu(0),))
    monkeypatch.setattr(Layout, "of", lambda _: full)
    monkeypatch.setattr(Layout, "holding", lambda _, given: contextlib.nullcontext(given))
    monkeypatch.setattr(memory, "_SMALL", 0)
    for call in (
        lambda: mfgjax.solve(eq.game),
        lambda: mfgjax.solve(eq.game, method="algorithm1"),
        lambda: mfgjax.solve(load("consensus"), method="exact"),
        lambda: mfgjax.simulate(eq, key=0),
        lambda: mfgjax.statistics(eq, key=0),
    ):
        with pytest.raises(mfgjax.InputError, match="on the device Gpu"):
            call()
