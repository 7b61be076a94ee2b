"""Finding a pole of g2 within a short step.

A pole gives the propagator's `back` a negative eigenvalue, and so changes the sign of a
determinant. Two poles at once, as symmetric games and like assets have, leave that sign as it was.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.kernels import inverse, product
from mfgjax.linear.riccati import Closed

#: After so many squarings, a trace above the limit shows an eigenvalue outside the unit circle.
_SQUARINGS, _SQUARINGS_IF_ONCE, _LIMIT = 5, 10, 50
_POWERS = 6  # Of a matrix, that show its largest eigenvalue well enough.
_NEARBY = range(-2, 2)  # The steps that are searched around the most suspect.


def _has_negative_eigenvalue(back: Float[Array, "Y Y"], squarings: int) -> Bool[Array, ""]:
    """Cayley's transform maps it outside the unit circle."""
    identity = np.eye(len(back))
    cayley = inverse(back + identity) @ (back - identity)
    power = jax.lax.fori_loop(0, squarings, lambda _, x: x @ x, cayley)
    return ~(jnp.abs(jnp.trace(power)) <= _LIMIT + len(back)) & jnp.isfinite(back).all()


def is_crossed(closed: Closed) -> Bool[Array, ""]:
    if len(closed.back) < 3:
        return closed.pole
    return closed.pole | _has_negative_eigenvalue(jax.lax.stop_gradient(closed.back), _SQUARINGS)


def growth(back: Float[Array, "Y Y"]) -> Scalar:
    """About its eigenvalue of the largest size. Near a pole, that is the distance from the pole of
    the step's end over that of its start. Elsewhere it is seldom above 1."""
    back = jax.lax.stop_gradient(back)

    def power(vector: Array, _: None) -> tuple[Array, Scalar]:
        size = jnp.linalg.norm(later := back @ vector)
        return later / (size + 1e-30), size * jnp.sign(later @ vector)

    start = floats(np.random.default_rng(0).normal(size=len(back)))
    return jax.lax.scan(power, start, length=_POWERS)[1][-1]


def latest(
    backs: Float[Array, "S Y Y"],
    is_odd: Bool[Array, "S"],
    growths: Float[Array, "S"],
    times: Float[np.ndarray, "S+1"],
) -> Scalar:
    """About the time of the latest pole in propagators that follow one another, or 0 if there is
    none. The matrices may be large, so a pair of poles is sought only around the greatest
    `growth`."""
    sizes, index = jnp.abs(jnp.nan_to_num(growths)), np.arange(len(backs))
    suspect, whole = jnp.argmax(sizes), jnp.eye(backs.shape[1])
    for near in (suspect + offset for offset in _NEARBY):
        back = jax.lax.stop_gradient(backs[jnp.clip(near, 0, len(backs) - 1)])
        whole = jnp.where((near >= 0) & (near < len(backs)), product(whole, back), whole)
    is_paired = _has_negative_eigenvalue(whole, _SQUARINGS_IF_ONCE) & (index == suspect)

    # A pole near a step's end shows better in the next.
    starts, lengths = floats(times[:-1]), floats(np.diff(times))
    estimates = starts - lengths * jnp.clip(jnp.nan_to_num(1 / (growths - 1)), -1, 1)
    following = np.minimum(index + 1, index[-1])
    estimates = jnp.where(sizes[following] > sizes, estimates[following], estimates)
    return jnp.max(jnp.where(is_odd | is_paired, jnp.maximum(estimates, lengths[0] / 100), 0))
