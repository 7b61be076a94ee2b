import copy
import gc
import pickle

import jax
import pytest
from games import same

import mfgjax


def live_arrays():
    gc.collect()
    gc.freeze()  # The next collection need not visit what is alive now.
    return len(jax.live_arrays())


@pytest.mark.parametrize(
    "again", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_is_freed_with_its_last_reference(solved, again):
    eq = solved("market")
    results = eq, mfgjax.simulate(eq, key=0), mfgjax.start_trading(eq, 5.0)
    same([again(x) for x in results], list(results))
    before = live_arrays()
    for result in results:
        again(jax.tree.map(lambda x: jax.numpy.array(x, copy=True), result))
    assert live_arrays() == before
    gc.unfreeze()
