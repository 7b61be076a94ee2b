"""What all models with a latent Markov chain share: filter, smoother and regime draws.

A step of length h is half a step of the chain, an observation in the regime then reached, and
another half step. This is a hidden Markov model in its own right, and differs from the
continuous one at second order in h.
"""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, epsilon, floats, library
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.kernels import (
    applied,
    decay_mean,
    largest,
    product,
    total,
    weighted,
)
from mfgjax.foundations.loops import scan_small_steps
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.tracing import concrete, is_traced
from mfgjax.models import draws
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

PerRegime = Float[Array, "J"]
_SQUARINGS, _ROUNDINGS = 9, 8
_TOGETHER = 20  # Steps of a regime's draw.
_LARGEST_EXPONENT = 60.0  # Only a regime of probability zero has more, and it must stay finite.
_ROOT_FLOOR = 1e-6  # Keeps a root's slope finite. Saved equilibria depend on it.
_NO_SWITCHES = 1e-3  # Over the horizon, a rate that brings fewer than this is as good as zero.
_SCATTER_ODDS, _SCATTER_MASS = 1.5, 0.02  # At unit noise: the change in log-odds, and in zeros.


def propagate(probabilities: PerRegime, transition: Float[Array, "J J"]) -> PerRegime:
    return weighted(probabilities, transition)


def condition(probabilities: PerRegime, log_likelihoods: PerRegime) -> tuple[PerRegime, Scalar]:
    """Bayes' rule and the log of its denominator. Zeros stay zeros; nothing overflows."""
    top = largest(jnp.where(probabilities > 0, jax.lax.stop_gradient(log_likelihoods), -jnp.inf))
    joint = probabilities * jnp.exp(jnp.minimum(log_likelihoods - top, _LARGEST_EXPONENT))
    evidence = total(joint)
    return joint / evidence, top + jnp.log(evidence)


class RegimeModel(Model):
    """A price driven by a chain with `generator`, started from `prior`.

    The memory is the filtered probability of each regime.
    """

    generator: Float[Array, "J J"] = eqx.field(converter=given)
    prior: Float[Array, "J"] = eqx.field(converter=given)

    #: Further parameters with one entry for each regime.
    per_regime: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def regime_drifts(self, t: Scalar, price: Scalar) -> PerRegime:
        """The drift of the price in each regime."""

    @abc.abstractmethod
    def log_likelihoods(
        self, t: Scalar, h: Scalar, price: Scalar, observation: Observation
    ) -> PerRegime:
        """The log-likelihood of an observation in each regime."""

    @abc.abstractmethod
    def emit(
        self, t: Scalar, h: Scalar, price: Scalar, weights: PerRegime, noise: Float[Array, "W"]
    ) -> Observation:
        """An observation, when the regime during the step has these probabilities."""

    def _learning(self) -> Scalar:
        """The most variance that two regimes' log-odds gain in unit time, or zero if unknown."""
        return jnp.zeros(())

    def _margins(self, horizon: Scalar) -> PerRegime:
        """With two regimes, about the least that each probability falls to. Switching holds it up,
        and so does the horizon, which leaves only so long to learn."""
        xp, learning = library(self), self._learning()
        inflows = xp.stack([self.generator[1, 0], self.generator[0, 1]])
        evidence = learning * horizon
        return inflows / (learning + 1e-30) + xp.exp(-evidence / 2 - 2 * xp.sqrt(evidence)) / 4

    def rates(self) -> Float[Array, "J J"]:
        """The generator, with its diagonal set by the rest so that no change can unbalance it."""
        identity = jnp.eye(self.prior.shape[-1])
        leaving = self.generator * (1 - identity)
        return leaving - identity * total(leaving.T)[:, None]

    def half_step(self, h: Scalar) -> Float[Array, "J J"]:
        """exp(generator h / 2): a closed form for two regimes, and otherwise by squaring. Rounding
        must leave no entry negative, since one huge move can make any entry decide a likelihood."""
        x, identity = self.rates() * (h / 2), jnp.eye(self.prior.shape[-1])
        if len(x) <= 2:
            inflows = -total(x * identity)[::-1]  # `jnp.diag` would put a conditional in a loop.
            return identity * jnp.exp(-total(inflows)) + inflows * decay_mean(total(inflows))
        # After 500 switches, more change nothing.
        x = x / jnp.maximum(2.0**_SQUARINGS, 2 * jnp.max(jnp.abs(x)))
        x = x + product(x, x / 2 + product(x, x) / 6)
        for _ in range(_SQUARINGS):
            x = 2 * x + product(x, x)
        return jnp.abs(identity + x)

    def opening(self) -> Memory:
        return self.prior / total(self.prior)

    def drift(self, t: Scalar, price: Scalar, memory: Memory) -> Scalar:
        return weighted(memory, self.regime_drifts(t, price))

    def sample(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, noise: Float[Array, "W"]
    ) -> Observation:
        return self.emit(t, h, price, propagate(memory, self.half_step(h)), noise)

    def update(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, observation: Observation
    ) -> tuple[Memory, Scalar]:
        half = self.half_step(h)
        evidence = self.log_likelihoods(t, h, price, observation)
        posterior, log_likelihood = condition(propagate(memory, half), evidence)
        return propagate(posterior, half), log_likelihood

    def features(self, memory: Memory) -> tuple[Float[Array, "L"], Float[Array, "C"]]:
        # Beliefs crowd towards 0 and 1, where g1 follows their logarithm: a root spreads them.
        roots = jnp.sqrt(jnp.sqrt(jnp.sqrt(memory + _ROOT_FLOOR)))
        return memory[1:], roots[1:] - total(roots) / len(roots)

    def scatter(self, memory: Memory, noise: Memory) -> Memory:
        weights = (memory + _SCATTER_MASS * noise**4) * jnp.exp(_SCATTER_ODDS * noise)
        return weights / total(weights)

    def _softened(self, memory: Memory, margins: Memory) -> Memory:
        return (memory + margins) / (1 + total(margins))

    def _doubt(self, memory: Memory) -> Scalar:
        return -largest(-memory)

    def _balanced(self) -> Self:
        prior = None if is_traced(self.prior) else np.asarray(self.prior)
        rates = None if is_traced(self.generator) else np.asarray(self.generator)
        changes = {}
        if prior is not None and not checks.sums_to_one(prior).all():
            changes["prior"] = floats(prior / prior.sum(-1, keepdims=True))
        if rates is not None and not checks.sums_to_zero(rates).all():
            excess = rates.sum(-1, keepdims=True)
            changes["generator"] = floats(rates - excess * np.eye(rates.shape[-1]))
        return with_fields(self, **changes) if changes else self

    def _keeps_zeros(self, horizon: float) -> bool | None:
        if (rates := concrete(self.generator)) is None:
            return None
        return bool(np.any((rates * horizon < _NO_SWITCHES) > np.eye(rates.shape[-1])))

    def _linear(self, slope: Scalar, drifts: PerRegime) -> Linear:
        """The linear structure when the drift is slope * price + drifts[regime]."""
        size = len(drifts) + 2
        transition = jnp.zeros((size, size)).at[2:, 2:].set(self.rates().T)
        return Linear(transition.at[1, 1].set(slope).at[1, 2:].set(drifts))

    def switching_pace(self) -> float:
        return 2 * float(np.max(np.abs(self.generator)))

    def evidence(
        self, time: Float[Array, "T"], price: Float[Array, "T"], observations: Float[Array, "S O"]
    ) -> tuple[Float[Array, "S J J"], Float[Array, "S J"]]:
        """Each step's half transition and log-likelihoods, which do not depend on the filter."""
        h = jnp.diff(time)
        each = jax.vmap(self.log_likelihoods)(time[:-1], h, price[:-1], observations)
        return jax.vmap(self.half_step)(h), each

    def smooth_opening(
        self, time: Float[Array, "T"], price: Float[Array, "T"]
    ) -> Float[Array, "T J"]:
        """The probability that the chain began in each regime, given the prices up to each time.

        Args:
            time: Rising times from 0.
            price: The un-impacted price at each.
        """
        time, price = floats(time), floats(price)
        evidence = self.evidence(time, price, jax.vmap(self.observe)(jnp.diff(price)))

        def step(joint: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            half, each = given
            flat, _ = condition(product(joint, half).ravel(), jnp.tile(each, len(each)))
            joint = product(flat.reshape(joint.shape), half)
            return joint, jnp.sum(joint, axis=1)

        _, later = jax.lax.scan(step, jnp.diag(self.opening()), evidence)
        return jnp.concatenate([self.opening()[None], later])

    def _regimes(self) -> int:
        return self.prior.shape[-1]

    def _in_regime(
        self, t: Scalar, h: Scalar, price: Scalar, weights: PerRegime, noise: Float[Array, "W"]
    ) -> tuple[Observation, Scalar]:
        seen = self.emit(t, h, price, weights, noise)
        return seen, weighted(weights, self.log_likelihoods(t, h, price, seen))

    def _regime_paths(  # pyright: ignore
        self,
        time: Float[Array, "T"],
        price: Float[Array, "T N"],
        observations: Float[Array, "S O N"],
        memories: Float[Array, "T J N"],
        uniform: Float[Array, "T N"],
    ) -> Int[Array, "T N"]:
        """The regime during each step and at the end, drawn backwards given each whole path."""
        h = jnp.diff(time)
        halves = jax.vmap(self.half_step)(h)
        onward = product(halves, jnp.concatenate([halves[1:], jnp.eye(len(self.prior))[None]]))

        def choices(
            t: Scalar, h: Scalar, price: Array, seen: Array, memory: Array, *given: Array
        ) -> list[Int[Array, "N"]]:
            """The step's regime, for each regime that may follow it."""
            half, onward, uniform = given
            evidence = jax.vmap(self.log_likelihoods, (None, None, -1, -1), -1)(t, h, price, seen)
            posterior, _ = condition(applied(half.T, memory), evidence)
            return [draws.pick(posterior * each[:, None], uniform) for each in onward.T]

        def step(later: Array, choices: list[Array]) -> tuple[Array, Array]:
            return jax.lax.select_n(later, *choices), later

        given = time[:-1], h, price[:-1], observations, memories[:-1], halves, onward, uniform[:-1]
        last = draws.pick(memories[-1], uniform[-1])
        first, later = scan_small_steps(step, last, jax.vmap(choices)(*given), _TOGETHER, True)
        return jnp.vstack([first, later])

    def validate(self) -> None:
        first = self.per_regime[0]
        if getattr(self, first).ndim == 0:
            raise InputError(f"{first} must be a list, with one entry for each regime")
        regimes = checks.count("regimes", len(getattr(self, first)))
        shapes = {name: (regimes,) for name in (*self.per_regime[1:], "prior")}
        for name, shape in {**shapes, "generator": (regimes, regimes)}.items():
            if (found := getattr(self, name).shape) != shape:
                raise InputError(
                    f"{name} has shape {found}, but must be of shape {shape}, since {first} "
                    f"lists {regimes} regimes"
                )
        checks.probabilities("prior", self.prior)
        checks.generator("generator", self.generator)
        super().validate()

    def _conditions(self) -> list[Bool[Array, "..."]]:
        """The sums are put right before use. Rounding may leave a probability just below zero."""
        rates = (self.generator >= 0) | np.eye(self._regimes(), dtype=bool)
        return [*super()._conditions(), rates, self.prior >= -_ROUNDINGS * epsilon()]

    def validate_memory(self, name: str, memory: Float[Array, "K D"]) -> None:
        checks.probabilities(name, memory)

    def padded(self, others: Sequence[Any]) -> Self:
        """Add regimes that cannot be reached, for beliefs that count them differently."""
        extra = max(len(other.prior) for other in others) - len(self.prior)
        if extra == 0:
            return self
        rows = np.minimum(np.arange(len(self.prior) + extra), len(self.prior) - 1)
        return self.replace(
            prior=jnp.pad(self.prior, (0, extra)),
            generator=jnp.pad(self.generator, (0, extra)),
            **{name: getattr(self, name)[rows] for name in self.per_regime},
        )


class RegimeDiffusion(RegimeModel):
    """A regime model in which the change in price over a step is normal in each regime."""

    sigma: Scalar = eqx.field(converter=given)

    _positive: ClassVar[tuple[str, ...]] = ("sigma",)

    @abc.abstractmethod
    def moments(self, t: Scalar, h: Scalar, price: Scalar) -> tuple[PerRegime, PerRegime]:
        """The mean and standard deviation of the change in price, in each regime."""

    def log_likelihoods(
        self, t: Scalar, h: Scalar, price: Scalar, observation: Observation
    ) -> PerRegime:
        return normal_log_density(observation[0], *self.moments(t, h, price))

    def emit(
        self, t: Scalar, h: Scalar, price: Scalar, weights: PerRegime, noise: Float[Array, "W"]
    ) -> Observation:
        return draws.mixture(noise[0], weights, *self.moments(t, h, price))[None]

    def _nearest_normal(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory
    ) -> tuple[Scalar, Scalar]:
        means, stds = self.moments(t, h, price)
        mean = weighted(memory, means)
        return mean, jnp.sqrt(weighted(memory, stds**2 + (means - mean) ** 2))

    def nodes(self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, count: int) -> Nodes:
        return gaussian_nodes(*self._nearest_normal(t, h, price, memory), count)

    def sketch(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, noise: Float[Array, "W"]
    ) -> Observation:
        mean, std = self._nearest_normal(t, h, price, memory)
        return mean + std * noise

    def _quick_sample(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, noise: Float[Array, "W"]
    ) -> Observation:
        """The normal with the mixture's mean and variance, unless a subclass draws otherwise."""
        kind = type(self)
        if (kind.sample, kind.emit) != (RegimeDiffusion.sample, RegimeDiffusion.emit):
            return self.sample(t, h, price, memory, noise)
        mean, std = self._nearest_normal(t, h, price, propagate(memory, self.half_step(h)))
        return mean + std * noise

    def _learning(self) -> Scalar:
        drifts = self.regime_drifts(0 * self.price, self.price)
        return ((drifts.max() - drifts.min()) / self.sigma) ** 2

    def learning_pace(self, drifts: np.ndarray) -> float:
        """The rate at which prices tell apart the two most different regimes."""
        return float(np.ptp(drifts) / np.asarray(self.sigma)) ** 2 / 2

    def validate(self) -> None:
        super().validate()
        checks.array("sigma", self.sigma, ())
