"""Random keys. All are Threefry's, whose numbers depend on no batch, device or setting."""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError

_THREEFRY = "threefry2x32"
_OTHER_WORDS = 4  # In the raw keys of JAX's other generators.


def random_key(key: Any) -> Array:
    """From a JAX key of any kind, or from a whole number as its seed."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if isinstance(key, numbers.Integral):
        return jax.random.key(checks.count("key", key, -(2**63), 2**63 - 1), impl=_THREEFRY)
    if isinstance(key, jax.Array | np.ndarray) and dtype is not None:
        if shape == () and jnp.issubdtype(dtype, jax.dtypes.prng_key):
            is_ours = str(jax.random.key_impl(key)) == _THREEFRY
            return jnp.asarray(key) if is_ours else _seeded_by(jax.random.key_data(key))
        if shape == () and jnp.issubdtype(dtype, np.integer):
            return jax.random.key(key, impl=_THREEFRY)
        if shape == (2,) and dtype == np.uint32:
            return key_from(key)
        if shape == (_OTHER_WORDS,) and dtype == np.uint32:
            return _seeded_by(key)
    raise InputError(f"key = {checks.show(key)} must be a whole number, or one JAX random key")


def key_from(data: ArrayLike) -> Array:
    """The reverse of `jax.random.key_data`."""
    return jax.random.wrap_key_data(jnp.asarray(data), impl=_THREEFRY)


def _seeded_by(words: Any) -> Array:
    return functools.reduce(jax.random.fold_in, words, random_key(0))
