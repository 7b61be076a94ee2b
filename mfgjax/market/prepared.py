"""A market that is ready for batches of paths: all of a simulation that no noise enters."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import beside, take
from mfgjax.foundations.programs import compiled, staged
from mfgjax.foundations.tracing import is_traced
from mfgjax.game import Game, Parameters, rules
from mfgjax.game.matrices import coefficient
from mfgjax.linear import Mesh, Offsets, agent
from mfgjax.market import engine, headcount, regimes as prescribed
from mfgjax.market.crowd import Discretisation, Strategy
from mfgjax.market.engine import Measure, Moment, Regimes
from mfgjax.market.flow import Step
from mfgjax.market.sampling import Batch
from mfgjax.solver import Equilibrium, Solution
from mfgjax.solver.status import validity


class Prepared(NamedTuple):
    mesh: Mesh
    discretisation: Discretisation
    offsets: Offsets | None  # None if every agent starts at its population's mean.
    steps: Step
    inventory: Float[Array, "K *D"]  # What each population is expected to start with.
    #: The standard deviation of its realised mean, among N agents. None in the mean-field limit.
    mean_spread: Float[Array, "K *D"] | None
    own_spread: Float[Array, "K *D"]  # That of an agent's distance from the realised mean.
    regimes: Regimes = ()  # Any that are prescribed.

    @property
    def game(self) -> Parameters:
        return self.discretisation.strategy.game

    def run(
        self, measure: Measure, noise: Array, shift: Float[Array, "K D N"] | None, **options: Any
    ) -> Moment:
        """As `engine.run`, where each population's mean starts `shift` from its expectation."""
        run = functools.partial(
            engine.run, self.discretisation, self.mesh, measure.models, noise, regimes=self.regimes
        )
        start = jnp.repeat(self.inventory[..., None], noise.shape[-1], axis=-1)
        if shift is None:
            return run(start, **options)
        if self.game.players == rules.FINITE:  # They know each other's inventories, and respond.
            return run(start + shift, **options)

        # Mean-field agents trade as if it were zero, and each works off its own distance.
        visits = run(start, **options)
        assert self.offsets is not None
        game, crowd, per_share = self.game, visits.crowd, take(self.offsets, self.mesh.visits)
        of_market = beside(game.shares, shift[0]) * shift
        crowd = crowd._replace(
            inventory=crowd.inventory + coefficient(game, per_share.inventory[..., None]) * shift,
            unit_rate=crowd.unit_rate + coefficient(game, per_share.unit_rate[..., None]) * shift,
            displacement=crowd.displacement + per_share.displaced(game, of_market),
        )
        return visits._replace(crowd=crowd)

    def run_batch(
        self, batch: Batch, quick: bool = True, extra: int = 0
    ) -> tuple[Measure, Moment, Float[Array, "E N"]]:
        """The batch's measure and visits, and `extra` standard normal numbers for each path."""
        measure = take(Measure.every(self.game), batch.measure)
        for_shifts = 0 if self.mean_spread is None else self.mean_spread.size
        noise, draws = batch.draw(engine.noise_size(self.game), extra + for_shifts)
        shift = self.mean_spread
        shift = (
            None if shift is None else shift[..., None] * draws[extra:].reshape(*shift.shape, -1)
        )
        return measure, self.run(measure, noise, shift, quick=quick), draws[:extra]


class World(NamedTuple):
    """What draws the paths in place of the plain truth."""

    under: int | None = None  # A population's belief.
    regimes: prescribed.Changes = ()

    @staticmethod
    def of(game: Game, under: int | str | None, regimes: Any) -> "World":
        """From a user's arguments."""
        return World(
            under if under is None else game.index(under), prescribed.checked(game, regimes)
        )

    def measure(self, game: Parameters) -> int:
        """As in a `Batch`."""
        return game.size if self.under is None else self.under

    def prepare(self, eq: Equilibrium, counts: Array | None, mesh: Mesh) -> Prepared:
        market = prepare(eq._solution, counts, mesh, may_scatter(eq._parameters))
        return market._replace(regimes=prescribed.on_steps(eq._parameters, self.regimes, mesh))


def may_scatter(game: Parameters) -> bool:
    """Whether agents may start away from their population's mean. For a single asset, asking would
    save less than a second program costs."""
    spread = game.inventory_std
    return not game.per_asset or is_traced(spread) or bool(np.asarray(spread).any())


@staged("mesh", "scatters")
def prepare(solution: Solution, counts: Array | None, mesh: Mesh, scatters: bool) -> Prepared:
    """For so many agents in each population, or with None in the mean-field limit."""
    discretisation = Strategy.of(solution).on_mesh(mesh)
    rest = _for_agents(solution.game, solution.status, counts if scatters else None, mesh, scatters)
    return Prepared(mesh, discretisation, *rest)


@compiled("mesh", "scatters")
def _for_agents(
    game: Parameters, status: Array, counts: Array | None, mesh: Mesh, scatters: bool
) -> tuple:
    """The fields that follow the discretisation."""
    offsets = agent.offsets(game, mesh) if scatters else None
    spreads = (None, game.inventory_std) if counts is None else headcount.spreads(game, counts)
    return offsets, Step.of(game, mesh, offsets), game.inventory_mean * validity(status), *spreads
