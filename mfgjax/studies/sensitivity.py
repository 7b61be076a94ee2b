"""A table of derivatives."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations import progress as bars
from mfgjax.foundations.arrays import stack, take
from mfgjax.foundations.devices import on_cpu
from mfgjax.foundations.errors import AccuracyWarning, InputError, SolverError
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.seeds import random_key
from mfgjax.foundations.tables import LEGEND, Part, foremost, left_out, with_errors, without
from mfgjax.game import Game, factors
from mfgjax.game.editing import unlabelled
from mfgjax.market import stepping
from mfgjax.market.estimates import BY_CHANCE, Estimate, Samples, mean_and_error
from mfgjax.market.functions import Function
from mfgjax.market.request import NAMES, Request, side_by_side
from mfgjax.solver import Equilibrium, Status, solve, stated
from mfgjax.solver.driver import Choice
from mfgjax.solver.stages import drawn
from mfgjax.studies import parameters as named, slopes
from mfgjax.studies.study import Study

#: In derivatives, which are wanted to two digits where a value is to three or four.
_SLOPE_SIZE = 30
#: For a parameter that is zero. It is so large that only a derivative which is itself zero is then
#: judged by the size of its statistic.
_UNKNOWN_SCALE = 300
#: Further solves, each on other regression points. With fewer, one column in a hundred would be
#: over ten times as wrong as they show.
_OTHER_DESIGNS = 3
_ON_CPU, _ELSEWHERE = 8, 32  # The most directions that are taken together.


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity(Printed):
    """Derivatives of S statistics in P parameters.

    Attributes:
        statistics: The statistics' labels.
        parameters: The parameters' labels.
        value: Each statistic's value.
        value_error: Its standard error.
        parameter_value: Each parameter's value.
        derivative: The derivative of each statistic in each parameter.
        standard_error: Each derivative's standard error, which is zero where nothing is simulated.
        step_error: Each derivative's error from the steps in time.
        status: A `Status`: INACCURATE if the solve was, or if a step error or a solver's error is
            too large.
        solver_error: Each derivative's error from the solver: the most that it changes in solves on
            other regression points, and relatively no less than the solve's own estimate.
    """

    statistics: list[str]
    parameters: list[str]
    value: Float[np.ndarray, "S"]
    value_error: Float[np.ndarray, "S"]
    parameter_value: Float[np.ndarray, "P"]
    derivative: Float[np.ndarray, "S P"]
    standard_error: Float[np.ndarray, "S P"]
    step_error: Float[np.ndarray, "S P"]
    status: Status
    solver_error: Float[np.ndarray, "S P"]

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
            "step_error": self.step_error.ravel(),
            "solver_error": self.solver_error.ravel(),
        }

    def _shown(self) -> Int[np.ndarray, "_"]:
        return foremost(self.statistics, np.abs(np.nan_to_num(self.derivative)).max(axis=1))

    def _summary(self) -> list[Part]:
        errors = {"value": "value_error", "derivative": "standard_error"}
        shown = self._shown()
        rows = (shown[:, None] * len(self.parameters) + np.arange(len(self.parameters))).ravel()
        table = without(self.columns(), "step_error")
        table = {name: [column[i] for i in rows] for name, column in table.items()}
        table["solver_error"] = [float(f"{x:.1e}") for x in table["solver_error"]]
        return [
            f"Derivatives. {stated(self.status)}",
            with_errors(table, errors | {"elasticity": "elasticity_error"}),
            f"{LEGEND}\nA prior's probability or a share rises at the expense of the others, in "
            "proportion to theirs.\nThe elasticity is left out where the statistic cannot be "
            "told from zero.",
            left_out(shown, self.statistics),
        ]

    def _tables(self) -> Tables:
        return {"derivatives": self.columns}


def sensitivity(
    game: Game,
    parameters: Sequence[str] | None = None,
    *,
    key: Array | int,
    statistics: Sequence[str] = NAMES,
    paths: int = 1000,
    steps: int | None = None,
    method: Choice = None,
    tolerance: float | None = None,
    functions: Mapping[str, Function] | None = None,
    progress: bool | None = None,
    under: int | str | None = None,
    regimes: Any = None,
) -> Sensitivity:
    """Differentiate `mfgjax.statistics` through the solve and the simulation.

    Raising one probability of a prior takes the same mass from the other regimes, in proportion
    to theirs. Shares move in the same way, and a generator's diagonal follows its rates.

    Args:
        game: The game.
        parameters: Names such as "kappa", "priors" or "permanent_impact[sellers,speculators]".
            A bare name stands for each of its entries. The default is every continuous parameter.
            A basket's are such as "index.priors[fund,1]" and "permanent_impact[bank,miner]", and
            its default leaves out the costs' and holdings' arrays that have over 12 entries.
        key: Seeds the solver and the paths.
        statistics: The statistics to differentiate, from those that `Statistics` lists.
        paths: As in `statistics`.
        steps: As in `statistics`.
        method: As in `solve`.
        tolerance: As in `solve`.
        functions: Further statistics, as in `statistics`. They may jump, as an indicator does.
        progress: Whether to show a bar on standard error. By default it comes after 3 seconds.
        under: As in `statistics`.
        regimes: As in `statistics`.

    Returns:
        A `Sensitivity`. If an error is too large, there is an `AccuracyWarning`.

    Raises:
        InputError: An argument cannot be used, or a parameter has no derivative.
        RiccatiPoleError: The game has no equilibrium.
        SolverError: A statistic or a derivative is not finite.

    Example:
        >>> import mfgjax
        >>> game = mfgjax.load("market")
        >>> table = mfgjax.sensitivity(game, ["priors[sellers,1]"], key=0, paths=200, steps=80)
        >>> table.statistics[0], round(float(table.derivative[0, 0]))
        ('opening_rate[sellers]', 126)
    """
    key = random_key(key)
    chosen = named.usual(game) if parameters is None else named.expand(game, parameters)
    chosen = named.continuous(game, chosen)
    if {parameter.name for parameter in chosen} >= set(named.COUNTS):
        raise InputError("agents and shares are the same parameter: choose one")
    request = Request.of(game, statistics, functions, under, regimes)
    request = dataclasses.replace(request, functions=request.functions._replace(is_forward=True))
    with bars.bar("derivatives", len(chosen), progress) as bar:
        eq = solve(named.freed(game, chosen), key=key, method=method, tolerance=tolerance)
        study, game = Study.of(eq, request, paths), eq.game

        def run(steps: int) -> tuple[_Column, dict[str, Array]]:
            bars.restart(bar, len(chosen))
            table = _table(eq, chosen, key, study, steps, bar.update)
            return table, {"statistics": table.value.excess, "derivatives": table.slope.excess}

        table, status = stepping.judged(eq, steps, request.usual_steps(game), run)
    value, slope, labels = take(table.value, (slice(None), 0)), table.slope, request.labels(game)
    is_refused = _refused(eq, chosen, slope.value)
    for label, *row in zip(labels, value.value, *slope.value.T[~is_refused], strict=True):
        if not np.isfinite(row).all():
            is_own = label.partition("[")[0] in request.functions.names
            remedy = "check that function" if is_own else "use more steps"
            raise SolverError(f"{label} or a derivative of it is not finite: {remedy}, or float64")
    result = Sensitivity(
        statistics=labels,
        parameters=[parameter.label for parameter in chosen],
        value=value.value,
        value_error=value.standard_error,
        parameter_value=np.array([parameter.value(game) for parameter in chosen]),
        derivative=slope.value,
        standard_error=slope.standard_error,
        step_error=slope.step_error,
        status=Status(int(status)),
        solver_error=table.solver_error,
    )
    return _judged(result, table, is_refused)


def _refused(eq: Equilibrium, chosen: list[named.Parameter], slopes: Array) -> np.ndarray:
    """For each parameter, whether it is a prior in which the solve has no derivative."""
    is_refused = np.zeros(len(chosen), bool)
    for (prefix, _), view, table in zip(
        factors.prefixed(eq.game), factors.views(eq._parameters), eq.tables, strict=True
    ):
        in_priors = np.array([x.name in (f"{prefix}prior", f"{prefix}priors") for x in chosen])
        in_priors &= np.isnan(slopes).any(axis=0)
        is_scarce = table.basis.scarce(view) if in_priors.any() else None
        is_refused |= in_priors & (is_scarce is not None and bool(is_scarce.any()))
    return is_refused


def _judged(result: Sensitivity, table: "_Column", is_refused: np.ndarray) -> Sensitivity:
    """With a warning and another status, if the solver's error is too large for a derivative."""
    worst = np.unravel_index(np.argmax(table.solver_excess), table.solver_excess.shape)
    if is_refused.any():
        message = (
            f"the derivatives in {result.parameters[is_refused.argmax()]} are NaN: the solver "
            "cannot resolve the slope in so small a probability, which switching does not replenish"
        )
    elif table.solver_excess[worst] > 1:
        message = (
            f"the derivative of {result.statistics[worst[0]]} in {result.parameters[worst[1]]} is "
            f"{result.derivative[worst]:.3g}, and the solver may add "
            f"{table.solver_error[worst]:.2g} to it: set a smaller tolerance"
        )
    else:
        return result
    warnings.warn(message, AccuracyWarning, stacklevel=3)
    return dataclasses.replace(result, status=max(result.status, Status.INACCURATE))


class _Column(NamedTuple):
    """The statistics and their derivatives in one parameter, or on a last axis in each."""

    value: Estimate
    slope: Estimate
    solver_error: Float[np.ndarray, "S *P"]
    solver_excess: Float[np.ndarray, "S *P"]  # Over what is acceptable.


def _table(
    eq: Equilibrium,
    chosen: list[named.Parameter],
    key: Array,
    study: Study,
    steps: int,
    done: Callable[[int], object],
) -> _Column:
    game = eq.game
    keys = [key, *(jax.random.fold_in(key, 2 + i) for i in range(_OTHER_DESIGNS))]
    points = [
        (x, drawn(eq._parameters, game.pace, eq._methods, jax.random.key_data(x))) for x in keys
    ]
    still = {parameter.name: np.zeros_like(parameter.direction(game)) for parameter in chosen}
    each = [still | {parameter.name: parameter.direction(game)} for parameter in chosen]

    # Nothing is waited for until all the directions are under way.
    found, blocks = [], _blocks([parameter.value(game) == 0 for parameter in chosen])
    for block in blocks:
        directions = stack([each[i] for i in block])
        sampler = study.sampler(key)
        found.append(slopes.sample(study, unlabelled(game), directions, points, sampler, steps))
        done(len(set(block)))
    found = jax.device_get(found)

    def column(i: int) -> _Column:
        block, place = np.argwhere(blocks == i)[0]
        (samples, size, whole), *briefly = (
            _together(x, place) for x in zip(*found[block], strict=True)
        )
        steepness = study.request.largest_alike(whole.levels[-1].mean(axis=-1))
        slope_size = _SLOPE_SIZE * steepness + size / (chosen[i].scale(game) or _UNKNOWN_SCALE)
        slope = Estimate.of(whole, slope_size)

        change, certain = _largest_change(*(x[2] for x in briefly))
        error = np.maximum(change, float(eq.error_estimate) * steepness)
        excess = stepping.excess(certain, slope.standard_error, slope_size)
        return _Column(Estimate.of(samples, size), slope, error, np.asarray(excess))

    return jax.tree.map(lambda *each: np.stack(each, axis=1), *map(column, range(len(chosen))))


def _blocks(is_zero: list[bool]) -> Int[np.ndarray, "B P"]:
    """The parameters' positions, dealt into equal blocks. Those that are zero go into different
    ones, as each may start from its own side of a kink."""
    count = max(math.ceil(len(is_zero) / (_ON_CPU if on_cpu() else _ELSEWHERE)), sum(is_zero))
    order = np.argsort(np.logical_not(is_zero), stable=True)
    return np.stack(
        [np.resize(order[i::count], math.ceil(len(order) / count)) for i in range(count)]
    )


def _together(parts: Sequence[slopes.Slopes], place: int) -> tuple[Samples, Array, Samples]:
    """The samples of a whole request, their sizes, and their slopes in one direction."""
    each = [(x.samples, x.size, x.samples._replace(levels=x.levels[place])) for x in parts]
    return side_by_side(each)


@np.errstate(all="ignore")
def _largest_change(
    first: Samples, *others: Samples
) -> tuple[Float[np.ndarray, "S"], Float[np.ndarray, "S"]]:
    """From the first to any other on the same paths; and how much of that is not by chance."""
    changes = [mean_and_error(other.levels[-1] - first.levels[-1]) for other in others]
    change, chance = np.abs(np.swapaxes(changes, 0, 1))
    both = change.max(axis=0), (change - BY_CHANCE * chance).max(axis=0)
    return jax.tree.map(lambda x: np.where(np.isnan(x), np.inf, x), both)
