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
from mfgjax.foundations.memory import must_fit
from mfgjax.foundations.tracing import scan_small_steps
from mfgjax.game import Game, State
from mfgjax.linear import traders
from mfgjax.market.crowd import Crowd, Strategy, Timetable
from mfgjax.models.base import Memory, Model, Observation
from mfgjax.models.regime import RegimeModel
from mfgjax.solver import world
from mfgjax.solver.equilibrium import Equilibrium

Books = TypeVar("Books")
_TOGETHER = 5
_MOST_NOISE = 2**20  # Numbers drawn at once.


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
    eq.check()  # A solve under `jit` had no way to warn.
    return in_precision(eq)


def strategy_of(eq: Equilibrium) -> Strategy:
    return Strategy(eq.game, traders.means(eq.game), eq.table)


def _move(
    strategy: Strategy, model: Model, h: Scalar, before: Moment, noise: Array, given: tuple
) -> tuple[Moment, Observation]:
    """One step of one path. The model that draws it filters along with the populations."""
    (leg, node, regime), everyone = given, world.with_observer(strategy.game, model)
    t, price = leg.start, before.state.price
    if regime is None:
        seen = model.sample(t, h, price, before.memory, noise)
    else:
        assert isinstance(model, RegimeModel)
        seen = model.emit(t, h, price, regime, noise)
    memories = jnp.concatenate([before.state.beliefs, before.memory[None]])
    later, each = world.advance(everyone, t, h, State(price, memories), seen)
    state, memory, own = State(later.price, later.beliefs[:-1]), later.beliefs[-1], each[-1]
    if regime is not None and isinstance(model, RegimeModel):
        own = regime @ model.log_likelihoods(t, h, price, seen)
    after = Moment(
        node.g1.t,
        state,
        strategy.after(before.crowd, leg, node.g1, state),
        memory,
        model.drift(node.g1.t, state.price, memory),
        before.log_likelihoods + each[:-1] - each[0],
        before.score + (own - jax.lax.stop_gradient(own) if model.discrete else 0.0),
    )
    return after, seen


def run(
    timetable: Timetable,
    model: Model,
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
    strategy, nodes, legs, mixing = timetable
    game, paths, layout = strategy.game, inventory.shape[-1], layout or Layout()
    even = game.horizon / len(legs.start)

    def open_path(inventory: Array) -> Moment:
        state, memory, zero = world.opening(game), model.opening(), jnp.zeros(())
        crowd = strategy.holding(take(nodes, 0), state, inventory)
        drift = model.drift(zero, state.price, memory)
        return Moment(zero, state, crowd, memory, drift, jnp.zeros(game.size), zero)

    @jax.checkpoint  # pyright: ignore
    def step(carry: tuple[Moment, Books], given: tuple) -> tuple[tuple, Any]:
        noise, leg, node, regime, extra = given
        h = even if mixing is None else leg.length

        def one(before: Moment, books: Books, noise: Array) -> tuple[Moment, Books, Any]:
            after, seen = _move(strategy, model, h, before, noise, (leg, node, regime))
            return after, *account(books, before._replace(t=leg.start), after, seen, extra)

        after, books, record = jax.vmap(one, -1, -1)(*carry, layout.split(noise))
        return (after, books), reduce(record)

    first = jax.vmap(open_path, -1, -1)(layout.split(inventory))
    given = legs, take(nodes, slice(1, None)), regimes, extras
    shape = len(legs.start), model.noise_size, paths
    (last, books), records = _scan_with_noise(step, (first, books), given, mixing, key, shape)
    return first, last, books, records


def _scan_with_noise(
    step: Callable, carry: Any, given: Any, mixing: Any, key: Array, shape: tuple[int, ...]
) -> tuple[Any, Any]:
    """A scan that gives each step its slice of normal noise, drawn for a block of steps at once."""
    most = max(_MOST_NOISE // math.prod(shape[1:]), 1)
    size = max(n for n in range(1, min(most, shape[0]) + 1) if shape[0] % n == 0)

    def draw(index: Array | int) -> Array:
        return jax.random.normal(jax.random.fold_in(key, index), (size, *shape[1:]))

    def plain(carry: Any, numbered: tuple) -> tuple[Any, Any]:
        index, _, given = numbered
        return scan_small_steps(step, carry, (draw(index), *given), _TOGETHER)

    def mixed(carries: tuple, numbered: tuple) -> tuple[tuple, Any]:
        (carry, last, drawn), (index, weights, given) = carries, numbered
        upcoming = draw(index + 1) if size < shape[0] else drawn
        around = jnp.concatenate([last, drawn, upcoming[:1]])
        noise = sum(weights[:, i, None, None] * around[i : i + size] for i in range(3))
        carry, records = scan_small_steps(step, carry, (noise, *given), _TOGETHER)
        return (carry, drawn[-1:], upcoming), records

    blocks = jax.tree.map(lambda x: x.reshape(len(x) // size, size, *x.shape[1:]), (mixing, given))
    blocks = jnp.arange(shape[0] // size), *blocks
    if mixing is None:
        carry, records = jax.lax.scan(plain, carry, blocks)
    else:
        start = carry, jnp.zeros((1, *shape[1:])), draw(0)
        (carry, _, _), records = jax.lax.scan(mixed, start, blocks)
    return carry, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), records)


def spread(inventory: Float[Array, "R"], paths: int) -> Float[Array, "R N"]:
    return jnp.repeat(inventory[:, None], paths, axis=1)


def mean_and_error(values: Float[Array, "... N"], score: Float[Array, "N"]) -> tuple[Array, Array]:
    """The mean over paths, with unbiased derivatives, and its standard error."""
    weights, count = jnp.exp(score), values.shape[-1]
    mean = jnp.sum(values * weights, axis=-1) / jnp.sum(weights)
    scatter = jax.lax.stop_gradient(jnp.sum((values - mean[..., None]) ** 2, axis=-1))
    return mean, jnp.sqrt(scatter / (count * (count - 1))) if count > 1 else scatter + jnp.inf


def check_memory(eq: Equilibrium, paths: int) -> None:
    """For a simulation that stores no paths."""
    check_room(eq.game, eq.table.coefficients.shape[-1], paths)


def check_room(game: Game, functions: int, paths: int) -> None:
    """The same before the solve, for a basis of this many functions."""
    must_fit(
        f"simulating {paths:,} paths", paths * (4 * functions + 100 * game.size), "use fewer paths"
    )
