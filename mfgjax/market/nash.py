"""How much one of N agents can gain by leaving the equilibrium strategy.

The deviating agent differs from a mean-field agent in three ways. Its own trades move the price.
It is missing from its population's order flow. And it sees the others' realised starting
inventories. Its problem is still linear-quadratic, so its best response is that of one more trader
in the same linear system, who has no impact on the rest. Finite players allow for all three
already, so their gap is only the solver's rounding.

Completing the square, the gap is E of the integral of a y^2, where y is the deviator's rate less
the equilibrium rate, both at the equilibrium's state. No two large payoffs are subtracted.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Either, Scalar, epsilon, library, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import SolverError
from mfgjax.foundations.kernels import safe_sqrt
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import LEGEND, Part, Table, with_errors, without
from mfgjax.foundations.tracing import compiled, compiled_if_traced, concrete
from mfgjax.game import Game, rules
from mfgjax.linear import agent, traders, transitions
from mfgjax.linear.agent import Offsets
from mfgjax.linear.mesh import Mesh
from mfgjax.market import batches, engine, headcount, ledger, stepping
from mfgjax.market.batches import Batch, Sampling
from mfgjax.market.crowd import Crowd, Strategy, Timetable
from mfgjax.market.engine import Move
from mfgjax.market.estimates import Estimate, Samples, Sums, on_levels
from mfgjax.market.flow import Flow, Step, shifted
from mfgjax.market.ledger import Ends, Track, mixed
from mfgjax.solver.equilibrium import Equilibrium, ready
from mfgjax.solver.methods import LSMC
from mfgjax.solver.status import stated

PerPopulation = Float[Array, "K"]
_GAP_SIZE = 30  # In gaps, which are wanted to two digits where an objective is to three or four.
_ORDER = 2.0  # Of the error in the step.
_HALVINGS = 50  # The least number of agents is sought below 2 to this power.


class NashGap(Printed, eqx.Module):
    """Epsilon for an agent of each population, under its own belief.

    Attributes:
        gap: The expected gain from the best deviation; infinite where that is unbounded.
        standard_error: Of the gap.
        relative_gap: The gap over the absolute value of the objective.
        objective: The expected objective of the equilibrium strategy among these agents.
        least_agents: The least N at which the deviator's objective is bounded.
        simulated_gain: A check on the gap: the best response's simulated payoff less the
            equilibrium strategy's, each from the ledger of its trades.
        simulated_gain_error: Its standard error and its step error, in quadrature.
        objective_error: The objective's standard error.
        step_error: Of the gap, from the steps in time.
        status: A `Status`: INACCURATE if the solve was, or if the steps are too long.
        agents: How many each population has.
        names: The populations'.
    """

    gap: PerPopulation
    standard_error: PerPopulation
    relative_gap: PerPopulation
    objective: PerPopulation
    least_agents: PerPopulation
    simulated_gain: PerPopulation
    simulated_gain_error: PerPopulation
    objective_error: PerPopulation = eqx.field(default=None)
    step_error: PerPopulation = eqx.field(default=None)
    status: Int[Array, ""] = eqx.field(default=None)
    agents: PerPopulation = eqx.field(default=None)
    names: tuple[str, ...] = eqx.field(static=True, default=())

    def _summary(self) -> list[Part]:
        title = f"What one agent gains by its best deviation. {stated(self.status)}"
        return [title, *gaps_summary([self]), LEGEND]

    def _tables(self) -> Tables:
        return {"gaps": lambda: gaps_table([self])}


def gaps_table(each: Sequence[NashGap]) -> Table:
    """A row for each number of agents and population."""
    names = each[0].names
    agents = [round(float(np.asarray(found.agents).sum())) for found in each]
    table = {"agents": np.repeat(agents, len(names)), "population": list(names) * len(each)}
    columns = "gap", "standard_error", "relative_gap", "objective", "objective_error", "step_error"
    return table | {name: np.concatenate([getattr(x, name) for x in each]) for name in columns}


def gaps_summary(each: Sequence[NashGap]) -> list[Part]:
    table = gaps_table(each)
    with np.errstate(invalid="ignore", divide="ignore"):
        both = np.hypot(table["standard_error"], table["relative_gap"] * table["objective_error"])
        errors = {"gap": "standard_error", "objective": "objective_error"}
        errors |= {"relative_gap": both / np.abs(table["objective"])}
    infinite = np.isinf(table["gap"]).reshape(len(each), -1).sum(axis=0)
    reasons = [
        f"The gap of {name!r} is infinite below N = {n:.0f}. An agent's own impact offsets its "
        "terminal penalty, and with so few agents it gains without bound by pushing up the price "
        "at which its inventory is marked."
        for name, n, holds in zip(
            each[0].names, np.asarray(each[0].least_agents), infinite, strict=True
        )
        if holds
    ]
    return [with_errors(without(table, "step_error"), errors), *reasons]


def nash_gap(
    eq: Equilibrium,
    *,
    key: Array | int,
    agents: int | None = None,
    paths: int = 2000,
    steps: int | None = None,
    progress: bool = False,
) -> NashGap:
    """The gain from the best deviation, while all other agents keep the equilibrium strategy.

    The best response and the equilibrium strategy are solved together by LSMC, with the
    equilibrium's sizes if it has such, so that their errors cancel. The gap is therefore that of
    the strategy itself; `score` measures what a poor solution of it loses.

    Args:
        eq: The equilibrium.
        key: Seeds the paths.
        agents: N in all, split by the populations' shares. The default is the game's own,
            and a finite game allows no other.
        paths: Under each belief, as in `statistics`.
        steps: As in `statistics`.
        progress: Show a bar on standard error.
    """
    eq = ready(eq)
    counts = headcount.counts(eq.game, agents)
    counts = eq.game.agents if counts is None else counts
    paths, key = checks.count("paths", paths, 2), checks.random_key(key)
    game = eq.game
    method = eq.method if isinstance(eq.method, LSMC) else LSMC().sized(game, 0)
    label = "best responses" if progress else None

    def run(steps: int) -> tuple[NashGap, dict[str, Array]]:
        mesh = Mesh.graded(steps, len(game.liquidity))
        sampling = Sampling.of(paths, mesh, 3 * engine.numbers_held(game))
        market, known = _prepare(eq, counts, method, mesh)
        sums = batches.summed(_deviate, market, key, sampling, range(game.size), label)
        return _estimate(known, sums, mesh)

    result, status = stepping.judged(eq, steps, stepping.graded_count(game), run)
    if (gap := concrete(result.gap)) is not None and np.isnan(gap).any():
        raise SolverError("the best response is not finite: use more steps, or float64")
    result = jax.device_put(result)
    return dataclasses.replace(result, status=status, agents=counts, names=game.names)


def _least_agents(game: Game, enough: PerPopulation) -> PerPopulation:
    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = jnp.ceil((low + high) / 2)
        sound = agent.is_bounded(game, middle)
        return jnp.where(sound, low, middle), jnp.where(sound, middle, high)

    return jax.lax.fori_loop(0, _HALVINGS + 1, halve, (jnp.zeros(game.size), enough))[1]


class _Luck(NamedTuple):
    """Starting inventories less their expectations."""

    means: Float[Array, "K *N"]  # The part that the equilibrium responds to.
    others: Float[Array, "K *N"]  # The sum of the other agents' distances from those means.
    own: Float[Array, "*N"]  # The deviator's distance.

    @staticmethod
    def per_draw(game: Game, counts: PerPopulation, k: Array) -> "_Luck":
        """For each of K + 1 standard normal draws."""
        draws, mine = np.eye(game.size + 1), (jnp.arange(game.size) == k)[:, None]
        if game.players == rules.FINITE:
            of_mean, spread = headcount.spreads(game, counts)
            own = spread[k] * draws[-1]
            return _Luck(of_mean[:, None] * draws[:-1], -1.0 * mine * own, own)
        others = game.inventory_std[:, None] * safe_sqrt(counts[:, None] - mine) * draws[:-1]
        return _Luck(jnp.zeros_like(others), others, game.inventory_std[k] * draws[-1])

    @property
    def inventories(self) -> Float[Array, "3K *N"]:
        return jnp.concatenate([self.means, self.others, self.means + self.own])


class _Deviator(NamedTuple):
    """An agent of population k. It is called loyal if it keeps to the equilibrium.

    The crowd has three rows for each population: its mean, the sum of its other agents' distances
    from that, and its deviator. The displacements are the market's, then each deviator's copy.
    """

    game: Game
    counts: PerPopulation
    k: Array

    @property
    def is_mine(self) -> Bool[Array, "K 1"]:
        return jnp.arange(self.game.size)[:, None] == self.k

    def displacements(
        self, crowd: Crowd, luck: _Luck, offsets: Offsets
    ) -> tuple[Float[Array, "M N"], Float[Array, "M N"]]:
        """The market's if it is loyal, and if it deviates."""
        copies = jnp.stack(jnp.split(crowd.displacement, self.game.size + 1))
        distances = (luck.others + self.is_mine * luck.own) / jnp.sum(self.counts)
        return copies[0] + offsets.displacement.T @ distances, copies[self.k + 1]

    def feedback(self, timetable: Timetable) -> Float[Array, "T M+1"]:
        """Of its rate to its inventory and displacements. A forced end has no feedback."""
        size, decays, g2 = self.game.size, len(self.game.resilience), timetable.nodes.g2
        own, copy = 2 * size + self.k, 3 * size + (self.k + 1) * decays + jnp.arange(decays)
        response = timetable.strategy.system.rates[own] @ jnp.where(jnp.isinf(g2), 0.0, g2)
        return response[:, jnp.append(own, copy)]

    def excess(
        self, crowd: Crowd, luck: _Luck, offsets: Offsets, feedback: Float[Array, "M+1"]
    ) -> Float[Array, "N"]:
        """y at a liquidity of 1."""
        mean, _, held = (rows[self.k] for rows in jnp.split(crowd.inventory, 3))
        usual, _, best = (rows[self.k] for rows in jnp.split(crowd.unit_rate, 3))
        loyal, own = self.displacements(crowd, luck, offsets)
        apart = jnp.vstack([mean + luck.own * offsets.inventory[self.k] - held, loyal - own])
        return best + mixed(feedback, apart) - usual - luck.own * offsets.unit_rate[self.k]

    def objectives(
        self, luck: _Luck, move: Move, step: Step, offsets: Ends
    ) -> tuple[Float[Array, "N"], Float[Array, "N"]]:
        """A step's part of its objective if it is loyal, and if it deviates."""
        game, size, every = self.game, self.game.size, step.track(move)
        mean, distances, deviator = (take(every, slice(i * size, (i + 1) * size)) for i in range(3))
        before = self.displacements(move.before.crowd, luck, offsets.before)
        after = self.displacements(move.after.crowd, luck, offsets.after)

        def realised(mean: Array, distances: Array, own: Array) -> Array:
            return mean + (distances + self.is_mine * (own - mean)) / self.counts[:, None]

        def objective(each: Track, displacement: Ends) -> Float[Array, "N"]:
            flow = Flow(jax.tree.map(realised, mean, distances, each), displacement, step)
            own = take(each, self.k)
            gain = ledger.expected_gain(own.level, move.drift, step.length)
            return flow.payoff(game, game.permanent_impact[self.k], self.k, own, gain).objective

        loyal = objective(shifted(mean, step.offset, luck.own), Ends(before[0], after[0]))
        return loyal, objective(deviator, Ends(before[1], after[1]))


class _Market(NamedTuple):
    """What every batch of paths is given."""

    timetable: Timetable  # Of the system with deviators.
    offsets: Offsets
    steps: Step
    counts: PerPopulation


class _Known(NamedTuple):
    """What needs no paths."""

    validity: Scalar
    opening_value: PerPopulation
    is_bounded: Bool[Array, "K"]
    least_agents: PerPopulation


@compiled("method", "mesh")
def _prepare(
    eq: Equilibrium, counts: PerPopulation, method: LSMC, mesh: Mesh
) -> tuple[_Market, _Known]:
    game, agents = eq.game, jnp.sum(counts)
    bounded = agent.is_bounded(game, agents)
    system = traders.with_deviators(game, agents, bounded)
    table = method.run(game, system, jax.random.wrap_key_data(eq.key_data), Layout()).table
    timetable, offsets = Strategy(game, system, table).on_mesh(mesh), agent.offsets(game, mesh)
    least = _least_agents(game, jnp.where(bounded, jnp.ceil(agents), 2.0**_HALVINGS))
    known = _Known(eq.validity(), game.inventory_mean * game.market.price, bounded, least)
    return _Market(timetable, offsets, Step.of(game, mesh, offsets), counts), known


def _by_luck(
    deviator: _Deviator, market: _Market, mesh: Mesh, per_draw: _Luck
) -> Float[Array, "T K+1"]:
    """The part of y that each draw accounts for, whose mean square needs no paths."""
    timetable = market.timetable
    finest = take(timetable.transitions, slice(-mesh.steps, None))
    given = timetable.strategy.system, finest, timetable.nodes.g2[0], per_draw.inventories
    held, displacement, rates = transitions.without_signal(*given)
    crowd = Crowd(g1=held[:, :0], inventory=held, displacement=displacement, unit_rate=rates)
    excess = jax.vmap(deviator.excess, (0, None, 0, 0))
    return excess(crowd, per_draw, market.offsets, deviator.feedback(timetable))


def _deviate(market: _Market, batch: Batch) -> Sums:
    """Each step's part of the gap, the objective and the simulated gain."""
    timetable, mesh, k = market.timetable, batch.sampling.mesh, batch.measure
    game = timetable.strategy.game
    deviator, per_draw = _Deviator(game, market.counts, k), _Luck.per_draw(game, market.counts, k)
    noise, draws = batch.draw(game.market.noise_size, game.size + 1)
    luck = jax.tree.map(lambda x: x @ draws, per_draw)
    expected = jnp.concatenate([game.inventory_mean, jnp.zeros(game.size), game.inventory_mean])
    start = expected[:, None] + luck.inventories
    visits = engine.run(timetable, mesh, take(game.beliefs, k), noise, start, quick=True)

    # The signal's part of y is independent of the luck's, so their mean squares add.
    along = take((market.offsets, deviator.feedback(timetable)), mesh.visits)
    by_luck = _by_luck(deviator, market, mesh, per_draw)[mesh.visits]
    excess = jax.vmap(deviator.excess, (0, None, 0, 0))(visits.crowd, luck, *along)
    squares = (excess - by_luck @ draws) ** 2 + jnp.sum(by_luck**2, axis=1, keepdims=True)
    is_forced = (mesh.visits == mesh.steps) & jnp.isinf(game.terminal_penalty[k])
    squares = jnp.where(is_forced[:, None], 0.0, squares)
    cost = (game.temporary_impact + game.crowd_impact / jnp.sum(market.counts))[k]
    weights = cost * market.steps.liquidity.mean * market.steps.length
    gaps = weights[:, None] * (squares[:-1] + squares[1:]) / 2

    moves = Move.of(visits)
    offsets = Ends(take(market.offsets, mesh.starts), take(market.offsets, mesh.ends))
    loyal, best = jax.vmap(deviator.objectives, (None, 0, 0, 0))(luck, moves, market.steps, offsets)
    return batch.sums(jnp.stack([gaps, loyal, best - loyal], axis=1), moves.after.weight)


@compiled_if_traced("mesh")
def _estimate(known: _Known, sums: list[Sums], mesh: Mesh) -> tuple[NashGap, dict[str, Either]]:
    """From the sums under each belief."""
    xp = library(sums)
    totals = xp.stack([on_levels(mesh, x.means()) for x in sums], axis=2) * known.validity
    gaps, earnings, gains = xp.unstack(totals, axis=1)
    earned = xp.max(xp.abs(earnings[-1, :, -1]))
    gap_size = _GAP_SIZE * gaps[-1, :, -1] + epsilon() * earned
    gap = Estimate.of(Samples.of(gaps, _ORDER), gap_size)
    earning = Estimate.of(Samples.of(earnings, _ORDER), earned)
    gain = Estimate.of(Samples.of(gains, _ORDER), earned)
    objective = known.opening_value + earning.value

    def if_bounded(values: Either, otherwise: float) -> Either:
        return xp.where(known.is_bounded, values, otherwise)

    result = NashGap(
        gap=if_bounded(gap.value, xp.inf),
        standard_error=if_bounded(gap.standard_error, 0.0),
        relative_gap=if_bounded(gap.value / xp.maximum(xp.abs(objective), 1e-30), xp.inf),
        objective=objective,
        least_agents=known.least_agents,
        simulated_gain=if_bounded(gain.value, xp.inf),
        simulated_gain_error=if_bounded(xp.hypot(gain.standard_error, gain.step_error), 0.0),
        objective_error=earning.standard_error,
        step_error=if_bounded(gap.step_error, 0.0),
    )
    return result, {"gap": if_bounded(gap.excess, 0.0), "objective": earning.excess}
