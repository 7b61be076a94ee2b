"""The statistics that people ask about, reduced while the paths are simulated."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import floats, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.kernels import safe_sqrt, total, weighted
from mfgjax.foundations.printing import printed
from mfgjax.foundations.tracing import compiled
from mfgjax.game import Game
from mfgjax.linear import agent
from mfgjax.linear.agent import Offsets
from mfgjax.linear.spacing import Spacing
from mfgjax.market import accounts, census, engine, stepping, summaries
from mfgjax.market.accounts import Flow, Step
from mfgjax.market.crowd import Timetable
from mfgjax.market.engine import Moment, World
from mfgjax.market.stepping import Figures
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.world import opening

PER_POPULATION = ("opening_rate", "half_time_inventory", "objective")
NAMES = (*PER_POPULATION, "volume", "trading_rate", "price_variance", "price_std", "price_impact")
_GROUPS = 32


@printed(summaries.statistics, "status")
class Statistics(eqx.Module):
    """Estimates and their errors, by name. All but the objective are under the truth.

    opening_rate         each population's mean rate at t = 0
    half_time_inventory  each population's expected mean inventory at T / 2
    objective            each population's expected objective, under its own belief
    trading_rate         E |mean rate|, averaged over agents and time
    volume               T times trading_rate: the shares that an average agent trades
    price_variance       the variance of S(T)
    price_std            the standard deviation of S(t) across paths, averaged over time
    price_impact         E |S - F|, averaged over time

    `standard_error` comes from the number of paths, and `step_error` from the steps in time.
    `status` is INACCURATE if the solve was, or if a step error is the larger of the two.
    `names` are the populations'.
    """

    value: dict[str, Float[Array, "..."]]
    standard_error: dict[str, Float[Array, "..."]]
    step_error: dict[str, Float[Array, "..."]] = eqx.field(default=None)
    status: Int[Array, ""] = eqx.field(default=None)
    names: tuple[str, ...] = eqx.field(static=True, default=())


def statistics(
    eq: Equilibrium,
    *,
    key: Array | int,
    paths: int = 1000,
    steps: int | None = None,
    agents: int | None = None,
    names: Sequence[str] = NAMES,
    devices: Sequence[Any] | None = None,
) -> Statistics:
    """Simulate and summarise, without storing paths. Derivatives are unbiased for every model.

    With `agents`, that many draw their starting inventories, and their realised order flow moves
    the price; otherwise this is the mean-field limit. A finite game has its own agents. Leaving
    "objective" out of `names` saves a simulation under each belief.
    """
    eq, names = engine.ready(eq), (names,) if isinstance(names, str) else tuple(names)
    checks.known(names, NAMES, "statistics", "statistic")
    paths, key = checks.count("paths", paths, 2), checks.random_key(key)
    engine.check_memory(eq, paths)
    given = eq, key, census.head_counts(eq.game, agents), paths, names, Layout.of(devices)

    def run(spacing: Spacing) -> tuple[Figures, Figures]:
        found, _ = resample(*given, spacing)
        return found, found

    check = functools.partial(stepping.both, eq.game, run=run)
    found, errors, status = stepping.refined(eq, steps, check)
    return Statistics(found.value, found.standard_error, errors, status, eq.game.names)


def jackknife_error(resampled: Float[Array, "G ..."]) -> Float[Array, "..."]:
    resampled = jax.lax.stop_gradient(resampled)
    return jnp.sqrt((len(resampled) - 1) * jnp.var(resampled - resampled[0], axis=0))


def _moments(
    eq: Equilibrium,
    timetable: Timetable,
    offsets: Offsets,
    world: World,
    key: Array,
    counts: Array | None,
    paths: int,
    layout: Layout,
) -> dict[str, Float[Array, "... G"]]:
    """Sums over all paths, then with each group left out.

    They end with a weight's sum, by which to divide them.
    """
    game, times = eq.game, timetable.times
    kept = floats(np.arange(paths)[:, None] % _GROUPS != np.arange(-1, min(_GROUPS, paths)))
    key, luck_key = jax.random.split(key)
    (of_mean, spread), luck = census.spreads(game, counts), jnp.zeros((game.size, paths))
    if counts is not None:
        luck = of_mean[:, None] * jax.random.normal(luck_key, luck.shape)
    seen = census.seen(game, luck)
    probes = jnp.stack([-spread, spread])  # A payoff is quadratic, so these give its mean.

    def account(books: tuple, before: Moment, after: Moment, _: Array, step: Step) -> tuple:
        luck, ledger = books
        flow = Flow.of(game, step, before, after, luck - census.seen(game, luck))
        (level, rate), own = flow.means, accounts.shifted(flow.means, step.offset, probes)
        gain, cost, penalty = accounts.accrue(game, world.impact, own, flow, before, after)
        ledger += total(gain - cost - penalty) / 2
        bought = level.after - game.inventory_mean - luck
        moved = accounts.moved(game, world.impact, bought, flow.displacement.after)
        price = after.state.price - game.market.price + moved
        rates = weighted(game.shares, jnp.abs(rate.before) + jnp.abs(rate.after)) / 2
        record = jnp.stack([price, price**2, jnp.abs(moved), rates])
        record = jnp.concatenate([record, level.after, jnp.ones(1)])
        return (luck, ledger), record * jnp.exp(after.score)

    _, last, (_, ledger), sums = engine.run(
        timetable,
        world.model,
        key,
        game.inventory_mean[:, None] * eq.validity() + seen,
        (luck, jnp.zeros_like(luck)),
        account,
        Step.of(game, times, offsets),
        reduce=lambda record: record @ kept,
        layout=layout,
    )
    unseen, weight = luck - seen, jnp.exp(last.score)
    held = last.crowd.inventory.T + (probes[:, None] + unseen.T) * offsets.inventory[-1]
    payoff = accounts.settle(game, ..., (ledger.T, 0.0, 0.0), game.inventory_mean + unseen.T, held)
    final = jnp.concatenate([total(payoff.objective).T / 2 * weight, weight[None]])
    start = timetable.strategy.holding(take(timetable.nodes, 0), opening(game), game.inventory_mean)
    rates = start.unit_rate[:, None] * eq.validity() + unseen * offsets.unit_rate[0][:, None]
    rates = jnp.concatenate([rates * game.liquidity[0], jnp.ones((1, paths))])
    return {"steps": sums, "final": final @ kept, "opening": rates @ kept}


@compiled("paths", "names", "layout")
def resample(
    eq: Equilibrium,
    key: Array,
    counts: Array | None,
    paths: int,
    names: tuple[str, ...],
    layout: Layout,
    spacing: Spacing,
) -> tuple[Figures, dict[str, Array]]:
    """The statistics, and their values with each group of paths left out in turn."""
    game = eq.game
    worlds = take(engine.worlds(game), slice(0 if "objective" in names else -1, None))
    shared = engine.strategy_of(eq).on_steps(spacing), agent.offsets(game, spacing)
    sums = jax.lax.map(lambda x: _moments(eq, *shared, x, key, counts, paths, layout), worlds)

    resampled = _summary(game, sums, paths, spacing.times)
    sizes = np.cumsum([len(resampled[name]) for name in names])[:-1]
    rows = jnp.concatenate([resampled[name] for name in names]).T

    def named(rows: Array) -> dict[str, Array]:
        each = zip(names, jnp.split(rows, sizes, axis=-1), strict=True)
        return {name: x if name in PER_POPULATION else x[..., 0] for name, x in each}

    value, usual = named(rows[0]), {"objective": game.inventory_mean * game.market.price}
    size = {n: jnp.full_like(x, jnp.abs(x - usual.get(n, 0)).max()) for n, x in value.items()}
    found = Figures(value, named(jackknife_error(rows[1:])), size)
    return layout.share((found, named(rows[1:])))


def _summary(
    game: Game, sums: dict[str, Array], paths: int, times: Float[Array, "T"]
) -> dict[str, Float[Array, "_ G"]]:
    """Every statistic, from the sums under each measure, of which the truth is the last."""
    final, first, means = (
        x[..., :-1, :] / x[..., -1:, :]
        for x in (sums["final"], sums["opening"][-1], sums["steps"][-1])
    )
    price, square, impact, rate = jnp.unstack(means[:, :4], axis=1)
    variance = (square - price**2) * (paths / (paths - 1))
    lengths = jnp.diff(times)
    trapezoid = (lengths + jnp.append(lengths[1:], 0))[None] / 2  # For what is zero at t = 0.
    trading_rate = lengths[None] @ rate
    done = jnp.clip((1 / 2 - times[:-1]) / lengths, 0, 1)  # Of each step, by half time.
    half = jnp.tensordot(done - jnp.append(done[1:], 0), means[:, 4:], 1)
    return {
        "opening_rate": first,
        "half_time_inventory": half + (1 - done[0]) * game.inventory_mean[:, None],
        "objective": jnp.stack([final[min(k, len(final) - 1), k] for k in range(game.size)]),
        "volume": trading_rate * game.horizon,
        "trading_rate": trading_rate,
        "price_variance": variance[-1:],
        "price_std": trapezoid @ safe_sqrt(variance),
        "price_impact": trapezoid @ impact,
    }
