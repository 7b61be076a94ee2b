"""A price that moves by ticks."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, library
from mfgjax.models import draws
from mfgjax.models.base import Linear, Memory, Nodes, Observation, given
from mfgjax.models.regime import PerRegime, RegimeModel


def _charlier_nodes(mean: Scalar, count: int) -> tuple[Float[Array, "Q"], Float[Array, "Q"]]:
    """Gauss quadrature for the Poisson law, from its Jacobi matrix, with the law divided out."""
    order = jnp.arange(count, dtype=float)
    beside = jnp.diag(jnp.sqrt(order[1:] * mean), 1)
    offsets, vectors = jnp.linalg.eigh(jnp.diag(order) + beside + beside.T)
    nodes = mean + offsets
    weights = vectors[0] ** 2 + 1e-30
    return nodes, jnp.log(weights) - draws.poisson_log_mass(nodes, mean)


class RegimeJump(RegimeModel):
    """dF = tick (dN_up - dN_down), for counts with intensities `up[regime]` and `down[regime]`.

    An observation is the pair of counts over a step.

    Attributes:
        price: F at t = 0.
        generator: Row i holds the rates of leaving regime i, and sums to zero.
        prior: The probability of each regime at t = 0.
        tick: The size of one move.
        up: The expected number of moves up in a unit of time, in each regime.
        down: The same for moves down.
    """

    tick: Scalar = eqx.field(converter=given)
    up: Float[Array, "J"] = eqx.field(converter=given)
    down: Float[Array, "J"] = eqx.field(converter=given)

    name: ClassVar[str] = "regime-jump"
    common: ClassVar[tuple[str, ...]] = ("price", "tick")
    per_regime: ClassVar[tuple[str, ...]] = ("up", "down")
    affine_if_shared: ClassVar[tuple[str, ...] | None] = ()
    noise_size: ClassVar[int] = 3
    discrete: ClassVar[bool] = True
    _positive: ClassVar[tuple[str, ...]] = ("tick", "up", "down")

    def _intensities(self) -> Float[Array, "J 2"]:
        return jnp.stack([self.up, self.down], axis=-1)

    def regime_drifts(self, t: Scalar, price: Scalar) -> PerRegime:
        return self.tick * (self.up - self.down)

    def log_likelihoods(
        self, t: Scalar, h: Scalar, price: Scalar, observation: Observation
    ) -> PerRegime:
        return jnp.sum(draws.poisson_log_mass(observation, h * self._intensities()), axis=-1)

    def emit(
        self, t: Scalar, h: Scalar, price: Scalar, weights: PerRegime, noise: Float[Array, "W"]
    ) -> Observation:
        regime = draws.pick(weights, ndtr(noise[2]))
        given = jax.lax.stop_gradient((noise[:2], h * self._intensities().T))
        return jax.vmap(draws.poisson, (0, 0, None))(*given, regime)

    def sketch(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, noise: Float[Array, "W"]
    ) -> Observation:
        means = h * jnp.sum(memory[:, None] * self._intensities(), 0)
        return means + jnp.sqrt(means) * noise[:2]

    def nodes(self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, count: int) -> Nodes:
        # One rule serves every path, so the eigenvalues are found once a step.
        means = h * jnp.mean(self._intensities(), axis=0)
        (ups, downs), (first, second) = jax.vmap(_charlier_nodes, (0, None))(means, count)
        pairs = jnp.stack(jnp.meshgrid(ups, downs, indexing="ij"), axis=-1)
        return pairs.reshape(-1, 2), (first[:, None] + second).ravel()

    def move(self, observation: Observation) -> Scalar:
        return self.tick * (observation[0] - observation[1])

    def observe(self, change: Scalar) -> Observation:
        """The fewest ticks that give this change: opposite ticks within a step go unseen."""
        return jnp.maximum(jnp.stack([change, -change]) / self.tick, 0)

    def linear(self, t: Scalar) -> Linear:
        return self._linear(jnp.zeros(()), self.regime_drifts(t, self.price))

    def _learning(self) -> Scalar:
        log = library(self).log
        return sum(x.mean() * log(x.max() / x.min()) ** 2 for x in (self.up, self.down))  # pyright: ignore

    def pace(self) -> float:
        learning = 2 * sum(np.ptp(np.sqrt(np.asarray(x))) ** 2 for x in (self.up, self.down))
        return max(float(learning), self.switching_pace())

    def validate(self) -> None:
        super().validate()
        checks.array("up", self.up, self.prior.shape)
        checks.array("tick", self.tick, ())
