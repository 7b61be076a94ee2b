import jax
import numpy as np
import pytest
from games import same

import mfgjax
from mfgjax.foundations.seeds import random_key


def words(key):
    return jax.random.key_data(random_key(key))


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_a_key_of_another_kind_seeds_one_of_ours(kind, solved):
    keys = jax.random.split(jax.random.key(0, impl=kind), 3)
    each = np.array([words(key) for key in keys])
    assert np.unique(each).size == 6
    np.testing.assert_array_equal(jax.vmap(words)(keys), each)
    np.testing.assert_array_equal(words(jax.random.key_data(keys[0])), each[0])
    game = solved("market").game
    same(mfgjax.solve(game, key=keys[0]), mfgjax.solve(game, key=each[0]))


def test_another_default_generator_changes_nothing(solved):
    eq = solved("market")
    with jax.default_prng_impl("rbg"):
        same(mfgjax.solve(eq.game, key=0), eq)
