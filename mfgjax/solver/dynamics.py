"""Stepping the price and every population's filter, through the model interface alone.

A state is of one path, or has paths on the last axis of its price and its beliefs.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar, epsilon, floats, joined, take, where
from mfgjax.foundations.kernels import largest, total
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.tracing import branches_on, by_shape, frozen
from mfgjax.game import Pace, Parameters, State
from mfgjax.models import quadrature
from mfgjax.models.base import Linear, Memory, Model, Nodes, Observation

Noise = Float[Array, "W"]
#: What stands for each node of a model that has none: if it is smooth, and if it is not.
_NODES_PER_NODE, _SAMPLES_PER_NODE = 2, 8
_RESOLUTION = 5e-3


class Steps(NamedTuple):
    """Of N paths, which each have times of their own."""

    t: Float[Array, "*S N"]
    h: Float[Array, "*S N"]
    noise: Float[Array, "*S N W"]
    is_taken: Bool[Array, "*S"]  # Otherwise it only fills a block.

    @staticmethod
    def of(times: Float[Array, "T N"], noise: Float[Array, "S N W"]) -> "Steps":
        return Steps(times[:-1], jnp.diff(times, axis=0), noise, jnp.ones(len(noise), bool))


def opening(game: Parameters) -> State:
    return State(game.market.price, game.priors)


def on_paths(method: Callable, state: State) -> Callable:
    """A model's method, which handles one path, for as many as this state has.

    Mapping over beliefs goes outside this, so that XLA vectorises across paths and not beliefs.
    """
    return jax.vmap(method, -1, -1) if jnp.ndim(state.price) else method


def drifts(game: Parameters, t: Scalar, state: State) -> Float[Array, "K *N"]:
    def drift(model: Model, memory: Memory) -> Array:
        return on_paths(functools.partial(model.drift, t), state)(state.price, memory)

    return jax.vmap(drift)(game.beliefs, state.beliefs)


def advance(
    game: Parameters, t: Scalar, h: Scalar, state: State, observation: Observation
) -> tuple[State, Float[Array, "K *N"]]:
    """The state after an observation, and that observation's log-likelihood under each belief."""

    def update(model: Model, memory: Memory) -> tuple[Memory, Array]:
        step = on_paths(functools.partial(model.update, t, h), state)
        return step(state.price, memory, observation)

    memories, log_likelihoods = jax.vmap(update)(game.beliefs, state.beliefs)
    price = state.price + on_paths(game.market.move, state)(observation)
    return State(price, memories), log_likelihoods


@by_shape
def linear_shapes(game: Parameters) -> Linear | None:
    """Those of the model's linear structure, if it has one."""
    return jax.eval_shape(lambda game: game.market.linear(game.horizon), game)


@by_shape
def is_smooth(game: Parameters) -> bool:
    """Whether `sample` has no jump or kink in its noise, so that a few nodes can stand for it."""

    def sample(game: Parameters, noise: Noise) -> Observation:
        model = game.market
        return model.sample(game.horizon, game.horizon, model.price, model.opening(), noise)

    noise = jax.ShapeDtypeStruct((game.market.noise_size,), game.horizon.dtype)
    return not (game.market.discrete or branches_on(sample, game, noise))


def price_spread(game: Parameters, h: Scalar) -> Scalar:
    """About the standard deviation of the price's true move over a time h from the opening."""
    model = game.market

    def move(noise: Noise) -> Scalar:
        return model.move(model.sketch(jnp.zeros(()), h, model.price, model.opening(), noise))

    moves = jax.vmap(move)(floats(np.eye(model.noise_size + 1, model.noise_size)))
    return jnp.sqrt(total((moves[:-1] - moves[-1]) ** 2))


@compiled("pace")
def price_is_resolved(game: Parameters, pace: Pace) -> Bool[Array, ""]:
    """Whether rounding leaves enough digits of the price's moves in the signal's lifetime."""
    spread = price_spread(frozen(game), frozen(game.horizon) / pace.signal)
    return (epsilon() * jnp.abs(game.market.price) <= _RESOLUTION * spread) | (spread == 0)


def _sampled_nodes(game: Parameters, model: Model, given: tuple, count: int, noise: Noise) -> Nodes:
    """For a model that has none of its own: its samples, with their likelihood divided out.
    `given` is (t, h, price, memory)."""
    if is_smooth(game):
        draws, weights = quadrature.standard(model.noise_size, _NODES_PER_NODE * count)
    else:
        draws = quadrature.stratified(_SAMPLES_PER_NODE * count, noise)
        weights = np.ones(1)
    observations = jax.vmap(functools.partial(model.sample, *given))(floats(draws))
    _, log_likelihoods = jax.vmap(functools.partial(model.update, *given))(observations)
    nodes = observations, floats(np.log(weights)) - log_likelihoods
    # Discrete samples do not move with the parameters, so neither may the law that they stand for.
    return frozen(nodes) if model.discrete else nodes


def outcomes(
    game: Parameters, t: Scalar, h: Scalar, state: State, count: int, noise: Noise
) -> tuple[State, Float[Array, "Q"], Float[Array, "Q K"]]:
    """Next states that all beliefs share, their moves in price, and each belief's probabilities.

    They are the nodes of the average belief. Only a model that is sampled uses the noise.
    """
    average: Model = jax.tree.map(lambda leaf: total(leaf) / len(leaf), game.beliefs)
    given = t, h, state.price, total(state.beliefs) / game.size
    nodes = average.nodes(*given, count) or _sampled_nodes(game, average, given, count, noise)
    observations, log_weights = nodes

    # Each belief weighs them by its own likelihood.
    states, log_likelihoods = jax.vmap(lambda y: advance(game, t, h, state, y))(observations)
    logs = log_weights[:, None] + log_likelihoods
    weights = jnp.exp(logs - largest(jax.lax.stop_gradient(logs)))
    return states, jax.vmap(game.market.move)(observations), weights / total(weights)


def start(game: Parameters, paths: int) -> State:
    return jax.tree.map(lambda x: jnp.repeat(x[None], paths, 0), opening(game))


def with_observer(game: Parameters, model: Model) -> Parameters:
    """The game with one more belief, last, which filters along with the populations."""
    return with_fields(game, beliefs=joined(game.beliefs, take(model, None)))


def explorers(game: Parameters, paths: int, margins: Float[Array, "N K D"] | None = None) -> State:
    """Where `explore` starts, with the truth's filter last. The `margins` soften the beliefs."""
    first = start(with_observer(game, game.market), paths)
    if margins is None:
        return first
    soften = jax.vmap(jax.vmap(game.market._softened))
    return State(first.price, soften(first.beliefs, jnp.pad(margins, ((0, 0), (0, 1), (0, 0)))))


def explore(game: Parameters, first: State, steps: Steps) -> tuple[State, State]:
    """Paths that cover where anyone expects the state to go: where they end, and the populations'
    states after each step. Each path follows one of the beliefs, or the truth, in turn."""
    everyone = with_observer(game, game.market)
    follows = np.arange(len(first.price))[:, None] % (game.size + 1) == np.arange(game.size + 1)

    def move(t: Scalar, h: Scalar, noise: Noise, state: State, follows: Bool[Array, "G"]) -> State:
        each = jax.vmap(lambda model, memory: model.sketch(t, h, state.price, memory, noise))
        seen = total(jnp.where(follows[:, None], each(everyone.beliefs, state.beliefs), 0))
        return advance(everyone, t, h, state, seen)[0]

    def step(states: State, given: Steps) -> tuple[State, State]:
        later = jax.vmap(move)(given.t, given.h, given.noise, states, follows)
        later = where(given.is_taken, later, states)
        return later, State(later.price, later.beliefs[:, :-1])

    return jax.lax.scan(step, first, steps)
