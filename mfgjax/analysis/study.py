"""Statistics as a function of the game: what sensitivities, sweeps and calibration share."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from mfgjax.foundations import checks
from mfgjax.foundations.devices import Layout
from mfgjax.game import Game
from mfgjax.market import engine
from mfgjax.market.statistics import NAMES, PER_POPULATION, Statistics, resample
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.methods import Method
from mfgjax.solver.solve import solve


@dataclasses.dataclass(frozen=True)
class Study:
    """Fixed sizes, so that one compiled program with common random numbers serves every game."""

    method: Method
    tolerance: float
    paths: int
    steps: int
    names: tuple[str, ...]

    @staticmethod
    def of(eq: Equilibrium, paths: int, steps: int | None, names: Sequence[str]) -> "Study":
        names = (names,) if isinstance(names, str) else tuple(names)
        checks.known(names, NAMES, "statistics", "statistic")
        checks.count("the number of statistics", len(names), 1, len(NAMES))
        paths, steps = checks.count("paths", paths, 2), engine.step_count(eq.game, steps)
        return Study(eq.method, eq.tolerance, paths, steps, names)

    def solve(self, game: Game, key: Array) -> Equilibrium:
        return solve(game, key=key, method=self.method, tolerance=self.tolerance, throw=False)

    def measure(self, eq: Equilibrium, key: Array) -> tuple[Statistics, dict[str, Array]]:
        """The statistics and their jackknife resamples, on paths that the solver has not seen."""
        return resample(
            eq, jax.random.fold_in(key, 1), self.paths, self.steps, None, self.names, Layout()
        )

    def labels(self, game: Game) -> list[str]:
        return [
            label
            for name in self.names
            for label in (
                [f"{name}[{p}]" for p in game.names] if name in PER_POPULATION else [name]
            )
        ]

    def flatten(self, values: dict[str, Any]) -> np.ndarray:
        """The statistics side by side on the last axis, in the order of `labels`."""
        parts = [np.asarray(values[name]) for name in self.names]
        wide = [
            x if n in PER_POPULATION else x[..., None]
            for n, x in zip(self.names, parts, strict=True)
        ]
        return np.concatenate(wide, axis=-1)
