"""The statistics that people ask about, reduced while the paths are simulated."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.kernels import safe_sqrt
from mfgjax.foundations.tracing import compiled, concrete
from mfgjax.market import accounts, engine
from mfgjax.market.accounts import Track
from mfgjax.market.engine import Moment, World
from mfgjax.solver.equilibrium import Equilibrium

PER_POPULATION = ("opening_rate", "half_time_inventory", "objective")
NAMES = (*PER_POPULATION, "volume", "trading_rate", "price_variance", "price_std", "price_impact")
_GROUPS = 32


class Statistics(eqx.Module):
    """Estimates and their standard errors, by name. All but the objective are under the truth.

    opening_rate         each population's mean rate at t = 0
    half_time_inventory  each population's expected mean inventory at T / 2
    objective            each population's expected objective, under its own belief
    trading_rate         E |mean rate|, averaged over agents and time
    volume               T times trading_rate: the shares that an average agent trades
    price_variance       the variance of S(T)
    price_std            the standard deviation of S(t) across paths, averaged over time
    price_impact         E |S - F|, averaged over time
    """

    value: dict[str, Float[Array, "..."]]
    standard_error: dict[str, Float[Array, "..."]]


def statistics(
    eq: Equilibrium,
    *,
    key: Array,
    paths: int = 1000,
    steps: int | None = None,
    agents: int | None = None,
    names: Sequence[str] = NAMES,
    devices: Sequence[Any] | None = None,
) -> Statistics:
    """Simulate and summarise, without storing paths. Derivatives are unbiased for every model.

    With `agents`, that many draw their starting inventories, and their realised order flow moves
    the price; otherwise this is the mean-field limit. Leaving "objective" out of `names` saves a
    simulation under each belief.
    """
    value, resampled = resample(eq, key, paths, steps, agents, names, Layout.of(devices))
    return Statistics(value, jax.tree.map(jackknife_error, resampled))


def jackknife_error(resampled: Float[Array, "G ..."]) -> Float[Array, "..."]:
    resampled = jax.lax.stop_gradient(resampled)
    return jnp.sqrt((len(resampled) - 1) * jnp.var(resampled - resampled[0], axis=0))


def head_counts(eq: Equilibrium, agents: int) -> Float[Array, "K"]:
    """Each population's part of `agents`, which need not be whole."""
    counts = eq.game.shares * checks.count("agents", agents)
    if (seen := concrete(counts)) is not None and seen.min() < 1 - 1e-6:
        raise InputError(
            f"agents = {agents} leaves a population with less than one agent: use at least "
            f"{int(np.ceil(agents / seen.min() - 1e-6))}"
        )
    return counts


def resample(
    eq: Equilibrium,
    key: Array,
    paths: int,
    steps: int | None,
    agents: int | None,
    names: Sequence[str],
    layout: Layout,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The statistics, and their values with each group of paths left out in turn."""
    eq, names = engine.ready(eq), (names,) if isinstance(names, str) else tuple(names)
    checks.known(names, NAMES, "statistics", "statistic")
    paths, steps = checks.count("paths", paths, 2), engine.step_count(eq.game, steps)
    engine.check_memory(eq, paths)
    counts = None if agents is None else head_counts(eq, agents)
    return _resample(eq, checks.random_key(key), counts, paths, steps, names, layout)


def _moments(
    eq: Equilibrium,
    world: World,
    key: Array,
    counts: Array | None,
    paths: int,
    steps: int,
    layout: Layout,
) -> dict[str, Float[Array, "... G"]]:
    """Sums over each group of paths. They end with a weight's sum, by which to divide them."""
    game, times = eq.game, engine.uniform_times(eq.game, steps)
    groups = np.arange(paths)[:, None] % _GROUPS == np.arange(min(_GROUPS, paths))
    key, luck_key = jax.random.split(key)
    luck, spread = jnp.zeros((game.size, paths)), game.inventory_std
    if counts is not None:  # How far each population's realised mean is from its expectation.
        luck = (spread / jnp.sqrt(counts))[:, None] * jax.random.normal(luck_key, luck.shape)
        spread = spread * safe_sqrt(1 - 1 / counts)
    probes = jnp.stack([-spread, spread])  # A payoff is quadratic, so these give its mean.

    def account(books: tuple, before: Moment, after: Moment, _: Array, offset: Track) -> tuple:
        luck, ledger = books
        crowd = accounts.shifted(accounts.crowd_track(before, after), offset, luck)
        own = accounts.shifted(crowd, offset, probes)
        ledger += accounts.accrue(game, world.impact, own, crowd, before, after)
        moved = jnp.sum(
            world.impact * game.shares * (crowd.level.after - game.inventory_mean - luck)
        )
        price = after.state.price - game.market.price + moved
        rates = jnp.sum(game.shares * (jnp.abs(crowd.rate.before) + jnp.abs(crowd.rate.after))) / 2
        record = jnp.stack([price, price**2, jnp.abs(moved), rates])
        record = jnp.concatenate([record, crowd.level.after, jnp.ones(1)])
        return (luck, ledger), record * jnp.exp(after.score)

    first, last, (_, ledger), sums = engine.run(
        engine.strategy_of(eq),
        world.model,
        times,
        key,
        engine.spread(game.inventory_mean * eq.validity(), paths),
        (luck, jnp.zeros((3, 2, game.size, paths))),
        account,
        accounts.offset_tracks(game, times),
        reduce=lambda record: record @ groups.astype(record.dtype),
        layout=layout,
    )
    left, rate = accounts.offsets(game, times)
    distance = probes[:, None] + luck.T
    held = last.crowd.inventory.T + distance * left[-1]
    payoff = accounts.settle(game, ledger.mT, game.inventory_mean + distance, held)
    weight = jnp.exp(last.score)
    final = jnp.concatenate([jnp.mean(payoff.objective, axis=0).T * weight, weight[None]])
    opening = jnp.concatenate([first.crowd.rate + luck * rate[0][:, None], jnp.ones((1, paths))])
    per_path = {"final": final, "opening": opening}
    return {"steps": sums} | {name: x @ groups.astype(x.dtype) for name, x in per_path.items()}


@compiled("paths", "steps", "names", "layout")
def _resample(
    eq: Equilibrium,
    key: Array,
    counts: Array | None,
    paths: int,
    steps: int,
    names: tuple[str, ...],
    layout: Layout,
) -> tuple[dict[str, Array], dict[str, Array]]:
    game = eq.game
    worlds = take(engine.worlds(game), slice(0 if "objective" in names else -1, None))
    sums = jax.lax.map(lambda world: _moments(eq, world, key, counts, paths, steps, layout), worlds)

    def over_time(values: Array) -> Array:
        return (jnp.sum(values) - values[-1] / 2) / steps  # The value at t = 0 is zero.

    def summarise(sums: dict[str, Array]) -> dict[str, Array]:
        means = {name: x[..., :-1] / x[..., -1:] for name, x in sums.items()}
        price, square, impact, rate = means["steps"][-1, :, :4].T
        inventory = jnp.concatenate([game.inventory_mean[None], means["steps"][-1, :, 4:]])
        variance = (square - price**2) * paths / (paths - 1)
        every = {
            "opening_rate": means["opening"][-1],
            "half_time_inventory": (inventory[steps // 2] + inventory[(steps + 1) // 2]) / 2,
            "objective": jnp.diagonal(means["final"]),
            "volume": jnp.mean(rate) * game.horizon,
            "trading_rate": jnp.mean(rate),
            "price_variance": variance[-1],
            "price_std": over_time(safe_sqrt(variance)),
            "price_impact": over_time(impact),
        }
        return {name: every[name] for name in names}

    def whole_then_each_left_out(x: Array) -> Array:
        whole = jnp.sum(x, axis=-1, keepdims=True)
        return jnp.concatenate([whole, whole - x], axis=-1)

    results = jax.vmap(summarise, -1)(jax.tree.map(whole_then_each_left_out, sums))
    return layout.share((take(results, 0), take(results, slice(1, None))))
