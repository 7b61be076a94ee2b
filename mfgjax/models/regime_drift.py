"""The paper's general regime model."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.models.base import Linear, given
from mfgjax.models.regime import PerRegime, RegimeDiffusion


class RegimeDrift(RegimeDiffusion):
    """dF = alpha(t, F, regime) dt + sigma dW: the paper's general model.

    Attributes:
        price: F at t = 0.
        generator: Row i holds the rates of leaving regime i, and sums to zero.
        prior: The probability of each regime at t = 0.
        sigma: The volatility.
        drifts: The drift alpha in each regime. With a `function`, each row may hold any number of
            that regime's parameters.
        function: If given, alpha is `function(t, price, drifts[regime])`. It must be twice
            differentiable, since a step expands it to second order.
    """

    drifts: Float[Array, "J ..."] = eqx.field(converter=given)
    function: Callable[[Scalar, Scalar, Array], Scalar] | None = eqx.field(
        static=True, default=None
    )

    name: ClassVar[str] = "regime-drift"
    per_regime: ClassVar[tuple[str, ...]] = ("drifts",)

    @property
    def affine_if_shared(self) -> tuple[str, ...] | None:  # pyright: ignore
        return () if self.function is None else None

    def regime_drifts(self, t: Scalar, price: Scalar) -> PerRegime:
        if self.function is None:
            return self.drifts
        return jax.vmap(self.function, (None, None, 0))(t, price, self.drifts)

    def moments(self, t: Scalar, h: Scalar, price: Scalar) -> tuple[PerRegime, PerRegime]:
        slope = jax.jacfwd(self.regime_drifts, 1)
        middle = t + h / 2
        drift, steepness = self.regime_drifts(middle, price), slope(middle, price)
        change = drift * steepness + self.sigma**2 / 2 * jax.jacfwd(slope, 1)(middle, price)
        return h * (drift + h / 2 * change), self.sigma * jnp.sqrt(h) * jnp.exp(h * steepness / 2)

    def linear(self, t: Scalar) -> Linear | None:
        return self._linear(jnp.zeros(()), self.drifts) if self.function is None else None

    def pace(self) -> float:
        with jax.ensure_compile_time_eval():
            drifts = self.regime_drifts(floats(0), self.price)
            slopes = jax.jacfwd(self.regime_drifts, 1)(floats(0), self.price)
        learning = self.learning_pace(np.asarray(drifts))
        return max(float(np.max(np.abs(slopes))), learning, self.switching_pace())

    def validate(self) -> None:
        super().validate()
        if self.function is None:
            checks.array("drifts", self.drifts, self.prior.shape)
