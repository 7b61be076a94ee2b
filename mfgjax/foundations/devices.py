"""The device in use, and laying paths or games across several."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tracing import is_traced

T = TypeVar("T")


def default_device() -> Any:
    chosen = jax.default_device.value  # A device, a platform's name, or None.
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def on_cpu() -> bool:
    """Whether the device in use is one. It may be so beside a GPU, by `jax.default_device`."""
    if jax.default_device.value is None:
        return jax.default_backend() == "cpu"
    return default_device().platform == "cpu"


def cores() -> int:
    """That this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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

    @contextlib.contextmanager
    def holding(self, given: T) -> Iterator[T]:
        """For a block that works on these devices alone, and on arrays that may lie on others."""
        if not self.devices:
            yield given
            return
        own = [device for device in self.devices if device.process_index == jax.process_index()]
        with _without_a_mesh(), jax.default_device(own[0] if own else None):
            yield jax.tree.map(self._received, given)

    def _received(self, leaf: Any) -> Any:
        if is_traced(leaf):
            return jax.device_put(leaf, NamedSharding(self._mesh(), PartitionSpec()))
        return _released(leaf)

    def released(self, tree: T) -> T:
        """A small result, no longer committed to these devices, so that it can meet any array."""
        return jax.tree.map(_released, tree) if self.devices else tree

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


def _released(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array) or is_traced(leaf) or not leaf.committed:
        return leaf
    if jax.numpy.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = _released(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    return jax.device_put(np.asarray(leaf))


def _without_a_mesh() -> contextlib.AbstractContextManager:
    """Set aside the user's `jax.set_mesh`, which would overrule the devices."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return contextlib.nullcontext()
    try:
        return jax.set_mesh(None)
    except ValueError:  # JAX allows that only when it is not tracing.
        if mesh.are_all_axes_auto:
            return contextlib.nullcontext()
        raise InputError(
            "under jit, vmap or grad, devices= cannot be used within jax.set_mesh: leave out either"
        ) from None
