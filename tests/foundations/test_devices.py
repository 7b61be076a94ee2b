import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from games import crowd, load
from jax.extend.core import jaxprs_in_params

import mfgjax

SCRIPT = Path(__file__).with_name("on_devices.py")


def together(*commands):
    """The last line that each prints, as JSON."""
    started = [
        subprocess.Popen([sys.executable, SCRIPT, *map(str, c)], stdout=subprocess.PIPE, text=True)
        for c in commands
    ]
    try:
        return [
            json.loads(process.communicate(timeout=600)[0].splitlines()[-1]) for process in started
        ]
    finally:
        for process in started:
            process.kill()


@pytest.mark.slow
def test_one_device_agrees_with_two_processes_of_two_devices():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    (one,) = together([1])
    for other in together([2, port, 0], [2, port, 1]):
        np.testing.assert_allclose(other, one, rtol=1e-7)


def test_results_pass_between_devices_and_meshes():
    subprocess.run(
        [sys.executable, SCRIPT.with_name("between_devices.py")], check=True, timeout=600
    )


def test_batching_across_time_changes_only_rounding(solved):
    """This model's filter depends on t, so it has a regression for every step."""
    eq = solved("gaussian")
    eq, batched = (mfgjax.solve(eq.game, method=mfgjax.LSMC(block=n)) for n in (1, 16))
    assert (eq.method.block, batched.method.block) == (1, 16)
    np.testing.assert_allclose(*(x.g1(0.0, eq.game.state()) for x in (batched, eq)), rtol=1e-8)


@pytest.mark.parametrize(
    "name", ["market", "bull-bear", "ticks", "gaussian", "three-players", "tracking", "signals"]
)
def test_no_loop_has_a_conditional_or_an_unknown_length(name, key):
    """On a GPU, the host would wait at each."""

    def waits(jaxpr, looping=False):
        for step in jaxpr.eqns:
            kind = step.primitive.name
            if kind == "while" or (kind == "cond" and looping):
                yield kind
            for inner in jaxprs_in_params(step.params):
                yield from waits(inner, looping or kind == "scan")

    def everything(game):
        eq = mfgjax.solve(game)
        return mfgjax.simulate(eq, key=key), mfgjax.statistics(eq, key=key)

    assert not list(waits(jax.make_jaxpr(everything)(load(name)).jaxpr))


@pytest.mark.parametrize("populations", [2, 3])
def test_everything_lowers_for_cuda_without_host_callbacks(key, populations):
    """Only the basis of three populations needs a factorisation."""

    def mean_price(game):
        paths = mfgjax.simulate(mfgjax.solve(game), key=key, paths=8)
        return paths.price.mean()

    with jax.enable_x64(False):
        program = jax.export.export(jax.jit(jax.value_and_grad(mean_price)), platforms=["cuda"])(
            crowd([[0.1, 0.9], [0.9, 0.1], [0.5, 0.5]][:populations])
        )
    text = program.mlir_module()
    assert "_solve" in text and "_batch" in text
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert bool(calls) == (populations == 3)
    assert all(name.startswith(("cu", "Sharding")) for name in calls), calls
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
