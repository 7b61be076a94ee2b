"""How a solve or a simulation ended."""

import enum
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class Status(enum.IntEnum):
    """The values of `Equilibrium.status`. From POLE on, the equilibrium evaluates to NaN.

    Attributes:
        SOLVED: There is an answer, within its tolerance.
        INACCURATE: There is an answer, but its error is larger than was asked for.
        POLE: The Riccati equation has a pole within the horizon.
        FAILED: The game is impossible, or the solve gave no finite answer.
    """

    SOLVED = 0
    INACCURATE = 1
    POLE = 2
    FAILED = 3


def stated(status: Any) -> str:
    return f"Status: {Status(int(status)).name}."


def validity(status: Int[Array, ""]) -> Float[Array, ""]:
    """1, or NaN where traced code would otherwise get a number that means nothing."""
    return jnp.where(status < Status.POLE.value, 1.0, jnp.nan)
