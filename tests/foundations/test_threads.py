import jax
import jax.numpy as jnp

from mfgjax.foundations.batches import in_parallel


def test_results_come_in_order_and_in_the_callers_precision():
    with jax.enable_x64(False):
        found = list(in_parallel(lambda n: jnp.asarray(float(n)), range(7)))
    assert [(float(x), x.dtype) for x in found] == [(n, jnp.float32) for n in range(7)]
