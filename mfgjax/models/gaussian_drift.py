"""A latent Gaussian drift."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar
from mfgjax.foundations.kernels import decay_mean, tanh_ratio, wander
from mfgjax.models.base import (
    Linear,
    Memory,
    Model,
    Nodes,
    Observation,
    gaussian_nodes,
    given,
    normal_log_density,
)


class GaussianDrift(Model):
    """dF = mu dt + sigma dW, where d(mu) = kappa (level - mu) dt + drift_sigma dB.

    The drift mu is hidden. The memory is its Kalman-Bucy estimate, whose variance is a known
    function of time, and so is not carried.

    Attributes:
        price: F at t = 0.
        sigma: The price's volatility.
        kappa: The rate at which mu is drawn to its level.
        level: The long-run mean of mu.
        drift_sigma: The volatility of mu.
        prior_mean: The mean of mu at t = 0, when it is normal.
        prior_std: Its standard deviation then.
    """

    sigma: Scalar = eqx.field(converter=given)
    kappa: Scalar = eqx.field(converter=given)
    level: Scalar = eqx.field(converter=given)
    drift_sigma: Scalar = eqx.field(converter=given)
    prior_mean: Scalar = eqx.field(converter=given)
    prior_std: Scalar = eqx.field(converter=given)

    name: ClassVar[str] = "gaussian-drift"
    affine_if_shared: ClassVar[tuple[str, ...] | None] = ()
    _positive: ClassVar[tuple[str, ...]] = ("sigma",)
    _non_negative: ClassVar[tuple[str, ...]] = ("kappa", "drift_sigma", "prior_std")

    def variance(self, t: Scalar) -> Scalar:
        """The solution of P' = drift_sigma^2 - 2 kappa P - P^2 / sigma^2."""
        start, feed = self.prior_std**2, self.drift_sigma**2
        s = t * tanh_ratio((self.kappa**2 + feed / self.sigma**2) * t**2)
        gained = start + (feed - self.kappa * start) * s
        return gained / (1 + (self.kappa + start / self.sigma**2) * s)

    def _predict(self, t: Scalar, h: Scalar, memory: Memory) -> tuple[Scalar, Scalar, Scalar]:
        """The mean and standard deviation of the change in price, and its covariance with mu."""
        x = self.kappa * h
        reach = h * decay_mean(x)
        doubt, feed = self.variance(t), self.drift_sigma**2
        mean = self.level * h + (memory[0] - self.level) * reach
        variance = self.sigma**2 * h + doubt * reach**2 + feed * h**3 * wander(x)
        return mean, jnp.sqrt(variance), doubt * jnp.exp(-x) * reach + feed * reach**2 / 2

    def opening(self) -> Memory:
        return self.prior_mean[None]

    def drift(self, t: Scalar, price: Scalar, memory: Memory) -> Scalar:
        return memory[0]

    def sample(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, noise: Float[Array, "W"]
    ) -> Observation:
        mean, std, _ = self._predict(t, h, memory)
        return mean + std * noise

    def update(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, observation: Observation
    ) -> tuple[Memory, Scalar]:
        mean, std, covariance = self._predict(t, h, memory)
        expected = self.level + (memory - self.level) * jnp.exp(-self.kappa * h)
        surprise = covariance / std**2 * (observation - mean)
        return expected + surprise, normal_log_density(observation[0], mean, std)

    def nodes(self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, count: int) -> Nodes:
        return gaussian_nodes(*self._predict(t, h, memory)[:2], count)

    def features(self, memory: Memory) -> tuple[Float[Array, "L"], Float[Array, "C"]]:
        return memory, memory[:0]

    def scatter(self, memory: Memory, noise: Memory) -> Memory:
        typical = self.prior_std**2 + self.prior_mean**2 + self.level**2
        typical += self.sigma * jnp.sqrt(self.drift_sigma**2 + 1e-30)
        return memory + jnp.sqrt(typical) * noise

    def linear(self, t: Scalar) -> Linear:
        transition = jnp.zeros((3, 3)).at[1, 2].set(1.0)
        transition = transition.at[2, 0].set(self.kappa * self.level).at[2, 2].set(-self.kappa)
        return Linear(transition, (self.variance(t) / self.sigma**2)[None])

    def pace(self) -> float:
        sigma = float(self.sigma)
        settled = math.hypot(float(self.kappa), float(self.drift_sigma) / sigma)
        return max(settled, 2 * (float(self.prior_std) / sigma) ** 2)

    def validate(self) -> None:
        for name, value in self.parameters().items():
            checks.array(name, value, ())
        super().validate()
