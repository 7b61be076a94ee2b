"""Beliefs that rule a regime out.

Without switching, a probability that starts at zero stays there, so every path lies on one face of
the simplex. The slope of g1 off that face solves a linear equation of its own, and may be far
larger than g1. So half the radial functions are multiplied by a ruled-out probability, and the
regression points come in twins, just to either side of the face. The twins' mean then fits g1 on
the face and their difference fits its slope, and neither disturbs the other.

Which regimes are ruled out may be traced. If none is, nothing here changes anything.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import single_precision
from mfgjax.game import State

RuledOut = Bool[Array, "K D"]
#: A regime is ruled out if its probability starts below the first, and no path takes it above the
#: second. Up to there, g1 is linear in it.
_AT_OPENING, _ON_PATHS = 1e-5, 0.05
#: How far twins stand from the face. Their mean is off by its square, and their difference by
#: rounding over it.
_OFFSET, _OFFSET_32 = 1e-5, 1e-3


def _offset() -> float:
    return _OFFSET_32 if single_precision() else _OFFSET


def ruled_out(opening: Float[Array, "K D"], highest: Float[Array, "K D"]) -> RuledOut:
    return (opening < _AT_OPENING) & (highest < _ON_PATHS)


def projected(out: RuledOut, beliefs: Float[Array, "K D *N"]) -> Float[Array, "K D *N"]:
    """The beliefs given that no regime which is ruled out holds."""
    kept = jnp.where(out.reshape(out.shape + (1,) * (beliefs.ndim - 2)), 0, beliefs)
    return kept / jnp.sum(kept, axis=1, keepdims=True)


def twinned(out: RuledOut, points: State, noise: Float[Array, "N K D"]) -> State:
    """Every second point, twice. The noise is between -1 and 1."""
    index = np.arange(len(noise))
    first = index - index % 2
    side = np.where(index % 2, -1, first + 1 < len(index))  # A point with no twin has no side.
    offsets = _offset() * side[:, None, None] * out * noise[first]
    on_face = jax.vmap(projected, (None, 0))(out, points.beliefs[first])
    beliefs = on_face * (1 - jnp.sum(offsets, axis=-1, keepdims=True)) + offsets
    twins = State(points.price[first], beliefs)
    return jax.tree.map(lambda twin, point: jnp.where(jnp.any(out), twin, point), twins, points)


def tilts(out: RuledOut, centres: int) -> Float[Array, "B 1+KD"]:
    """What each radial function is multiplied by, as coefficients on 1 and on the beliefs.

    Of two radial functions on twins, the first is left as it is. The second takes each ruled-out
    probability in turn.
    """
    out = out.ravel()
    index = np.arange(centres)[:, None]
    turn = index // 2 % jnp.maximum(jnp.sum(out), 1)
    takes = (index % 2 == 1) & out & (jnp.cumsum(out) - 1 == turn)
    return jnp.hstack([~jnp.any(takes, axis=1, keepdims=True), takes / _offset()])
