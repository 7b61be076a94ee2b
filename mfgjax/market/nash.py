"""How much one of N agents can gain by leaving the mean-field strategy.

The deviating agent differs from a mean-field agent in three ways. Its own trades move the price,
which lowers its Psi by lambda / 2N. It is missing from its population's order flow. And it sees
the others' realised starting inventories. Its problem is still linear-quadratic, so its best
response is that of one more trader in the same linear system, who has no impact on the rest.

The enlarged system has 3K traders: the populations' mean fields; the sums of the others'
distances from those, which carry no signal; and one deviator for each population. Completing the
square, the gap is E of the integral of a y^2, where y is the deviator's rate less the equilibrium
rate, both at the equilibrium inventory. No two large payoffs are subtracted.
"""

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
from mfgjax.market import accounts, engine
from mfgjax.market.accounts import Track
from mfgjax.market.crowd import Strategy
from mfgjax.market.engine import Moment
from mfgjax.market.statistics import head_counts
from mfgjax.solver import grid, riccati
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.methods import LSMC, lsmc
from mfgjax.solver.riccati import Coupling
from mfgjax.solver.scheme import schedules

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


def _enlarged(game: Game, agents: Scalar, bounded: Array) -> Coupling:
    mean, zero = Coupling.of(game), jnp.zeros((game.size, game.size))
    # An unbounded deviator is solved without its impact, only to keep the other rows finite.
    impact = jnp.where(bounded[:, None], game.permanent_impact / agents, 0.0)
    toll = jnp.tile(game.crowd_impact / agents, (game.size, 1))
    own, own_impact, own_toll = (
        jnp.diag(x) for x in (2 * game.temporary_impact, jnp.diag(impact), jnp.diag(toll))
    )
    inertia = jnp.block(
        [
            [mean.inertia, zero, zero],
            [zero, own, zero],
            [mean.inertia - own - own_toll, toll, own + 2 * own_toll],
        ]
    )
    rows = [[mean.impact, zero, zero], [zero, zero, zero], [mean.impact - own_impact, impact, zero]]
    return Coupling(
        inertia,
        jnp.linalg.inv(inertia),
        jnp.block(rows),
        jnp.tile(mean.running, 3),
        jnp.concatenate([mean.terminal, mean.terminal, mean.terminal - jnp.diag(impact) / 2]),
        game.horizon,
        mean.believes + (-1,) * game.size + mean.believes,
    )


@compiled("method", "paths", "steps")
def _nash_gap(
    eq: Equilibrium, key: Array, counts: PerPopulation, method: LSMC, paths: int, steps: int
) -> NashGap:
    game, size, agents = eq.game, eq.game.size, jnp.sum(counts)
    bounded = _margin(game, agents) > 0
    coupling = _enlarged(game, agents, bounded)
    (schedule,) = schedules(coupling, grid.graded(game.pace, method.steps or 1))
    solver_key = jax.random.wrap_key_data(eq.key_data)
    cloud = lsmc.regression_points(game, schedule, method, solver_key, Layout())[0]
    strategy = Strategy(game, coupling, lsmc.backward(game, coupling, schedule, cloud, method))

    times = engine.uniform_times(game, steps)
    left, rate = accounts.offsets(game, times)
    feedback = (coupling.mobility @ riccati.g2_at(coupling, times))[:, 2 * size :]
    own_feedback = jnp.diagonal(feedback[..., 2 * size :], axis1=1, axis2=2)
    # The parts of y for each share of the deviator's own distance, and of the others' sums.
    per_own, per_other = own_feedback * left - rate, feedback[..., size:-size] * left[:, None]
    key, luck_key = jax.random.split(key)
    draws = jax.random.normal(luck_key, (size + 1, paths))
    offsets = accounts.offset_tracks(game, times)

    def deviate(k: Array) -> tuple[Array, ...]:
        world, mine = take(engine.worlds(game), k), jnp.arange(size) == k
        spreads = game.inventory_std * safe_sqrt(counts - mine)
        own, others = game.inventory_std[k] * draws[-1], spreads[:, None] * draws[:-1]

        def excess(at: Moment, own_feedback: Array) -> Scalar:
            q, rate = (x.reshape(3, size)[:, k] for x in (at.crowd.inventory, at.crowd.rate))
            return rate[2] + own_feedback * (q[0] - q[2]) - rate[0]

        def account(books: tuple, before: Moment, after: Moment, _: Array, given: tuple) -> tuple:
            (own, others, ledgers, squares), (offset, feedbacks, known) = books, given
            every = accounts.crowd_track(before, after)
            mean, distances, deviator = (
                take(every, slice(i * size, (i + 1) * size)) for i in range(3)
            )
            loyal = accounts.shifted(mean, offset, own)

            def accrue(trader: Track) -> Array:
                crowd = jax.tree.map(
                    lambda m, d, q: m + (d + mine * (q - m)) / counts, mean, distances, trader
                )
                return accounts.accrue(game, world.impact, trader, crowd, before, after)

            # The random starting inventories are taken out here and averaged exactly below.
            squares += sum(
                (excess(at, feedback) - jnp.sum(weights * others)) ** 2
                for at, feedback, weights in zip((before, after), feedbacks, known, strict=True)
            )
            return (
                own,
                others,
                ledgers + jnp.stack([accrue(loyal), accrue(deviator)]),
                squares,
            ), None

        mean = engine.spread(game.inventory_mean * eq.validity(), paths)
        slopes, known = own_feedback[:, k], per_other[:, k]
        _, last, (_, _, ledgers, squares), _ = engine.run(
            strategy,
            world.model,
            times,
            key,
            jnp.concatenate([mean, others, mean + own]),
            (own, others, jnp.zeros((2, 3, size, paths)), jnp.zeros(paths)),
            account,
            (offsets, (slopes[:-1], slopes[1:]), (known[:-1], known[1:])),
        )
        held = last.crowd.inventory.T
        ends = held[:, :size] + own[:, None] * left[-1], held[:, 2 * size :]
        loyal, deviator = (
            accounts.settle(game, ledger.mT, (mean + own).T, end).objective[:, k]
            for ledger, end in zip(ledgers, ends, strict=True)
        )
        from_luck = (per_own[:, k] * game.inventory_std[k]) ** 2 + known**2 @ spreads**2
        integral = squares * times[1] / 2 + jnp.trapezoid(from_luck, times)
        gaps = (game.temporary_impact + game.crowd_impact / agents)[k] * integral
        values = jnp.stack([gaps, loyal - own * game.market.price, deviator - loyal])
        return engine.mean_and_error(values, last.score)

    means, errors = jax.lax.map(deviate, jnp.arange(size))
    gap, objective, gain = means.T
    relative = gap / jnp.maximum(jnp.abs(objective), 1e-30)
    gap, relative, gain = (jnp.where(bounded, x, jnp.inf) for x in (gap, relative, gain))
    errors = jnp.where(bounded, errors.T, 0.0)
    least = _least_agents(jax.lax.stop_gradient(game))
    return NashGap(gap, errors[0], relative, objective, least, gain, errors[2])
