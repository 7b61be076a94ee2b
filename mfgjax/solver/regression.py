"""Least squares that stays smooth, to any order, where the basis loses rank."""

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import epsilon, single_precision

Design = Float[Array, "M N"]  # Basis values, each column times the root of its weight.
FACTOR = "cholesky factor"


def _ridge(design: Design) -> float:
    """In float32, just above the rounding of the Gram matrix, whose entries are about 1."""
    return 0.4 * epsilon() * max(len(design), 64) if single_precision() else 1e-11


def factorise(design: Design) -> Float[Array, "M M"]:
    """The Cholesky factor of the ridged Gram matrix. On many devices, only that is summed."""
    design = jax.lax.stop_gradient(design)
    gram = design @ design.T + _ridge(design) * jnp.eye(len(design))
    return checkpoint_name(jax.lax.linalg.cholesky(gram, symmetrize_input=False), FACTOR)


def regress(
    design: Design, factor: Float[Array, "M M"], target: Float[Array, "R N"]
) -> Float[Array, "R M"]:
    """Minimise |coefficients design - target|^2 + ridge |coefficients|^2.

    Derivatives are implicit: they reuse the factor and never differentiate it.
    """
    return jax.lax.custom_linear_solve(
        lambda x: (x @ design) @ design.T + _ridge(design) * x,
        target @ design.T,
        lambda _, right: cho_solve((factor, True), right.T).T,
        symmetric=True,
    )
