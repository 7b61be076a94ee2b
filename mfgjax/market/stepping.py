"""Choosing a simulation's steps in time, and judging the error that they leave."""

import math
import operator
import warnings
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Int

from mfgjax.foundations import checks, progress
from mfgjax.foundations.arrays import Either, library
from mfgjax.foundations.errors import AccuracyWarning
from mfgjax.foundations.programs import compiled_if_traced
from mfgjax.foundations.tracing import concrete, frozen, is_traced
from mfgjax.game import Game, Pace
from mfgjax.solver import Equilibrium, Status

R = TypeVar("R")
Named = dict[str, Array]
MOST_DEFAULT_STEPS = 20_000
_STEPS_FOR = Pace(signal=12, urgency=24, impact=4, certainty=0)  # In each of these time scales.
_STEPS_PER_KNOT = 4  # Of a target, so that no wiggle in it can hide between steps.
_NEGLIGIBLE = 3e-4  # Of a figure's size, however small its standard error is.
_EXTRAPOLATION_SAVES = 6.5  # A factor in the steps.
_ROUND = 16  # Defaults are multiples of this, so that similar games share a program.
_MOST_FACTOR = 64  # By which one refinement multiplies the steps.


def count(game: Game, steps: int | None, multiple: int = 1) -> int:
    """By default, enough to follow the rates as impact pulls them back, in whole hundreds; then
    rounded up so that each slice of the liquidity curve holds whole steps, and to a `multiple`."""
    if steps is not None:
        return checks.count("steps", steps)
    pace = Pace._fastest([game.pace, game.measure_pace() or game.pace])
    knots = max(game._targets.parts) + 1 if game._targets else 0
    wanted = max(*map(operator.mul, pace[:3], _STEPS_FOR[:3]), _STEPS_PER_KNOT * knots)
    return _capped(game, 100 * math.ceil(wanted / 100 - 0.5), multiple)


def _capped(game: Game, steps: int, multiple: int) -> int:
    steps = min(steps, MOST_DEFAULT_STEPS)
    return steps + -steps % math.lcm(len(game.liquidity), multiple)


def graded_count(game: Game) -> int:
    """The default for an estimate, whose steps are graded and extrapolated. Traced values allow no
    refinement, so a strong impact then gets at once all the steps that it may need."""
    steps = _ROUND * math.ceil(count(game, None) / _EXTRAPOLATION_SAVES / _ROUND)
    if is_traced(frozen(game)):
        return min(max(steps, _STEPS_FOR.impact * game.pace.impact), MOST_DEFAULT_STEPS)
    return steps


@np.errstate(all="ignore")
def excess(step_error: Either, standard_error: Either, size: Either) -> Array:
    """An error over what is acceptable: the standard error, or a small part of `size`."""
    xp = library((step_error, standard_error, size))
    allowed = frozen(xp.maximum(standard_error, _NEGLIGIBLE * size))
    return xp.where((step_error > 0) & xp.isfinite(allowed), step_error / allowed, 0.0)


@compiled_if_traced()
def _status(solved: Int[Array, ""], excess: Named) -> Int[Array, ""]:
    xp = library((solved, excess))
    coarse = xp.any(xp.concatenate([x.ravel() for x in excess.values()]) > 1)
    status = xp.where(coarse, Status.INACCURATE.value, Status.SOLVED.value)
    return xp.maximum(solved, status).astype(xp.int32)


def judged(
    eq: Equilibrium,
    steps: int | None,
    usual: int,
    run: Callable[[int], tuple[R, Named]],
    multiple: int = 1,
    stacklevel: int = 3,
) -> tuple[R, Int[Array, ""]]:
    """The result of `run` on so many steps, and its status. `run` also gives each `excess`.

    Without `steps`, it starts from the `usual` number. Unless values are traced, it then adds steps
    until their error is acceptable.
    """
    used = usual if steps is None else checks.count("steps", steps)
    while True:
        with progress.clock("simulating"):
            result, excesses = run(used)
        known = ((concrete(excess), name) for name, excess in excesses.items())
        worst, name = max((0.0 if x is None else float(x.max()), name) for x, name in known)
        if worst <= 1:
            break
        factor = 2 ** math.ceil(math.log2(min(worst, _MOST_FACTOR**2)) / 2)  # At second order.
        if steps is not None or used >= MOST_DEFAULT_STEPS:
            default = ", or leave it out" if used < MOST_DEFAULT_STEPS else ""
            warnings.warn(
                f"with {used:,} steps in time, the step error of the {name} is {worst:,.1f} times "
                f"what is acceptable: set steps to {used * factor:,} or more{default}",
                AccuracyWarning,
                stacklevel=stacklevel,
            )
            break
        used = _capped(eq.game, used * factor, multiple)
    return result, jax.device_put(_status(eq.status, excesses))
