"""Choosing a simulation's steps in time, and judging the error that they leave."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Either, library
from mfgjax.foundations.errors import AccuracyWarning
from mfgjax.foundations.tracing import compiled, compiled_if_traced, concrete, frozen, is_traced
from mfgjax.game import Game, Pace
from mfgjax.linear.spacing import GROWTH, Spacing
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.status import Status

R = TypeVar("R")
Named = dict[str, Array]
MOST_DEFAULT_STEPS = 20_000
_NEGLIGIBLE = 3e-4  # Of a figure's size, however small its standard error is.
#: Paths that jump cannot be coupled, so two runs differ by chance: in standard errors, up to this.
_UNCOUPLED = 7.5
_EXTRAPOLATION_SAVES = 6.5  # A factor in the steps.
_ROUND = 16  # Defaults are multiples of this, so that similar games share a program.
_MOST_FACTOR = 64  # By which one refinement multiplies the steps.


class Figures(NamedTuple):
    """What a simulation estimates, by name."""

    value: Named
    standard_error: Named
    size: Named  # What a step error is negligible beside.


def count(game: Game, steps: int | None, multiple: int = 1) -> int:
    """By default, enough to follow the rates as impact pulls them back, in whole hundreds; then
    rounded up so that each slice of the liquidity curve holds whole steps, and to a `multiple`."""
    if steps is not None:
        return checks.count("steps", steps)
    pace = Pace(*map(max, game.pace, game.measure_pace() or game.pace))
    wanted = max(4 * pace.impact, 24 * pace.urgency, 12 * pace.signal)
    return _capped(game, 100 * math.ceil(wanted / 100 - 0.5), multiple)


def _capped(game: Game, steps: int, multiple: int) -> int:
    steps = min(steps, MOST_DEFAULT_STEPS)
    return steps + -steps % math.lcm(len(game.liquidity), multiple)


def graded_count(game: Game) -> int:
    """The default for an estimate, whose steps are graded and extrapolated. Traced values allow no
    refinement, so a strong impact then gets at once all the steps that it may need."""
    steps = _ROUND * math.ceil(count(game, None) / _EXTRAPOLATION_SAVES / _ROUND)
    if is_traced(frozen(game)):
        return min(max(steps, 4 * game.pace.impact), MOST_DEFAULT_STEPS)
    return steps


def excess(step_error: Either, standard_error: Either, size: Either) -> Either:
    """A step error over what is acceptable: the standard error, or a small part of `size`."""
    xp = library((step_error, standard_error, size))
    allowed = frozen(xp.maximum(standard_error, _NEGLIGIBLE * size))
    return xp.where((step_error > 0) & xp.isfinite(allowed), step_error / allowed, 0.0)


def judged(
    eq: Equilibrium,
    steps: int | None,
    usual: int,
    run: Callable[[int], tuple[R, Named]],
    multiple: int = 1,
) -> tuple[R, Int[Array, ""]]:
    def old(steps: int) -> tuple:
        result, excess = run(steps)
        return result, None, excess

    result, _, status = refined(eq, steps, old, multiple, usual)
    return result, status


def both(game: Game, steps: int, run: Callable[[Spacing], tuple[R, Figures]]) -> tuple[R, Any, Any]:
    """The result on even steps, its figures' step errors, and those over what is acceptable."""
    slices = len(game.liquidity)
    result, figures = run(Spacing.of(steps, slices))
    uneven = run(Spacing.of(steps, slices, uneven=True))[1].value
    return result, *_compare(figures, uneven, steps > 1, game.market.discrete)


@compiled("paired", "discrete")
def _compare(figures: Figures, uneven: Named, paired: bool, discrete: bool) -> tuple[Named, Named]:
    def step_error(even: Array, uneven: Array) -> Array:
        error = jnp.abs(uneven - even) / GROWTH if paired else jnp.inf
        return jnp.where(jnp.isfinite(even), jnp.where(jnp.isnan(error), jnp.inf, error), 0.0)

    def excess(error: Array, chance: Array, size: Array) -> Array:
        allowed = jnp.maximum(chance * (_UNCOUPLED if discrete else 1), _NEGLIGIBLE * size)
        return jnp.where((error > 0) & jnp.isfinite(allowed), error / allowed, 0.0)

    figures, uneven = jax.lax.stop_gradient((figures, uneven))
    errors = jax.tree.map(step_error, figures.value, uneven)
    return errors, jax.tree.map(excess, errors, figures.standard_error, figures.size)


@compiled_if_traced()
def _status(solved: Int[Either, ""], excess: Named) -> Int[Either, ""]:
    xp = library((solved, excess))
    coarse = xp.any(xp.concatenate([x.ravel() for x in excess.values()]) > 1)
    status = xp.where(coarse, Status.INACCURATE.value, Status.SOLVED.value)
    return xp.maximum(solved, status).astype(xp.int32)


def refined(
    eq: Equilibrium,
    steps: int | None,
    run: Callable[[int], tuple[R, Any, Named]],
    multiple: int = 1,
    usual: int | None = None,
) -> tuple[R, Any, Int[Array, ""]]:
    """The result of `run`, its step errors and its status. `run` returns what `both` does.

    Unless they are given or values are traced, steps are added until their error is acceptable.
    """
    used = usual if usual and steps is None else count(eq.game, steps, multiple)
    while True:
        result, errors, excess = run(used)
        seen = {name: concrete(x) for name, x in excess.items()}
        worst, name = max((0.0 if x is None else float(np.max(x)), n) for n, x in seen.items())
        if worst <= 1:
            break
        factor = 2 ** math.ceil(math.log2(min(worst, _MOST_FACTOR**2)) / 2)  # At second order.
        if steps is not None or used >= MOST_DEFAULT_STEPS:
            default = ", or leave it out" if used < MOST_DEFAULT_STEPS else ""
            warnings.warn(
                f"with {used:,} steps in time, the step error of the {name} is {worst:,.1f} times "
                f"what is acceptable: set steps to {used * factor:,} or more{default}",
                AccuracyWarning,
                stacklevel=3,
            )
            break
        used = _capped(eq.game, used * factor, multiple)
    return result, errors, jax.device_put(_status(eq.status, excess))
