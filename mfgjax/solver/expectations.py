"""Each belief's expectation over a step, as a matrix on the coefficients of a basis.

From each point of the design, quadrature gives the expected change in every basis function, and one
least-squares solve fits all those changes at once. Fitting the change, not the new value, keeps
the ridge's bias from building up over the steps.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, floats, joined, single_precision, take
from mfgjax.foundations.blocks import Blocks
from mfgjax.foundations.kernels import product
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.seeds import random_key
from mfgjax.foundations.tracing import by_shape
from mfgjax.game import Pace, Parameters, State
from mfgjax.models import BUNDLED
from mfgjax.solver import dynamics
from mfgjax.solver.bases import Regressed
from mfgjax.solver.design import FRESH_PATHS, stretches
from mfgjax.solver.grid import Grid
from mfgjax.solver.regression import Projection, Whitened
from mfgjax.solver.scheme import Expectations

#: A pooled regression looks this many lifetimes of the signal ahead: so little that a model's own
#: step adds no error, but enough that the changes stand well above rounding.
_SHORT, _EXACT, _SHORT_32 = 2.0**-14, 2.0**-9, 2.0**-6


class Points(NamedTuple):
    """Where a regression is made and checked, and on what."""

    states: State
    weights: Float[Array, "N"]
    basis: Regressed
    fresh: Blocks[State]  # In each stretch of time. The last stands for any later ones.
    projection: Projection | None = None


class Outlook(NamedTuple):
    """What is known at N states without g1."""

    basis: Float[Array, "*N M"]
    change: Float[Array, "*N K M"]  # Of the basis over a step, as each belief expects it.
    drift: Float[Array, "*N K"]


def _look_ahead(
    game: Parameters, basis: Regressed, t: Scalar, h: Scalar, states: State, nodes: int, key: Array
) -> Outlook:
    def from_one(state: State, noise: Array) -> Outlook:
        later, moves, chances = dynamics.outcomes(game, t, h, state, nodes, noise)
        # The basis now and at every outcome, in one call, so that it is compiled once.
        times = t + h * np.minimum(np.arange(len(chances) + 1), 1)
        values = jax.vmap(basis, (None, 0, 0))(game, times, joined(take(state, None), later))
        changes = values[1:] - values[0]
        if single_precision():  # A small move loses digits when it is added to a large price.
            lost = (moves - (later.price - state.price)) / basis.price_scale
            changes = changes.at[:, 1].add(lost)  # The price is the second function.
        return Outlook(values[0], product(chances.T, changes), dynamics.drifts(game, t, state))

    noise = jax.random.normal(key, (len(states.price), game.market.noise_size))
    return jax.vmap(from_one)(states, noise)


class Regression(NamedTuple):
    """The expectation over one step, on whitened coefficients. As in `Expectations`."""

    change: Float[Array, "K M M"]
    drift: Float[Array, "K M"]
    combinations: Float[Array, "M M"]  # As in `Whitened`.

    def on_grid(self, on: Grid) -> Expectations:
        """If that step is the grid's shortest, and any other is its like repeated."""
        changes = by_octave(self.change, on)
        drift = jnp.broadcast_to(self.drift, (len(changes), *self.drift.shape))
        return Expectations(changes, drift, next_drift=drift, used=on.octaves)


def by_octave(change: Float[Array, "*K M M"], on: Grid) -> Float[Array, "P *K M M"]:
    """The change over each length of step, from that over the shortest."""

    def doubled(change: Array, _: None) -> tuple[Array, Array]:
        return _twice(change), change

    return jax.lax.scan(doubled, change, length=on.octaves.max() + 1)[1]


def _twice(change: Float[Array, "*K M M"]) -> Float[Array, "*K M M"]:
    """(1 + change)^2 - 1."""
    return 2 * change + change @ change


class Fitted(NamedTuple):
    expectations: Expectations
    combinations: Float[Array, "M M"]
    #: On the fresh paths, in each stretch: the basis, and by how much the fit misses its rate of
    #: change and the drift. Shapes are (W, F, ...).
    misses: Outlook
    pooled: Regression | None  # If one serves all steps.


class Fit(NamedTuple):
    """Every belief's change in every function, and its drift, are the targets of one solve."""

    coefficients: Float[Array, "KM+K M"]  # On the combinations.
    combinations: Float[Array, "M M"]

    @staticmethod
    def of(outlook: Outlook, whitened: Whitened, weights: Float[Array, "N"]) -> "Fit":
        return Fit(
            whitened.regress(outlook.basis, weights, _targets(outlook)), whitened.combinations
        )

    def regression(self) -> Regression:
        size = len(self.combinations)
        change, drift = jnp.split(self.coefficients, [len(self.coefficients) // (size + 1) * size])
        change = self.combinations @ change.reshape(-1, size, size)
        return Regression(change, drift, self.combinations)

    def misses(self, fresh: Outlook, h: Scalar) -> Outlook:
        """At states that it has not seen."""
        missed = _targets(fresh) - fresh.basis @ (self.coefficients @ self.combinations).T
        of_change, of_drift = jnp.split(missed, [fresh.change[0].size], axis=1)
        return Outlook(fresh.basis, of_change.reshape(fresh.change.shape) / h, of_drift)


def _targets(outlook: Outlook) -> Float[Array, "N KM+K"]:
    return jnp.hstack([jax.lax.collapse(outlook.change, 1), outlook.drift])


def over_shortest_step(
    change: Float[Array, "*K M M"], short: float, on: Grid
) -> Float[Array, "*K M M"]:
    """Of a grid, from the change over a `short` step. It is a power of two times a part of that."""
    shortest = 2 / on.nodes[-1]
    doublings = max(math.ceil(math.log2(shortest / short)), 0)
    part = shortest / 2**doublings / short
    change = part * change + part * (part - 1) / 2 * change @ change  # Binomial.
    return jax.lax.fori_loop(0, doublings, lambda _, x: _twice(x), change)


def short_step(pace: Pace, is_exact: bool = False) -> float:
    """That of a pooled regression, as a fraction of the horizon. It may be longer for a model whose
    step is exact in each regime."""
    return (_SHORT_32 if single_precision() else _EXACT if is_exact else _SHORT) / pace.signal


def over_short_step(
    game: Parameters, points: Points, short: float, nodes: int
) -> tuple[Fit, Blocks[Outlook]]:
    """For a model that does not depend on t: one regression, and the outlook on the fresh paths.
    Their first block goes with the points, which spares the usual grid a program."""
    basis, fresh = points.basis, points.fresh
    fit, first = _fit(game, points._replace(fresh=None), fresh.parts[0], short, nodes)
    rest = [_look_ahead_shortly(game, basis, part, short, nodes) for part in fresh.parts[1:]]
    return fit, Blocks([first, *rest], fresh.count * FRESH_PATHS)


@compiled("nodes")
def _look_ahead_shortly(
    game: Parameters, basis: Regressed, states: State, short: float, nodes: int
) -> Outlook:
    """From states with any leading axes. A model that can be pooled uses no key."""
    states, h = _in_a_row(states), game.horizon * short
    return _look_ahead(game, basis, jnp.zeros(()), h, states, nodes, random_key(0))


def _in_a_row(states: State) -> State:
    return State(states.price.ravel(), jax.lax.collapse(states.beliefs, 0, states.price.ndim))


@compiled("nodes")
def _fit(
    game: Parameters, points: Points, fresh: State, short: float, nodes: int
) -> tuple[Fit, Outlook]:
    states, weights, basis, _, projection = points
    outlook = _look_ahead_shortly(game, basis, joined(states, _in_a_row(fresh)), short, nodes)
    seen, unseen = take(outlook, slice(len(weights))), take(outlook, slice(len(weights), None))
    if projection is not None:
        return Fit(_targets(seen).T @ projection.matrix, projection.combinations), unseen
    return Fit.of(seen, Whitened.of(seen.basis, weights), weights), unseen


def pooled(game: Parameters, fit: Fit, fresh: Outlook, short: float, on: Grid) -> Fitted:
    """Repeated squaring takes a fit `over_short_step` to every longer one."""
    found = fit.regression()
    found = found._replace(change=over_shortest_step(found.change, short, on))
    misses = fit.misses(fresh, game.horizon * short)
    by_stretch = jax.tree.map(lambda x: x.reshape(-1, FRESH_PATHS, *x.shape[1:]), misses)
    return Fitted(found.on_grid(on), fit.combinations, by_stretch, pooled=found)


def stepwise(
    game: Parameters,
    points: Points,
    on: Grid,
    nodes: int,
    block: int,
    key: Array,
) -> Fitted:
    """For any model: a regression for every step, `block` of them at a time."""
    basis, weights, fresh = points.basis, points.weights, points.fresh.whole()
    regressors = jax.vmap(basis, (None, None, 0))(game, game.horizon / 2, points.states)
    whitened = Whitened.of(regressors, weights)

    @jax.checkpoint  # pyright: ignore
    def regress(step: tuple[Array, ...]) -> tuple[Regression, Outlook]:
        t, h, stretch, index = step
        states = joined(points.states, take(fresh, stretch))
        outlook = _look_ahead(game, basis, t, h, states, nodes, jax.random.fold_in(key, index))
        fit = Fit.of(take(outlook, slice(len(weights))), whitened, weights)
        return fit.regression(), fit.misses(take(outlook, slice(len(weights), None)), h)

    starts, ends = on.steps
    t = game.horizon * floats(on.fractions[starts])
    h = game.horizon * floats(on.fractions[ends] - on.fractions[starts])
    every = np.arange(len(starts))
    steps = t, h, stretches(on), every
    fits, misses = jax.lax.map(regress, steps, batch_size=block if block > 1 else None)

    # A step ends where one of the first pass begins, except at T. Few drifts' coefficients move.
    next_drift = fits.drift[np.minimum(ends, ends[-1] - 1)]
    expectations = Expectations(fits.change, fits.drift, next_drift, used=every)
    _, first_in_stretch = np.unique(stretches(on), return_index=True)
    return Fitted(expectations, whitened.combinations, take(misses, first_in_stretch), pooled=None)


@by_shape
def can_pool(game: Parameters) -> bool:
    """Whether nodes can stand for the model's step, and nothing in that step depends on t.

    A short step would hide rare jumps from sampled outcomes. For the rest, `vmap` says: it refuses
    to return one result for many times unless that result is the same for all.
    """
    if single_precision() and type(game.market) not in BUNDLED.values():
        return False  # The short step is then long enough to show the error of an Euler step.

    def step(game: Parameters, t: Scalar) -> tuple | None:
        model = game.market
        given = t, game.horizon, model.price, model.opening()
        nodes = model.nodes(*given, 2)
        if nodes is None and not dynamics.is_smooth(game):
            return None
        seen = nodes[0][0] if nodes else model.sample(*given, jnp.zeros(model.noise_size))
        return nodes, seen, model.update(*given, seen), model.drift(t, model.price, model.opening())

    try:
        times = jax.ShapeDtypeStruct((2,), game.horizon.dtype)
        return jax.eval_shape(jax.vmap(step, (None, 0), None), game, times) is not None
    except ValueError:
        return False
