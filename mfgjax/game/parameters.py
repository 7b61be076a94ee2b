"""A game's numbers: as compiled code sees them, and with all else that a `Game` holds."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.modules import Module
from mfgjax.foundations.programs import compiled
from mfgjax.game.basket import Basket
from mfgjax.game.beliefs import Beliefs, Filters
from mfgjax.game.order import Order
from mfgjax.game.targets import Targets
from mfgjax.models.base import Model

PerPopulation = Float[Array, "K"]
G = TypeVar("G", bound="Fields")
P = TypeVar("P", bound="Parameters")


class Pace(NamedTuple):
    """A game's fastest rates, each times the horizon and rounded up to a power of two.

    Array sizes follow from these, so they are static: `Game.replace` leaves them alone.

    Attributes:
        signal: The rate at which the drift or a filter changes.
        urgency: sqrt(phi / a), the rate at which an agent would sell out if it were alone.
        impact: The rate at which impact pulls the populations back, or decays.
        certainty: For two regimes that switch, about the longest odds that a belief reaches. A
            basket has one for each factor.
    """

    signal: int = 8
    urgency: int = 16
    impact: int = 16
    certainty: int | tuple[int, ...] = 8

    def _by_factor(self) -> tuple["Pace", ...]:
        each = self.certainty if isinstance(self.certainty, tuple) else (self.certainty,)
        return tuple(self._replace(certainty=certainty) for certainty in each)

    @staticmethod
    def _fastest(paces: Sequence["Pace"]) -> "Pace":
        each = [np.max(values, axis=0).tolist() for values in zip(*paces, strict=True)]
        return Pace._from_lists(each)

    @staticmethod
    def _from_lists(values: Iterable) -> "Pace":
        return Pace._make(tuple(x) if isinstance(x, list) else x for x in values)


@dataclasses.dataclass(frozen=True)
class Settings:
    """A scenario's tables for the commands, kept to be saved again. They are no part of the game,
    so any two are equal."""

    tables: dict[str, dict] = dataclasses.field(default_factory=dict, compare=False)


class Parameters(Module):
    """Arrays, and the little that changes the form of the equations. There are no names here, so
    games that differ only in their values share every program."""

    horizon: Scalar
    market: Model  # Or a `Basket`, whose `factors.views` each have a model here.
    beliefs: Model  # As in `Beliefs`. A basket has them in its `_factors`, and None here.
    agents: PerPopulation
    temporary_impact: Float[Array, "K *DD"]
    running_penalty: Float[Array, "K *DD"]
    terminal_penalty: Float[Array, "K *D"]
    inventory_mean: Float[Array, "K *D"]
    inventory_std: Float[Array, "K *D"]
    #: As each population believes it: for each population's trading, or a basket's matrix.
    permanent_impact: Float[Array, "K *K_or_DD"]
    true_permanent_impact: Float[Array, "*K_or_DD"]
    crowd_impact: PerPopulation  # It is zero in a basket.
    transient_impact: Float[Array, "M *DD"]
    resilience: Float[Array, "M"]
    liquidity: Float[Array, "L *D"]
    _factors: tuple[Beliefs, ...]
    _mobility: Float[Array, "K D D"] | None  # A basket's (2a)^-1. A `Game` itself holds None.
    #: The shape of an inventory: () for a single asset, and (D,) in a basket.
    per_asset: tuple[int, ...] = eqx.field(static=True, repr=False)
    _targets: Targets | None  # None if no population has one.
    players: str = eqx.field(static=True)
    affine_in_price: bool = eqx.field(static=True, repr=False)
    _filters: Filters = eqx.field(static=True, repr=False)

    @property
    def size(self) -> int:
        """K, the number of populations."""
        return self.agents.shape[-1]

    @property
    def asset_count(self) -> int:
        """D."""
        return math.prod(self.per_asset)

    @property
    def basket(self) -> Basket | None:
        return self.market if isinstance(self.market, Basket) else None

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

    @property
    def assets(self) -> tuple[str, ...]:
        """A basket's symbols. A game of a single asset has none."""
        return self.basket.assets if self.basket else ()  # pyright: ignore


def constant(value: np.ndarray) -> Float[Array, "..."]:
    """A leaf that is not traced, even if its game is made under `jit`."""
    with jax.ensure_compile_time_eval():
        return floats(value)
