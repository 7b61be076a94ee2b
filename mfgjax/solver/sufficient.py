"""What prices teach about regimes that never switch.

One number Z is a sufficient statistic: each filter's log-probabilities are its prior's plus
slope Z - fading t. With two regimes and beliefs that differ only in their priors, Z is the
log-likelihood ratio.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, floats, take
from mfgjax.foundations.kernels import total
from mfgjax.foundations.tracing import frozen
from mfgjax.game import Parameters

SETTLED = 14.0  # Log-odds beyond which a regime counts for nothing.
#: The slope in a prior of zero grows as exp(Z) without end, and so do its errors. Z is followed
#: only as far as that slope has weight, and no further than this.
_FURTHEST = 35.0
ALIKE = 1e-6  # Regimes whose slopes are this near cannot be told apart.


def updated(priors: Float[Array, "K J ..."], evidence: Float[Array, "K J *N"]) -> Array:
    """Bayes' rule, for log-likelihoods."""
    joint = priors * jnp.exp(evidence)
    return joint / total(joint.swapaxes(0, 1))[:, None]


class Sufficient(NamedTuple):
    """What Z is. For a diffusion, dZ = gain (dF + (kappa (F - F(0)) - trend) dt)."""

    gain: Scalar
    trend: Scalar
    slopes: Float[Array, "K J"]
    fading: Float[Array, "K J"]
    information: Scalar  # The variance that Z gains over the horizon.
    travel: Scalar  # The most that any regime moves its mean by then.

    @staticmethod
    def of(game: Parameters) -> "Sufficient":
        """Slopes differ by 1 at most. Under differentiation Z keeps its meaning, and they move."""
        if game.market.discrete:
            information = frozen(take(game.beliefs, 0)._learning() * game.horizon)  # pyright: ignore
            slopes = floats(np.tile([-0.5, 0.5], (game.size, 1)))
            return Sufficient(
                floats(1), floats(0), slopes, 0 * slopes, information, information / 2
            )
        drifts = jax.vmap(lambda x: x.regime_drifts(0 * x.price, x.price))(game.beliefs)
        still, sigma, horizon = frozen((drifts, game.market.sigma, game.horizon))  # pyright: ignore
        trend, variance = (still.max() + still.min()) / 2, game.market.sigma**2  # pyright: ignore
        gain = jnp.maximum(jnp.ptp(still, axis=1).max() / sigma, ALIKE / jnp.sqrt(horizon)) / sigma
        slopes, fading = (drifts - trend) / (variance * gain), (drifts - trend) ** 2 / 2 / variance
        slopes, fading = (x - x.mean(axis=1, keepdims=True) for x in (slopes, fading))
        travel = gain * (still.max() - trend) * horizon
        return Sufficient(gain, trend, slopes, fading, (gain * sigma) ** 2 * horizon, travel)


def pairs(values: Float[Array, "K J *N"]) -> tuple[Float[Array, "KP *N"], Float[Array, "KP *N"]]:
    """For every belief's every pair of regimes: the first one's value, and the second's."""
    first, second = np.triu_indices(values.shape[1], 1)
    return jax.lax.collapse(values[:, first], 0, 2), jax.lax.collapse(values[:, second], 0, 2)


def gaps(values: Float[Array, "K J *N"]) -> Float[Array, "KP *N"]:
    first, second = pairs(values)
    return second - first


def extent(game: Parameters, z: Sufficient) -> tuple[Scalar, Scalar]:
    """Of Z. Beyond it every pair of regimes has settled, or no path goes."""
    (first, second), steepness = pairs(game.priors), gaps(z.slopes)
    is_told = (jnp.abs(steepness) > ALIKE) & (first + second > 0)
    steepness = jnp.where(is_told, steepness, 1)
    reach = z.travel + z.information + 5 * jnp.sqrt(z.information)
    odds = jnp.where(is_told, jnp.log(first / second), 0)
    even = (odds + jnp.outer(floats([0, 1]), gaps(z.fading) * game.horizon * is_told)) / steepness
    of_zero = jnp.maximum(jnp.minimum(reach, _FURTHEST / jnp.abs(steepness)) - SETTLED, 0)
    furthest = jnp.where(first * second > 0, reach, of_zero)

    def end(even: Array) -> Scalar:
        near = jnp.clip(even, -furthest, furthest)
        settled = jnp.minimum(near + SETTLED / jnp.abs(steepness), reach)
        return jnp.max(jnp.maximum(near + SETTLED, settled), initial=SETTLED)

    return -end(-even), end(even)
