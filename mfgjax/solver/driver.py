"""`solve`: choose sizes, run a method, and judge what it gave."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from mfgjax.foundations import checks, memory, progress
from mfgjax.foundations.arrays import Scalar, in_precision, single_precision
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import made, with_fields
from mfgjax.foundations.programs import compiled, on_device, staged
from mfgjax.foundations.seeds import key_data, key_from
from mfgjax.foundations.tracing import by_shape, concrete, is_traced
from mfgjax.game import Game, Pace, Parameters, editing, factors, filters, leaves
from mfgjax.game.pace import check_units
from mfgjax.linear import Flows
from mfgjax.linear.costs import Health, costs_of
from mfgjax.models import BUNDLED
from mfgjax.solver import dynamics, scheme, sizes
from mfgjax.solver.bases import Basis
from mfgjax.solver.coupling import Coupling, numbers_held
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.expectations import Regression
from mfgjax.solver.grid import Grid, graded
from mfgjax.solver.methods import LSMC, METHODS, Method, usual_method
from mfgjax.solver.methods.base import Problem
from mfgjax.solver.status import Status
from mfgjax.solver.table import G1Table

Choice = Method | str | Sequence[Method | str | None] | None
_USUAL = {name: kind() for name, kind in METHODS.items()}
#: Without a tolerance, sizes grow until the estimate meets the first. The second brings a warning.
_AIM, _ACCEPTED = 1e-3, 5e-3
_FIRST_ERROR, _GAIN = 5e-4, 4  # What level 0 is expected to reach, and each further level to gain.
_HIGHEST_LEVEL, _HIGHEST_UNASKED = 5, 2  # The second also holds in float32.


def solve(
    game: Game,
    *,
    key: Array | int | None = None,
    method: Choice = None,
    tolerance: float | None = None,
    devices: Sequence[Any] | None = None,
    throw: bool = True,
) -> Equilibrium:
    """Find the equilibrium. For the paper's game, with G = (Lambda + g2) J, this solves

        -dg2/dt = G g2 - 2 phi,                            g2(T) = -2 Psi,
        -dg1[k] = (Ahat[k] + (G g1)[k]) dt - dM[k],        g1(T) = 0,

    where M[k] is a martingale under belief k. Finite players, decays and a liquidity curve give a
    larger system of the same form, and targets add a known term to g1. It can be used under `jit`,
    `vmap` and both modes of differentiation.

    Args:
        game: The game.
        key: Seeds the paths: a JAX key, or a whole number as here and everywhere. The default is 0.
        method: `LSMC()`, `Algorithm1()` or `Exact()`, or such a name in lower case. The default is
            the first, or the last for an `ObservedSignal`. A basket also takes a list, with one
            for each factor. Factors that have the same steps share most of the work.
        tolerance: The error of g1 to aim for. The default aims for 1e-3 and warns above 5e-3.
            If no size is given, the solve is repeated with larger ones until its estimate is met;
            under `jit` or `vmap` it runs once, with sizes that suit the tolerance.
        devices: Spread the paths across these, for example `jax.devices()`.
        throw: Raise on failure and warn on inaccuracy. Otherwise, and always under `jit` or
            `vmap`, they are reported in `Equilibrium.status`.

    Returns:
        An `Equilibrium`. If its estimated error is too large, there is an `AccuracyWarning`.

    Raises:
        InputError: An argument cannot be used, or the work does not fit in memory.
        RiccatiPoleError: The game has no equilibrium.
        SolverError: The solve has no finite answer.

    Example:
        >>> import mfgjax
        >>> game = mfgjax.load("market")
        >>> eq = mfgjax.solve(game)
        >>> [round(rate) for rate in eq.rate(0.0, game.state(), [100, 0]).tolist()]
        [-1172, -420]
    """
    if not isinstance(game, Game):
        raise InputError(f"game = {checks.show(game)} must be a Game: see mfgjax.load")
    methods = chosen(game, method)
    if tolerance is not None:
        checks.positive("tolerance", checks.array("tolerance", tolerance, ()))
    words = key_data(0 if key is None else key)
    layout = Layout.of(devices)
    game = in_precision(game)
    accepted = _ACCEPTED if tolerance is None else float(tolerance)

    def attempt(game: Game, level: int) -> Equilibrium:
        with layout.holding((game, words)) as (game, held):
            return solved(game, held, methods, accepted, level, layout)

    with progress.clock("solving"):
        eq = _refined(attempt, game, tolerance, may_grow(game, methods))
    if throw:
        eq.check()
    return eq


def chosen(game: Game, method: Choice) -> tuple[Method, ...]:
    """Each factor's method."""
    views = factors.views(game)
    each = method if isinstance(method, list | tuple) and game.basket else [method] * len(views)
    if len(each) != len(views):
        raise InputError(f"method has {len(each)} entries, but the basket has {len(views)} factors")
    if not views and not isinstance(method, list | tuple | None):
        _checked(method)
    pairs = zip(views, each, strict=True)
    return tuple(_checked(usual_method(view) if x is None else x) for view, x in pairs)


def may_grow(game: Parameters, methods: tuple[Method, ...]) -> bool:
    return all(x._may_grow(view) for view, x in zip(factors.views(game), methods, strict=True))


def admitted(game: Game, methods: tuple[Method, ...]) -> ArrayLike:
    """Whether each applies to its factor."""
    each = (x.admits(view) for view, x in zip(factors.views(game), methods, strict=True))
    return functools.reduce(operator.and_, each, True)


def _checked(method: Any) -> Method:
    if isinstance(method, str):
        checks.known([method], METHODS, "solve", "method")
        return _USUAL[method]
    if not isinstance(method, Method):
        raise InputError(f"method = {checks.show(method)} must be LSMC, Algorithm1 or Exact")
    return method


def _refined(
    attempt: Callable[[Game, int], Equilibrium], game: Game, tolerance: float | None, may_grow: bool
) -> Equilibrium:
    """Try ever larger sizes, until the estimate is met or nothing more can be done."""
    usual_aim = _ACCEPTED if single_precision() else _AIM
    aim = usual_aim if tolerance is None else float(tolerance)
    highest = _HIGHEST_UNASKED if tolerance is None or single_precision() else _HIGHEST_LEVEL
    level = min(_levels(_FIRST_ERROR, aim), highest)
    while True:
        eq = attempt(game, level)
        error, status = concrete(eq.error_estimate), concrete(eq.status)
        if error is None or status is None or status >= Status.POLE or error <= aim or not may_grow:
            return eq
        # `replace` keeps a game's pace, so that it compiles nothing. Its sizes may be stale.
        if (repaced := game.repaced()).pace != game.pace:
            game = repaced
        elif level < highest:
            level = min(level + _levels(float(error), aim), highest)
        else:
            return eq


def solved(
    game: Game,
    words: ArrayLike,
    methods: tuple[Method, ...],
    tolerance: float,
    level: int = 0,
    layout: Layout = Layout(),  # noqa: B008
    points: tuple | None = None,
) -> Equilibrium:
    """One attempt. If the methods' `points` are given, they are not drawn again."""
    if game.basket:
        _check_room(game, methods, level, layout)
    parameters, admits = filters.reviewed(leaves.parameters(game)), admitted(game, methods)
    views = factors.views(parameters)
    if any(type(x.market) not in BUNDLED.values() for x in views) and not is_traced(game):
        admits = admits if editing.fault(game) is None else False  # Only `validate` knows.
    game = factors.with_forms(game, parameters, "_filters")
    sized = _sized(parameters, game.pace, methods, level, layout)
    if is_automatic := may_grow(parameters, methods):
        check_units(parameters)

    # Fast signals bring long grids of many lengths, which share all but the last of the stages. A
    # basket's factors share them too. Anywhere else, they would only double a warm solve's time.
    is_fast = game.pace.signal > sizes.USUAL_SIGNAL and all(isinstance(x, LSMC) for x in sized)
    is_staged = game.basket or (is_fast and is_automatic and not level)
    run = _in_stages if is_staged and not layout.devices else _at_once
    found = run(parameters, points, words, admits, tolerance, game.pace, sized, layout)
    views = [_refusing(view, table) for view, table in zip(views, found["tables"], strict=True)]
    fields = {"game": game, "_parameters": factors.with_views(parameters, views)}
    fields |= {"method": sized if game.basket else sized[0], "tolerance": tolerance}
    return made(Equilibrium, fields | layout.released(found))


def _check_room(game: Game, methods: tuple[Method, ...], level: int, layout: Layout) -> None:
    """For what a basket's factors share."""
    usual = sizes.steps(game, game.pace, level)
    steps = max((getattr(x, "steps", None) or usual for x in methods), default=usual)
    task, remedy = (
        f"a solve of {game.asset_count:,} assets",
        "use fewer assets, populations or steps",
    )
    memory.must_fit(task, 0, remedy, layout.devices, numbers_held(game, game.pace, steps))


def _refusing(view: Parameters, table: G1Table) -> Parameters:
    """With no derivative in a prior that the basis cannot resolve."""
    if view.market._regimes() <= 1 or not is_traced(priors := view.priors):
        return view
    return with_fields(
        view, beliefs=with_fields(view.beliefs, prior=table.basis.refusing(view, priors))
    )


@compiled("pace", "methods")
def drawn(game: Parameters, pace: Pace, methods: tuple[Method, ...], words: ArrayLike) -> tuple:
    """Each factor's points."""
    each = zip(factors.views(game), pace._by_factor(), methods, strict=True)
    return tuple(method.points(view, own, key_from(words)) for view, own, method in each)


@by_shape
def _sized(
    game: Parameters, pace: Pace, methods: tuple[Method, ...], level: int, layout: Layout
) -> tuple[Method, ...]:
    """Choosing the sizes anew would take a tenth as long as a default solve."""
    found = []
    for view, own, method in zip(factors.views(game), pace._by_factor(), methods, strict=True):
        found.append(method.sized(view, own, level))
        found[-1]._check_room(view, own, layout)
    return tuple(found)


def _levels(error: float, aim: float) -> int:
    return max(math.ceil(math.log(error / aim, _GAIN)), 0)


class _Couplings:
    """A system's on each grid that is asked for, made once."""

    def __init__(self, flows: Flows) -> None:
        self.flows, self.made = flows, {}

    def on(self, grid: Grid) -> Coupling:
        if grid not in self.made:
            self.made[grid] = Coupling.of(self.flows, grid)
        return self.made[grid]

    def of_factor(self, index: int) -> Callable[[Grid], Coupling]:
        return lambda grid: self.on(grid).of_factor(index)

    def finest(self, otherwise: Grid) -> Coupling:
        return self.on(max(self.made, key=lambda grid: len(grid.nodes), default=otherwise))


def _solve(
    game: Parameters,
    points: tuple | None,
    words: ArrayLike,
    admits: ArrayLike,
    tolerance: float,
    pace: Pace,
    methods: tuple[Method, ...],
    layout: Layout,
) -> dict[str, Any]:
    """The fields of an `Equilibrium` that take computing."""
    costs, key = costs_of(game), key_from(words)
    couplings, found = _Couplings(costs.untargeted or costs.flows), []
    for f, (view, own) in enumerate(zip(factors.views(game), pace._by_factor(), strict=True)):
        problem = Problem(view, couplings.flows, own, key, layout, couplings.of_factor(f))
        found.append(
            methods[f].run(problem, points[f] if points else methods[f].points(view, own, key))
        )
        if single_precision():
            admits &= dynamics.price_is_resolved(view, own)

    # With no factor, the coupling is made only to search for a pole.
    coupling = couplings.finest(graded(pace, sizes.steps(game, pace, 0), len(game.liquidity)))
    interval = coupling.pole_interval
    errors = [attempt.error for attempt in found]
    error, status = _verdict(errors, coupling.opening, interval, costs.health, admits, tolerance)
    fields = {"tables": tuple(x.table for x in found), "error_estimate": error, "status": status}
    fields |= {"_flows": costs.flows, "_distances": costs.distances}
    fields |= {"_opening": None if costs.untargeted else coupling.opening}
    fields |= {"pole_interval": interval, "key_data": on_device(words)}
    return layout.share(fields | {"_regressions": tuple(x.regression for x in found)})


_in_stages = staged("pace", "methods", "layout")(_solve)
_at_once = compiled("pace", "methods", "layout")(_solve)


@compiled()
def _verdict(
    errors: list[Scalar],
    opening: Array | None,
    pole_interval: Array,
    health: Health,
    admits: ArrayLike,
    tolerance: float,
) -> tuple[Scalar, Array]:
    """The whole error, and the status. Each later verdict overrules the earlier."""
    error = functools.reduce(jnp.maximum, errors, 0.0) + health.flow_error
    is_finite = jnp.isfinite(error) & health.is_finite
    if opening is not None:
        is_finite &= jnp.isfinite(opening).all()
    status = jnp.where(error > tolerance, Status.INACCURATE.value, Status.SOLVED.value)
    status = jnp.where(is_finite, status, Status.FAILED.value)
    status = jnp.where((pole_interval[1] > 0) | ~health.is_bounded, Status.POLE.value, status)
    status = jnp.where(health.is_admissible & admits, status, Status.FAILED.value)
    return error, status.astype(jnp.int32)


def tables_for(eq: Equilibrium, flows: Flows) -> tuple[G1Table, ...]:
    """g1 of another system under the same beliefs, by the usual method. Where the equilibrium has
    kept a regression, only the backward pass is made again."""
    game, pace, methods = eq._parameters, eq.game.pace, []
    for view, own, method in zip(factors.views(game), pace._by_factor(), eq._methods, strict=True):
        usual = _USUAL[usual_method(view)]
        methods.append(
            method if isinstance(method, LSMC | type(usual)) else usual.sized(view, own, 0)
        )
    kept = [(x, table.basis) for x, table in zip(eq._regressions, eq.tables, strict=True)]
    return _again(game, flows, kept, eq.key_data, pace, tuple(methods))


@compiled("pace", "methods")
def _again(
    game: Parameters,
    flows: Flows,
    kept: list[tuple[Regression | None, Basis]],
    words: ArrayLike,
    pace: Pace,
    methods: tuple[Method, ...],
) -> tuple[G1Table, ...]:
    couplings, key, tables = _Couplings(flows), key_from(words), []
    for f, (view, own) in enumerate(zip(factors.views(game), pace._by_factor(), strict=True)):
        (regression, basis), method, coupled = kept[f], methods[f], couplings.of_factor(f)
        if regression is None or not isinstance(method, LSMC):
            problem = Problem(view, flows, own, key, Layout(), coupled)
            tables.append(method.run(problem, method.points(view, own, key)).table)
        else:
            coupling = coupled(method._grid(view, own))
            passes = scheme.backward(coupling, regression.on_grid(coupling.grid))
            tables.append(G1Table.of(coupling, passes.solution @ regression.combinations, basis))
    return tuple(tables)
