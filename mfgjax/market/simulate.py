"""Paths of the price and of each population's mean."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks, memory
from mfgjax.foundations.arrays import Scalar, floats, joined, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.kernels import applied
from mfgjax.foundations.tracing import compiled, concrete
from mfgjax.game import Game, liquidity
from mfgjax.linear.legs import Leg
from mfgjax.market import engine, stepping
from mfgjax.market.engine import Moment, World
from mfgjax.market.paths import Paths
from mfgjax.market.summaries import AVERAGES
from mfgjax.models.regime import RegimeModel
from mfgjax.solver.equilibrium import Equilibrium

_ACCEPTED = 0.05  # A step error of the paths.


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
    key: Array | int,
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
    return sample(eq, key, paths, paths, steps, under, regimes, devices)[0]


class Averages(NamedTuple):
    """Means over all paths, by name, for each population."""

    value: dict[str, Float[Array, "K"]]
    standard_error: dict[str, Float[Array, "K"]]


def sample(
    eq: Equilibrium,
    key: Array | int,
    paths: int,
    keep: int,
    steps: int | None,
    under: int | str | None = None,
    regimes: Any = None,
    devices: Sequence[Any] | None = None,
    averaged: bool = False,
    multiple: int = 1,
) -> tuple[Paths, Averages | None]:
    """`simulate`, storing only the first `keep` paths. Default steps are a `multiple`."""
    eq, paths, key = engine.ready(eq), checks.count("paths", paths), checks.random_key(key)
    game, world, layout = eq.game, World.of(eq.game, under), Layout.of(devices)
    held = jax.eval_shape(game.market.opening).size

    def run(steps: int) -> tuple:
        memory.must_fit(
            f"storing {keep:,} paths of {steps:,} steps",
            2.0 * keep * steps * (5 + held + len(game.resilience) + game.size * (3 + held)),
            "use fewer paths or steps, or mfgjax.statistics, which stores none",
        )
        weights = regime_weights(game, regimes, steps)
        return _simulate(eq, world, key, weights, paths, keep, steps, layout, averaged)

    engine.check_memory(eq, paths)
    (kept, averages), error, status = stepping.refined(eq, steps, run, multiple)
    return dataclasses.replace(kept, step_error=error, status=status), averages


class _Books(NamedTuple):
    """What is summed along one path."""

    missed: Float[Array, "X"]  # A draw of the error in the forward states.
    squares: Float[Array, "2 2K"]  # Of the errors in the inventories and rates, and of those.
    volume: Float[Array, "K"]
    half_time: Float[Array, "K"]  # The inventory.

    def after(
        self, before: Moment, after: Moment, given: tuple[Leg, Array, Array, Array]
    ) -> "_Books":
        """A step does not see how g1 strays between its ends. That averages to noise with a twelfth
        of the variance of g1's change over the step, so the change stands in for it, with a sign
        that alternates to cancel any trend. `early` weighs half of a step."""
        (leg, sign, liquidity, done), old, new = given, before.crowd, after.crowd
        strayed = 2 * sign * (new.g1 - old.g1) / 12**0.5
        missed = applied(leg.forward, self.missed) + applied(leg.early, strayed)
        size, states = len(new.inventory), len(self.missed)
        both = jnp.concatenate([missed[:size], missed[states:], new.inventory, new.unit_rate])
        traded = leg.length * liquidity * (jnp.abs(old.unit_rate) + jnp.abs(new.unit_rate)) / 2
        return _Books(
            missed[:states],
            self.squares + both.reshape(2, -1) ** 2,
            self.volume + traded,
            self.half_time + done * (new.inventory - old.inventory),
        )

    def step_error(self) -> Scalar:
        errors, sizes = jnp.sum(jax.lax.stop_gradient(self.squares), axis=-1)
        return jnp.sqrt(jnp.max(jnp.where(errors > 0, errors / sizes, 0.0)))

    def averages(self, last: Moment) -> Averages:
        rows = jnp.stack([self.half_time, last.crowd.inventory, self.volume])
        both = engine.mean_and_error(rows, last.score)
        return Averages(*(dict(zip(AVERAGES, x, strict=True)) for x in both))


@compiled("paths", "keep", "steps", "layout", "averaged")
def _simulate(
    eq: Equilibrium,
    world: World,
    key: Array,
    regimes: Float[Array, "T J"] | None,
    paths: int,
    keep: int,
    steps: int,
    layout: Layout,
    averaged: bool,
) -> tuple[tuple[Paths, Averages | None], Scalar, dict[str, Scalar]]:
    game, timetable = eq.game, engine.strategy_of(eq).on_steps(steps)
    times, index, legs = timetable.times, np.arange(steps), timetable.legs
    held = engine.spread(game.inventory_mean * eq.validity(), paths)
    shapes = legs.forward.shape[-1:], (2, 2 * game.size), (game.size,)
    done = floats(np.clip(steps / 2 - index, 0, 1))

    def record(at: Moment) -> tuple:
        return at.state, at.crowd[1:], at.log_likelihoods, at.memory, at.drift

    def account(books: _Books, before: Moment, after: Moment, seen: Array, given: tuple) -> tuple:
        return books.after(before, after, given), (record(after), seen)

    def kept(tree: Any) -> Any:
        return take(tree, (..., slice(keep)))

    first, last, books, (later, seen) = engine.run(
        timetable,
        world.model,
        key,
        held,
        _Books(*(jnp.zeros((*shape, paths)) for shape in shapes), half_time=held),  # pyright: ignore
        account,
        (legs, floats((-1.0) ** index), liquidity.mean(game, times), done),
        None if regimes is None else regimes[:-1],
        kept,
        layout,
    )
    records = joined(take(kept(record(first)), None), later), seen
    records = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), records)
    stored = _paths(game, world, key, times, regimes, kept(last.score), *records)
    error = books.step_error()
    excess = {"inventories and rates": error / _ACCEPTED}
    result = (stored, books.averages(last) if averaged else None), error, excess
    return layout.share(result) if jax.process_count() > 1 or keep < paths else result


def _paths(
    game: Game,
    world: World,
    key: Array,
    times: Float[Array, "T"],
    regimes: Float[Array, "T J"] | None,
    score: Float[Array, "P"],
    records: tuple,
    seen: Float[Array, "P S O"],
) -> Paths:
    state, (inventory, displacement, unit_rate), log_ratios, filtered, drift = records
    regime = None
    if regimes is not None:
        regime = jnp.tile(jnp.argmax(regimes, axis=1).astype(jnp.int32), (len(score), 1))
    elif isinstance(model := world.model, RegimeModel):
        uniform = jax.random.uniform(jax.random.fold_in(key, len(times) - 1), state.price.shape)
        given = state.price, seen, filtered, uniform
        regime = jax.vmap(lambda *path: model.draw_regimes(times, *path))(*given)
    impact = (inventory - game.inventory_mean) @ (world.impact * game.shares)
    impact, rate = impact + displacement.sum(-1), unit_rate * liquidity.at(game, times)[:, None]
    result = state.price + impact, state.price, inventory, rate, state.beliefs, jnp.exp(log_ratios)
    return Paths(times, *result, regime, jnp.exp(score), game, displacement, drift=drift)
