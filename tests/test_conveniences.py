"""Seeds, arrays of arguments, and prices in any container."""

import jax
import numpy as np
import pytest
from games import same

import mfgjax
from mfgjax.foundations.checks import random_key


def test_a_whole_number_is_a_seed(solved):
    eq = solved("market")
    for seed in (0, np.int64(7)):
        key = jax.random.key(seed)
        same(mfgjax.solve(eq.game, key=seed), mfgjax.solve(eq.game, key=key))
        same(mfgjax.simulate(eq, key=seed), mfgjax.simulate(eq, key=key))
    assert jax.vmap(random_key)(np.arange(3))[2] == jax.random.key(2)


@pytest.mark.parametrize("key", [True, 1.0, "0", None, [0, 1], 2**70])
def test_nothing_else_is(key):
    with pytest.raises(mfgjax.InputError, match="key"):
        random_key(key)
