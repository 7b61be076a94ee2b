"""Laying paths, or games, across several devices."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mfgjax.foundations.errors import InputError

T = TypeVar("T")


class Layout(NamedTuple):
    """The devices that share the work. With none, arrays stay where JAX puts them."""

    devices: tuple[Any, ...] = ()

    @staticmethod
    def of(devices: Sequence[Any] | None) -> "Layout":
        if devices is None:
            return Layout()
        listed = isinstance(devices, Sequence) and len(devices) > 0
        if not listed or not all(isinstance(device, jax.Device) for device in devices):  # pyright: ignore
            raise InputError(f"devices = {devices!r} must be a list such as jax.devices()")
        return Layout(tuple(devices))

    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("batch",))

    def _place(self, tree: T, axis: int | None) -> T:
        if not self.devices:
            return tree
        mesh = self._mesh()

        def place(leaf: Any) -> Any:
            spec = [] if axis is None else [None] * (axis % leaf.ndim) + ["batch"]
            return jax.lax.with_sharding_constraint(leaf, NamedSharding(mesh, PartitionSpec(*spec)))

        return jax.tree.map(place, tree)

    def split(self, tree: T, axis: int = -1) -> T:
        return self._place(tree, axis)

    def share(self, tree: T) -> T:
        """A whole copy on every device, so that every process can read it."""
        return self._place(tree, None)

    def map(self, function: Callable[[Any], T], stacked: Any) -> T:
        """`vmap` over the first axis, of which each device takes an equal part."""

        def local(some: Any) -> T:
            if len(jax.tree.leaves(some)[0]) > 1:
                return jax.vmap(function)(some)
            return jax.lax.map(function, some)  # Unbatched code is faster for a batch of one.

        if not self.devices:
            return local(stacked)
        batch = PartitionSpec("batch")
        spread = jax.shard_map(
            local, mesh=self._mesh(), in_specs=batch, out_specs=batch, check_vma=False
        )
        return self.share(spread(stacked))
