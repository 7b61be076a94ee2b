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
from mfgjax.linear.spacing import Spacing
from mfgjax.market import census, engine
from mfgjax.market.old_statistics import NAMES, PER_POPULATION, resample
from mfgjax.market.stepping import Figures
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.methods import Method
from mfgjax.solver.solve import solve


@dataclasses.dataclass(frozen=True)
class Study:
    """Fixed sizes, so that one compiled program with common random numbers serves every game."""

    method: Method
    tolerance: float
    paths: int
    names: tuple[str, ...]

    @staticmethod
    def of(eq: Equilibrium, paths: int, names: Sequence[str]) -> "Study":
        names = (names,) if isinstance(names, str) else tuple(names)
        checks.known(names, NAMES, "statistics", "statistic")
        checks.count("the number of statistics", len(names), 1, len(NAMES))
        engine.check_memory(eq, paths := checks.count("paths", paths, 2))
        return Study(eq.method, eq.tolerance, paths, names)

    def solve(self, game: Game, key: Array) -> Equilibrium:
        return solve(game, key=key, method=self.method, tolerance=self.tolerance, throw=False)

    def measure(self, eq: Equilibrium, key: Array, steps: Spacing) -> tuple[Figures, dict]:
        """The statistics and their jackknife resamples, on paths that the solver has not seen."""
        key, counts = jax.random.fold_in(key, 1), census.head_counts(eq.game, None)
        return resample(eq, key, counts, self.paths, self.names, Layout(), steps)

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
