"""Which statistics are wanted, and how their samples are made."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import A, Either, library
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.programs import compiled_if_traced
from mfgjax.game import Game
from mfgjax.market import estimates, stepping
from mfgjax.market.axes import Axis, Labels
from mfgjax.market.built_in import AXES, KNOWN, BuiltIn
from mfgjax.market.estimates import Samples
from mfgjax.market.functions import Functions
from mfgjax.market.prepared import World
from mfgjax.market.sampling import Sampler
from mfgjax.solver import Equilibrium

T = TypeVar("T")
NAMES = tuple(name for name in KNOWN if name != "true_objective")  # The default.


@dataclasses.dataclass(frozen=True)
class Request:
    """Its statistics' S numbers stand side by side."""

    built_in: BuiltIn
    functions: Functions
    axes: tuple[tuple[str, tuple[Axis, ...]], ...]  # By name.
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(
        game: Game,
        names: Sequence[str],
        functions: Mapping | None = None,
        under: int | str | None = None,
        regimes: Any = None,
        slices: int = 1,
    ) -> "Request":
        """The steps end at the edges of so many `slices`, and at those of the liquidity curve."""
        names = (names,) if isinstance(names, str) else names
        shared = {
            "world": World.of(game, under, regimes),
            "slices": math.lcm(slices, len(game.liquidity)),
        }
        own, labels = (
            Functions.of(game, functions)._replace(**shared),
            Labels(game.names, game.assets),
        )
        checks.known(names, KNOWN, "statistics", "statistic")
        if taken := sorted(set(own.names) & set(KNOWN)):
            raise InputError(f"function {taken[0]!r} has the name of a statistic: choose another")
        if not len(names) + len(own.names):
            raise InputError("there is no statistic to estimate: name at least one")
        axes = {name: labels.present(AXES[name]) for name in names}
        built_in = BuiltIn(tuple(axes), **shared)
        axes |= dict(zip(own.names, own.axes, strict=True))
        return Request(built_in, own, tuple(axes.items()), tuple(map(labels.shape, axes.values())))

    def labels(self, game: Game) -> list[str]:
        labels = Labels(game.names, game.assets)
        return [entry for name, axes in self.axes for entry in labels.entries(name, axes)]

    def split(self, values: Float[A, "S"]) -> dict[str, A]:
        """By name."""
        each = library(values).split(values, np.cumsum(self._sizes)[:-1])
        shaped = zip(self.axes, each, self.shapes, strict=True)
        return {name: x.reshape(shape) for (name, _), x, shape in shaped}

    def largest_alike(self, values: Float[Either, "S"]) -> Float[Array, "S"]:
        return estimates.largest_alike(values, self._sizes)

    @property
    def _sizes(self) -> list[int]:
        return list(map(math.prod, self.shapes))

    def usual_steps(self, game: Game) -> int:
        """A function of a path may be rough, so it gets as many as `simulate` takes."""
        return stepping.count(game, None) if self.functions.names else stepping.graded_count(game)

    @property
    def parts(self) -> list[BuiltIn | Functions]:
        """Each has the same stages: it prepares, simulates batches, and reads the sums."""
        return [part for part in (self.built_in, self.functions) if part.names]

    def sample(
        self, eq: Equilibrium, counts: Array | None, steps: int, sampler: Sampler
    ) -> tuple[Samples, Float[Array, "S"]]:
        """The samples, and the sizes beside which step errors are negligible."""
        found = []
        for part in self.parts:
            sampling = part.sampling(eq._parameters, steps, sampler)
            given, known = part.prepare(eq, counts, sampling.mesh)
            sums = sampler.summed(part.simulate, given, sampling, part.measures(eq._parameters))
            found.append(part.samples(known, sums, sampling.mesh))
        return side_by_side(found)


@compiled_if_traced()
def side_by_side(parts: list[T]) -> T:
    """The statistics are the second axis of the levels, and the only one of the rest."""
    return jax.tree.map(lambda *each: library(each).hstack(each), *parts)
