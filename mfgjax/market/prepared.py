"""A market that is ready for batches of paths: all of a simulation that no noise enters."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import take
from mfgjax.foundations.programs import compiled, staged
from mfgjax.game import Parameters, rules
from mfgjax.linear import Mesh, Offsets, agent
from mfgjax.market import engine, headcount
from mfgjax.market.crowd import Strategy, Timetable
from mfgjax.market.engine import Measure, Moment
from mfgjax.market.flow import Step
from mfgjax.market.sampling import Batch
from mfgjax.solver import Solution
from mfgjax.solver.status import validity


class Prepared(NamedTuple):
    mesh: Mesh
    timetable: Timetable
    offsets: Offsets
    steps: Step
    inventory: Float[Array, "K"]  # What each population is expected to start with.
    #: The standard deviation of its realised mean, among N agents. None in the mean-field limit.
    mean_spread: Float[Array, "K"] | None
    own_spread: Float[Array, "K"]  # That of an agent's distance from the realised mean.

    @property
    def game(self) -> Parameters:
        return self.timetable.strategy.game

    def run(
        self, measure: Measure, noise: Array, shift: Float[Array, "K N"] | None, **options: Any
    ) -> Moment:
        """As `engine.run`, where each population's mean starts `shift` from its expectation."""
        run = functools.partial(engine.run, self.timetable, self.mesh, measure.model, noise)
        start = jnp.repeat(self.inventory[:, None], noise.shape[-1], axis=1)
        if shift is None:
            return run(start, **options)
        if self.game.players == rules.FINITE:  # They know each other's inventories, and respond.
            return run(start + shift, **options)

        # Mean-field agents trade as if it were zero, and each works off its own distance.
        visits = run(start, **options)
        per_share = take(self.offsets, self.mesh.visits)
        crowd = visits.crowd
        crowd = crowd._replace(
            inventory=crowd.inventory + per_share.inventory[..., None] * shift,
            unit_rate=crowd.unit_rate + per_share.unit_rate[..., None] * shift,
            displacement=crowd.displacement + per_share.displacement.mT * self.game.shares @ shift,
        )
        return visits._replace(crowd=crowd)

    def run_batch(
        self, batch: Batch, quick: bool = True, extra: int = 0
    ) -> tuple[Measure, Moment, Float[Array, "E N"]]:
        """The batch's measure and visits, and `extra` standard normal numbers for each path."""
        measure = take(Measure.every(self.game), batch.measure)
        for_shifts = 0 if self.mean_spread is None else self.game.size
        noise, draws = batch.draw(measure.model.noise_size, extra + for_shifts)
        shift = None if self.mean_spread is None else self.mean_spread[:, None] * draws[extra:]
        return measure, self.run(measure, noise, shift, quick=quick), draws[:extra]


@staged("mesh")
def prepare(solution: Solution, counts: Array | None, mesh: Mesh) -> Prepared:
    """For so many agents in each population, or with None in the mean-field limit."""
    timetable = Strategy.of(solution).on_mesh(mesh)
    return Prepared(mesh, timetable, *_for_agents(solution.game, solution.status, counts, mesh))


@compiled("mesh")
def _for_agents(game: Parameters, status: Array, counts: Array | None, mesh: Mesh) -> tuple:
    """The fields that follow the timetable."""
    offsets = agent.offsets(game, mesh)
    spreads = (None, game.inventory_std) if counts is None else headcount.spreads(game, counts)
    return offsets, Step.of(game, mesh, offsets), game.inventory_mean * validity(status), *spreads
