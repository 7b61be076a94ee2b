"""Simulating one of N agents, who may keep to the equilibrium or take its best response.

The deviating agent differs from a mean-field agent in three ways. Its own trades move the price.
It is missing from its population's order flow. And it sees the others' realised starting
inventories. Its problem is still linear-quadratic, so its best response is that of one more trader
in the same linear system, who has no impact on the rest. Finite players allow for all three
already, so their gap is only the solver's rounding.

Completing the square, the gap is E of the integral of a y^2, where y is the deviator's rate less
the equilibrium rate, both at the equilibrium's state. No two large payoffs are subtracted.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations.arrays import beside, take
from mfgjax.foundations.kernels import product, safe_sqrt
from mfgjax.game import Parameters, factors, rules
from mfgjax.game.matrices import Matrix, beside_assets, coefficient
from mfgjax.linear import Offsets, transitions
from mfgjax.linear.traders import Roles
from mfgjax.market import engine, headcount, ledger
from mfgjax.market.crowd import Crowd
from mfgjax.market.engine import Move
from mfgjax.market.estimates import Sums
from mfgjax.market.flow import EVERY, Flow, Step, shifted
from mfgjax.market.ledger import Ends, Trajectory
from mfgjax.market.prepared import Prepared
from mfgjax.market.sampling import Batch


class _Start(NamedTuple):
    """Starting inventories less their expectations."""

    means: Float[Array, "K D N"]  # The part that the equilibrium responds to.
    others: Float[Array, "K D N"]  # The sum of the other agents' distances from those means.
    own: Float[Array, "D N"]  # The deviator's distance.

    def inventories(self, expected: Float[Array, "K D 1"] | float = 0.0) -> Float[Array, "R D N"]:
        means = expected + self.means
        return jnp.concatenate(Roles(mean=means, others=self.others, deviator=means + self.own))


class _Agent(NamedTuple):
    """One of population k, among so many. It is called loyal if it keeps to the equilibrium."""

    game: Parameters
    counts: Float[Array, "K"]
    k: Int[Array, ""]

    def column(self, values: Array) -> Array:
        """Of the populations, to meet the axes of assets and paths."""
        return beside_assets(self.game, values[:, None])

    @property
    def is_mine(self) -> Bool[Array, "K D 1"]:
        return self.column(jnp.arange(self.game.size) == self.k)

    def start_per_draw(self) -> _Start:
        """What each of K + 1 standard normal draws for each asset adds. The last are its own."""
        game, k = self.game, self.k
        draws = np.eye((game.size + 1) * game.asset_count).reshape(
            game.size + 1, *game.per_asset, -1
        )
        if game.players == rules.FINITE:
            of_mean, of_agent = (x[EVERY] for x in headcount.spreads(game, self.counts))
            own = of_agent[k] * draws[-1]
            return _Start(means=of_mean * draws[:-1], others=-own * self.is_mine, own=own)
        spread = game.inventory_std[EVERY]
        others = spread * safe_sqrt(self.column(self.counts) - self.is_mine) * draws[:-1]
        return _Start(jnp.zeros_like(others), others, own=spread[k] * draws[-1])

    def displacements(self, start: _Start, crowd: Crowd, offsets: Offsets) -> tuple[Array, Array]:
        """The market's if it is loyal, and if it deviates."""
        expected, deviating = Roles.displacements(self.game, self.k, crowd.displacement)
        distances = (start.others + self.is_mine * start.own) / jnp.sum(self.counts)
        return expected + offsets.displaced(self.game, distances), deviating

    def excess_rate(
        self, start: _Start, crowd: Crowd, offsets: Offsets, feedback: Float[Array, "D M+1 D"]
    ) -> Float[Array, "D N"]:
        """y, as a unit rate."""
        game, k = self.game, self.k
        held, rate = take((Roles.of(crowd.inventory), Roles.of(crowd.unit_rate)), k)
        loyal_held = held.mean + coefficient(game, offsets.inventory[k, ..., None]) * start.own
        loyal_rate = rate.mean + coefficient(game, offsets.unit_rate[k, ..., None]) * start.own

        # The best response was simulated at its own state, and its feedback takes it to the loyal.
        loyal, deviating = self.displacements(start, crowd, offsets)
        apart = jnp.concatenate([(loyal_held - held.deviator)[None], loyal - deviating])
        response = product(jax.lax.collapse(feedback, 1), jax.lax.collapse(apart, 0, -1))
        return rate.deviator + response.reshape(loyal_rate.shape) - loyal_rate

    def loss(self, step: Step, excess: Ends) -> Float[Array, "N"]:
        """The integral of a y^2 over a step, where a holds its own part in the crowd's impact."""
        game, k = self.game, self.k
        if game._mobility is None:
            own_cost = (game.temporary_impact + game.crowd_impact / jnp.sum(self.counts))[k]
            return (
                own_cost * step.liquidity.mean * step.length * Ends._make(x**2 for x in excess).mean
            )
        mobility = Matrix(game._mobility[k], jnp.sqrt(step.liquidity.mean))
        return step.length * Ends._make(jnp.sum(mobility * x * x, axis=0) / 2 for x in excess).mean

    def objectives(
        self, start: _Start, move: Move, given: tuple[Step, Ends]
    ) -> tuple[Float[Array, "N"], Float[Array, "N"]]:
        """A step's part of its objective if it is loyal, and if it deviates."""
        game, k, (step, offsets) = self.game, self.k, given
        trajectories = Roles.of(step.trajectory(game, move))
        before = self.displacements(start, move.before.crowd, offsets.before)
        after = self.displacements(start, move.after.crowd, offsets.after)
        if_loyal, if_deviating = map(Ends, before, after)

        def realised_mean(mean: Array, others: Array, own: Array) -> Array:
            return mean + (others + self.is_mine * (own - mean)) / self.column(self.counts)

        def objective(of_each: Trajectory, displacement: Ends) -> Float[Array, "N"]:
            means = jax.tree.map(realised_mean, trajectories.mean, trajectories.others, of_each)
            own = take(of_each, k)
            gain = ledger.expected_gain(own.level, move.drift, step.length)
            flow = Flow(means, displacement, step)
            return flow.payoff(game, game.permanent_impact[k], (k, *EVERY), own, gain).objective

        loyal = shifted(game, trajectories.mean, step.offset, start.own)
        return objective(loyal, if_loyal), objective(trajectories.deviator, if_deviating)


def simulate(given: tuple[Prepared, Float[Array, "K"]], batch: Batch) -> Sums:
    """Each step's part of the gap, the objective and the simulated gain. It is given a market on
    the system with deviators, and the head counts."""
    market, counts = given
    game, mesh, k = market.game, market.mesh, batch.measure
    agent = _Agent(game, counts, k)
    noise, draws = batch.draw(engine.noise_size(game), extra=(game.size + 1) * game.asset_count)
    start = jax.tree.map(lambda per_draw: per_draw @ draws, agent.start_per_draw())
    inventories = start.inventories(expected=game.inventory_mean[EVERY])
    belief = take([view.beliefs for view in factors.views(game)], k)
    visits = engine.run(market.discretisation, mesh, belief, noise, inventories, quick=True)
    gaps = _gaps(market, agent, visits.crowd, start, draws)

    offsets = Ends(take(market.offsets, mesh.starts), take(market.offsets, mesh.ends))
    objectives = functools.partial(agent.objectives, start)
    loyal, best = engine.on_steps(game, objectives, visits, (market.steps, offsets))
    return batch.sums(
        jnp.stack([gaps, loyal, best - loyal], axis=1), take(visits.weight, slice(1, None))
    )


def _gaps(
    market: Prepared, agent: _Agent, crowd: Crowd, start: _Start, draws: Float[Array, "E N"]
) -> Float[Array, "S N"]:
    """Each step's, with the part that starting inventories cause replaced by its mean."""
    game, mesh, discretisation = market.game, market.mesh, market.discretisation
    system, g2 = discretisation.strategy.system, discretisation.g2
    assert market.offsets is not None
    at_nodes = market.offsets, Roles.feedback(game, agent.k, system, g2)
    excess_rates = jax.vmap(agent.excess_rate, (None, 0, 0, 0))

    # That part is linear in the draws, and needs no signal.
    per_draw = agent.start_per_draw()
    finest = take(discretisation.transitions, slice(-mesh.steps, None))
    quiet = Crowd(
        jnp.zeros(mesh.steps + 1),
        *transitions.without_signal(system, finest, g2[0], per_draw.inventories()),
    )
    by_draw = excess_rates(per_draw, quiet, *at_nodes)[mesh.visits]
    by_signal = excess_rates(start, crowd, *take(at_nodes, mesh.visits)) - by_draw @ draws

    def losses(excess: Float[Array, "V D N"]) -> Float[Array, "S N"]:
        is_last = beside(jnp.asarray(mesh.visits == mesh.steps), excess[0])
        excess = jnp.where(
            is_last & jnp.isinf(game.terminal_penalty[agent.k, ..., None]), 0.0, excess
        )
        return jax.vmap(agent.loss)(market.steps, Ends(excess[:-1], excess[1:]))

    # The signal's part is independent of it, so their mean squares add.
    return losses(by_signal) + jnp.sum(losses(by_draw), axis=1, keepdims=True)
