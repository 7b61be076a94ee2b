"""The model interface: all that the solver, the simulator and the replay know about a price."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.kernels import total
from mfgjax.foundations.modules import Module
from mfgjax.foundations.printing import Printed, holds_numbers
from mfgjax.models import quadrature

Memory = Float[Array, "J"]
Observation = Float[Array, "O"]
Signal = Float[Array, "S"]
Nodes = tuple[Float[Array, "Q O"], Float[Array, "Q"]]


def given(value: Any) -> Any:
    """A parameter's converter. A number or a list will do, until `checked` makes it an array."""
    return value


class Linear(NamedTuple):
    """A model whose expected state z = (1, price, memory) moves linearly under its own belief.

    Attributes:
        transition: The matrix in E[dz] = transition z dt. The price's row gives the filtered drift.
        gain: How far the memory moves for a unit of surprise in the price, if that is known in
            advance. g1 is then affine even where beliefs differ.
    """

    transition: Float[Array, "Z Z"]
    gain: Float[Array, "J"] | None = None


class Model(Printed, Module):
    """One belief about the un-impacted price, with the filter that belongs to it. Subclass it for a
    model of your own.

    The array fields are the parameters. The methods handle one path, and are called under `jit` and
    `vmap`. They share these arguments:

        t            the time at which a step starts
        h            the step's length
        price        the un-impacted price at t
        memory       the J numbers that the filter carries, such as the regimes' probabilities
        observation  the O numbers that a step reveals: by default just the change in price
        noise        independent standard normal numbers

    The price and the memory must together be Markov.

    Attributes:
        price: F at t = 0.
        common: The parameters on which all must agree. A population's `belief` may restate any
            other.
        noise_size: How many standard normal numbers `sample` uses.
        discrete: Whether `sample` jumps as the parameters change. Derivatives then come from
            `Paths.weight`.
        affine_if_shared: If all populations share these parameters, g1 is affine in the price,
            which is quicker to solve. With None that is never assumed.
    """

    price: Scalar = eqx.field(converter=given)

    #: The model's name in scenario files.
    name: ClassVar[str] = "custom"
    common: ClassVar[tuple[str, ...]] = ("price", "sigma")
    affine_if_shared: ClassVar[tuple[str, ...] | None] = None
    noise_size: ClassVar[int] = 1
    discrete: ClassVar[bool] = False
    #: Whether the memory is signals that everyone sees, each of which decays on its own.
    _is_observed: ClassVar[bool] = False
    #: Parameters that must be above zero, and those that must not be below it.
    _positive: ClassVar[tuple[str, ...]] = ()
    _non_negative: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def opening(self) -> Memory:
        """The memory at t = 0."""

    @abc.abstractmethod
    def drift(self, t: Scalar, price: Scalar, memory: Memory) -> Scalar:
        """The filtered drift of the price."""

    @abc.abstractmethod
    def sample(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, noise: Float[Array, "W"]
    ) -> Observation:
        """The next observation, drawn from this belief's prediction."""

    @abc.abstractmethod
    def update(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, observation: Observation
    ) -> tuple[Memory, Scalar]:
        """The filter: the memory at t + h, and the observation's predictive log-likelihood."""

    def nodes(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, count: int
    ) -> Nodes | None:
        """Quadrature over the next observation: likely values y and log-weights w, such that
        sum(exp(w) f(y)) is the integral of f. `count` is the number of nodes for each entry.

        The weights hold no likelihood, since each belief brings its own. With None, the solver
        makes nodes by passing `sample` noises of its own choice.
        """
        return None

    def sketch(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, noise: Float[Array, "W"]
    ) -> Observation:
        """A rough `sample`, used only to place regression points. It should be cheap and smooth."""
        return self.sample(t, h, price, memory, noise)

    def _quick_sample(
        self, t: Scalar, h: Scalar, price: Scalar, memory: Memory, noise: Float[Array, "W"]
    ) -> Observation:
        """A cheaper `sample`, whose expectations are right to second order in h."""
        return self.sample(t, h, price, memory, noise)

    def features(self, memory: Memory) -> tuple[Float[Array, "L"], Float[Array, "C"]]:
        """What to regress on: terms that enter linearly, and coordinates for the curved rest."""
        return memory, memory

    def scatter(self, memory: Memory, noise: Memory) -> Memory:
        """A valid memory near this one: equal to it at zero noise, and far from it at unit noise.

        Scattering keeps populations that agree distinct in the regression. The default adds
        nothing, as only a model knows the units and bounds of its memory.
        """
        return memory

    def _softened(self, memory: Memory, margins: Memory) -> Memory:
        """If the memory holds probabilities, each raised by about its margin."""
        return memory

    def _doubt(self, memory: Memory) -> Scalar:
        """If the memory holds probabilities, the smallest."""
        return jnp.ones(())

    def _balanced(self) -> Self:
        """The same belief, with any sums that `validate` asks for put right where they are known.
        The parameters may have a leading axis."""
        return self

    def _keeps_zeros(self, horizon: float) -> bool | None:
        """Whether the memory holds probabilities, of which one may start at zero and stay there.
        None if traced values hide it. The parameters may have a leading axis."""
        return False

    def _regimes(self) -> int:
        """How many hidden regimes there are, if the memory holds their probabilities."""
        return 0

    def _regime_paths(self, *paths: Array) -> Int[Array, "T N"] | None:
        """If there are regimes, a draw of them given whole paths, which are the last axis."""
        return None

    def _in_regime(
        self, t: Scalar, h: Scalar, price: Scalar, weights: Array, noise: Float[Array, "W"]
    ) -> tuple[Observation, Scalar]:
        """If there are regimes, an observation in the one that `weights` marks, and its
        log-likelihood."""
        raise NotImplementedError

    def move(self, observation: Observation) -> Scalar:
        """The change in price that an observation carries."""
        return observation[0]

    def observe(self, change: Scalar) -> Observation:
        """The observation that a recorded change in price stands for."""
        return change[None]

    def observe_signal(self, change: Scalar, before: Signal, after: Signal) -> Observation:
        """In place of `observe`, if an observation holds S numbers beside the change in price. It
        is given S signals as they were recorded at both ends of the step."""
        return jnp.concatenate([change[None], after - before])

    def opening_from(self, signal: Signal) -> Memory:
        """The memory at t = 0, given the signals that were recorded then."""
        return self.opening()

    def pace(self) -> float:
        """The fastest rate at which the drift or the filter changes. It sets default sizes."""
        return 0.0

    def linear(self, t: Scalar) -> Linear | None:
        """The linear structure, if there is one. It makes `Exact` available."""
        return None

    def validate(self) -> None:
        """Raise `InputError` if a parameter is inadmissible."""
        for name in self._positive:
            checks.positive(name, getattr(self, name))
        for name in self._non_negative:
            checks.non_negative(name, getattr(self, name))

    def _conditions(self) -> list[Bool[Array, "..."]]:
        """What `validate` asks of values, for those that are traced. The parameters may have a
        leading axis."""
        positive = [getattr(self, name) > 0 for name in self._positive]
        return positive + [getattr(self, name) >= 0 for name in self._non_negative]

    def validate_memory(self, name: str, memory: Float[Array, "K J"]) -> None:
        """Raise `InputError` if a user's state is inadmissible."""

    def padded(self, others: Sequence[Any]) -> Self:
        """The same belief, with arrays as large as any of the others'."""
        return self

    def parameters(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)
        return {f.name: getattr(self, f.name) for f in fields if not f.metadata.get("static")}

    def checked(self, **changes: Any) -> Self:
        """A copy with any changes made and every parameter an array, or `InputError`."""
        given = self.parameters() | changes
        model = self.replace(**{name: checks.array(name, value) for name, value in given.items()})
        checks.array("price", model.price, ())
        model.validate()
        return model

    def replace(self, **changes: Any) -> Self:
        """A copy with other values for some parameters, unchecked."""
        return eqx.tree_at(
            lambda model: [getattr(model, name) for name in changes],
            self,
            list(changes.values()),
            is_leaf=lambda leaf: leaf is None,
        )

    def _is_single(self) -> bool:
        """A user's annotations need not name axes, so the game that holds it tells a batch."""
        return all(map(holds_numbers, self.parameters().values()))


def normal_log_density(x: Array, mean: Array, std: Array) -> Array:
    return -0.5 * ((x - mean) / std) ** 2 - jnp.log(std) - 0.5 * math.log(2 * math.pi)


def gaussian_nodes(mean: Float[ArrayLike, "*O"], std: Float[ArrayLike, "*O"], count: int) -> Nodes:
    """Gauss-Hermite nodes, as `Model.nodes` returns them, for an observation that is close to
    normal.

    Args:
        mean: The observation's mean: one number, or a vector for independent entries.
        std: Its standard deviation, likewise.
        count: The number of nodes for each entry.

    Returns:
        The observations and their log-weights. The density is divided out of the weights.

    Raises:
        ValueError: The shapes of `mean` and `std` do not broadcast.

    Example:
        >>> import mfgjax
        >>> observations, log_weights = mfgjax.gaussian_nodes(mean=1.0, std=2.0, count=3)
        >>> [round(x, 2) for x in observations.ravel().tolist()]
        [-2.46, 1.0, 4.46]
    """
    mean, std = jnp.broadcast_arrays(jnp.atleast_1d(floats(mean)), floats(std))
    z, weights = quadrature.standard(len(mean), count)
    without_density = np.log(weights) + np.sum(z**2 + math.log(2 * math.pi), axis=1) / 2
    return mean + std * floats(z), floats(without_density) + total(jnp.log(std))
