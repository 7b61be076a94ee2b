"""Statistics as a function of the game: what sensitivities, sweeps and calibration share."""

import dataclasses
from typing import Any

import jax
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.game import Game
from mfgjax.market import headcount
from mfgjax.market.estimates import Samples
from mfgjax.market.request import Request
from mfgjax.market.sampling import Sampler
from mfgjax.solver import Equilibrium, Method
from mfgjax.solver.driver import solved


@dataclasses.dataclass(frozen=True)
class Study:
    """Fixed sizes, so that one compiled program with common random numbers serves every game."""

    methods: tuple[Method, ...]
    tolerance: float
    paths: int
    request: Request

    @staticmethod
    def of(eq: Equilibrium, request: Request, paths: int) -> "Study":
        return Study(eq._methods, eq.tolerance, checks.count("paths", paths, 2), request)

    def solve(self, game: Game, key: Array, points: Any = None) -> Equilibrium:
        return solved(game, jax.random.key_data(key), self.methods, self.tolerance, points=points)

    def sampler(self, key: Array) -> Sampler:
        """Of paths that the solver has not seen."""
        return Sampler(jax.random.fold_in(key, 1), self.paths)

    def sample(self, eq: Equilibrium, key: Array, steps: int) -> tuple[Samples, Float[Array, "S"]]:
        counts = headcount.counts(eq._parameters, None)
        return self.request.sample(eq, counts, steps, self.sampler(key))
