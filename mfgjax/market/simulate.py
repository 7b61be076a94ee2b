"""Paths of the price and of each population's mean."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import floats, joined, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.memory import must_fit
from mfgjax.foundations.tracing import compiled, concrete
from mfgjax.game import Game, liquidity, rules
from mfgjax.linear import agent
from mfgjax.market import engine
from mfgjax.market.engine import Moment, World
from mfgjax.models.regime import RegimeModel
from mfgjax.solver.equilibrium import Equilibrium


class Paths(eqx.Module):
    """Simulated paths of the market, on which each population starts at its expected inventory.

    Attributes:
        time: The times, from 0 to T.
        price: S.
        unimpacted_price: F.
        inventory: Each population's mean inventory.
        rate: Each population's mean trading rate.
        beliefs: Each population's filter.
        likelihood_ratio: Z, the density of each population's measure against the first's.
        regime: The regime during the step that starts at each time; None for other models.
        weight: Ones. For a model with discrete draws, such as `regime-jump`, derivatives of an
            expectation are unbiased only if paths are averaged with these weights.
        game: The game.
        displacement: Y, the part of S - F that is decaying, for each rate of decay.
    """

    time: Float[Array, "T"]
    price: Float[Array, "P T"]
    unimpacted_price: Float[Array, "P T"]
    inventory: Float[Array, "P T K"]
    rate: Float[Array, "P T K"]
    beliefs: Float[Array, "P T K D"]
    likelihood_ratio: Float[Array, "P T K"]
    regime: Int[Array, "P T"] | None
    weight: Float[Array, "P"]
    game: Game
    displacement: Float[Array, "P T M"] = eqx.field(default=None)

    def agents(
        self, population: int | str, starting_inventory: Any
    ) -> tuple[Float[Array, "P T A"], Float[Array, "P T A"]]:
        """The inventories and rates of a population's agents who start with these inventories."""
        k = self.game.index(population)
        start = checks.array("starting_inventory", starting_inventory).reshape(-1)
        counts, means = concrete(self.game.agents), concrete(self.game.inventory_mean)
        if self.game.players == rules.FINITE and counts is not None and means is not None:
            wanted = f"{means[k]:g}, as this population's only agent is its inventory_mean"
            checks.require(
                "starting_inventory", start, lambda x: (x == means[k]) | (counts[k] > 1.5), wanted
            )
        return _agents(self, k, start)


@compiled()
def _agents(paths: Paths, k: int, start: Float[Array, "A"]) -> tuple[Array, Array]:
    game, offsets = paths.game, agent.offsets(paths.game, len(paths.time) - 1)
    distance = start - game.inventory_mean[k]
    held = offsets.inventory[:, k, None] * distance
    traded = (offsets.unit_rate[:, k] * liquidity.at(game, paths.time))[:, None] * distance
    return paths.inventory[..., k, None] + held, paths.rate[..., k, None] + traded


def regime_weights(game: Game, regimes: Any, steps: int) -> Float[Array, "T J"] | None:
    """A prescribed path, given as (time, regime) pairs, as certainties at each step's middle."""
    if regimes is None:
        return None
    if not isinstance(game.market, RegimeModel):
        raise InputError(f"regimes cannot be prescribed: {game.market.name} has none")
    changes, count = concrete(checks.array("regimes", regimes)), len(game.market.prior)
    if (
        changes is None
        or changes.shape[1:] != (2,)
        or len(changes) == 0
        or changes[0, 0] != 0
        or np.any(np.diff(changes[:, 0]) <= 0)
        or not np.isin(changes[:, 1], np.arange(count)).all()
    ):
        raise InputError(
            f"regimes = {checks.show(regimes)} must be fixed [time, regime] pairs, with times that "
            f"rise from 0 and regimes from 0 to {count - 1}, such as [[0, 1], [0.5, 0]]"
        )
    return _regime_weights(
        game.horizon, floats(changes[:, 0]), np.eye(count)[changes[:, 1].astype(int)], steps
    )


@compiled("steps")
def _regime_weights(horizon: Array, starts: Array, weights: Any, steps: int) -> Array:
    middles = horizon * jnp.minimum(jnp.arange(steps + 1) + 0.5, steps) / steps
    return weights[jnp.sum(starts[1:] <= middles[:, None], axis=1)]


def simulate(
    eq: Equilibrium,
    *,
    key: Array,
    paths: int = 1000,
    steps: int | None = None,
    under: int | str | None = None,
    regimes: Sequence[Sequence[float]] | None = None,
    devices: Sequence[Any] | None = None,
) -> Paths:
    """Simulate the market while every population follows the equilibrium.

    Prices are drawn from the filter's prediction and regimes afterwards, given the prices. The
    law is the same as with regimes first, and paths are smooth in the prior and the generator.

    Args:
        eq: The equilibrium.
        key: Seeds the paths.
        paths: How many.
        steps: Equal steps in time. The default suits the game's time scales.
        under: A population, by name or position, whose belief draws the paths; None for the truth.
        regimes: A path for the regime, as [time, regime] pairs: [[0, 1], [0.5, 0]] starts in
            regime 1 and drops to regime 0 at t = 0.5.
        devices: Spread the paths across these.
    """
    eq = engine.ready(eq)
    game, paths, steps = eq.game, checks.count("paths", paths), engine.step_count(eq.game, steps)
    memory = jax.eval_shape(game.market.opening).size
    must_fit(
        f"storing {paths:,} paths of {steps:,} steps",
        2.0 * paths * steps * (4 + memory + len(game.resilience) + game.size * (3 + memory)),
        "use fewer paths or steps, or mfgjax.statistics, which stores none",
    )
    weights = regime_weights(game, regimes, steps)
    world, layout = World.of(game, under), Layout.of(devices)
    return _simulate(eq, world, checks.random_key(key), weights, paths, steps, layout)


@compiled("paths", "steps", "layout")
def _simulate(
    eq: Equilibrium,
    world: World,
    key: Array,
    regimes: Float[Array, "T J"] | None,
    paths: int,
    steps: int,
    layout: Layout,
) -> Paths:
    game, timetable = eq.game, engine.strategy_of(eq).on_steps(steps)
    times = timetable.times

    def record(at: Moment) -> tuple:
        return at.state, at.crowd[1:], at.log_likelihoods, at.memory

    first, last, _, (later, seen) = engine.run(
        timetable,
        world.model,
        key,
        engine.spread(game.inventory_mean * eq.validity(), paths),
        None,
        lambda books, before, after, seen, _: (None, (record(after), seen)),
        regimes=None if regimes is None else regimes[:-1],
        layout=layout,
    )
    state, (inventory, displacement, unit_rate), log_ratios, memory = jax.tree.map(
        lambda x: jnp.moveaxis(x, -1, 0), joined(take(record(first), None), later)
    )
    regime = None
    if regimes is not None:
        regime = jnp.tile(jnp.argmax(regimes, axis=1).astype(jnp.int32), (paths, 1))
    elif isinstance(model := world.model, RegimeModel):
        uniform = jax.random.uniform(jax.random.fold_in(key, steps), state.price.shape)
        given = state.price, jnp.moveaxis(seen, -1, 0), memory, uniform
        regime = jax.vmap(lambda *path: model.draw_regimes(times, *path))(*given)
    impact = (inventory - game.inventory_mean) @ (world.impact * game.shares)
    impact, rate = impact + displacement.sum(-1), unit_rate * liquidity.at(game, times)[:, None]
    result = state.price + impact, state.price, inventory, rate, state.beliefs, jnp.exp(log_ratios)
    simulated = Paths(times, *result, regime, jnp.exp(last.score), game, displacement)
    return layout.share(simulated) if jax.process_count() > 1 else simulated
