"""The one loop over time and paths that every simulation uses."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, in_precision, take
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.game import Game, Pace, State
from mfgjax.lanes import over_paths
from mfgjax.market.crowd import Crowd, Strategy
from mfgjax.models.base import Memory, Model, Observation
from mfgjax.models.regime import RegimeModel
from mfgjax.solver import world
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.riccati import Coupling

Books = TypeVar("Books")
_MOST_DEFAULT_STEPS = 20_000


class Moment(NamedTuple):
    """One path at one time."""

    t: Scalar
    state: State
    crowd: Crowd
    memory: Memory  # The filter of the measure that draws the path.
    drift: Scalar  # Its filtered drift.
    log_likelihoods: Float[Array, "K"]  # Of the path so far under each belief, less the first's.
    score: Scalar  # Zero, with the derivative of the log-likelihood of a discrete path.


class World(NamedTuple):
    """The measure that draws the paths, and the permanent impact that holds under it."""

    model: Model
    impact: Float[Array, "K"]

    @staticmethod
    def of(game: Game, under: int | str | None) -> "World":
        if under is None:
            return World(game.market, game.true_permanent_impact)
        k = game.index(under)
        return World(game.belief(k), game.permanent_impact[k])


def worlds(game: Game) -> World:
    """Every belief and then the truth, stacked."""
    impacts = jnp.concatenate([game.permanent_impact, game.true_permanent_impact[None]])
    return World(world.with_observer(game, game.market).beliefs, impacts)


def ready(eq: Equilibrium) -> Equilibrium:
    if not isinstance(eq, Equilibrium):
        raise InputError(f"{checks.show(eq)} must be an Equilibrium: see mfgjax.solve")
    eq.check(warn=False)
    return in_precision(eq)


def step_count(game: Game, steps: int | None) -> int:
    """By default, enough to follow the rates as impact pulls them back, in whole hundreds."""
    if steps is not None:
        return checks.count("steps", steps)
    now = game.measure_pace() or game.pace
    pace = Pace(*(new if new > 4 * old else old for old, new in zip(game.pace, now, strict=True)))
    wanted = max(4 * pace.impact, 24 * pace.urgency, 12 * pace.signal)
    return min(100 * math.ceil(wanted / 100 - 0.5), _MOST_DEFAULT_STEPS)


def strategy_of(eq: Equilibrium) -> Strategy:
    return Strategy(eq.game, Coupling.of(eq.game), eq.table)


def uniform_times(game: Game, steps: int) -> Float[Array, "T"]:
    return game.horizon * (jnp.arange(steps + 1) / steps)


def run(
    strategy: Strategy,
    model: Model,
    times: Float[Array, "T"],
    key: Array,
    inventory: Float[Array, "R N"],
    books: Books,
    account: Callable[[Books, Moment, Moment, Observation, Any], tuple[Books, Any]],
    extras: Any = None,
    regimes: Float[Array, "S J"] | None = None,
    reduce: Callable[[Any], Any] = lambda record: record,
    layout: Layout | None = None,
) -> tuple[Moment, Moment, Books, Any]:
    """Simulate N paths under `model`, and keep whatever `account` makes of each step.

    `account(books, before, after, observation, extra)` sees one path and one entry of `extras`.
    It returns the new books, and a record to `reduce` and stack over time. The result is the
    first and last moments, the final books and the records, all with paths on their last axis.
    """
    game, paths, layout = strategy.game, inventory.shape[-1], layout or Layout()
    nodes, legs = strategy.timetable(times)

    def open_path(inventory: Array) -> Moment:
        state, memory, zero = world.opening(game), model.opening(), jnp.zeros(())
        crowd = strategy.holding(take(nodes, 0), state, inventory)
        drift = model.drift(zero, state.price, memory)
        return Moment(zero, state, crowd, memory, drift, jnp.zeros(game.size), zero)

    @jax.checkpoint  # pyright: ignore
    def step(carry: tuple[Moment, Books], given: tuple) -> tuple[tuple[Moment, Books], Any]:
        index, leg, node, regime, extra = given
        t, h = leg.start, leg.length

        def one(before: Moment, books: Books, noise: Array) -> tuple[tuple[Moment, Books], Any]:
            price = before.state.price
            if regime is None:
                seen = model.sample(t, h, price, before.memory, noise)
            else:
                assert isinstance(model, RegimeModel)
                seen = model.emit(t, h, price, regime, noise)
            memory, own = model.update(t, h, price, before.memory, seen)
            state, each = world.advance(game, t, h, before.state, seen)
            if regime is not None and isinstance(model, RegimeModel):
                own = regime @ model.log_likelihoods(t, h, price, seen)
            after = Moment(
                node.g1.t,
                state,
                strategy.after(before.crowd, leg, node, state),
                memory,
                model.drift(node.g1.t, state.price, memory),
                before.log_likelihoods + each - each[0],
                before.score + (own - jax.lax.stop_gradient(own) if model.discrete else 0.0),
            )
            books, record = account(books, before._replace(t=t), after, seen, extra)
            return (after, books), record

        noise = jax.random.normal(jax.random.fold_in(key, index), (model.noise_size, paths))
        carry, record = over_paths(one, *carry, layout.split(noise))
        return carry, reduce(record)

    first = over_paths(open_path, layout.split(inventory))
    given = jnp.arange(len(times) - 1), legs, take(nodes, slice(1, None)), regimes, extras
    (last, books), records = jax.lax.scan(step, (first, books), given)
    return first, last, books, records


def spread(inventory: Float[Array, "R"], paths: int) -> Float[Array, "R N"]:
    return jnp.repeat(inventory[:, None], paths, axis=1)


def mean_and_error(values: Float[Array, "... N"], score: Float[Array, "N"]) -> tuple[Array, Array]:
    """The mean over paths, with unbiased derivatives, and its standard error."""
    weights, count = jnp.exp(score), values.shape[-1]
    mean = jnp.sum(values * weights, axis=-1) / jnp.sum(weights)
    scatter = jax.lax.stop_gradient(jnp.sum((values - mean[..., None]) ** 2, axis=-1))
    return mean, jnp.sqrt(scatter / (count * max(count - 1, 1)))


def check_memory(eq: Equilibrium, paths: int) -> None:
    """For a simulation that stores no paths."""
    each = 4 * eq.table.coefficients.shape[-1] + 100 * eq.game.size
    checks.fits_in_memory(f"simulating {paths:,} paths", paths * each, "use fewer paths")
