"""The error of a solution: mean |error| over mean |g1|, at the worst time and population.

It is measured on fresh paths, which the fit has not seen, and has two parts. The regression's
error obeys g1's own backward equation, driven by the amount by which the fitted expectations miss
the true ones; that miss is found along each path and carried back. The error of the time steps and
of interpolation shows in a solution on half the steps.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, epsilon, floats, take
from mfgjax.foundations.kernels import product
from mfgjax.game import Parameters, rules
from mfgjax.linear import System
from mfgjax.models import BUNDLED
from mfgjax.solver.coupling import Coupling
from mfgjax.solver.design import stretches
from mfgjax.solver.expectations import Fitted, Outlook
from mfgjax.solver.grid import STRIDES, Grid
from mfgjax.solver.interpolation import Stencil
from mfgjax.solver.scheme import Coefficients, Passes

T = TypeVar("T")
#: What the difference from a solution on half the steps is divided by. At fourth order 15 would be
#: right. Where a model's own steps are used it is less, and a user's may be Euler's, for which 1
#: would be right.
GAIN, _GAIN_STEPWISE, _GAIN_UNKNOWN = 10, 5, 2
#: While all paths are near the opening state, g1 may pass through zero there. Over the first
#: fraction of the horizon, its size counts as at least the second fraction of its largest.
_OPENING, _LEAST = 0.25, 0.05
_ROUNDINGS = 1e3  # A size below so many roundings of the largest row's is noise.
_LONG = STRIDES[-1]  # Steps of the grid in a long one.


def relative(
    errors: Float[Array, "T J"], sizes: Float[Array, "T J"], fractions: Float[np.ndarray, "T"]
) -> Scalar:
    """The worst ratio, where no size counts as less than `_LEAST` or rounding allows."""
    early = (fractions < _OPENING)[:, None]
    largest_early = jnp.max(jnp.where(early, sizes, 0), axis=0)
    sizes = jnp.maximum(sizes, jnp.where(early, _LEAST * largest_early, 0))
    sizes = jnp.maximum(sizes, _ROUNDINGS * epsilon() * jnp.max(sizes, axis=1, keepdims=True))
    return jnp.max(errors / jnp.maximum(sizes, 1e-30))


def judged(
    game: Parameters, system: System, values: Float[Array, "... Y N"]
) -> Float[Array, "... J N"]:
    """The rows whose error counts: g1, and in a wider game the rates, whose terms may cancel."""
    if rules.is_the_papers(game) or (system.is_basket and system.costates == len(system.rates)):
        return values
    rates = system.rates / jnp.diag(system.rates)[:, None]  # In the units of g1.
    return jnp.concatenate([values[..., : len(rates), :], rates @ values], axis=-2)


def _sizes(system: System, rows: Float[Array, "T JD N"]) -> Float[Array, "T J N"]:
    """A basket's assets count together."""
    return (
        jax.vmap(system.grouped)(jnp.abs(rows)).sum(axis=2) if system.is_basket else jnp.abs(rows)
    )


class _Judge(NamedTuple):
    """It judges each of the L long steps on F fresh states, as they are in its stretch."""

    game: Parameters
    coupling: Coupling
    basis: Float[Array, "L F M"]

    def magnitudes(self, coefficients: Coefficients) -> Float[Array, "T-1 J F"]:
        rows = judged(self.game, self.coupling.system, coefficients[:-1])
        on_paths = rows.reshape(len(self.basis), -1, rows.shape[-1]) @ self.basis.mT
        return _sizes(self.coupling.system, on_paths.reshape(*rows.shape[:2], -1))

    def relative(self, errors: Float[Array, "T-1 J"], solution: Coefficients) -> Scalar:
        g1 = self.magnitudes(solution)
        size = g1.mean(axis=-1).at[0].set(g1[0, :, 0])  # At t = 0, one path stands for the opening.
        return relative(errors, size, self.coupling.grid.fractions[:-1])


def _by_long_step(on: Grid, fresh: T) -> T:
    """From its value in each stretch. The last stands for any later ones, in which its states
    change places, as a path would have moved on."""
    count, paths = jax.tree.leaves(fresh)[0].shape[:2]
    stretch = stretches(on)[-((len(on.nodes) - 1) // _LONG) :, None]
    known = np.minimum(stretch, count - 1)
    return take(fresh, (known, (np.arange(paths) + stretch - known) % paths))


def error(game: Parameters, coupling: Coupling, fitted: Fitted, passes: Passes) -> Scalar:
    """`passes` are on whitened coefficients."""
    system, fresh = coupling.system, _by_long_step(coupling.grid, fitted.misses)
    judge, solution = _Judge(game, coupling, fresh.basis), passes.solution @ fitted.combinations

    step_from_node = np.minimum(np.arange(len(solution)), len(solution) - 2)
    drifts = jax.vmap(system.signal)(fitted.expectations.drift)
    drifts = drifts[fitted.expectations.used[step_from_node]]
    timing = _change_on_half_the_steps(coupling, drifts, passes) / _gain(game, fitted)
    time_error = judge.magnitudes(timing @ fitted.combinations).mean(axis=-1)

    # This is known only at the start of a long step. It shrinks with g1 towards T.
    carried = _carried_back(system, coupling, solution[:-1:_LONG], fresh)
    regression_error = _sizes(system, judged(game, system, carried)).mean(axis=-1)
    return judge.relative(time_error.at[::_LONG].add(regression_error), solution)


def on_nodes(
    game: Parameters,
    coupling: Coupling,
    passes: Passes,
    drifts: Coefficients,
    fresh: Float[Array, "W F M"],
    missed: Float[Array, "T Y N"],
) -> Scalar:
    """The error of a g1 that is interpolated between nodes, and has `missed` so much there."""
    system, judge = coupling.system, _Judge(game, coupling, _by_long_step(coupling.grid, fresh))
    timing = _change_on_half_the_steps(coupling, drifts, passes) / GAIN
    between = _sizes(system, judged(game, system, missed[:-1])).max(axis=-1)
    return judge.relative(judge.magnitudes(timing).mean(axis=-1) + between, passes.solution)


def of_gains(game: Parameters, coupling: Coupling, passes: Passes) -> Scalar:
    """The error of a g1 that is linear in observed signals. Their units are their own, so each is
    judged alone."""
    system = coupling.system
    loading = system.signal(game.beliefs.parameters()["loading"])
    drifts = jnp.broadcast_to(loading, (len(passes.solution), *loading.shape))
    errors = judged(game, system, _change_on_half_the_steps(coupling, drifts, passes) / GAIN)
    sizes = _sizes(system, judged(game, system, passes.solution)).max(axis=0)
    sizes = jnp.maximum(sizes, _LEAST * sizes.max(axis=0))
    return jnp.max(_sizes(system, errors) / jnp.maximum(sizes, 1e-30))


def _gain(game: Parameters, fitted: Fitted) -> int:
    if fitted.pooled is not None:
        return GAIN
    return _GAIN_STEPWISE if type(game.market) in BUNDLED.values() else _GAIN_UNKNOWN


def _change_on_half_the_steps(
    coupling: Coupling, drifts: Coefficients, passes: Passes
) -> Coefficients:
    """The layer at T is taken out before interpolating and then put back, as in a `G1Table`."""
    fractions = coupling.grid.fractions
    layer = product(coupling.steady, drifts)
    stencil = Stencil.of(fractions[::2], fractions, coupling.grid.breaks(2))
    return stencil(passes.coarser - layer[::2]) + layer - passes.solution


def _carried_back(
    system: System, coupling: Coupling, solution: Float[Array, "L Y M"], fresh: Outlook
) -> Float[Array, "L Y F"]:
    """g1's own long steps along each fresh path, with the fit's misses in place of the drift."""
    by_group = system.by_group(jnp.moveaxis(fresh.change, 2, 0))
    misses = jnp.einsum("lg...m,glfm->lg...f", jax.vmap(system.grouped)(solution), by_group)
    misses, in_drift = jax.vmap(system.flat)(misses), jax.vmap(system.signal)(fresh.drift.mT)
    weights = take(coupling.weights, slice(-len(misses), None))
    of_drift = product(weights.outer, weights.inner_drift) + weights.later + weights.now
    if system.is_wide:
        sources = product(of_drift, misses + in_drift)
    else:  # Exact weights are known only along the exposure, so the rest gets rough ones.
        h = system.horizon * floats(coupling.grid.lengths[-len(misses) :, None, None])
        sources = product(of_drift, in_drift) + h * (misses + product(weights.outer, misses)) / 2

    def step(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        of_later, source = given
        here = product(of_later, later) + source
        return here, here

    given = product(weights.outer, weights.inner), sources
    return jax.lax.scan(step, jnp.zeros_like(misses[0]), given, reverse=True)[1]
