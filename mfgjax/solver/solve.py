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
from mfgjax.foundations.tracing import by_shape, compiled, concrete
from mfgjax.game import Game, editing, leaves, pace, rules
from mfgjax.linear import agent, riccati, traders
from mfgjax.solver.equilibrium import Equilibrium, slice_ends
from mfgjax.solver.methods import LSMC, METHODS, Method
from mfgjax.solver.status import Status

_DEFAULT = LSMC()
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
    larger system of the same form. It can be used under `jit`, `vmap` and both modes of
    differentiation.

    Args:
        game: The game.
        key: Seeds the paths: a JAX key, or a whole number as here and everywhere. The default is 0.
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
    method = _DEFAULT if method is None else method
    if not isinstance(method, Method):
        raise InputError(f"method = {checks.show(method)} must be LSMC, Algorithm1 or Exact")
    if tolerance is not None:
        checks.positive("tolerance", checks.array("tolerance", tolerance, ()))
    key_data = (
        np.zeros(2, np.uint32) if key is None else jax.random.key_data(checks.random_key(key))
    )
    game, layout = editing.reviewed(leaves.settled(in_precision(game))), Layout.of(devices)
    admissible = method.admits(game)
    if method.is_automatic():
        pace.check_units(game)

    accepted = _ACCEPTED if tolerance is None else float(tolerance)
    aim = accepted if tolerance is not None or single_precision() else _AIM
    highest = _HIGHEST_UNASKED if tolerance is None or single_precision() else _HIGHEST_LEVEL
    level = 0 if tolerance is None else min(_levels(_FIRST_ERROR, aim), highest)
    while True:
        sized = _sized(game, method, level)
        *results, ends = _solve(game, key_data, admissible, accepted, sized, layout)
        eq = Equilibrium(game, *results, method=sized, tolerance=accepted, _ends=ends)
        error, status = concrete(eq.error_estimate), concrete(eq.status)
        if error is None or status is None or status >= Status.POLE or error <= aim:
            break
        if not method.is_automatic():
            break
        if (repaced := game.repaced()).pace != game.pace:
            game = repaced
        elif level < highest:
            level = min(level + _levels(float(error), aim), highest)
        else:
            break
    if throw and status != Status.SOLVED:
        eq.check()
    return eq


@by_shape
def _sized(game: Game, method: Method, level: int) -> Method:
    """Choosing the sizes anew would take a tenth as long as a default solve."""
    return method.sized(game, level)


def _levels(error: float, aim: float) -> int:
    return max(math.ceil(math.log(error / aim, _GAIN)), 0)


@compiled("method", "layout")
def _solve(
    game: Game,
    key_data: ArrayLike,
    admissible: ArrayLike,
    tolerance: float,
    method: Method,
    layout: Layout,
) -> tuple:
    system, key = traders.means(game), jax.random.wrap_key_data(jnp.asarray(key_data))
    table, error, has_pole, interval = method.run(game, system, key, layout)
    error += riccati.flow_error(jax.lax.stop_gradient(system))
    admissible = rules.admissible(game) & admissible
    if game.players == rules.FINITE:
        has_pole |= ~jnp.all(agent.is_bounded(game, jnp.sum(game.agents)))
    finite = jnp.isfinite(error) & jnp.all(jnp.isfinite(table.coefficients))
    status = jnp.where(error > tolerance, Status.INACCURATE.value, Status.SOLVED.value)
    status = jnp.where(has_pole, Status.POLE.value, jnp.where(finite, status, Status.FAILED.value))
    status = jnp.where(admissible, status, Status.FAILED.value)
    return layout.share(
        (table, error, status.astype(jnp.int32), interval, key_data, slice_ends(game))
    )
