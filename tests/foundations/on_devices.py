"""Run by test_devices.py: prints gradients and statistics on some layout of CPU devices."""

import json
import sys

import jax

count, *cluster = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", int(count))
if cluster:
    jax.config.update("jax_enable_compilation_cache", False)  # As docs/devices.md says.
    address = f"127.0.0.1:{cluster[0]}"
    alone = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(address, 2, int(cluster[1]), **alone)

import numpy as np  # noqa: E402

import mfgjax  # noqa: E402

game, devices = mfgjax.load("market"), jax.devices() if len(jax.devices()) > 1 else None
method = mfgjax.LSMC(paths=128, steps=16, centres=12)


def opening(permanent_impact, priors):
    changed = game.replace(permanent_impact=permanent_impact, priors=priors)
    table = mfgjax.solve(changed, method=method, devices=devices).tables[0]
    return (table.coefficients[0] @ table.basis(changed, 0.0, changed.state()))[0]


results = jax.jit(jax.value_and_grad(opening, (0, 1)))(game.permanent_impact, game.priors)
eq = mfgjax.solve(game, method=method, devices=devices)
found = mfgjax.statistics(eq, key=0, paths=64, steps=32, devices=devices)
results = results, found.value, found.standard_error
print(json.dumps(np.concatenate([np.ravel(x) for x in jax.tree.leaves(results)]).tolist()))
