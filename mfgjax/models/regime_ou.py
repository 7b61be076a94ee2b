"""The paper's price model."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar
from mfgjax.foundations.kernels import decay_mean
from mfgjax.models.base import Linear, given
from mfgjax.models.regime import PerRegime, RegimeDiffusion


class RegimeOU(RegimeDiffusion):
    """dF = kappa (levels[regime] - F) dt + sigma dW, with exact transitions in each regime.

    Attributes:
        price: F at t = 0.
        generator: Row i holds the rates of leaving regime i, and sums to zero.
        prior: The probability of each regime at t = 0.
        sigma: The volatility.
        kappa: The rate at which F is drawn to its regime's level.
        levels: The level in each regime.
    """

    kappa: Scalar = eqx.field(converter=given)
    levels: Float[Array, "J"] = eqx.field(converter=given)

    name: ClassVar[str] = "regime-ou"
    per_regime: ClassVar[tuple[str, ...]] = ("levels",)
    affine_if_shared: ClassVar[tuple[str, ...] | None] = ("kappa",)
    _non_negative: ClassVar[tuple[str, ...]] = ("kappa",)

    def regime_drifts(self, t: Scalar, price: Scalar) -> PerRegime:
        return self.kappa * (self.levels - price)

    def moments(self, t: Scalar, h: Scalar, price: Scalar) -> tuple[PerRegime, PerRegime]:
        reach = h * decay_mean(self.kappa * h)
        means = self.regime_drifts(t, price) * reach
        std = self.sigma * jnp.sqrt(reach * (1 - self.kappa * reach / 2))
        return means, jnp.full_like(means, std)

    def linear(self, t: Scalar) -> Linear:
        return self._linear(-self.kappa, self.kappa * self.levels)

    def pace(self) -> float:
        kappa = float(self.kappa)
        learning = self.learning_pace(kappa * np.asarray(self.levels))
        return max(kappa, learning, self.switching_pace())

    def validate(self) -> None:
        super().validate()
        checks.array("levels", self.levels, self.prior.shape)
        checks.array("kappa", self.kappa, ())
