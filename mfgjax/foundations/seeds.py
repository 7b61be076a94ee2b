"""Random keys. All are Threefry's, whose numbers depend on no batch, device or setting."""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import single_precision
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.programs import on_device

_THREEFRY = "threefry2x32"
_OTHER_WORDS = 4  # In the raw keys of JAX's other generators.


def random_key(key: Any) -> Array:
    """From a JAX key of any kind, or from a whole number as its seed."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if isinstance(key, numbers.Integral):
        return key_from(key_data(key))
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


def key_data(key: Any) -> ArrayLike:
    """That of `random_key`. For a whole number it is what JAX would compile a program to find."""
    if not isinstance(key, numbers.Integral):
        return jax.random.key_data(random_key(key))
    high, low = divmod(checks.count("key", key, -(2**63), 2**63 - 1) % 2**64, 2**32)
    return np.array([0 if single_precision() else high, low], np.uint32)


def key_from(data: Any) -> Array:
    """The reverse of `jax.random.key_data`."""
    return jax.random.wrap_key_data(on_device(data), impl=_THREEFRY)


def _seeded_by(words: Any) -> Array:
    return functools.reduce(jax.random.fold_in, words, random_key(0))
