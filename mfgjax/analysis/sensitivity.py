"""A table of derivatives."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from tqdm import tqdm

from mfgjax.analysis import parameters as named
from mfgjax.analysis.study import Study
from mfgjax.foundations import checks
from mfgjax.foundations.arrays import floats
from mfgjax.foundations.errors import InputError, SolverError
from mfgjax.foundations.tracing import compiled
from mfgjax.game import Game
from mfgjax.market.statistics import NAMES, jackknife_error
from mfgjax.solver.methods import Method
from mfgjax.solver.solve import solve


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
    """

    statistics: list[str]
    parameters: list[str]
    value: Float[np.ndarray, "S"]
    value_error: Float[np.ndarray, "S"]
    parameter_value: Float[np.ndarray, "P"]
    derivative: Float[np.ndarray, "S P"]
    standard_error: Float[np.ndarray, "S P"]

    @property
    def elasticity(self) -> Float[np.ndarray, "S P"]:
        """Derivative x parameter / statistic; NaN where the statistic cannot be told from zero."""
        value = np.where(np.abs(self.value) > 2 * self.value_error, self.value, np.nan)
        return self.derivative * self.parameter_value / value[:, None]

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
        }


def sensitivity(
    game: Game,
    parameters: Sequence[str] | None = None,
    *,
    key: Array,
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
    still = {p.name: np.zeros_like(p.direction(game)) for p in chosen}
    eq = solve(named.freed(game, chosen), key=key, method=method, tolerance=tolerance)
    study, game = Study.of(eq, paths, steps, statistics), eq.game
    columns = []
    for parameter in tqdm(chosen, "derivatives", disable=not progress, leave=False):
        direction = {**still, parameter.name: parameter.direction(game)}
        result = _derivative(game, jax.tree.map(floats, direction), key, study)
        columns.append([study.flatten(part) for part in result])
    value, value_error, derivative, error = np.moveaxis(np.array(columns), 0, -1)
    if not np.isfinite(derivative).all():
        raise SolverError("a derivative is not finite: use more steps, or float64")
    labels, at = [p.label for p in chosen], np.array([p.value(game) for p in chosen])
    return Sensitivity(
        study.labels(game), labels, value[:, 0], value_error[:, 0], at, derivative, error
    )


@compiled("study")
def _derivative(game: Game, direction: dict[str, Array], key: Array, study: Study) -> tuple:
    def measure(shifts: dict[str, Array]) -> tuple:
        return study.measure(study.solve(named.moved(game, shifts), key), key)

    still = jax.tree.map(jax.numpy.zeros_like, direction)
    (found, _), (slope, slopes) = jax.jvp(measure, (still,), (direction,))
    return found.value, found.standard_error, slope.value, jax.tree.map(jackknife_error, slopes)
