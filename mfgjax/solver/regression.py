"""Least squares that stays smooth, to any order, where the basis loses rank."""

import os

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from mfgjax.numerics import single_precision

Design = Float[Array, "M N"]  # Basis values, each column times the root of its weight.
FACTOR = "cholesky factor"


def _ridge() -> float:
    return float(os.environ.get("R32", 1e-5)) if single_precision() else float(os.environ.get("R", 1e-11))


def factorise(design: Design) -> Float[Array, "M M"]:
    """The Cholesky factor of the ridged Gram matrix. On many devices, only that is summed."""
    design = jax.lax.stop_gradient(design)
    gram = design @ design.T + _ridge() * jnp.eye(len(design))
    return checkpoint_name(jax.lax.linalg.cholesky(gram, symmetrize_input=False), FACTOR)


def regress(
    design: Design, factor: Float[Array, "M M"], target: Float[Array, "R N"]
) -> Float[Array, "R M"]:
    """Minimise |coefficients design - target|^2 + ridge |coefficients|^2.

    Derivatives are implicit: they reuse the factor and never differentiate it.
    """
    return jax.lax.custom_linear_solve(
        lambda x: (x @ design) @ design.T + _ridge() * x,
        target @ design.T,
        lambda _, right: cho_solve((factor, True), right.T).T,
        symmetric=True,
    )
