"""Running a simulation on quasi-random paths, a batch at a time, and keeping only sums."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations import checks, memory, progress
from mfgjax.foundations.arrays import Either, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.programs import compiled, compiled_if_traced
from mfgjax.foundations.seeds import random_key
from mfgjax.foundations.threads import in_parallel
from mfgjax.foundations.tracing import is_traced
from mfgjax.linear import Mesh
from mfgjax.market.estimates import Sums
from mfgjax.market.noise import Net

_MOST_HELD = 2**26  # Numbers that a batch of paths may hold.
#: On a CPU, a step of more paths than the second leaves the cache, and one of fewer than the first
#: is mostly overhead.
_FEWEST_PATHS, _MOST_PATHS = 128, 1024
_RECYCLED = 3 * 2**20  # Numbers. The system's allocator hands out larger blocks anew, and slowly.


def paths_together(held: int, large: bool = False) -> int:
    """How many paths a batch should have, if each holds so many numbers. Batches should be `large`
    if much of a step's work is the same for all paths, or if no two can run at once."""
    together = max(_MOST_HELD // held, 1)
    if large or jax.default_backend() != "cpu":
        return together
    return min(together, max(_RECYCLED // held, _FEWEST_PATHS), _MOST_PATHS)


class Sampling(NamedTuple):
    """The sizes of an estimate, which are fixed when it is compiled."""

    mesh: Mesh
    net: Net
    layout: Layout


class Batch(NamedTuple):
    """Some points of every group, under one measure."""

    sampling: Sampling
    key: Array
    number: Int[Array, ""]
    measure: Int[Array, ""]  # A population's position, or K for the truth.

    def draw(self, size: int, extra: int) -> tuple[Float[Array, "V W N"], Float[Array, "E N"]]:
        """As `Net.draw`. Every measure gets the same numbers."""
        drawn = self.sampling.net.draw(self.key, self.number, self.sampling.mesh, size, extra)
        return self.sampling.layout.split(drawn)

    def sums(self, values: Float[Array, "S R N"], weight: Float[Array, "S N"] | None) -> Sums:
        net = self.sampling.net
        if weight is None:
            sums = net.group_sums(values)
            return Sums(sums, jnp.full_like(sums[:, :1], net.width))
        return Sums(net.group_sums(values * weight[:, None]), net.group_sums(weight[:, None]))


#: simulate(given, batch). It must be the same object on every call, or it is compiled again.
Simulation = Callable[[Any, Batch], Sums]
#: Whether to stop after one batch. It is traced, so that one program gives both a full estimate and
#: a quick one. Unless it is None, there are no derivatives in reverse mode.
Brief = Bool[Array, ""] | None


class Sampler(NamedTuple):
    """How an estimate draws its paths."""

    key: Array
    paths: int
    layout: Layout = Layout()
    label: str | None = None  # With one there is a progress bar, unless the call is traced.
    brief: Brief = None

    @staticmethod
    def of(key: Any, paths: Any, devices: Any = None, label: str | None = None) -> "Sampler":
        """From a user's arguments."""
        paths = checks.count("paths", paths, 2)
        return Sampler(random_key(key), paths, Layout.of(devices), label)

    def sampling(self, mesh: Mesh, numbers: int, large: bool = False) -> Sampling:
        """For a simulation that holds so many `numbers` for each path and visit."""
        held = numbers * len(mesh.visits)
        together = paths_together(held, large)
        if self.brief is not None and jax.default_backend() == "cpu":
            together = min(together, _FEWEST_PATHS)  # So that one batch is quick.
        net = Net.of(self.paths, together * (len(self.layout.devices) or 1))
        needed = held * net.width * net.groups
        task = f"simulating {mesh.steps:,} steps"
        memory.must_fit(task, needed, "use fewer steps", self.layout.devices)
        return Sampling(mesh, net, self.layout)

    def summed(
        self, simulate: Simulation, given: Any, sampling: Sampling, measures: Sequence[int]
    ) -> list[Sums]:
        """Under each measure, the sums over all batches."""
        shared = simulate, sampling, given, self.key
        if is_traced((given, self.key)):
            return _all_batches(*shared, np.array(measures, np.int32), self.brief)

        def one(job: tuple[int, int]) -> Sums:
            return _batch(*shared, *map(np.int32, job))

        jobs = list(itertools.product(measures, range(sampling.net.batches)))
        found = {}
        with progress.bar(self.label or "", len(jobs), bool(self.label)) as bar:
            # A user's function may hold traced values, which only its first result shows.
            first = jax.block_until_ready(one(jobs[0]))
            rest = in_parallel(one, jobs[1:], not (self.layout.devices or is_traced(first)))
            for (measure, index), sums in zip(jobs, itertools.chain([first], rest), strict=True):
                found[measure] = _added(found[measure], sums) if index else sums
                bar.update()
        return list(found.values())


@compiled("simulate", "sampling")
def _batch(
    simulate: Simulation, sampling: Sampling, given: Any, key: Array, measure: Any, index: Any
) -> Sums:
    return sampling.layout.share(simulate(given, Batch(sampling, key, index, measure)))


@compiled_if_traced()
def _added(one: Sums, other: Sums) -> Sums:
    return Sums(one.values + other.values, one.weight + other.weight)


@compiled("simulate", "sampling")
def _all_batches(
    simulate: Simulation,
    sampling: Sampling,
    given: Any,
    key: Array,
    measures: Int[Either, "U"],
    brief: Brief,
) -> list[Sums]:
    count = sampling.net.batches

    def under(measure: Int[Array, ""]) -> Sums:
        def batch(index: Any) -> Sums:
            return _batch(simulate, sampling, given, key, measure, jnp.asarray(index, np.int32))

        if count == 1:
            return batch(0)
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(batch, 0))
        wanted = count if brief is None else jnp.where(brief, 1, count)
        return jax.lax.fori_loop(0, wanted, lambda i, sums: _added(sums, batch(i)), nothing)

    stacked = jax.lax.map(under, measures)
    return [take(stacked, i) for i in range(len(measures))]
