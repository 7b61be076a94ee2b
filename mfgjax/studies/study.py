"""Statistics as a function of the game: what sensitivities, sweeps and calibration share."""

import dataclasses

import jax
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.game import Game
from mfgjax.market import headcount
from mfgjax.market.batches import Brief, Sampler
from mfgjax.market.estimates import Samples
from mfgjax.market.statistics import Request
from mfgjax.solver import Equilibrium, Method, solve


@dataclasses.dataclass(frozen=True)
class Study:
    """Fixed sizes, so that one compiled program with common random numbers serves every game."""

    method: Method
    tolerance: float
    paths: int
    request: Request

    @staticmethod
    def of(eq: Equilibrium, request: Request, paths: int) -> "Study":
        return Study(eq.method, eq.tolerance, checks.count("paths", paths, 2), request)

    def solve(self, game: Game, key: Array) -> Equilibrium:
        return solve(game, key=key, method=self.method, tolerance=self.tolerance, throw=False)

    def sample(
        self, eq: Equilibrium, key: Array, steps: int, brief: Brief = None
    ) -> tuple[Samples, Float[Array, "S"]]:
        """As `Request.sample`, on paths that the solver has not seen."""
        sampler = Sampler(jax.random.fold_in(key, 1), self.paths, brief=brief)
        return self.request.sample(eq, headcount.counts(eq.game, None), steps, sampler)
