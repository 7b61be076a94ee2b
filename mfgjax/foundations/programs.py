"""Compiled functions, whose programs are kept from one process to the next.

Under `jit`, `vmap` or `grad` each is an ordinary `jax.jit`. Otherwise its program is looked up by
the shapes of its arguments, so that a later process neither traces nor compiles it.
"""

import contextlib
import functools
import inspect
import pickle
import secrets
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable

from mfgjax.foundations import fingerprint, kept
from mfgjax.foundations.arrays import take
from mfgjax.foundations.devices import default_device, on_cpu
from mfgjax.foundations.tracing import is_eager, is_traced

P = ParamSpec("P")
T = TypeVar("T")
C = TypeVar("C")
R = TypeVar("R")
Program = Callable[[list], Any]  # From the leaves of the arguments to the result.
_LOCK = threading.RLock()


@jax.tree_util.register_static
class _Loaded:
    def __init__(self) -> None:
        self.programs: dict[tuple, Program | None] = {}


#: Through `jit`, there is a new table for other settings of JAX, and after `jax.clear_caches`.
_loaded = jax.jit(lambda: _Loaded())


def compiled(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` with the named arguments static, and no TF32 in float32 products. All arguments are
    given by position."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        precise = jax.default_matmul_precision("highest")(function)
        usual = jax.jit(precise, static_argnames=static)
        is_static = [name in static for name in inspect.signature(function).parameters]

        @functools.wraps(function)
        def call(*args: Any) -> T:
            if not is_eager():
                return usual(*args)
            pairs = list(zip(args, is_static, strict=True))
            fixed = tuple(x if is_fixed else None for x, is_fixed in pairs)
            leaves, structure = jax.tree.flatten([None if is_fixed else x for x, is_fixed in pairs])
            if not is_plain(leaves):
                return usual(*args)

            def flat(leaves: list) -> T:
                moving = jax.tree.unflatten(structure, leaves)
                return precise(*(y if x is None else x for x, y in zip(fixed, moving, strict=True)))

            types = tuple(map(jax.typeof, leaves))
            programs, key = _loaded().programs, (function, fixed, structure, types)
            if key not in programs:
                shapes = [f"{x.dtype}{x.shape}{x.weak_type}" for x in types]
                with _LOCK:
                    parts = function, fixed, jax.tree.unflatten(structure, shapes)
                    programs[key] = programs.get(key) or _program(flat, leaves, parts)
            return usual(*args) if (program := programs[key]) is None else program(leaves)

        return call  # pyright: ignore

    return decorate


def is_plain(arguments: Any) -> bool:
    """Whether a call needs nothing of JAX's own `jit`: it is not traced or being debugged, and has
    no mesh, no other processes, and no argument that was put on devices of its own."""
    is_debugged = jax.config.jax_disable_jit or jax.debug_nans.value or jax.debug_infs.value
    is_alone = jax.sharding.get_abstract_mesh().empty and jax.process_count() == 1
    if is_debugged or not (is_alone and is_eager()):
        return False
    return not any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(arguments))


def _program(function: Program, leaves: list, parts: tuple) -> Program | None:
    """From the folder, or else compiled and put there. None if it cannot be kept."""
    if (place := kept.folder()) is None or (name := fingerprint.of(*parts)) is None:
        return None
    if (content := kept.read(place, name)) is not None:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            packed, example = pickle.loads(content)
            return _with_structure(_unpacked(packed), example)

    examples = []  # Equinox's tree structures do not survive pickling, but a tree does.

    def flat(leaves: list) -> list:
        results, structure = jax.tree.flatten(function(leaves))
        examples.append(jax.tree.unflatten(structure, [0] * len(results)))
        return results

    # What comes out of JAX's own cache cannot be stored again whole. A new name is never in there.
    flat.__name__ = f"{parts[0].__name__}_{secrets.token_hex(8)}"
    executable = jax.jit(flat).lower(leaves).compile()
    with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        packed = serialize_executable.serialize(executable)  # Not every backend can.
        kept.write(place, name, pickle.dumps((packed, examples[0])))
    return _with_structure(executable, examples[0])


def _unpacked(packed: tuple) -> Callable:
    _set_up_lapack()
    device = default_device()
    return serialize_executable.deserialize_and_load(*packed, device.client, [device])


@functools.cache
def _set_up_lapack() -> None:
    """JAX does so when it first lowers a call to it. A program that runs before then crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _with_structure(executable: Callable, example: Any) -> Program:
    structure = jax.tree.structure(example)
    return lambda leaves: jax.tree.unflatten(structure, executable(leaves))


def staged(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a function that only passes arrays between compiled ones, which other such functions
    share. It is one program where it is traced, and off the CPU, where the host would wait for each
    array that it passed on."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        whole = compiled(*static)(function)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if on_cpu() and is_plain(args):
                return function(*args, **kwargs)
            return whole(*args, **kwargs)

        return call

    return decorate


def scan_in_blocks(stage: Callable[[C, R], tuple[C, T]], carry: C, rows: R, size: int) -> T:
    """What a compiled function gives for each row, in NumPy. It is handed `size` rows at a time, so
    that any number of them share its program. Copies of the last fill the last block. Where this is
    traced, the function is handed all at once."""
    if not is_eager():
        return stage(carry, rows)[1]
    rows = on_host(rows)
    count, parts = len(jax.tree.leaves(rows)[0]), []
    for start in range(0, count, size):
        carry, part = stage(carry, take(rows, np.minimum(start + np.arange(size), count - 1)))
        parts.append(part)
    return jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)


def in_blocks(stage: Callable[[R], T], rows: R, size: int) -> T:
    """`scan_in_blocks`, for rows that do not depend on each other."""
    return scan_in_blocks(lambda _, block: (None, stage(block)), None, rows, size)


def compiled_if_traced(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For light work on results, written for either library. Known arrays go through NumPy, which
    spares the wait for a compiler."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        traced = compiled(*static)(function)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if is_traced(args):
                return traced(*args, **kwargs)
            with np.errstate(all="ignore"):
                return function(*on_host(args), **kwargs)

        return call

    return decorate


def on_host(tree: T) -> T:
    """With JAX's arrays in NumPy, unless any is traced. On a CPU that copies nothing."""
    if is_traced(tree):
        return tree
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def on_device(tree: T) -> T:
    """The reverse. A traced tree is left alone, or all of it would gain a derivative."""
    return tree if is_traced(tree) else jax.device_put(tree)
