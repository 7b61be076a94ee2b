"""A table of derivatives."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from tqdm import tqdm

from mfgjax.analysis import parameters as named
from mfgjax.analysis import summaries
from mfgjax.analysis.study import Study
from mfgjax.foundations import checks
from mfgjax.foundations.arrays import floats
from mfgjax.foundations.errors import InputError, SolverError
from mfgjax.foundations.printing import printed
from mfgjax.foundations.tracing import compiled
from mfgjax.game import Game
from mfgjax.linear.spacing import Spacing
from mfgjax.market import stepping
from mfgjax.market.old_statistics import NAMES, jackknife_error
from mfgjax.market.stepping import Figures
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
        value_error: Its Monte Carlo standard error.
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
        paths: Simulated paths.
        steps: Simulated steps in time.
        method: As in `solve`.
        tolerance: As in `solve`.
        progress: Show a bar on standard error.
    """
    key = checks.random_key(key)
    chosen = named.usual(game) if parameters is None else named.expand(game, parameters)
    chosen = named.continuous(game, chosen)
    if {parameter.name for parameter in chosen} >= set(named.COUNTS):
        raise InputError("agents and shares are the same parameter: choose one")
    eq = solve(named.freed(game, chosen), key=key, method=method, tolerance=tolerance)
    study, game = Study.of(eq, paths, statistics), eq.game

    def run(spacing: Spacing) -> tuple[Figures, Figures]:
        found = _table(game, chosen, key, study, spacing, progress)
        return found, found

    found, errors, status = stepping.refined(eq, steps, lambda n: stepping.both(game, n, run))
    if not np.isfinite(found.value["derivatives"]).all():
        raise SolverError("a derivative is not finite: use more steps, or float64")
    value, chance, errors = jax.device_get((found.value, found.standard_error, errors))
    return Sensitivity(
        statistics=study.labels(game),
        parameters=[parameter.label for parameter in chosen],
        value=value["statistics"],
        value_error=chance["statistics"],
        parameter_value=np.array([parameter.value(game) for parameter in chosen]),
        derivative=value["derivatives"],
        standard_error=chance["derivatives"],
        step_error=errors["derivatives"],
        status=Status(int(status)),
    )


def _table(
    game: Game,
    chosen: list[named.Parameter],
    key: Array,
    study: Study,
    spacing: Spacing,
    progress: bool,
) -> Figures:
    still, columns = {p.name: np.zeros_like(p.direction(game)) for p in chosen}, []
    for parameter in tqdm(chosen, "derivatives", disable=not progress, leave=False):
        direction = jax.tree.map(floats, {**still, parameter.name: parameter.direction(game)})
        columns.append(list(map(study.flatten, _derivative(game, direction, key, study, spacing))))
    value, value_error, size, slope, error = np.moveaxis(np.array(columns), 0, -1)
    at = np.array([abs(parameter.value(game)) or np.inf for parameter in chosen])
    pairs = (value, slope), (value_error, error), (size, _SLOPE_SIZE * np.abs(slope) + size / at)
    return Figures(*({"statistics": x[:, 0], "derivatives": y} for x, y in pairs))


@compiled("study")
def _derivative(
    game: Game, direction: dict[str, Array], key: Array, study: Study, spacing: Spacing
) -> tuple:
    def measure(shifts: dict[str, Array]) -> tuple:
        return study.measure(study.solve(named.moved(game, shifts), key), key, spacing)

    still = jax.tree.map(jax.numpy.zeros_like, direction)
    (found, _), (slope, slopes) = jax.jvp(measure, (still,), (direction,))
    return *found, slope.value, jax.tree.map(jackknife_error, slopes)
