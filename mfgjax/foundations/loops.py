"""Loops over time, in the form that suits the device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mfgjax.foundations.arrays import take
from mfgjax.foundations.devices import on_cpu


def scan_small_steps(
    step: Callable, carry: Any, given: Any, together: int, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan`, unrolled off the CPU. There, launching a step's kernels costs more than running
    them, and steps taken `together` share many. A CPU would only take longer to compile."""
    return jax.lax.scan(step, carry, given, reverse=reverse, unroll=1 if on_cpu() else together)


def scan_paths(step: Callable, carry: Any, given: Any, together: int) -> tuple[Any, Any]:
    """`scan_small_steps`, for a step that works on many paths.

    On a CPU, XLA cannot vectorise a kernel that reads its own row of `given`, and such a kernel is
    three times as slow. So each step there hands the next its row.
    """
    if not on_cpu():
        return scan_small_steps(step, carry, given, together)

    def handing_on(carries: tuple, upcoming: Any) -> tuple[tuple, Any]:
        carry, record = step(*carries)
        return (carry, upcoming), record

    upcoming = jax.tree.map(lambda x: jnp.roll(x, -1, axis=0), given)
    (carry, _), records = jax.lax.scan(handing_on, (carry, take(given, 0)), upcoming)
    return carry, records
