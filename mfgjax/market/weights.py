"""Weights for paths of a discrete model, which give a mean its derivative with little noise.

A path's weight is 1, with the derivative of its log-likelihood. Some means are known whatever the
parameters: that of 1, and those of the price's surprises. So the weights' derivatives are changed
by the least that leaves these means still. A function then brings only the noise of the part of it
that they do not explain.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import epsilon, floats
from mfgjax.foundations.kernels import inverse
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.tracing import frozen

_MOST, _PATHS_FOR_EACH = 5, 200  # Of the known means. Each brings a bias of one over the paths.


@compiled()
def balanced(
    weight: Float[Array, "P"],
    time: Float[Array, "T"],
    price: Float[Array, "P T"],
    drift: Float[Array, "P T"],
) -> Float[Array, "P"]:
    paths = len(weight)
    if not (count := min(paths // _PATHS_FOR_EACH, _MOST)):
        return weight
    surprises = jnp.diff(price) - jnp.diff(time) * (drift[:, :-1] + drift[:, 1:]) / 2
    over_time = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(time) - 1), _MOST)
    known = surprises @ floats(over_time[:, : count - 1])
    known /= frozen(jnp.sqrt(jnp.mean(known**2, axis=0))) + 1e-30
    known = jnp.column_stack([jnp.ones(paths), known])

    means, still = weight @ known / paths, frozen(known)
    gram = still.T @ still / paths + epsilon() ** 0.5 * np.eye(count)
    return weight * (1 - still @ inverse(gram) @ (means - frozen(means)))
