"""Running a simulation on quasi-random paths, a batch at a time, and keeping only sums."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from tqdm import tqdm

from mfgjax.foundations import batches, checks, memory
from mfgjax.foundations.devices import Layout, on_cpu
from mfgjax.foundations.seeds import random_key
from mfgjax.linear import Mesh
from mfgjax.market.estimates import Sums
from mfgjax.market.noise import Net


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

    def sums(self, values: Float[Array, "*S R N"], weight: Float[Array, "*S N"] | None) -> Sums:
        net = self.sampling.net
        if weight is None:
            sums = net.group_sums(values)
            return Sums(sums, jnp.full_like(sums[..., :1, :], net.width))
        weight = weight[..., None, :]
        return Sums(net.group_sums(values * weight), net.group_sums(weight))


#: simulate(given, batch) gives sums. It must be equal on every call, or it is compiled again.
Simulation = Callable[[Any, Batch], Any]


def _run(plan: tuple[Simulation, Sampling], given: tuple[Any, Array], job: Int[Array, "2"]) -> Any:
    (simulate, sampling), (market, key), (measure, number) = plan, given, job
    return sampling.layout.share(simulate(market, Batch(sampling, key, number, measure)))


class Sampler(NamedTuple):
    """How an estimate draws its paths."""

    key: Array
    paths: int
    layout: Layout = Layout()
    bar: tqdm | None = None  # It counts the batches, unless the call is traced.
    brief: bool = False  # Whether to stop after one batch.

    @staticmethod
    def of(key: Any, paths: Any, devices: Any = None, bar: tqdm | None = None) -> "Sampler":
        """From a user's arguments."""
        paths = checks.count("paths", paths, 2)
        return Sampler(random_key(key), paths, Layout.of(devices), bar)

    def sampling(self, mesh: Mesh, numbers: int, large: bool = False) -> Sampling:
        """For a simulation that holds so many `numbers` for each path and visit."""
        held = numbers * len(mesh.visits)
        together = batches.paths_together(held, large)
        if self.brief and on_cpu():
            together = min(together, batches.FEWEST_PATHS)  # So that one batch is quick.
        net = Net.of(self.paths, together * (len(self.layout.devices) or 1))
        needed = held * net.width * net.groups
        task = f"simulating {mesh.steps:,} steps"
        memory.must_fit(task, needed, "use fewer steps", self.layout.devices)
        return Sampling(mesh, net, self.layout)

    def summed(
        self, simulate: Simulation, given: Any, sampling: Sampling, measures: Sequence[int]
    ) -> list[Any]:
        """Under each measure, the sums over all batches."""
        numbers = range(1 if self.brief else sampling.net.batches)
        jobs = np.array([[(measure, i) for i in numbers] for measure in measures], np.int32)
        plan = simulate, sampling
        return batches.summed(_run, plan, self.layout, (given, self.key), jobs, self.bar)
