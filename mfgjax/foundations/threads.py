"""Running one compiled program on several inputs at once."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from mfgjax.foundations.arrays import single_precision
from mfgjax.foundations.tracing import is_traced

T = TypeVar("T")
R = TypeVar("R")
_MOST_THREADS = 8  # Each holds a call's working memory.


def in_parallel(call: Callable[[T], R], items: Sequence[T], allowed: bool = True) -> Iterator[R]:
    """Each result in turn, once it is ready.

    XLA runs a loop of small kernels on one core, so on a CPU there is a call on each core.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, _MOST_THREADS) if allowed and jax.default_backend() == "cpu" else 1
    double = not single_precision()

    def finished(item: T) -> R:
        with jax.enable_x64(double):  # A thread does not inherit the caller's setting.
            return jax.block_until_ready(call(item))

    first = finished(items[0])  # It may compile.
    yield first
    if threads == 1 or is_traced(first):
        yield from map(finished, items[1:])
    else:
        with ThreadPoolExecutor(threads) as pool:
            yield from pool.map(finished, items[1:])
