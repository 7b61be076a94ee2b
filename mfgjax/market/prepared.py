"""A market that is ready for batches of paths: all of a simulation that no noise enters."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import take
from mfgjax.foundations.tracing import compiled
from mfgjax.game import Game, rules
from mfgjax.linear import agent
from mfgjax.linear.agent import Offsets
from mfgjax.linear.mesh import Mesh
from mfgjax.market import engine, flow, headcount
from mfgjax.market.batches import Batch
from mfgjax.market.crowd import Strategy, Timetable
from mfgjax.market.engine import Measure, Moment
from mfgjax.market.flow import Step
from mfgjax.solver.equilibrium import Equilibrium


class Prepared(NamedTuple):
    mesh: Mesh
    timetable: Timetable
    offsets: Offsets
    steps: Step
    inventory: Float[Array, "K"]  # What each population is expected to start with.
    luck: Float[Array, "K"] | None  # The standard deviation of its realised mean, among N agents.
    spread: Float[Array, "K"]  # That of an agent's distance from the realised mean.

    @staticmethod
    def of(
        eq: Equilibrium,
        counts: Float[Array, "K"] | None,
        mesh: Mesh,
        strategy: Strategy | None = None,
    ) -> "Prepared":
        """For so many agents in each population, or with None in the mean-field limit."""
        offsets, (luck, spread) = agent.offsets(eq.game, mesh), headcount.spreads(eq.game, counts)
        return Prepared(
            mesh=mesh,
            timetable=(strategy or Strategy.of(eq)).on_mesh(mesh),
            offsets=offsets,
            steps=Step.of(eq.game, mesh, offsets),
            inventory=eq.game.inventory_mean * eq.validity(),
            luck=None if counts is None else luck,
            spread=spread,
        )

    @property
    def game(self) -> Game:
        return self.timetable.strategy.game

    def run(
        self,
        measure: Measure,
        noise: Float[Array, "V W N"],
        luck: Float[Array, "K N"] | None,
        regimes: Float[Array, "S J"] | None = None,
        quick: bool = False,
    ) -> Moment:
        """As `engine.run`, where each population's mean starts `luck` from its expectation.

        Finite players know each other's inventories, and respond. Others trade as if it were zero.
        """
        start = jnp.repeat(self.inventory[:, None], noise.shape[-1], axis=1)
        if luck is not None and self.game.players == rules.FINITE:
            start, luck = start + luck, None
        given = self.timetable, self.mesh, measure.model, noise, start
        visits = engine.run(*given, regimes=regimes, quick=quick)
        if luck is None:
            return visits
        return flow.realised(self.game, self.mesh, self.offsets, visits, luck)

    def run_batch(
        self, batch: Batch, quick: bool = True, extra: int = 0
    ) -> tuple[Measure, Moment, Float[Array, "E N"]]:
        """The batch's measure and visits, and `extra` standard normal numbers for each path."""
        measure = take(Measure.every(self.game), batch.measure)
        lucky = 0 if self.luck is None else self.game.size
        noise, draws = batch.draw(measure.model.noise_size, extra + lucky)
        luck = None if self.luck is None else self.luck[:, None] * draws[extra:]
        return measure, self.run(measure, noise, luck, quick=quick), draws[:extra]


prepare = compiled("mesh")(Prepared.of)
