"""Run by test_devices.py: a result from some devices is used on others, and under a user's mesh."""

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)

import numpy as np  # noqa: E402
import pytest  # noqa: E402

import mfgjax  # noqa: E402

some, others = jax.devices()[:2], jax.devices()[2:]
method = mfgjax.LSMC(paths=128, steps=16, centres=12)
sizes = {"paths": 8, "steps": 32, "devices": others}


def everything(game, key):
    eq = mfgjax.solve(game, method=method, devices=some)
    paths = mfgjax.simulate(eq, key=key, **sizes)
    found = mfgjax.statistics(eq, key=key, names=["volume"], **sizes)
    return eq, paths, found.value["volume"]


game = mfgjax.load("market")
eq, paths, volume = everything(game, 0)
assert paths.price.devices() == set(others)
assert paths.price.addressable_shards[0].data.shape == (4, 33)
state = mfgjax.State(paths.unimpacted_price[0, 0], paths.beliefs[0, 0])
np.testing.assert_allclose(eq.rate(0.0, state, game.inventory_mean), paths.rate[0, 0])

from_paths = game.replace(price=state.price), jax.device_put(jax.random.key(0), some[0])
assert everything(*from_paths)[2] == volume

with jax.set_mesh(jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Explicit,))):
    assert float(everything(mfgjax.load("market"), jax.random.key(0))[2]) == float(volume)
    with pytest.raises(mfgjax.InputError, match=r"jax\.set_mesh"):
        jax.jit(everything)(game, 0)
