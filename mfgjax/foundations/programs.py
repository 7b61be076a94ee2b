"""Compiled functions, whose programs are kept from one process to the next.

Under `jit`, `vmap` or `grad` each is an ordinary `jax.jit`. Otherwise its program is looked up by
the shapes of its arguments, so that a later process neither traces nor compiles it.
"""

import contextlib
import copyreg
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
from mfgjax.foundations.devices import default_device, on_cpu
from mfgjax.foundations.tracing import is_eager, is_traced

P = ParamSpec("P")
T = TypeVar("T")
Program = Callable[[list], Any]  # From the leaves of the arguments to the result.
_LOCK = threading.RLock()
_WIDE = {"xla_cpu_prefer_vector_width": 512}  # A sixth faster, on a processor that has such.
#: JAX 0.10 is the last with XLA's older emitters, which compile a third sooner.
_SOONER = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}


def _automatic_layout() -> Any:
    return getattr(jax.typeof(0.0), "layout", None)


# JAX 0.12.2 knows it by identity. A pickled copy would spoil the type of all that a program gives.
if _automatic_layout() is not None:
    copyreg.pickle(type(_automatic_layout()), lambda _: (_automatic_layout, ()))


@jax.tree_util.register_static
class _Loaded:
    def __init__(self) -> None:
        self.programs: dict[tuple, Program | None] = {}


#: Through `jit`, there is a new table for other settings of JAX, and after `jax.clear_caches`.
_loaded = jax.jit(lambda: _Loaded())


def compiled(*static: str, on_paths: bool = False) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` with the named arguments static, and no TF32 in float32 products. All arguments are
    given by position. Work `on_paths` is worth a longer wait for the compiler."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        precise = jax.default_matmul_precision("highest")(function)
        usual = jax.jit(precise, static_argnames=static)
        options = _WIDE if on_paths else _WIDE | _SOONER
        is_static = [name in static for name in inspect.signature(function).parameters]

        @functools.wraps(function)
        def call(*args: Any) -> T:
            if not _is_alone():
                return usual(*args)
            pairs = list(zip(args, is_static, strict=True))
            fixed = tuple(x if is_fixed else None for x, is_fixed in pairs)
            leaves, structure = jax.tree.flatten([None if is_fixed else x for x, is_fixed in pairs])
            programs, key = _loaded().programs, (function, fixed, structure, *map(_kind, leaves))
            if key not in programs:
                with _LOCK:
                    if key not in programs:
                        programs[key] = _program(precise, options, fixed, structure, leaves)
            return usual(*args) if (program := programs[key]) is None else program(leaves)

        return call  # pyright: ignore

    return decorate


def _kind(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False, False
    if hasattr(leaf, "committed"):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False), leaf.committed
    return type(leaf)


def _is_alone() -> bool:
    """Not traced or being debugged, and with no mesh and no other processes."""
    config: Any = jax.config
    is_debugged = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    has_others = not jax.sharding.get_abstract_mesh().empty or jax.process_count() > 1
    return is_eager() and not (is_debugged or has_others)


def is_plain(arguments: Any) -> bool:
    """Whether a call needs nothing of JAX's own `jit`. No argument may have devices of its own."""
    leaves = jax.tree.leaves(arguments)
    return _is_alone() and not any(getattr(leaf, "committed", False) for leaf in leaves)


def _program(
    function: Callable, options: dict, fixed: tuple, structure: Any, leaves: list
) -> Program | None:
    """From the folder, or else compiled and, if it may be, kept. None if it needs `jit`."""
    if not is_plain(leaves):
        return None
    shapes = [f"{x.dtype}{x.shape}{x.weak_type}" for x in map(jax.typeof, leaves)]
    name = fingerprint.of(function, fixed, jax.tree.unflatten(structure, shapes))
    place = kept.folder() if name else None
    if place and name and (content := kept.read(place, name)):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            packed, example = pickle.loads(content)
            return _with_structure(_unpacked(packed), example)

    examples = []  # Equinox's tree structures do not survive pickling, but a tree does.

    def flat(leaves: list) -> list:
        both = zip(fixed, jax.tree.unflatten(structure, leaves), strict=True)
        results, tree = jax.tree.flatten(function(*(y if x is None else x for x, y in both)))
        examples.append(jax.tree.unflatten(tree, [0] * len(results)))
        return results

    # What comes out of JAX's own cache cannot be stored again whole. A new name is never in there.
    flat.__name__ = f"{function.__name__}_{secrets.token_hex(8)}" if place else function.__name__
    executable = jax.jit(flat).lower(leaves).compile(options if on_cpu() else None)
    if place and name:
        with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            packed = serialize_executable.serialize(executable)  # Not every backend can.
            kept.write(place, name, pickle.dumps((packed, examples[0])))
    return _with_structure(executable, examples[0])


def _unpacked(packed: tuple) -> Callable:
    _set_up_lapack()
    device = default_device()
    return serialize_executable.deserialize_and_load(
        *packed, backend=device.client, execution_devices=[device]
    )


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
