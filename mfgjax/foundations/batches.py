"""The one driver of work that is done a batch of paths at a time.

`work(plan, given, job)` does one batch. It and the `plan` are static, and a job is a row of whole
numbers. A CPU gets small batches, one on each core. Any other device gets batches that fill it, and
the host waits for none of them. Under `jit` they are a `scan`.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int
from tqdm import tqdm

from mfgjax.foundations import progress
from mfgjax.foundations.arrays import take
from mfgjax.foundations.devices import Layout, cores, default_device, on_cpu
from mfgjax.foundations.programs import compiled, is_plain, on_host
from mfgjax.foundations.tracing import is_eager

T = TypeVar("T")
Work = Callable[[Any, Any, Any], T]

_MOST_THREADS = 8  # Each holds a batch's working memory.
_ON_CPU = 2**26  # Numbers that a batch may hold.
#: On a CPU, a step of more paths than the second leaves the cache, and one of fewer than the first
#: is mostly overhead.
FEWEST_PATHS, _MOST_PATHS = 128, 1024
_RECYCLED = 3 * 2**20  # Numbers. The system's allocator hands out larger blocks anew, and slowly.
#: A batch gets this part of a device's bytes, and a device that does not say has the second.
_FILLED, _USUAL_BYTES = 1 / 4, 32e9
_ALIGNMENT = 64  # In bytes. JAX takes over an array that has it, and copies any other.
#: JAX's settings that a thread may hold for itself, such as `jax.enable_x64`.
_SETTINGS: list[Any] = [x for x in vars(jax).values() if callable(x) and hasattr(x, "value")]


def room() -> int:
    """The numbers that a batch may hold. It follows all of a device's memory and not what is free,
    so that every run has the same batches, and the same rounding."""
    if on_cpu():
        return _ON_CPU
    limit = (default_device().memory_stats() or {}).get("bytes_limit", _USUAL_BYTES)
    return int(_FILLED * limit) // jnp.result_type(float).itemsize


def paths_together(held: int, large: bool = False) -> int:
    """How many paths a batch should have, if each holds so many numbers. Batches should be `large`
    if much of a step's work is the same for all paths, or if no two can run at once."""
    together = max(room() // held, 1)
    if large or not on_cpu():
        return together
    return min(together, max(_RECYCLED // held, FEWEST_PATHS), _MOST_PATHS)


def uses_threads(given: Any, layout: Layout) -> bool:
    """XLA runs a loop of small kernels on one core, so on a CPU there can be a call on each."""
    return on_cpu() and is_plain(given) and not layout.devices


def in_parallel(call: Callable[[Any], T], jobs: Sequence) -> Iterator[T]:
    """Each result in turn, from threads that have the caller's settings."""
    settings = [(setting, setting.value) for setting in _SETTINGS]

    def finished(job: Any) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return jax.block_until_ready(call(job))

    with ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool:
        yield from pool.map(finished, jobs)


@compiled("work", "plan", on_paths=True)
def _batch(work: Work[T], plan: Any, given: Any, job: Any) -> T:
    return work(plan, given, job)


def each(work: Work[T], plan: Any, layout: Layout, given: Any, jobs: Sequence) -> Iterator[T]:
    """The result of each job in turn. Off a CPU it may not be ready yet."""
    one = functools.partial(_batch, work, plan, given)
    return in_parallel(one, jobs) if uses_threads(given, layout) else map(one, jobs)


def summed(
    work: Work[T],
    plan: Any,
    layout: Layout,
    given: Any,
    jobs: Int[np.ndarray, "U B J"],
    bar: tqdm | None = None,
) -> list[T]:
    """For each of U lists of jobs, the sum of their results. A `bar` counts the jobs."""
    if not is_eager():
        return _scanned_sums(work, plan, given, jobs)
    add = _on_host_added if uses_threads(given, layout) else _added
    results, sums = each(work, plan, layout, given, [job for some in jobs for job in some]), []
    if bar is not None:
        progress.restart(bar, math.prod(jobs.shape[:2]))
    for i, result in enumerate(results):
        sums.append(add(sums.pop(), result) if i % jobs.shape[1] else result)
        if bar is not None:
            bar.update()
    return sums


def _plus(one: T, other: T) -> T:
    return jax.tree.map(operator.add, one, other)


_added = compiled()(_plus)


@np.errstate(all="ignore")
def _on_host_added(one: T, other: T) -> T:
    return _plus(*on_host((one, other)))


@compiled("work", "plan")
def _scanned_sums(work: Work[T], plan: Any, given: Any, jobs: Any) -> list[T]:
    one = functools.partial(_batch, work, plan, given)

    def over(jobs: Any) -> T:
        if len(jobs) == 1:
            return one(jobs[0])
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, jobs[0]))
        return jax.lax.scan(lambda sums, job: (_plus(sums, one(job)), None), nothing, jobs)[0]

    stacked = jax.lax.map(over, jobs)
    return [take(stacked, i) for i in range(len(jobs))]


def positions(paths: int, together: int) -> Int[np.ndarray, "B N"]:
    """Of the paths, in equal batches of at most so many. The last may have some to spare."""
    rounds = math.ceil(paths / together)
    return np.arange(paths + -paths % rounds, dtype=np.int32).reshape(rounds, -1)


def gathered(
    work: Work[tuple[T, Any]], plan: Any, layout: Layout, given: Any, paths: int, together: int
) -> tuple[T, Any]:
    """For work on the paths at some positions, which gives a pair. The first has a row for
    each path, and comes back for all of them. The second is the first batch's."""
    jobs = positions(paths, together)
    if not uses_threads(given, layout):
        return _scanned_paths(work, plan, layout, paths, given, jobs)

    # Each batch is written in place as it comes, so that the paths are never held twice.
    whole, first = [], None
    for job, (some, rest) in zip(jobs, each(work, plan, layout, given, list(jobs)), strict=True):
        parts, structure = jax.tree.flatten(some)
        if not whole:
            whole, first = [_empty(paths, part) for part in parts], (structure, rest)
        for every, part in zip(whole, parts, strict=True):
            every[job[0] : job[-1] + 1] = np.asarray(part)[: paths - job[0]]
    assert first is not None
    return jax.tree.unflatten(first[0], jax.device_put(whole)), first[1]


def _empty(paths: int, like: jax.Array) -> np.ndarray:
    shape = paths, *like.shape[1:]
    size = math.prod(shape) * like.dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(like.dtype).reshape(shape)


@compiled("work", "plan", "layout", "paths")
def _scanned_paths(
    work: Work[tuple[T, Any]], plan: Any, layout: Layout, paths: int, given: Any, jobs: Any
) -> tuple[T, Any]:
    one = functools.partial(_batch, work, plan, given)
    some, rest = jax.lax.map(one, jobs) if len(jobs) > 1 else take(one(jobs[0]), None)
    whole = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:paths], some)
    return layout.share(whole) if jax.process_count() > 1 else whole, layout.share(take(rest, 0))
