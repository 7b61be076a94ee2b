"""`solve`: choose sizes, run a method, and judge what it gave."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import in_precision, single_precision
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tracing import compiled, concrete
from mfgjax.game import Game
from mfgjax.solver import estimate, grid, world
from mfgjax.solver.equilibrium import Equilibrium, Status
from mfgjax.solver.methods import LSMC, METHODS, Algorithm1, Exact, Method, algorithm1, exact, lsmc
from mfgjax.solver.riccati import Coupling
from mfgjax.solver.scheme import schedules

_HIGHEST_LEVEL = 5


def solve(
    game: Game,
    *,
    key: Array | None = None,
    method: Method | str | None = None,
    tolerance: float | None = None,
    devices: Sequence[Any] | None = None,
    throw: bool = True,
) -> Equilibrium:
    """Find the mean-field equilibrium. With G = (Lambda + g2) J, this solves

        -dg2/dt = G g2 - 2 phi,                            g2(T) = -2 Psi,
        -dg1[k] = (Ahat[k] + (G g1)[k]) dt - dM[k],        g1(T) = 0,

    where M[k] is a martingale under belief k. It can be used under `jit`, `vmap` and both modes
    of differentiation.

    Args:
        game: The game.
        key: Seeds the paths. The default is `jax.random.key(0)`.
        method: `LSMC()`, which is the default, `Algorithm1()` or `Exact()`, or such a name in
            lower case.
        tolerance: The error of g1 to aim for. The default aims for 1e-3 and warns above 5e-3.
            If no size is given, the solve is repeated with larger ones until its estimate is met;
            under `jit` or `vmap` it runs once, with sizes that suit the tolerance.
        devices: Spread the paths across these, for example `jax.devices()`.
        throw: Raise on failure and warn on inaccuracy. Otherwise, and always under `jit` or
            `vmap`, they are reported in `Equilibrium.status`.
    """
    if not isinstance(game, Game):
        raise InputError(f"game = {checks.show(game)} must be a Game: see mfgjax.load")
    if isinstance(method, str):
        checks.known([method], METHODS, "solve", "method")
        method = METHODS[method]()
    method = LSMC() if method is None else method
    if not isinstance(method, Method):
        raise InputError(f"method = {checks.show(method)} must be LSMC, Algorithm1 or Exact")
    if tolerance is not None:
        checks.positive("tolerance", checks.array("tolerance", tolerance, ()))
    key_data = (
        np.zeros(2, np.uint32) if key is None else jax.random.key_data(checks.random_key(key))
    )
    game, layout = in_precision(game), Layout.of(devices)
    admissible = exact.applies(game) if isinstance(method, Exact) else True

    accepted = 5e-3 if tolerance is None else float(tolerance)
    aim = accepted if tolerance is not None or single_precision() else 1e-3
    highest = 2 if tolerance is None or single_precision() else _HIGHEST_LEVEL
    level = 0 if tolerance is None else min(_levels(5e-4, aim), highest)
    while True:
        sized = method.sized(game, level)
        results = _solve(game, key_data, admissible, accepted, sized, layout)
        eq = Equilibrium(game, *results, method=sized, tolerance=accepted)
        error, status = concrete(eq.error_estimate), concrete(eq.status)
        if error is None or status is None or status >= Status.POLE or error <= aim:
            break
        if not (isinstance(method, LSMC) and method.is_automatic()):
            break
        if (repaced := game.repaced()).pace != game.pace:
            game = repaced
        elif level < highest:
            level = min(level + _levels(float(error), aim), highest)
        else:
            break
    if throw:
        eq.check()
    return eq


def _levels(error: float, aim: float) -> int:
    return max(math.ceil(math.log(error / aim, 4)), 0)


@compiled("method", "layout")
def _solve(
    game: Game,
    key_data: ArrayLike,
    admissible: ArrayLike,
    tolerance: float,
    method: Method,
    layout: Layout,
) -> tuple:
    key, coupling, steps = (
        jax.random.wrap_key_data(jnp.asarray(key_data)),
        Coupling.of(game),
        method.steps,
    )
    assert steps is not None
    if isinstance(method, LSMC):
        grids = grid.graded(game.pace, steps), grid.graded(game.pace, 2 * steps)
        schedule, fine = schedules(coupling, *grids)
        cloud, fresh, noise = lsmc.regression_points(game, schedule, method, key, layout)
        table = lsmc.backward(game, coupling, schedule, cloud, method)
        error = estimate.error(game, coupling, table, fine, fresh, noise, method.nodes or 3)
    elif isinstance(method, Algorithm1):
        checked = grid.default_steps(game.pace)
        grids = np.linspace(0, 1, steps + 1), grid.graded(game.pace, 2 * checked)
        schedule, fine = schedules(coupling, *grids)
        key, fresh_key = jax.random.split(key)
        table = algorithm1.backward(game, coupling, schedule, method, key, layout)
        noise = jax.random.normal(fresh_key, (checked, game.market.noise_size, 256))
        fresh = world.explore(game, fine.times[::2], noise)
        error = estimate.error(game, coupling, table, fine, fresh, noise, 3)
    else:
        grids = grid.graded(game.pace, steps), grid.graded(game.pace, steps // 2)
        schedule, fine = schedules(coupling, *grids)
        table = exact.tabulate(game, coupling, schedule)
        error = estimate.of_tabulation(coupling, table, exact.tabulate(game, coupling, fine))

    # Two grids: the second catches a pair of poles that fall within one step of the first.
    ends = jnp.concatenate([jnp.stack([s.times[:-1], s.times[1:]], 1) for s in (schedule, fine)])
    poles = jnp.concatenate([schedule.poles, fine.poles])
    interval = ends[jnp.argmax(jnp.where(poles, ends[:, 0], -1))]
    admissible = jnp.all(game.temporary_impact > 0) & (game.horizon > 0) & admissible
    finite = jnp.isfinite(error) & jnp.all(jnp.isfinite(table.coefficients))
    status = jnp.select(
        [~admissible, poles.any(), ~finite, error > tolerance],
        [Status.FAILED.value, Status.POLE.value, Status.FAILED.value, Status.INACCURATE.value],
        Status.SOLVED.value,
    )
    return layout.share((table, error, status.astype(jnp.int32), interval, key_data))
