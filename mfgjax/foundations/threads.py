"""Running one compiled program on several inputs at once."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from mfgjax.foundations.arrays import single_precision
from mfgjax.foundations.tracing import is_traced

T = TypeVar("T")
R = TypeVar("R")
_MOST_THREADS = 8  # Each holds a call's working memory.


def _count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def can_help(arguments: Any) -> bool:
    """XLA runs a loop of small kernels on one core, so on a CPU there can be a call on each core.
    Traced values cannot leave their thread."""
    return jax.default_backend() == "cpu" and not is_traced(arguments)


def in_parallel(call: Callable[[T], R], items: Sequence[T], allowed: bool = True) -> Iterator[R]:
    """Each result in turn, once it is ready. `call` must hold no traced value, if `allowed`."""
    threads = _count() if allowed and can_help(items) else 1
    double = not single_precision()

    def finished(item: T) -> R:
        with jax.enable_x64(double):  # A thread does not inherit the caller's setting.
            return jax.block_until_ready(call(item))

    if min(threads, len(items)) <= 1:
        yield from map(finished, items)
    else:
        with ThreadPoolExecutor(threads) as pool:
            yield from pool.map(finished, items)
