"""A path for the hidden regime, which a user prescribes."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.tracing import concrete
from mfgjax.game import Parameters, factors
from mfgjax.linear import Mesh
from mfgjax.market.engine import Regimes

#: For each factor, any (time, regime) pairs. It is empty if no factor has some.
Changes = tuple[tuple[tuple[float, int], ...] | None, ...]


def checked(game: Parameters, regimes: Any) -> Changes:
    """From a user's argument: for a basket, a dictionary by factor."""
    if regimes is None or not game.basket:
        return () if regimes is None else (_checked(game, regimes),)
    if not isinstance(regimes, Mapping):
        raise InputError('in a basket, regimes go by factor, as in {"index": [[0, 1], [0.5, 0]]}')
    checks.known(regimes, factors.names(game), "regimes", "factor")
    each = zip(factors.names(game), factors.views(game), strict=True)
    return tuple(_checked(view, regimes.get(name)) for name, view in each)


def _checked(game: Parameters, regimes: Any) -> tuple[tuple[float, int], ...] | None:
    if regimes is None:
        return None
    if not (count := game.market._regimes()):
        raise InputError(f"regimes cannot be prescribed: {game.market.name} has none")
    changes = concrete(checks.on_host("regimes", regimes))
    if changes is None or not _is_path(changes, count):
        raise InputError(
            f"regimes = {checks.show(regimes)} must be fixed [time, regime] pairs, with times that "
            f"rise from 0 and regimes from 0 to {count - 1}, such as [[0, 1], [0.5, 0]]"
        )
    return tuple((time, int(regime)) for time, regime in changes.tolist())


def _is_path(changes: np.ndarray, regimes: int) -> bool:
    if changes.shape[1:] != (2,) or not len(changes):
        return False
    starts, regime = changes.T
    return starts[0] == 0 and all(np.diff(starts) > 0) and set(regime) <= set(range(regimes))


def on_steps(game: Parameters, changes: Changes, mesh: Mesh) -> Regimes:
    """The part of each step that is spent in each regime, which keeps an estimate of second order.
    On any other mesh than an estimate's, each step has the regime that holds longest in it."""
    found = []
    for view, own in zip(factors.views(game), changes, strict=False):
        starts, regime = np.transpose(own or [(0, 0)])
        certain = np.eye(view.market._regimes() or 1)[regime.astype(int)]
        found.append(own and _parts(game.horizon, floats(starts), floats(certain), mesh))
    return tuple(found)


@compiled("mesh")
def _parts(
    horizon: Scalar, starts: Float[Array, "C"], certain: Float[Array, "C J"], mesh: Mesh
) -> Float[Array, "S J"]:
    edges = jnp.append(starts / horizon, jnp.inf)
    first, last = (floats(mesh.fractions[x, None]) for x in (mesh.starts, mesh.ends))
    parts = jnp.diff(jnp.clip(edges, first, last)) @ certain
    if len(mesh.levels) > 2:
        return parts / parts.sum(axis=1, keepdims=True)
    return jnp.eye(certain.shape[1])[jnp.argmax(parts, axis=1)]
