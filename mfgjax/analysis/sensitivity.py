"""A table of derivatives."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.analysis import parameters as named
from mfgjax.analysis import summaries
from mfgjax.analysis.study import Study
from mfgjax.foundations import checks
from mfgjax.foundations import progress as bars
from mfgjax.foundations.arrays import floats
from mfgjax.foundations.errors import InputError, SolverError
from mfgjax.foundations.printing import printed
from mfgjax.foundations.threads import in_parallel
from mfgjax.foundations.tracing import compiled
from mfgjax.game import Game
from mfgjax.market import stepping
from mfgjax.market.estimates import Estimate, Samples
from mfgjax.market.functions import Function
from mfgjax.market.statistics import NAMES, Request
from mfgjax.solver.methods import Method
from mfgjax.solver.solve import solve
from mfgjax.solver.status import Status

#: In derivatives, which are wanted to two digits where a value is to three or four.
_SLOPE_SIZE = 30


@printed(summaries.sensitivity)
@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """Derivatives of S statistics in P parameters.

    Attributes:
        statistics: Their labels.
        parameters: Their labels.
        value: Each statistic.
        value_error: Its standard error.
        parameter_value: Each parameter.
        derivative: Of each statistic in each parameter.
        standard_error: Of each derivative; zero where nothing is simulated.
        step_error: Of each derivative, from the steps in time.
        status: A `Status`: INACCURATE if the solve was, or if the steps are too long.
    """

    statistics: list[str]
    parameters: list[str]
    value: Float[np.ndarray, "S"]
    value_error: Float[np.ndarray, "S"]
    parameter_value: Float[np.ndarray, "P"]
    derivative: Float[np.ndarray, "S P"]
    standard_error: Float[np.ndarray, "S P"]
    step_error: Float[np.ndarray, "S P"] | float = np.nan
    status: Status = Status.SOLVED

    @property
    def elasticity(self) -> Float[np.ndarray, "S P"]:
        """Derivative x parameter / statistic; NaN where the statistic cannot be told from zero."""
        value = np.where(np.abs(self.value) > 2 * self.value_error, self.value, np.nan)
        return self.derivative * self.parameter_value / value[:, None]

    def _elasticity_error(self) -> Float[np.ndarray, "S P"]:
        """As if the derivative's error and the statistic's were independent."""
        scaled = self.standard_error * self.parameter_value
        both = np.hypot(scaled, self.elasticity * self.value_error[:, None])
        return both / np.abs(np.where(self.value == 0, np.nan, self.value))[:, None]

    def columns(self) -> dict[str, Any]:
        """The table, one row for each statistic and parameter. `pandas.DataFrame` accepts it."""
        width = len(self.parameters)
        return {
            "statistic": [label for label in self.statistics for _ in range(width)],
            "parameter": self.parameters * len(self.statistics),
            "value": np.repeat(self.value, width),
            "parameter_value": np.tile(self.parameter_value, len(self.statistics)),
            "derivative": self.derivative.ravel(),
            "standard_error": self.standard_error.ravel(),
            "elasticity": self.elasticity.ravel(),
            "value_error": np.repeat(self.value_error, width),
            "elasticity_error": self._elasticity_error().ravel(),
            "step_error": np.broadcast_to(self.step_error, self.derivative.shape).ravel(),
        }


def sensitivity(
    game: Game,
    parameters: Sequence[str] | None = None,
    *,
    key: Array | int,
    statistics: Sequence[str] = NAMES,
    paths: int = 1000,
    steps: int | None = None,
    method: Method | None = None,
    tolerance: float | None = None,
    functions: Mapping[str, Function] | None = None,
    progress: bool = False,
) -> Sensitivity:
    """Differentiate `mfgjax.statistics` through the solve and the simulation.

    Raising one probability of a prior takes the same mass from the other regimes, in proportion
    to theirs. Shares move in the same way, and a generator's diagonal follows its rates.

    Args:
        game: The game.
        parameters: Names such as "kappa", "priors" or "permanent_impact[sellers,speculators]".
            A bare name stands for each of its entries. The default is every continuous parameter.
        key: Seeds the solver and the paths.
        statistics: Names from `Statistics`.
        paths: As in `statistics`.
        steps: As in `statistics`.
        method: As in `solve`.
        tolerance: As in `solve`.
        functions: Further statistics, as in `statistics`. Each must be continuous in the path:
            a jump, such as an indicator's, adds nothing to a derivative.
        progress: Show a bar on standard error.
    """
    key = checks.random_key(key)
    chosen = named.usual(game) if parameters is None else named.expand(game, parameters)
    chosen = named.continuous(game, chosen)
    if {parameter.name for parameter in chosen} >= set(named.COUNTS):
        raise InputError("agents and shares are the same parameter: choose one")
    request = Request.of(game, statistics, functions, paths)
    request.functions.require_slopes(game)
    with bars.bar("derivatives", len(chosen), progress) as bar:
        eq = solve(named.freed(game, chosen), key=key, method=method, tolerance=tolerance)
        study, game = Study.of(eq, request), eq.game

        def run(steps: int) -> tuple[tuple[Estimate, Estimate], dict[str, Array]]:
            bar.reset()
            value, slopes = _table(game, chosen, key, study, steps, bar.update)
            return (value, slopes), {"statistics": value.excess, "derivatives": slopes.excess}

        (value, slopes), status = stepping.judged(eq, steps, request.usual_steps(game), run)
    labels = request.labels(game)
    for label, *row in zip(labels, value.value, *slopes.value.T, strict=True):
        if not np.isfinite(row).all():
            remedy = "check that function" if functions and label in functions else "use more steps"
            raise SolverError(f"{label} or a derivative of it is not finite: {remedy}, or float64")
    return Sensitivity(
        statistics=labels,
        parameters=[parameter.label for parameter in chosen],
        value=value.value,
        value_error=value.standard_error,
        parameter_value=np.array([parameter.value(game) for parameter in chosen]),
        derivative=slopes.value,
        standard_error=slopes.standard_error,
        step_error=slopes.step_error,
        status=Status(int(status)),
    )


def _table(
    game: Game,
    chosen: list[named.Parameter],
    key: Array,
    study: Study,
    steps: int,
    done: Callable[[], object],
) -> tuple[Estimate, Estimate]:
    """The statistics, and their derivatives with a column for each parameter."""
    still = {parameter.name: np.zeros_like(parameter.direction(game)) for parameter in chosen}

    def column(parameter: named.Parameter) -> tuple[Estimate, Estimate]:
        direction = jax.tree.map(floats, still | {parameter.name: parameter.direction(game)})
        samples, size, slopes = jax.device_get(_derivative(game, direction, key, study, steps))
        steepness = np.abs(slopes.levels[-1].mean(axis=-1))
        slope_size = _SLOPE_SIZE * steepness + size / (abs(parameter.value(game)) or np.inf)
        return Estimate.of(samples, size), Estimate.of(slopes, slope_size)

    columns = []
    for found in in_parallel(column, chosen):
        columns.append(found)
        done()
    values, slopes = zip(*columns, strict=True)
    return values[0], jax.tree.map(lambda *each: np.stack(each, axis=1), *slopes)


@compiled("study", "steps")
def _derivative(
    game: Game, direction: dict[str, Array], key: Array, study: Study, steps: int
) -> tuple[Samples, Float[Array, "S"], Samples]:
    """What `Study.sample` gives, and the samples' derivatives."""

    def sample(shifts: dict[str, Array]) -> tuple[Array, tuple[Samples, Array]]:
        samples, size = study.sample(study.solve(named.moved(game, shifts), key), key, steps)
        return samples.levels, (samples, size)

    still = jax.tree.map(jnp.zeros_like, direction)
    _, slopes, (samples, size) = jax.jvp(sample, (still,), (direction,), has_aux=True)
    return samples, size, Samples(slopes, samples.order)
