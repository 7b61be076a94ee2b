"""A game's numbers: as compiled code sees them, and with all else that a `Game` holds."""

import dataclasses
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.modules import Module
from mfgjax.foundations.programs import compiled
from mfgjax.game.order import Order
from mfgjax.game.targets import Targets
from mfgjax.models.base import Model

PerPopulation = Float[Array, "K"]
G = TypeVar("G", bound="Fields")
P = TypeVar("P", bound="Parameters")


class Pace(NamedTuple):
    """How fast the signal and the trading are, per horizon, rounded up to powers of two.

    Array sizes follow from these, so they are static: `Game.replace` leaves them alone.
    """

    signal: int = 8
    urgency: int = 16
    impact: int = 16
    #: For two regimes that switch: about the longest odds that a belief reaches.
    certainty: int = 8


class Filters(NamedTuple):
    """Where the filters can go, as far as a game's values were ever known. It is static."""

    keeps_zeros: bool = False  # Whether a belief may rule a regime out for good.
    on_a_line: bool | None = False  # As in `filters.are_on_a_line`. None if traced values decide.
    is_long: bool = False  # Whether that line has over two regimes, or drifts that differ.


@dataclasses.dataclass(frozen=True)
class Settings:
    """A scenario's tables for the commands, kept to be saved again. They are no part of the game,
    so any two are equal."""

    tables: dict[str, dict] = dataclasses.field(default_factory=dict, compare=False)


class Parameters(Module):
    """Arrays, and the little that changes the form of the equations. There are no names here, so
    games that differ only in their values share every program."""

    horizon: Scalar
    market: Model
    beliefs: Model  # One model whose parameters all have a leading axis of length K.
    agents: PerPopulation
    temporary_impact: PerPopulation
    running_penalty: PerPopulation
    terminal_penalty: PerPopulation
    inventory_mean: PerPopulation
    inventory_std: PerPopulation
    permanent_impact: Float[Array, "K K"]
    true_permanent_impact: PerPopulation
    crowd_impact: PerPopulation
    transient_impact: Float[Array, "M"]
    resilience: Float[Array, "M"]
    liquidity: Float[Array, "L"]
    _targets: Targets | None  # None if no population has one.
    players: str = eqx.field(static=True)
    affine_in_price: bool = eqx.field(static=True, repr=False)
    _filters: Filters = eqx.field(static=True, repr=False)

    @property
    def size(self) -> int:
        """K, the number of populations."""
        return self.agents.shape[-1]

    @property
    def shares(self) -> PerPopulation:
        return self.agents / self.agents.sum()

    @property
    def priors(self) -> Float[Array, "K D"]:
        return openings(self.beliefs)


@compiled()
def openings(beliefs: Model) -> Float[Array, "K D"]:
    return jax.vmap(lambda model: model.opening())(beliefs)


class Fields(Parameters):
    """As a user states them. The rest of this folder works on these, and `Game` adds the methods.
    `leaves.parameters` turns them into what compiled code is given."""

    #: 1 where a belief has its own value, 0 where the market's.
    restated: dict[str, PerPopulation] = eqx.field(repr=False)
    _one: Scalar  # Nothing depends on it, so in a gradient it is 0.
    _shares: PerPopulation  # It changes no value, and receives the derivative in the shares.
    names: tuple[str, ...] = eqx.field(static=True)
    pace: Pace = eqx.field(static=True, repr=False)
    order: Order | None = eqx.field(static=True, repr=False)
    _settings: Settings = eqx.field(static=True, repr=False)

    @property
    def size(self) -> int:
        """K, the number of populations."""
        return len(self.names)


def constant(value: np.ndarray) -> Float[Array, "..."]:
    """A leaf that is not traced, even if its game is made under `jit`."""
    with jax.ensure_compile_time_eval():
        return floats(value)
