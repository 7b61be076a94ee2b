"""Rows of any number, handed to a compiled function so many at a time that all share its program.

Where this is traced, there is one block of all the rows.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

import equinox as eqx
import jax
import numpy as np

from mfgjax.foundations.arrays import joined, take
from mfgjax.foundations.modules import Module, made
from mfgjax.foundations.programs import on_host
from mfgjax.foundations.tracing import is_eager

C = TypeVar("C")
R = TypeVar("R")
T = TypeVar("T")


class Blocks(Module, Generic[T]):
    """They can go on to another program as they are, and the host need not wait for them."""

    parts: list[T]
    count: int = eqx.field(static=True)  # Of the rows. Copies of the last fill the last block.

    def scan(self, stage: Callable[[C, T], tuple[C, R]], carry: C) -> "tuple[C, Blocks[R]]":
        results = []
        for part in self.parts:
            carry, result = stage(carry, part)
            results.append(result)
        return carry, made(Blocks, {"parts": results, "count": self.count})

    def map(self, stage: Callable[[T], R]) -> "Blocks[R]":
        return self.scan(lambda _, part: (None, stage(part)), None)[1]

    def whole(self) -> T:
        """In NumPy, unless it is traced."""
        return take(joined(*on_host(self.parts)), slice(self.count))


def split(rows: T, size: int) -> Blocks[T]:
    count = len(jax.tree.leaves(rows)[0])
    if size == count or not is_eager():
        return made(Blocks, {"parts": [rows], "count": count})
    padded = take(on_host(rows), np.minimum(np.arange(count + -count % size), count - 1))
    parts = [take(padded, slice(start, start + size)) for start in range(0, count, size)]
    return made(Blocks, {"parts": parts, "count": count})
