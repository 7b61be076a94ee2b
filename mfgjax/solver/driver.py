"""`solve`: choose sizes, run a method, and judge what it gave."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array, ArrayLike

from mfgjax.foundations import checks, memory, progress
from mfgjax.foundations.arrays import in_precision, single_precision
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import made, with_fields
from mfgjax.foundations.seeds import key_data
from mfgjax.foundations.tracing import by_shape, concrete, is_traced
from mfgjax.game import Game, Pace, Parameters, editing, factors, filters, leaves
from mfgjax.game.factored import has_factored
from mfgjax.game.pace import check_units
from mfgjax.models import BUNDLED
from mfgjax.solver import sizes, stages
from mfgjax.solver.coupling import numbers_held
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.methods import LSMC, METHODS, Method, usual_method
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
        key: Seeds the regression's points. Like every key, it is a JAX key or a whole number. The
            default is 0.
        method: `LSMC()`, `Algorithm1()` or `Exact()`, or such a name in lower case. The default is
            the first, or the last for an `ObservedSignal`. A basket also takes a list, with one
            for each factor. Factors that have the same steps share most of the work.
        tolerance: The error of g1 to aim for. The default aims for 1e-3 and warns above 5e-3.
            If no size is given, the solve is repeated with larger ones until its estimate is met;
            under `jit` or `vmap` it runs once, with sizes that suit the tolerance.
        devices: JAX devices, such as `jax.devices()`, across which the regression is spread.
        throw: Whether to raise on failure and warn on inaccuracy. Otherwise, and always under `jit`
            or `vmap`, only `Equilibrium.status` reports them.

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
    game = in_precision(game.repaced() if game.basket and has_factored(game) else game)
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
    run = stages.in_stages if is_staged and not layout.devices else stages.at_once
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
