"""Each belief's expectation over a step, as a matrix on the coefficients of a basis.

From each point of the cloud, quadrature gives the expected change in every basis function, and one
least-squares solve fits all those changes at once. Fitting the change, not the new value, keeps
the ridge's bias from building up over the steps.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations.arrays import Scalar, floats, joined, single_precision, take
from mfgjax.foundations.kernels import product
from mfgjax.foundations.tracing import by_shape
from mfgjax.game import Game, State
from mfgjax.models import BUNDLED
from mfgjax.solver import dynamics
from mfgjax.solver.bases import Kernels
from mfgjax.solver.cloud import Cloud, stretches
from mfgjax.solver.grid import Grid
from mfgjax.solver.regression import Whitened
from mfgjax.solver.scheme import Expectations

#: A pooled regression looks this many lifetimes of the signal ahead: so little that a model's own
#: step adds no error, but enough that the changes stand well above rounding.
_GLANCE, _GLANCE_32 = 2.0**-14, 2.0**-6


class Outlook(NamedTuple):
    """What is known at N states without g1."""

    basis: Float[Array, "*N M"]
    change: Float[Array, "*N K M"]  # Of the basis over a step, as each belief expects it.
    drift: Float[Array, "*N K"]


def look_ahead(
    game: Game, basis: Kernels, t: Scalar, h: Scalar, states: State, nodes: int, key: Array
) -> Outlook:
    def one(state: State, noise: Array) -> Outlook:
        later, moves, chances = dynamics.outcomes(game, t, h, state, nodes, noise)
        times = t + h * np.minimum(np.arange(len(chances) + 1), 1)
        values = jax.vmap(basis, (None, 0, 0))(game, times, joined(take(state, None), later))
        changes = values[1:] - values[0]
        if single_precision():  # A small move loses digits when it is added to a large price.
            changes += (moves - (later.price - state.price))[:, None] * basis.price_slope()
        change = product(chances.T, changes)
        return Outlook(values[0], change, dynamics.drifts(game, t, state))

    return jax.vmap(one)(
        states, jax.random.normal(key, (len(states.price), game.market.noise_size))
    )


class Fitted(NamedTuple):
    """Expectations on whitened coefficients, and which of them serves each step of a grid."""

    whitened: Whitened
    expectations: Expectations
    used: Int[np.ndarray, "S"]
    #: On the fresh paths, in each stretch: the basis, and by how much the fit misses its rate of
    #: change and the drift. Shapes are (W, F, ...).
    misses: Outlook

    @property
    def is_pooled(self) -> bool:
        return len(self.expectations.change) < len(self.used)


def _regress(
    outlook: Outlook, whitened: Whitened, weights: Float[Array, "N"], h: Scalar
) -> tuple[Float[Array, "K M M"], Float[Array, "K M"], Outlook]:
    """The change and the drift, fitted on the first N points, and the misses at the others."""
    (_, beliefs, size), count = outlook.change.shape, len(weights)
    targets = jnp.concatenate([outlook.change.reshape(-1, beliefs * size), outlook.drift], axis=1)
    fitted = whitened.regress(outlook.basis[:count], weights, targets[:count])
    unseen = outlook.basis[count:]
    missed = targets[count:] - unseen @ (fitted @ whitened.combinations).T
    of_change, of_drift = jnp.split(missed, [beliefs * size], axis=1)
    misses = Outlook(unseen, of_change.reshape(-1, beliefs, size) / h, of_drift)
    change = whitened.combinations @ fitted[:-beliefs].reshape(beliefs, size, size)
    return change, fitted[-beliefs:], misses


def pooled(game: Game, basis: Kernels, cloud: Cloud, on: Grid, nodes: int, key: Array) -> Fitted:
    """For a model that does not depend on t: one regression over a short step, and then repeated
    squaring for every longer one."""
    glance = (_GLANCE_32 if single_precision() else _GLANCE) / game.pace.signal
    shortest = 2 / int(on.integer_times[-1])
    halvings = max(math.ceil(math.log2(shortest / glance)), 0)
    h, weights = game.horizon * glance, floats(cloud.weights)
    states = joined(cloud.states, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), cloud.fresh))
    outlook = look_ahead(game, basis, jnp.zeros(()), h, states, nodes, key)
    whitened = Whitened.of(outlook.basis[: len(weights)], weights)
    change, drift, misses = _regress(outlook, whitened, weights, h)

    def square(change: Array, _: None) -> tuple[Array, Array]:
        return 2 * change + change @ change, change

    rungs, part = halvings + on.octaves(), shortest / 2**halvings / glance
    change = part * change + part * (part - 1) / 2 * change @ change  # The binomial series.
    ladder = jax.lax.scan(square, change, length=rungs.max() + 1)[1][rungs.min() :]
    drift = jnp.broadcast_to(drift, (len(ladder), *drift.shape))
    misses = jax.tree.map(lambda x: x.reshape(*cloud.fresh.price.shape, *x.shape[1:]), misses)
    return Fitted(whitened, Expectations(ladder, drift, drift), rungs - rungs.min(), misses)


def stepwise(
    game: Game, basis: Kernels, cloud: Cloud, on: Grid, nodes: int, block: int, key: Array
) -> Fitted:
    """For any model: a regression for every step, `block` of them at a time."""
    (starts, ends), weights = on.steps(), floats(cloud.weights)
    lengths, every = on.fractions[ends] - on.fractions[starts], np.arange(len(starts))
    design = jax.vmap(basis, (None, None, 0))(game, game.horizon / 2, cloud.states)
    whitened = Whitened.of(design, weights)

    @jax.checkpoint  # pyright: ignore
    def regress(given: tuple[Array, ...]) -> tuple[Array, Array, Outlook]:
        t, h, stretch, index = given
        states = joined(cloud.states, take(cloud.fresh, stretch))
        outlook = look_ahead(game, basis, t, h, states, nodes, jax.random.fold_in(key, index))
        return _regress(outlook, whitened, weights, h)

    t, h = (game.horizon * floats(x) for x in (on.fractions[starts], lengths))
    given = t, h, stretches(on), every
    change, drift, misses = jax.lax.map(regress, given, batch_size=block if block > 1 else None)
    # A step ends where one of the first pass begins, except at T. Few drifts' coefficients move.
    expectations = Expectations(change, drift, drift[np.minimum(ends, ends[-1] - 1)])
    firsts = np.unique(stretches(on), return_index=True)[1]
    return Fitted(whitened, expectations, every, take(misses, firsts))


@by_shape
def can_pool(game: Game) -> bool:
    """Whether nodes can stand for the model's step, and nothing in that step depends on t.

    A short step would hide rare jumps from sampled outcomes. For the rest, `vmap` says: it refuses
    to return one result for many times unless that result is the same for all.
    """
    if single_precision() and type(game.market) not in BUNDLED.values():
        return False  # The glance is then long enough to show the error of an Euler step.

    def step(game: Game, t: Scalar) -> tuple | None:
        model, h = game.market, game.horizon
        given = t, h, model.price, model.opening()
        nodes = model.nodes(*given, 2)
        if nodes is None and not dynamics.is_smooth(game):
            return None
        seen = nodes[0][0] if nodes else model.sample(*given, jnp.zeros(model.noise_size))
        return nodes, seen, model.update(*given, seen), model.drift(t, *given[2:])

    try:
        times = jax.ShapeDtypeStruct((2,), game.horizon.dtype)
        return jax.eval_shape(jax.vmap(step, (None, 0), None), game, times) is not None
    except ValueError:
        return False
