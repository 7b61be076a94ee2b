"""Statistics over a grid of one or two parameters."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations import batches, checks, progress as bars
from mfgjax.foundations.arrays import floats, in_precision, take
from mfgjax.foundations.devices import Layout, on_cpu
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.seeds import random_key
from mfgjax.foundations.tables import LEGEND, Part, foremost, left_out, with_errors
from mfgjax.game import Game, Pace, factors, filters, pace, rules
from mfgjax.game.editing import unlabelled
from mfgjax.game.leaves import reconciled
from mfgjax.game.population import MAY_BE_INFINITE
from mfgjax.market import engine, stepping
from mfgjax.market.estimates import Estimate
from mfgjax.market.functions import Function
from mfgjax.market.request import NAMES, Request
from mfgjax.solver import Equilibrium, Method, Status, solve
from mfgjax.solver.driver import Choice, chosen, may_grow
from mfgjax.studies import parameters as named
from mfgjax.studies.journal import Journal
from mfgjax.studies.study import Study

_MOST_POINTS = 100_000

Axes = dict[named.Parameter, np.ndarray]


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep(Printed):
    """S statistics at each point of a grid, whose axes come first in every array.

    Attributes:
        axes: Each parameter's label and values.
        statistics: The statistics' labels.
        value: Each statistic; NaN where the status is POLE or FAILED.
        standard_error: Its standard error.
        error_estimate: Each solve's estimate of its error.
        status: Each point's `Status`: INACCURATE if its solve was, or if the steps are too long.
        step_error: Each statistic's error from the steps in time. It is NaN at a point that was
            resumed from a journal which did not keep it.
    """

    axes: dict[str, np.ndarray]
    statistics: list[str]
    value: Float[np.ndarray, "*grid S"]
    standard_error: Float[np.ndarray, "*grid S"]
    error_estimate: Float[np.ndarray, "*grid"]
    status: Int[np.ndarray, "*grid"]
    step_error: Float[np.ndarray, "*grid S"]

    def columns(self) -> dict[str, Any]:
        """The table, one row for each point. `pandas.DataFrame` accepts it."""
        points = np.meshgrid(*self.axes.values(), indexing="ij")
        table: dict[str, Any] = {name: x.ravel() for name, x in zip(self.axes, points, strict=True)}
        for i, label in enumerate(self.statistics):
            table[label] = self.value[..., i].ravel()
            table[f"{label} standard error"] = self.standard_error[..., i].ravel()
        table["error_estimate"] = self.error_estimate.ravel()
        table["status"] = [Status(status).name.lower() for status in self.status.ravel()]
        for i, label in enumerate(self.statistics):
            table[f"{label} step error"] = self.step_error[..., i].ravel()
        return table

    def _shown(self) -> Int[np.ndarray, "_"]:
        values = self.value.reshape(-1, len(self.statistics))
        return foremost(self.statistics, np.fmax.reduce(values) - np.fmin.reduce(values))

    def _summary(self) -> list[Part]:
        shown, every = [self.statistics[i] for i in self._shown()], self.columns()
        errors = {label: every[f"{label} standard error"] for label in shown}
        table = {name: every[name] for name in (*self.axes, *shown, "error_estimate", "status")}
        brief = with_errors(table, errors)
        brief["error_estimate"] = [float(f"{x:.1e}") for x in table["error_estimate"]]
        return [brief, LEGEND, left_out(self._shown(), self.statistics)]

    def _tables(self) -> Tables:
        return {"points": self.columns}


def sweep(
    game: Game,
    grid: Mapping[str, Any],
    *,
    key: Array | int,
    statistics: Sequence[str] = NAMES,
    paths: int = 1000,
    steps: int | None = None,
    method: Choice = None,
    tolerance: float | None = None,
    batch: int | None = None,
    devices: Sequence[Any] | None = None,
    functions: Mapping[str, Function] | None = None,
    progress: bool | None = None,
    under: int | str | None = None,
    regimes: Any = None,
    _journal: Journal | None = None,
) -> Sweep:
    """Solve and simulate at every point of a grid, compiled once, with common random numbers.

    Args:
        game: The game.
        grid: One or two parameters and their values, such as {"priors[bulls,1]": [0.5, 0.7]}.
            A bare name sets all entries, so "permanent_impact" acts as the [market] key does.
        key: Seeds the solver and the paths, the same at every point.
        statistics: The statistics to estimate, from those that `Statistics` lists.
        paths: As in `statistics`.
        steps: As in `statistics`. By default, a point whose step error is too large gets more.
        method: As in `solve`. Sizes are chosen once, for the fastest corner of the grid.
        tolerance: As in `solve`.
        batch: Points computed together on each device. The default is 1 on a CPU, and as many
            as fit a quarter of its memory elsewhere.
        devices: Spread the points across these.
        functions: Further statistics, as in `statistics`.
        progress: Whether to show a bar on standard error. By default it comes after 3 seconds.
        under: As in `statistics`.
        regimes: As in `statistics`.

    Returns:
        A `Sweep`. A point that fails raises nothing: it has NaN and its status, and there is an
        `AccuracyWarning`.

    Raises:
        InputError: An argument cannot be used, or some point of the grid is inadmissible.

    Example:
        >>> import mfgjax
        >>> game = mfgjax.load("market")
        >>> grid = {"inventory_mean[sellers]": [100, 200]}
        >>> found = mfgjax.sweep(game, grid, key=0, statistics=["opening_rate"], paths=2)
        >>> found.value[:, 0].round(-1).tolist()
        [-1170.0, -2370.0]
    """
    game = in_precision(game)
    key = random_key(key)
    layout = Layout.of(devices)
    axes = _axes(game, grid)
    request = Request.of(game, statistics, functions, under, regimes)
    columns = [*(parameter.label for parameter in axes), "error_estimate", "status"]
    if taken := sorted(set(request.functions.names) & set(columns)):
        raise InputError(f"function {taken[0]!r} has the name of another column: choose another")
    batch = None if batch is None else checks.count("batch", batch, 1, _MOST_POINTS)
    steps = None if steps is None else checks.count("steps", steps)

    sizes = {"paths": paths, "steps": steps, "tolerance": tolerance}
    stated = _stated(game, axes, request, key, method) | sizes if _journal else {}

    # One solve, at the pace of the fastest corner, fixes the sizes for every point.
    automatic = not isinstance(method, Method | list | tuple) or may_grow(
        game, chosen(game, method)
    )
    fastest = _fastest(named.shiftable(game, list(axes)), axes, automatic)
    game = with_fields(named.freed(game, list(axes)), pace=fastest)
    with layout.holding((game, key)) as (game, key):
        eq = solve(game, key=key, method=method, tolerance=tolerance, throw=False)
    game = named.shiftable(game, list(axes))
    may_stop = [
        factors.split(p.name)[0]
        for p, x in axes.items()
        if p.name.endswith("generator") and not x.all()
    ]
    views = [
        filters.undecided(x) if prefix in may_stop else x for prefix, x in factors.prefixed(game)
    ]
    game = factors.with_views(game, views)
    study = Study.of(eq, request, paths)
    points = list(itertools.product(*axes.values()))
    width = batch_width(len(points), batch or _usual_batch(eq, paths), len(layout.devices) or 1)

    def computed(some: list[tuple]) -> list[list[float]]:
        padded = [_shifts(game, axes, x) for x in some + some[-1:] * (width - len(some))]
        with layout.holding(game) as held:
            return _rows(held, padded, key, study, layout, steps)[: len(some)]

    rows = _journal.restore(stated, lambda i: computed([points[i]])[0]) if _journal else []
    with bars.bar("sweep", len(points), progress, done=len(rows)) as bar:
        while some := points[len(rows) : len(rows) + width]:
            rows += computed(some)
            if _journal:
                _journal.record(rows[-len(some) :])
            bar.update(len(some))

    table = np.array(rows).reshape(*map(len, axes.values()), -1)
    value, error, step_error = np.split(table[..., :-2], 3, axis=-1)
    status = table[..., -1].astype(int)
    _warn(status)
    return Sweep(
        _labelled(axes), request.labels(game), value, error, table[..., -2], status, step_error
    )


def _axes(game: Game, grid: Mapping[str, Any]) -> Axes:
    if not isinstance(grid, Mapping) or len(grid) not in (1, 2):
        raise InputError("a sweep needs one or two parameters, each with a list of values")
    axes = {}
    for text, values in grid.items():
        parameter = named.one(game, text)
        infinite = parameter.name == MAY_BE_INFINITE
        axes[parameter] = np.asarray(checks.array(text, values, infinite=infinite))
    for parameter, values in axes.items():
        if values.ndim != 1 or len(values) == 0:
            raise InputError(f"the values of {parameter.label} must be a list of numbers")
    first, second = next(iter(axes)), list(axes)[-1]
    if len(grid) == 2 and first.name == second.name:
        apart = first.index and second.index and first != second
        if not apart or first.direction(game)[second.index] or second.direction(game)[first.index]:
            raise InputError(f"{first.label} and {second.label} cannot be varied independently")
    checks.count("the number of grid points", math.prod(map(len, axes.values())), 1, _MOST_POINTS)
    return axes


def _shifts(game: Game, axes: Axes, point: tuple[Any, ...]) -> dict[str, np.ndarray]:
    total: dict[str, Any] = {}
    for parameter, value in zip(axes, point, strict=True):
        total[parameter.name] = total.get(parameter.name, 0) + parameter.shift(game, value)
    return total


def _fastest(game: Game, axes: Axes, limited: bool) -> Pace:
    """The pace that suits the whole grid, which is checked on the way. What is admissible is
    convex, so the corners stand for the rest, except where counts must be whole."""
    whole = named.COUNTS if game.players == rules.FINITE else ()
    ends = (x if p.name in whole else (x.min(), x.max()) for p, x in axes.items())
    corners = [named.moved(game, _shifts(game, axes, x)) for x in itertools.product(*ends)]
    for corner in corners if limited else ():
        pace.check_units(corner)
    return Pace._fastest([corner.repaced().pace for corner in corners])


def _labelled(axes: Axes) -> dict[str, np.ndarray]:
    return {parameter.label: values for parameter, values in axes.items()}


def _stated(game: Game, axes: Axes, request: Request, key: Array, method: Any) -> dict[str, Any]:
    """What was asked for, in public names. It holds nothing that a release or a device chooses."""
    game = reconciled(game)
    given, views = vars(method) if isinstance(method, Method) else {}, factors.prefixed(game)
    return {
        "grid": _labelled(axes),
        "statistics": request.labels(game),
        "model": factors.by_name(game, [view.market.name for _, view in views]),
        "players": game.players,
        "populations": game.names,
        "parameters": {name: getattr(game, name) for name in game.parameter_names()},
        "restated": game.restated
        | {x + key: own for x, view in views for key, own in view.restated.items()},
        "follows": game._targets and game._targets.follows,
        "key": jax.random.key_data(key),
        "method": type(method).__name__.lower() if isinstance(method, Method) else method,
        "sizes": {name: size for name, size in given.items() if size is not None},
    } | {name: x for name, x in request.built_in.world._asdict().items() if x not in (None, ())}


def _usual_batch(eq: Equilibrium, paths: int) -> int:
    steps = 2 * stepping.graded_count(eq.game)
    each = steps * engine.numbers_held(eq.game) * paths + sum(
        400 * x.coefficients.size for x in eq.tables
    )
    return 1 if on_cpu() else max(batches.room() // each, 1)


def batch_width(points: int, most: int, devices: int) -> int:
    """Points at a time in all: up to `most` on each device, evenly over devices and rounds."""
    rounds = math.ceil(points / (most * devices))
    return devices * math.ceil(points / (rounds * devices))


def _rows(
    game: Game, shifts: list[dict], key: Array, study: Study, layout: Layout, steps: int | None
) -> list[list[float]]:
    """Each point's statistics, their two errors, the solve's error estimate and the status.

    Unless the steps are given, they are doubled for any point whose step error is too large.
    """
    stacked = jax.tree.map(lambda *each: floats(np.stack(each)), *shifts)
    used, rows = steps or study.request.usual_steps(game), [[] for _ in shifts]
    waiting = set(range(len(shifts)))
    while waiting:
        found = jax.device_get(_batch(unlabelled(game), stacked, key, study, layout, used))
        is_final = steps is not None or used >= stepping.MOST_DEFAULT_STEPS
        for i in sorted(waiting):
            (samples, size), error_estimate, status = take(found, i)
            value, standard_error, step_error, excess = Estimate.of(samples, size)
            is_coarse = np.any(excess > 1)
            status = max(status, Status.INACCURATE if is_coarse else Status.SOLVED)
            if status < Status.POLE and not np.isfinite(value).all():
                status = Status.FAILED
            row = np.hstack([value, standard_error, step_error, error_estimate, status])
            rows[i] = row.tolist()
            if is_final or not is_coarse:
                waiting.remove(i)
        used = min(2 * used, stepping.MOST_DEFAULT_STEPS)
    return rows


def _warn(status: np.ndarray) -> None:
    reasons = {
        Status.INACCURATE: "the solve's error estimate or a step error is too large: set a smaller "
        "tolerance, or more steps",
        Status.POLE: "g2 has a pole or an agent can pump the price, so there is no equilibrium and "
        "the statistics are NaN",
        Status.FAILED: "the solve or a statistic had no finite answer, which is given as NaN",
    }
    for code, reason in reasons.items():
        if count := int(np.sum(status == code)):
            message = f"at {count} of {status.size} points {reason}"
            warnings.warn(message, AccuracyWarning, stacklevel=3)


@compiled("study", "layout", "steps")
def _batch(
    game: Game, shifts: dict[str, Array], key: Array, study: Study, layout: Layout, steps: int
) -> tuple:
    def point(shifts: dict[str, Array]) -> tuple:
        eq = study.solve(named.moved(game, shifts), key)
        return study.sample(eq, key, steps), eq.error_estimate, eq.status

    return layout.map(point, shifts)
