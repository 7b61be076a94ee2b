"""`solve`: choose sizes, run a method, and judge what it gave."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from mfgjax.foundations import checks, progress
from mfgjax.foundations.arrays import Scalar, in_precision, single_precision
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import made, with_fields
from mfgjax.foundations.programs import compiled, on_device, staged
from mfgjax.foundations.seeds import key_data, key_from
from mfgjax.foundations.tracing import by_shape, concrete, is_traced
from mfgjax.game import Game, Pace, Parameters, editing, filters, leaves
from mfgjax.game.pace import check_units
from mfgjax.linear import Flows
from mfgjax.linear.costs import Health, costs_of
from mfgjax.models import BUNDLED
from mfgjax.solver import dynamics, scheme
from mfgjax.solver.bases import Basis
from mfgjax.solver.equilibrium import Equilibrium
from mfgjax.solver.expectations import Regression
from mfgjax.solver.methods import LSMC, METHODS, Method, usual_method
from mfgjax.solver.methods.base import Problem
from mfgjax.solver.scheme import Coupling
from mfgjax.solver.sizes import USUAL_SIGNAL
from mfgjax.solver.status import Status
from mfgjax.solver.table import G1Table

_USUAL = {name: kind() for name, kind in METHODS.items()}
#: Without a tolerance, sizes grow until the estimate meets the first. The second brings a warning.
_AIM, _ACCEPTED = 1e-3, 5e-3
_FIRST_ERROR, _GAIN = 5e-4, 4  # What level 0 is expected to reach, and each further level to gain.
_HIGHEST_LEVEL, _HIGHEST_UNASKED = 5, 2  # The second also holds in float32.


def solve(
    game: Game,
    *,
    key: Array | int | None = None,
    method: Method | str | None = None,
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
            the first, or the last for an `ObservedSignal`.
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
    method = _checked(usual_method(game) if method is None else method)
    if tolerance is not None:
        checks.positive("tolerance", checks.array("tolerance", tolerance, ()))
    words = key_data(0 if key is None else key)
    layout = Layout.of(devices)
    game = in_precision(game)
    accepted = _ACCEPTED if tolerance is None else float(tolerance)

    def attempt(game: Game, level: int) -> Equilibrium:
        with layout.holding((game, words)) as (game, held):
            return solved(game, held, method, accepted, level, layout)

    with progress.clock("solving"):
        eq = _refined(attempt, game, tolerance, may_grow=method._may_grow(game))
    if throw:
        eq.check()
    return eq


def _checked(method: Method | str) -> Method:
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
    method: Method,
    tolerance: float,
    level: int = 0,
    layout: Layout = Layout(),  # noqa: B008
    points: Any = None,
) -> Equilibrium:
    """One attempt. If the method's `points` are given, they are not drawn again."""
    parameters, admitted = filters.reviewed(leaves.parameters(game)), method.admits(game)
    if type(game.market) not in BUNDLED.values() and not is_traced(game):
        admitted = admitted if editing.fault(game) is None else False  # Only `validate` knows.
    game = with_fields(game, _filters=parameters._filters)
    may_grow = method._may_grow(parameters)
    if may_grow:
        check_units(parameters)
    sized = _sized(parameters, game.pace, method, level, layout)

    # Fast signals bring long grids of many lengths, which share all but the last of the stages.
    # Anywhere else, stages would only double a warm solve's time.
    is_fast = isinstance(sized, LSMC) and game.pace.signal > USUAL_SIGNAL
    is_usual = may_grow and not level and not layout.devices
    run = _in_stages if is_fast and is_usual else _at_once
    found = run(parameters, points, words, admitted, tolerance, game.pace, sized, layout)
    if parameters.market._regimes() > 1 and is_traced(priors := parameters.priors):
        priors = found["table"].basis.refusing(parameters, priors)
        parameters = with_fields(parameters, beliefs=with_fields(parameters.beliefs, prior=priors))
    fields = {"game": game, "_parameters": parameters, "method": sized, "tolerance": tolerance}
    return made(Equilibrium, fields | layout.released(found))


@compiled("pace", "method")
def drawn(game: Parameters, pace: Pace, method: Method, words: ArrayLike) -> Any:
    return method.points(game, pace, key_from(words))


@by_shape
def _sized(game: Parameters, pace: Pace, method: Method, level: int, layout: Layout) -> Method:
    """Choosing the sizes anew would take a tenth as long as a default solve."""
    sized = method.sized(game, pace, level)
    sized._check_room(game, pace, layout)
    return sized


def _levels(error: float, aim: float) -> int:
    return max(math.ceil(math.log(error / aim, _GAIN)), 0)


def _solve(
    game: Parameters,
    points: Any,
    words: ArrayLike,
    admitted: ArrayLike,
    tolerance: float,
    pace: Pace,
    method: Method,
    layout: Layout,
) -> dict[str, Any]:
    """The fields of an `Equilibrium` that take computing."""
    costs, key = costs_of(game), key_from(words)
    points = points or method.points(game, pace, key)
    found = method.run(Problem(game, costs.untargeted or costs.flows, pace, key, layout), points)
    if single_precision():
        admitted &= dynamics.price_is_resolved(game, pace)
    error, status = _verdict(found.error, found.pole_interval, costs.health, admitted, tolerance)
    fields = {"table": found.table, "error_estimate": error, "status": status}
    fields |= {"_flows": costs.flows, "_distances": costs.distances}
    fields |= {"pole_interval": found.pole_interval, "key_data": on_device(words)}
    return layout.share(fields | {"_regression": found.regression})


_in_stages = staged("pace", "method", "layout")(_solve)
_at_once = compiled("pace", "method", "layout")(_solve)


@compiled()
def _verdict(
    error: Scalar,
    pole_interval: Array,
    health: Health,
    admitted: ArrayLike,
    tolerance: float,
) -> tuple[Scalar, Array]:
    """The whole error, and the status. Each later verdict overrules the earlier."""
    error += health.flow_error
    is_finite = jnp.isfinite(error) & health.is_finite
    status = jnp.where(error > tolerance, Status.INACCURATE.value, Status.SOLVED.value)
    status = jnp.where(is_finite, status, Status.FAILED.value)
    status = jnp.where((pole_interval[1] > 0) | ~health.is_bounded, Status.POLE.value, status)
    status = jnp.where(health.is_admissible & admitted, status, Status.FAILED.value)
    return error, status.astype(jnp.int32)


def table_for(eq: Equilibrium, flows: Flows) -> G1Table:
    """g1 of another system under the same beliefs, by the usual method. If the equilibrium has kept
    its regression, only the backward pass is made again."""
    game, pace, usual = eq._parameters, eq.game.pace, _USUAL[usual_method(eq.game)]
    method = eq.method if isinstance(eq.method, LSMC | type(usual)) else usual.sized(game, pace, 0)
    regression = eq._regression if isinstance(method, LSMC) else None
    return _again(game, flows, regression, eq.table.basis, eq.key_data, pace, method)


@compiled("pace", "method")
def _again(
    game: Parameters,
    flows: Flows,
    regression: Regression | None,
    basis: Basis,
    words: ArrayLike,
    pace: Pace,
    method: Method,
) -> G1Table:
    if regression is None or not isinstance(method, LSMC):
        problem = Problem(game, flows, pace, key_from(words))
        return method.run(problem, drawn(game, pace, method, words)).table
    coupling = Coupling.of(flows, method._grid(game, pace))
    passes = scheme.backward(coupling, regression.on_grid(coupling.grid))
    return G1Table.of(coupling, passes.solution @ regression.combinations, basis)
