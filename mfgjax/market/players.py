"""The market with finitely many agents, who all follow the mean-field strategy.

An agent's inventory is its population's plus a known multiple of its starting distance from the
mean. Its payoff is therefore quadratic in that distance, and three probes for each population
carry every agent's accounts: nothing of size steps x agents is held, except on the kept paths.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import take
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tracing import compiled, concrete
from mfgjax.game.editing import with_fields
from mfgjax.market import accounts, engine
from mfgjax.market.accounts import Payoff, Track
from mfgjax.market.engine import Moment, World
from mfgjax.market.simulate import regime_weights
from mfgjax.solver.equilibrium import Equilibrium


class Outcome(eqx.Module):
    """How each of A agents ends, as means over the paths.

    Attributes:
        payoff: The objective and its parts.
        inventory: q(T).
        cash: X(T), from a start of zero.
        standard_error: Of the objective.
    """

    payoff: Payoff
    inventory: Float[Array, "A"]
    cash: Float[Array, "A"]
    standard_error: Float[Array, "A"]


class Players(eqx.Module):
    """A simulation of A agents.

    Attributes:
        population: The position of each agent's population.
        true: The agents' outcomes under the truth.
        believed: Each agent's outcome under its own belief.
        time: The times of the kept paths, which are drawn from the truth.
        price: S on the kept paths, moved by the realised order flow.
        unimpacted_price: F on the kept paths.
        inventory: Every agent's inventory on the kept paths.
        cash: Every agent's cash on the kept paths.
    """

    population: Int[Array, "A"]
    true: Outcome
    believed: Outcome
    time: Float[Array, "T"]
    price: Float[Array, "P T"]
    unimpacted_price: Float[Array, "P T"]
    inventory: Float[Array, "P T A"]
    cash: Float[Array, "P T A"]


def _whole_counts(eq: Equilibrium, agents: int | None) -> np.ndarray:
    counts = concrete(eq.game.agents)
    if counts is None:
        raise InputError("simulate_players needs fixed head counts: agents must not be traced")
    if agents is not None:
        counts = counts * checks.count("agents", agents) / counts.sum()
    whole = np.round(counts)
    if whole.min() < 1 or not np.allclose(counts, whole, rtol=1e-6, atol=0):
        raise InputError(
            f"agents gives populations of {checks.show(counts)}: choose a total that the "
            "populations' shares split into whole numbers"
        )
    return whole.astype(int)


def simulate_players(
    eq: Equilibrium,
    *,
    key: Array,
    paths: int = 1000,
    agents: int | None = None,
    steps: int | None = None,
    keep: int = 1,
    regimes: Sequence[Sequence[float]] | None = None,
) -> Players:
    """Simulate the N-player market. On each path the agents draw new starting inventories.

    Args:
        eq: The equilibrium whose strategy everyone follows.
        key: With the same key, `paths` and `steps`, F is the same as in `simulate`.
        paths: How many paths the outcomes average.
        agents: N in all, split by the populations' shares. The default is the game's own.
        steps: Equal steps in time. The default suits the game's time scales.
        keep: How many paths to return whole.
        regimes: A path for the true regime, as in `simulate`.
    """
    eq = engine.ready(eq)
    counts, steps = _whole_counts(eq, agents), engine.step_count(eq.game, steps)
    paths = checks.count("paths", paths)
    keep, total = checks.count("keep", keep, 0, paths), int(counts.sum())
    engine.check_memory(eq, paths)
    checks.fits_in_memory(
        f"keeping {keep:,} paths of {total:,} agents",
        total * (6.0 * keep * steps + 60),
        "use fewer agents or steps, or keep=0",
    )
    population = jax.device_put(np.repeat(np.arange(len(counts)), counts))
    weights = regime_weights(eq.game, regimes, steps)
    return _players(eq, checks.random_key(key), population, weights, paths, steps, keep)


def _between_probes(values: Float[Array, "... 3 K"], x: Array, population: Array) -> Array:
    """The quadratic through probes at -1, 0 and 1, at each agent's x."""
    low, middle, high = (values[..., i, population] for i in range(3))
    return middle + x * (high - low) / 2 + x**2 * ((high + low) / 2 - middle)


@compiled("paths", "steps", "keep")
def _players(
    eq: Equilibrium,
    key: Array,
    population: Int[Array, "A"],
    regimes: Any,
    paths: int,
    steps: int,
    keep: int,
) -> Players:
    game, times = eq.game, engine.uniform_times(eq.game, steps)
    left = accounts.offsets(game, times)[0]
    members = (population[:, None] == jnp.arange(game.size)).astype(times.dtype)
    probes = jnp.array([-1.0, 0.0, 1.0])[:, None] * game.inventory_std

    def draw(path: Array) -> Float[Array, "A"]:
        own = jax.random.fold_in(jax.random.fold_in(key, steps + 1), path)
        return jax.random.normal(own, population.shape)

    sums = jax.lax.map(lambda path: draw(path) @ members, jnp.arange(paths))
    luck = (sums * game.inventory_std / jnp.sum(members, axis=0)).T

    def simulate(world: World, regimes: Any) -> tuple[tuple, tuple]:
        def account(books: tuple, before: Moment, after: Moment, _: Array, offset: Track) -> tuple:
            luck, ledger, _ = books
            mean = accounts.crowd_track(before, after)
            crowd, own = (accounts.shifted(mean, offset, x) for x in (luck, probes))
            ledger += accounts.accrue(game, world.impact, own, crowd, before, after)
            bought = crowd.level.after - game.inventory_mean - luck
            price = after.state.price + jnp.sum(world.impact * game.shares * bought)
            return (luck, ledger, price), (ledger, price, after.crowd.inventory, after.state.price)

        _, last, (_, ledger, price), kept = engine.run(
            engine.strategy_of(eq),
            world.model,
            times,
            key,
            engine.spread(game.inventory_mean * eq.validity(), paths),
            (luck, jnp.zeros((3, 3, game.size, paths)), jnp.zeros(paths)),
            account,
            accounts.offset_tracks(game, times),
            regimes,
            reduce=lambda record: take(record, (..., slice(keep))),
        )
        return (ledger, price, last.crowd.inventory, jnp.exp(last.score)), kept

    each = jax.tree.map(
        lambda x: x[..., population], with_fields(game, market=None, beliefs=None, horizon=None)
    )
    each = with_fields(each, market=game.market)

    def position(x: Array, ledger: Array, price: Array, mean: Array, left: Array) -> tuple:
        start = each.inventory_mean + x * each.inventory_std
        held = mean[population] + x * each.inventory_std * left[population]
        payoff = accounts.settle(each, _between_probes(ledger, x, population), start, held)
        wealth = payoff.opening_value + payoff.trading_gain - payoff.impact_cost
        return payoff, held, wealth - held * price

    beliefs = take(engine.worlds(game), slice(-1))
    believed = jax.lax.map(lambda world: simulate(world, None)[0], beliefs)
    true, kept = simulate(World.of(game, None), None if regimes is None else regimes[:-1])

    def add_path(sums: tuple, given: tuple) -> tuple[tuple, None]:
        path, true, (ledger, price, mean, weight) = given
        own = (
            jnp.diagonal(ledger, 0, 0, -1),
            price[population],
            jnp.diagonal(mean),
            weight[population],
        )
        x, terms = draw(path), []
        for ledger, price, mean, weight in (true, own):
            payoff, held, cash = position(x, ledger, price, mean, left[-1])
            spread = (payoff.objective - each.inventory_mean * game.market.price) ** 2
            parts = payoff, held, cash, spread, jnp.ones_like(x)
            terms.append(jax.tree.map(lambda part, weight=weight: part * weight, parts))
        return jax.tree.map(jnp.add, sums, tuple(terms)), None

    def outcome(sums: tuple) -> Outcome:
        payoff, held, cash, spread = jax.tree.map(lambda x: x / sums[-1], sums[:-1])
        variance = spread - (payoff.objective - each.inventory_mean * game.market.price) ** 2
        error = jnp.sqrt(jnp.maximum(jax.lax.stop_gradient(variance), 0) / (paths - 1))
        return Outcome(payoff, held, cash, error if paths > 1 else jnp.full_like(held, jnp.inf))

    zero = jnp.zeros(population.shape)
    nothing = (Payoff(*[zero] * 5), zero, zero, zero, zero)
    given = jnp.arange(paths), *jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (true, believed))
    totals, _ = jax.lax.scan(add_path, (nothing, nothing), given)

    def from_opening(opening: Array, later: Array) -> Array:
        first = jnp.broadcast_to(opening[..., None], later.shape[1:])
        return jnp.moveaxis(jnp.concatenate([first[None], later]), -1, 0)

    openings = jnp.zeros(()), game.market.price, game.inventory_mean, game.market.price
    ledger, price, mean, unimpacted = map(from_opening, openings, kept)
    over_time = jax.vmap(jax.vmap(position, (None, 0, 0, 0, 0)), (0, 0, 0, 0, None))
    _, held, cash = over_time(jax.vmap(draw)(jnp.arange(keep)), ledger, price, mean, left)
    return Players(
        population, outcome(totals[0]), outcome(totals[1]), times, price, unimpacted, held, cash
    )
