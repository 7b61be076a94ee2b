"""How much one of N agents can gain by leaving the mean-field strategy.

The deviating agent differs from a mean-field agent in three ways. Its own trades move the price,
which lowers its Psi by lambda / 2N. It is missing from its population's order flow. And it sees
the others' realised starting inventories. Its problem is still linear-quadratic, so its best
response is that of one more trader in the same linear system, who has no impact on the rest.

Completing the square, the gap is E of the integral of a y^2, where y is the deviator's rate less
the equilibrium rate, both at the equilibrium inventory. No two large payoffs are subtracted.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import SolverError
from mfgjax.foundations.kernels import safe_sqrt, tanh_ratio
from mfgjax.foundations.tracing import compiled, concrete
from mfgjax.game import Game
from mfgjax.linear.traders import with_deviators
from mfgjax.market import accounts, engine
from mfgjax.market.accounts import Ends, Track
from mfgjax.market.crowd import Strategy, Timetable
from mfgjax.market.engine import Moment, World
from mfgjax.market.statistics import head_counts
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.methods import LSMC

PerPopulation = Float[Array, "K"]


class NashGap(eqx.Module):
    """Epsilon for an agent of each population, under its own belief.

    Attributes:
        gap: The expected gain from the best deviation; infinite where that is unbounded.
        standard_error: Of the gap.
        relative_gap: The gap over the absolute value of the objective.
        objective: The expected objective of the mean-field strategy among these agents.
        least_agents: The least N at which the deviator's objective is bounded.
        simulated_gain: A check on the gap: the best response's simulated payoff less the
            mean-field strategy's, each from the definition of cash.
        simulated_gain_error: Its standard error.
    """

    gap: PerPopulation
    standard_error: PerPopulation
    relative_gap: PerPopulation
    objective: PerPopulation
    least_agents: PerPopulation
    simulated_gain: PerPopulation
    simulated_gain_error: PerPopulation


def nash_gap(
    eq: Equilibrium,
    *,
    key: Array,
    agents: int | None = None,
    paths: int = 2000,
    steps: int | None = None,
) -> NashGap:
    """The gain from the best deviation, while all other agents keep the mean-field strategy.

    The best response and the mean-field strategy are solved together by LSMC, with the
    equilibrium's sizes if it has such, so that their errors cancel. The gap is therefore that of
    the mean-field strategy itself; `score` measures what a poor solution of it loses.

    Args:
        eq: The equilibrium.
        key: Seeds the paths.
        agents: N in all, split by the populations' shares. The default is the game's own.
        paths: Paths under each belief.
        steps: Equal steps in time. The default suits the game's time scales.
    """
    eq = engine.ready(eq)
    counts = eq.game.agents if agents is None else head_counts(eq, agents)
    paths, steps = checks.count("paths", paths, 2), engine.step_count(eq.game, steps)
    engine.check_memory(eq, 3 * paths)
    method = eq.method if isinstance(eq.method, LSMC) else LSMC().sized(eq.game, 0)
    result = _nash_gap(eq, checks.random_key(key), counts, method, paths, steps)
    if (gap := concrete(result.gap)) is not None and np.isnan(gap).any():
        raise SolverError("the best response is not finite: use more steps, or float64")
    return result


def _margin(game: Game, agents: Array) -> PerPopulation:
    """Positive where a deviator's objective is bounded: its h2 then has no pole."""
    a = game.temporary_impact + game.crowd_impact / agents
    reach = game.horizon * tanh_ratio(game.running_penalty / a * game.horizon**2)
    return a + reach * (game.terminal_penalty - jnp.diag(game.permanent_impact) / (2 * agents))


def _least_agents(game: Game) -> PerPopulation:
    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = jnp.ceil((low + high) / 2)
        sound = _margin(game, middle) > 0
        return jnp.where(sound, low, middle), jnp.where(sound, middle, high)

    bounds = jnp.zeros(game.size), jnp.full(game.size, 2.0**50)
    return jax.lax.fori_loop(0, 51, halve, bounds)[1]


class _Deviation(NamedTuple):
    """A step's terms that are the same on all paths, for one population's deviator."""

    offset: Track
    feedback: Ends  # Of its rate to its own inventory.
    per_other: Ends  # The part of y for each share of the others' summed distances.


class _Books(NamedTuple):
    """One path's luck and sums."""

    own: Scalar  # The deviator's starting distance from its population's mean.
    others: PerPopulation  # The sum of the other agents' distances.
    ledgers: Float[Array, "2 3 K"]  # If it stays loyal, and if it deviates.
    squares: Scalar  # Of y at both ends of every step, less the part that luck accounts for.


def _accountant(game: Game, world: World, counts: PerPopulation, k: Array) -> Callable:
    size, mine = game.size, jnp.arange(game.size) == k

    def excess(at: Moment, feedback: Scalar) -> Scalar:
        q, rate = (x.reshape(3, size)[:, k] for x in (at.crowd.inventory, at.crowd.rate))
        return rate[2] + feedback * (q[0] - q[2]) - rate[0]

    def account(books: _Books, before: Moment, after: Moment, _: Array, step: _Deviation) -> tuple:
        every = accounts.crowd_track(before, after)
        mean, distances, deviator = (take(every, slice(i * size, (i + 1) * size)) for i in range(3))

        def accrue(trader: Track) -> Array:
            crowd = jax.tree.map(
                lambda m, d, q: m + (d + mine * (q - m)) / counts, mean, distances, trader
            )
            return accounts.accrue(game, world.impact, trader, crowd, before, after)

        loyal = accounts.shifted(mean, step.offset, books.own)
        ends = zip((before, after), step.feedback, step.per_other, strict=True)
        squares = sum((excess(at, own) - jnp.sum(x * books.others)) ** 2 for at, own, x in ends)
        ledgers = books.ledgers + jnp.stack([accrue(loyal), accrue(deviator)])
        return books._replace(ledgers=ledgers, squares=books.squares + squares), None

    return account


def _deviate(
    timetable: Timetable, k: Array, key: Array, counts: PerPopulation, paths: int
) -> tuple[Array, Array]:
    """The gap, the objective and the simulated gain of population k, and their errors."""
    (game, system, _), times = timetable.strategy, timetable.times
    size, world = game.size, take(engine.worlds(game), k)
    left, rate = accounts.offsets(game, times)
    response = system.rates[2 * size + k] @ timetable.nodes.g2
    feedback, per_other = response[:, 2 * size + k], response[:, size:-size] * left

    key, luck_key = jax.random.split(key)
    draws = jax.random.normal(luck_key, (size + 1, paths))
    spreads = game.inventory_std * safe_sqrt(counts - (jnp.arange(size) == k))
    own, others = game.inventory_std[k] * draws[-1], spreads[:, None] * draws[:-1]
    mean = engine.spread(game.inventory_mean, paths)
    _, last, books, _ = engine.run(
        timetable,
        world.model,
        key,
        jnp.concatenate([mean, others, mean + own]),
        _Books(own, others, jnp.zeros((2, 3, size, paths)), jnp.zeros(paths)),
        _accountant(game, world, counts, k),
        _Deviation(accounts.offset_tracks(game, times), Ends.of(feedback), Ends.of(per_other)),
    )

    held = last.crowd.inventory.T
    ends = held[:, :size] + own[:, None] * left[-1], held[:, 2 * size :]
    loyal, deviator = (
        accounts.settle(game, ledger.mT, (mean + own).T, end).objective[:, k]
        for ledger, end in zip(books.ledgers, ends, strict=True)
    )
    per_own = (feedback * left[:, k] - rate[:, k]) * game.inventory_std[k]
    from_luck = jnp.trapezoid(per_own**2 + per_other**2 @ spreads**2, times)
    cost = (game.temporary_impact + game.crowd_impact / jnp.sum(counts))[k]
    gaps = cost * (books.squares * times[1] / 2 + from_luck)
    values = jnp.stack([gaps, loyal - own * game.market.price, deviator - loyal])
    return engine.mean_and_error(values, last.score)


@compiled("method", "paths", "steps")
def _nash_gap(
    eq: Equilibrium, key: Array, counts: PerPopulation, method: LSMC, paths: int, steps: int
) -> NashGap:
    game, agents = eq.game, jnp.sum(counts)
    bounded = _margin(game, agents) > 0
    system = with_deviators(game, agents, bounded)
    table = method.run(game, system, jax.random.wrap_key_data(eq.key_data), Layout()).table
    timetable = Strategy(game, system, table).on_even_steps(steps)
    means, errors = jax.lax.map(
        lambda k: _deviate(timetable, k, key, counts, paths), jnp.arange(game.size)
    )
    gap, objective, gain = means.T * eq.validity()
    relative = gap / jnp.maximum(jnp.abs(objective), 1e-30)
    gap, relative, gain = (jnp.where(bounded, x, jnp.inf) for x in (gap, relative, gain))
    errors = jnp.where(bounded, errors.T, 0.0)
    least = _least_agents(jax.lax.stop_gradient(game))
    return NashGap(gap, errors[0], relative, objective, least, gain, errors[2])
