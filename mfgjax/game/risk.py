"""A basket's running penalty and its *urgency*, which for one asset is sqrt(phi / a).

The urgency of a whole order q is sqrt(q' phi q / q' a q), with a's diagonal at the mean liquidity.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from mfgjax.foundations.errors import InputError
from mfgjax.game.factored import Factored

PerName = Float[np.ndarray, "D"]


def _form(matrix: Any, order: PerName) -> float:
    return float(order @ (matrix @ order[:, None])[:, 0])


def urgency(phi: Any, order: PerName, cost: PerName) -> float:
    return float(np.sqrt(_form(phi, order) / (cost @ order**2))) if order.any() else 0.0


def running_penalty(
    covariance: Factored, order: PerName, cost: PerName, urgency: float
) -> Factored:
    """The multiple of the covariance that gives this urgency."""
    if not (wanted := urgency**2 * cost @ order**2):
        return covariance.scaled(0.0)
    if not (variance := _form(covariance, order)):
        raise InputError("the whole order has no risk, so it has no urgency: check the exposures")
    return covariance.scaled(wanted / variance)
