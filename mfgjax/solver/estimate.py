"""The error of a solution: mean |error| over mean |g1|, at the worst time and population.

It is measured on fresh paths, which the fit has not seen, and has two parts. The regression's
error obeys g1's own backward equation, driven by the amount by which the fitted expectations miss
the true ones; that miss is found along each path and carried back. The error of the time steps and
of interpolation shows in a solution on half the steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, epsilon, take
from mfgjax.foundations.kernels import product
from mfgjax.game import Game, rules
from mfgjax.linear.system import System
from mfgjax.models import BUNDLED
from mfgjax.solver import grid
from mfgjax.solver.cloud import stretches
from mfgjax.solver.expectations import Fitted
from mfgjax.solver.grid import STRIDES
from mfgjax.solver.scheme import WIDTH, Coefficients, Coupling, Passes

#: What the difference from a solution on half the steps is divided by. At fourth order 15 would be
#: right. Where a model's own steps are used it is less, and a user's may be Euler's, for which 1
#: would be right.
GAIN, _GAIN_STEPWISE, _GAIN_UNKNOWN = 10, 5, 2
#: While all paths are near the opening state, g1 may pass through zero there. Over the first
#: fraction of the horizon, its size counts as at least the second fraction of its largest.
_OPENING, _LEAST = 0.25, 0.05

_LONG = STRIDES[-1]


def relative(
    errors: Float[Array, "T Y"], sizes: Float[Array, "T Y"], fractions: Float[np.ndarray, "T"]
) -> Scalar:
    early = (fractions < _OPENING)[:, None]
    usual = jnp.max(jnp.where(early, sizes, 0), axis=0)
    sizes = jnp.maximum(sizes, jnp.where(early, _LEAST * usual, 0))
    sizes = jnp.maximum(sizes, 1e3 * epsilon() * jnp.max(sizes, axis=1, keepdims=True))
    return jnp.max(errors / jnp.maximum(sizes, 1e-30))


def _timing(system: System, coupling: Coupling, fitted: Fitted, passes: Passes) -> Coefficients:
    """What half the steps would change. The layer at T is taken out, as it is in a `G1Table`."""
    fractions = coupling.grid.fractions
    serving = fitted.used[np.minimum(np.arange(len(fractions)), len(fractions) - 2)]
    layer = product(coupling.steady, jax.vmap(system.signal)(fitted.expectations.drift)[serving])
    stencil = grid.stencil(fractions[::2], fractions, WIDTH, coupling.grid.breaks(2))
    coarser = grid.interpolate(passes.coarser - layer[::2], *stencil)
    return coarser + layer - passes.solution


def _carried_back(coupling: Coupling, misses: Float[Array, "L Y F"]) -> Float[Array, "L Y F"]:
    """g1's own steps along each path, with the misses in place of the drift."""
    steps = take(coupling.steps, slice(-len(misses), None))
    sources = product(product(steps.outer, steps.inner_drift) + steps.later + steps.now, misses)

    def step(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        here = product(given[0], later) + given[1]
        return here, here

    given = product(steps.outer, steps.inner), sources
    return jax.lax.scan(step, jnp.zeros_like(misses[0]), given, reverse=True)[1]


def judged(game: Game, system: System, values: Float[Array, "... Y N"]) -> Float[Array, "... J N"]:
    """The rows whose error counts: g1, and in a wider game the rates, whose terms may cancel."""
    if rules.is_the_papers(game):
        return values
    rates = system.rates / jnp.diag(system.rates)[:, None]  # In the units of g1.
    return jnp.concatenate([values[..., : game.size, :], rates @ values], axis=-2)


def error(game: Game, system: System, coupling: Coupling, fitted: Fitted, passes: Passes) -> Scalar:
    """`passes` are on whitened coefficients."""
    count = (len(coupling.times) - 1) // _LONG
    values, change, drift = take(fitted.misses, stretches(coupling.grid)[-count:])
    own_steps = _GAIN_STEPWISE if type(game.market) in BUNDLED.values() else _GAIN_UNKNOWN
    timing = _timing(system, coupling, fitted, passes) / (GAIN if fitted.is_pooled else own_steps)
    both = jnp.stack([passes.solution[:-1], timing[:-1]], axis=1) @ fitted.whitened.combinations
    change = system.by_costate(jnp.moveaxis(change, 2, 0))
    misses = jnp.einsum("lym,ylfm->lyf", both[::_LONG, 0], change)
    carried = _carried_back(coupling, misses + jax.vmap(system.signal)(drift.mT))
    both, carried = judged(game, system, both), judged(game, system, carried)
    rows = carried.shape[1]

    # At every node before T, on the states in its stretch.
    on_paths = both.reshape(count, -1, values.shape[-1]) @ values.mT
    on_paths = jnp.abs(on_paths).reshape(count, _LONG, 2 * rows, -1)
    # The regression's error is known at the start of a long step. It shrinks with g1 towards T.
    on_paths += jnp.pad(jnp.abs(carried)[:, None], ((0, 0), (0, _LONG - 1), (rows, 0), (0, 0)))
    means = on_paths.mean(-1).reshape(count * _LONG, -1)
    opening = (np.arange(len(means))[:, None] == 0) & (np.arange(2 * rows) < rows)
    sizes, errors = jnp.split(jnp.where(opening, on_paths[0, 0, :, 0], means), 2, axis=1)
    return relative(errors, sizes, coupling.grid.fractions[:-1])
