"""What each axis of a statistic runs over, and the labels along it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

POPULATION, ASSET, TIME = "population", "asset", "time"
Axis = str | int  # One of those three, or the length of an axis that only counts.
#: A curve is given at these fractions of the horizon, whatever the steps.
TIMES = np.arange(51) / 50


class Labels(NamedTuple):
    populations: tuple[str, ...]
    assets: tuple[str, ...]  # A game of a single asset has none, and no such axis.

    def present(self, axes: Sequence[Axis]) -> tuple[Axis, ...]:
        return tuple(axis for axis in axes if axis != ASSET or self.assets)

    def along(self, axis: Axis) -> Sequence[str]:
        if isinstance(axis, int):
            return list(map(str, range(axis)))
        return {POPULATION: self.populations, ASSET: self.assets}.get(axis) or [
            f"{t:g}T" for t in TIMES
        ]

    def shape(self, axes: Sequence[Axis]) -> tuple[int, ...]:
        return tuple(len(self.along(axis)) for axis in axes)

    def entries(self, name: str, axes: Sequence[Axis]) -> list[str]:
        each = itertools.product(*map(self.along, axes))
        return [f"{name}[{','.join(index)}]" if index else name for index in each]

    def guessed(self, lengths: Sequence[int]) -> list[Axis]:
        """For a user's own axes. With as many assets as populations, only both together tell."""
        size, assets = len(self.populations), len(self.assets)
        if tuple(lengths[-2:]) == (size, assets):
            return [*lengths[:-2], POPULATION, ASSET]
        axes: list[Axis] = list(lengths)
        for length, axis in ((size, POPULATION), (assets, ASSET)):
            if size != assets and length in lengths:
                axes[len(lengths) - 1 - lengths[::-1].index(length)] = axis
        return axes
