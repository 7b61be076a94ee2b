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
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, epsilon, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import SolverError
from mfgjax.foundations.kernels import safe_sqrt, total, weighted
from mfgjax.foundations.printing import printed
from mfgjax.foundations.tracing import compiled, concrete
from mfgjax.game import Game, rules
from mfgjax.linear import agent, legs, traders
from mfgjax.linear.agent import Offsets
from mfgjax.linear.spacing import Spacing
from mfgjax.market import accounts, census, engine, stepping, summaries
from mfgjax.market.accounts import Ends, Flow, Step, Track
from mfgjax.market.crowd import Strategy, Timetable
from mfgjax.market.engine import Moment
from mfgjax.market.stepping import Figures
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.methods import LSMC

PerPopulation = Float[Array, "K"]
_GAP_SIZE = 30  # In gaps, which are wanted to two digits where an objective is to three or four.
_HALVINGS = 50  # The least number of agents is sought below 2 to this power.


@printed(summaries.nash_gap, "status")
class NashGap(eqx.Module):
    """Epsilon for an agent of each population, under its own belief.

    Attributes:
        gap: The expected gain from the best deviation; infinite where that is unbounded.
        standard_error: Of the gap.
        relative_gap: The gap over the absolute value of the objective.
        objective: The expected objective of the equilibrium strategy among these agents.
        least_agents: The least N at which the deviator's objective is bounded.
        simulated_gain: A check on the gap: the best response's simulated payoff less the
            equilibrium strategy's, each from the definition of cash.
        simulated_gain_error: Its standard error.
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


def nash_gap(
    eq: Equilibrium,
    *,
    key: Array | int,
    agents: int | None = None,
    paths: int = 2000,
    steps: int | None = None,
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
        paths: Paths under each belief.
        steps: Equal steps in time. The default suits the game's time scales.
    """
    eq = engine.ready(eq)
    counts = census.head_counts(eq.game, agents)
    counts = eq.game.agents if counts is None else counts
    paths, key = checks.count("paths", paths, 2), checks.random_key(key)
    engine.check_memory(eq, 3 * paths)
    method = eq.method if isinstance(eq.method, LSMC) else LSMC().sized(eq.game, 0)
    run = functools.partial(_nash_gap, eq, key, counts, method, paths)
    result, errors, status = stepping.refined(eq, steps, lambda n: stepping.both(eq.game, n, run))
    if (gap := concrete(result.gap)) is not None and np.isnan(gap).any():
        raise SolverError("the best response is not finite: use more steps, or float64")
    judged = {"step_error": errors["gap"], "status": status}
    return dataclasses.replace(result, **judged, agents=counts, names=eq.game.names)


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
            of_mean, spread = census.spreads(game, counts)
            own = spread[k] * draws[-1]
            return _Luck(of_mean[:, None] * draws[:-1], -1.0 * mine * own, own)
        others = game.inventory_std[:, None] * safe_sqrt(counts[:, None] - mine) * draws[:-1]
        return _Luck(jnp.zeros_like(others), others, game.inventory_std[k] * draws[-1])

    @property
    def inventories(self) -> Float[Array, "3K *N"]:
        return jnp.concatenate([self.means, self.others, self.means + self.own])


class _Deviator(NamedTuple):
    """An agent of population k. It is called loyal if it keeps to the equilibrium."""

    game: Game
    counts: PerPopulation
    k: Array

    def displacements(self, copies: Array, luck: _Luck, wake: Array) -> tuple[Array, Array]:
        """The market's if it is loyal, and if it deviates."""
        copies = copies.reshape(self.game.size + 1, len(self.game.resilience))
        distances = luck.others + (jnp.arange(self.game.size) == self.k) * luck.own
        return copies[0] + weighted(distances / total(self.counts), wake), copies[self.k + 1]

    def feedback(self, timetable: Timetable) -> Float[Array, "T M+1"]:
        """Of its rate to its inventory and displacements. A forced end has no feedback."""
        size, decays, g2 = self.game.size, len(self.game.resilience), timetable.nodes.g2
        own, copy = 2 * size + self.k, 3 * size + (self.k + 1) * decays + jnp.arange(decays)
        response = timetable.strategy.system.rates[own] @ jnp.where(jnp.isinf(g2), 0.0, g2)
        return response[:, jnp.append(own, copy)]

    def excess(self, crowd: tuple, luck: _Luck, offsets: Offsets, feedback: Array) -> Scalar:
        """y at a liquidity of 1, from the crowd's inventories, displacements and unit rates."""
        (mean, _, held), (usual, _, best) = (x.reshape(3, -1)[:, self.k] for x in crowd[::2])
        loyal, own = self.displacements(crowd[1], luck, offsets.displacement)
        apart = jnp.append(mean + luck.own * offsets.inventory[self.k] - held, loyal - own)
        return best + total(feedback * apart) - usual - luck.own * offsets.unit_rate[self.k]

    def accrue(self, luck: _Luck, step: Step, before: Moment, after: Moment) -> Float[Array, "2 3"]:
        """A step's accounts if it is loyal, and if it deviates."""
        game, size, every = self.game, self.game.size, step.track(before, after)
        mean, distances, deviator = (take(every, slice(i * size, (i + 1) * size)) for i in range(3))
        ends = zip((before, after), step.wake, strict=True)
        displaced = [self.displacements(at.crowd.displacement, luck, wake) for at, wake in ends]

        def realised(mean: Array, distances: Array, own: Array) -> Array:
            return mean + (distances + (jnp.arange(size) == self.k) * (own - mean)) / self.counts

        def accrue(own: Track, *displacement: Array) -> Array:
            means = jax.tree.map(realised, mean, distances, own)
            flow, impact = Flow(means, Ends(*displacement), step), game.permanent_impact
            return accounts.accrue(game, impact[self.k], own, flow, before, after)[:, self.k]

        tracks = accounts.shifted(mean, step.offset, luck.own), deviator
        return jnp.stack(list(map(accrue, tracks, *displaced)))


def _by_luck(
    deviator: _Deviator, timetable: Timetable, luck: _Luck, *along: Any
) -> Float[Array, "T K+1"]:
    """The part of y that each draw accounts for, whose mean square needs no paths."""
    system, count = timetable.strategy.system, len(luck.inventories)
    start = jnp.pad(luck.inventories, ((0, system.terminal.shape[1] - count), (0, 0)))
    x, rates = legs.coast(system, timetable.legs, timetable.nodes.g2[0], start)
    excess = jax.vmap(jax.vmap(deviator.excess, (-1, -1, None, None)), (0, None, 0, 0))
    return excess((x[:, :count], x[:, count:], rates), luck, *along)


def _deviate(
    deviator: _Deviator, timetable: Timetable, offsets: Offsets, key: Array, paths: int
) -> tuple[Array, Array]:
    """The gap, the objective and the simulated gain, and their errors."""
    (game, counts, k), times = deviator, timetable.times
    per_draw, steps = _Luck.per_draw(game, counts, k), Step.of(game, times, offsets)
    along = offsets, deviator.feedback(timetable)
    by_luck = _by_luck(deviator, timetable, per_draw, *along)
    # The trapezoid rule's weights for y^2, which vanishes at a forced end.
    weights = jnp.convolve(steps.liquidity * jnp.diff(times), jnp.ones(2)) / 2
    weights = weights.at[-1].multiply(jnp.isfinite(game.terminal_penalty[k]))
    nodes = along, by_luck, weights

    def square(at: Moment, draws: Array, luck: _Luck, node: tuple) -> Scalar:
        along, by_luck, weight = node
        return weight * (deviator.excess(at.crowd[1:], luck, *along) - total(by_luck * draws)) ** 2

    def account(books: tuple, before: Moment, after: Moment, _: Array, given: tuple) -> tuple:
        (draws, luck, ledgers, squares), (step, node) = books, given
        ledgers += deviator.accrue(luck, step, before, after)
        return (draws, luck, ledgers, squares + square(after, draws, luck, node)), None

    key, luck_key = jax.random.split(key)
    draws = jax.random.normal(luck_key, (game.size + 1, paths))
    luck = jax.tree.map(lambda x: x @ draws, per_draw)
    expected = jnp.concatenate([game.inventory_mean, jnp.zeros(game.size), game.inventory_mean])
    first, last, (_, _, ledgers, squares), _ = engine.run(
        timetable,
        take(game.beliefs, k),
        key,
        expected[:, None] + luck.inventories,
        (draws, luck, jnp.zeros((2, 3, paths)), jnp.zeros(paths)),
        account,
        (steps, take(nodes, slice(1, None))),
    )
    squares += jax.vmap(square, (-1, -1, -1, None))(first, draws, luck, take(nodes, 0))
    cost = (game.temporary_impact + game.crowd_impact / jnp.sum(counts))[k]
    gaps = cost * (squares + jnp.sum(weights @ by_luck**2))

    mean, _, held = last.crowd.inventory.reshape(3, game.size, paths)[:, k]
    ends = jnp.stack([mean + luck.own * offsets.inventory[-1, k], held])
    payoff = accounts.settle(game, k, ledgers.swapaxes(0, 1), game.inventory_mean[k], ends)
    loyal, best = payoff.objective
    return engine.mean_and_error(jnp.stack([gaps, loyal, best - loyal]), last.score)


@compiled("method", "paths")
def _nash_gap(
    eq: Equilibrium, key: Array, counts: PerPopulation, method: LSMC, paths: int, steps: Spacing
) -> tuple[NashGap, Figures]:
    game, agents = eq.game, jnp.sum(counts)
    bounded = agent.is_bounded(game, agents)
    system = traders.with_deviators(game, agents, bounded)
    table = method.run(game, system, jax.random.wrap_key_data(eq.key_data), Layout()).table
    shared = Strategy(game, system, table).on_steps(steps), agent.offsets(game, steps)
    means, errors = jax.lax.map(
        lambda k: _deviate(_Deviator(game, counts, k), *shared, key, paths), jnp.arange(game.size)
    )
    gap, objective, gain = means.T * eq.validity()
    relative = gap / jnp.maximum(jnp.abs(objective), 1e-30)
    gap, relative, gain = (jnp.where(bounded, x, jnp.inf) for x in (gap, relative, gain))
    objective_error, errors = errors[:, 1], jnp.where(bounded, errors.T, 0.0)
    least = _least_agents(game, jnp.where(bounded, jnp.ceil(agents), 2.0**_HALVINGS))
    earned = jnp.max(jnp.abs(objective - game.inventory_mean * game.market.price))
    figures = Figures(
        {"gap": gap, "objective": objective},
        {"gap": errors[0], "objective": objective_error},
        {"gap": _GAP_SIZE * gap + epsilon() * earned, "objective": earned},
    )
    result = NashGap(gap, errors[0], relative, objective, least, gain, errors[2], objective_error)
    return result, figures
