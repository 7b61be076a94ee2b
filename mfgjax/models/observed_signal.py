"""Signals that everyone sees."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.kernels import decay_mean, tanh_ratio, total, wander
from mfgjax.models.base import Linear, Memory, Model, Observation, Signal, given, normal_log_density

PER_SIGNAL = "signal", "signal_sigma", "signal_decay", "loading", "signal_mean"


class ObservedSignal(Model):
    """The price's drift is a sum of S signals, which everyone sees. With x = signal - signal_mean,

        dF = loading . x dt + sigma dW,      dx = -signal_decay x dt + signal_sigma dB,

    and all the noises are independent. Nothing is hidden, so the memory is the signals themselves.
    An observation is the change in price, and then the signals at the end of the step.

    Attributes:
        price: F at t = 0.
        sigma: The price's volatility.
        signal: Each signal at t = 0. Here and below, one number stands for all the signals.
        signal_sigma: Their volatilities.
        signal_decay: Their rates of decay. A belief may restate it.
        loading: The drift for one unit of each. A belief may restate it.
        signal_mean: The values at which they foretell nothing.
    """

    sigma: Scalar = eqx.field(converter=given)
    signal: Float[Array, "S"] = eqx.field(converter=given)
    signal_sigma: Float[Array, "S"] = eqx.field(converter=given)
    signal_decay: Float[Array, "S"] = eqx.field(converter=given)
    loading: Float[Array, "S"] = eqx.field(converter=given)
    signal_mean: Float[Array, "S"] = eqx.field(converter=given, default=0.0)

    name: ClassVar[str] = "signal"
    common: ClassVar[tuple[str, ...]] = ("price", "sigma", "signal", "signal_sigma", "signal_mean")
    affine_if_shared: ClassVar[tuple[str, ...] | None] = ()
    _is_observed: ClassVar[bool] = True
    _positive: ClassVar[tuple[str, ...]] = ("sigma", "signal_sigma")
    _non_negative: ClassVar[tuple[str, ...]] = ("signal_decay",)

    @property
    def noise_size(self) -> int:  # pyright: ignore
        return 1 + np.shape(self.signal)[-1]

    def _later_signal(self, h: Scalar, memory: Memory) -> tuple[Signal, Signal]:
        """Its mean and standard deviation."""
        mean = self.signal_mean + (memory - self.signal_mean) * jnp.exp(-self.signal_decay * h)
        return mean, self.signal_sigma * jnp.sqrt(h * decay_mean(2 * self.signal_decay * h))

    def _change(self, h: Scalar, before: Signal, after: Signal) -> tuple[Scalar, Scalar]:
        """The mean and standard deviation of the price's, given the signals at both ends."""
        x = self.signal_decay * h
        weight = tanh_ratio(x**2 / 4) / 2  # Of each end, in a signal's mean over the step.
        mean = total(self.loading * h * weight * (before + after - 2 * self.signal_mean))
        between_ends = wander(x) - weight**2 * decay_mean(2 * x)
        unseen = (self.loading * self.signal_sigma) ** 2 * h**3 * between_ends
        return mean, jnp.sqrt(self.sigma**2 * h + total(unseen))

    def opening(self) -> Memory:
        return self.signal

    def opening_from(self, signal: Signal) -> Memory:
        return signal

    def observe_signal(self, change: Scalar, before: Signal, after: Signal) -> Observation:
        return jnp.concatenate([change[None], after])

    def drift(self, t: Scalar, price: Scalar, memory: Memory) -> Scalar:
        return total(self.loading * (memory - self.signal_mean))

    def sample(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, noise: Float[Array, "W"]
    ) -> Observation:
        expected, spread = self._later_signal(h, memory)
        later = expected + spread * noise[1:]
        mean, std = self._change(h, memory, later)
        return jnp.concatenate([mean + std * noise[:1], later])

    def update(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, observation: Observation
    ) -> tuple[Memory, Scalar]:
        later = observation[1:]
        of_signals = normal_log_density(later, *self._later_signal(h, memory))
        of_price = normal_log_density(observation[0], *self._change(h, memory, later))
        return later, of_price + total(of_signals)

    def features(self, memory: Memory) -> tuple[Float[Array, "L"], Float[Array, "C"]]:
        return memory, memory[:0]

    def linear(self, t: Scalar) -> Linear:
        of_signals = jnp.vstack([0 * self.loading, self.loading, -jnp.diag(self.signal_decay)])
        constant = -of_signals @ self.signal_mean
        return Linear(jnp.column_stack([constant, 0 * constant, of_signals]))

    def pace(self) -> float:
        return float(np.max(self.signal_decay))

    def checked(self, **changes: Any) -> Self:
        given = self.parameters() | changes
        lists = {name: checks.array(name, given[name]) for name in PER_SIGNAL}
        first = next((name for name, x in lists.items() if x.ndim), PER_SIGNAL[0])
        count = checks.count("signals", lists[first].size)
        for name, values in lists.items():
            if values.shape not in ((), (count,)):
                raise InputError(
                    f"{name} has shape {values.shape}, but must be one number, or one for each of "
                    f"the {count} in {first}"
                )
        return super().checked(**given | {n: checks.each(n, x, count) for n, x in lists.items()})

    def validate(self) -> None:
        checks.array("sigma", self.sigma, ())
        super().validate()
