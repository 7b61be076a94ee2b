"""Interpolation in time. Times in NumPy give weights in NumPy, which cost a program nothing."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations.arrays import Either, floats, library

WIDTH = 6  # The usual number of nodes.
_DENSE = 256  # Up to this many nodes, a product with a known matrix is the quickest.


class Stencil(NamedTuple):
    """For each of N times, some nodes and their weights."""

    nodes: Int[Either, "N W"]
    weights: Float[Either, "N W"]

    @staticmethod
    def of(
        times: Float[Either, "T"], at: Float[Either, "N"], breaks: Sequence[int], width: int = WIDTH
    ) -> "Stencil":
        """Lagrange's, on the nodes around each time. They stay between two of the `breaks`: if
        there are too few there, the last is repeated with no weight."""
        xp = library(times)
        width = min(width, len(times))
        method = {} if xp is np else {"method": "compare_all"}  # A search would be a loop.
        interval = xp.searchsorted(times[1:-1], at, side="right", **method)[:, None]

        # Centre the nodes on the time's interval, and then slide them in between its breaks.
        first, last = 0, len(times) - 1
        if len(breaks):
            ends = np.array([first, *breaks, last])
            first = xp.asarray(np.repeat(ends[:-1], np.diff(ends)))[interval]
            last = xp.asarray(np.repeat(ends[1:], np.diff(ends)))[interval]
        start = xp.maximum(xp.minimum(interval - (width - 2) // 2, last + 1 - width), first)
        nodes = start + np.arange(width)
        absent = nodes > last if len(breaks) else np.zeros((1, width), bool)
        nodes = xp.minimum(nodes, last)

        weights = xp.where(absent, 0.0, 1.0)
        for other in range(width):
            there = times[nodes][:, other, None]
            skip = (np.arange(width) == other) | absent | absent[:, other, None]
            factor = (at[:, None] - there) / xp.where(skip, 1.0, times[nodes] - there)
            weights = weights * xp.where(skip, 1.0, factor)
        return Stencil(nodes, weights)

    def __call__(self, values: Float[Array, "T I J"]) -> Float[Array, "N I J"]:
        if isinstance(self.weights, np.ndarray) and len(values) <= _DENSE:
            matrix = np.zeros((len(self.nodes), len(values)))
            np.add.at(matrix, (np.arange(len(self.nodes))[:, None], self.nodes), self.weights)
            return jnp.tensordot(floats(matrix), values, 1)
        terms = zip(floats(self.weights).T, self.nodes.T, strict=True)  # XLA fuses them all.
        return functools.reduce(jnp.add, (x[:, None, None] * values[node] for x, node in terms))
