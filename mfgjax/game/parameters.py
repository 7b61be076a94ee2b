"""What a game holds. The rest of this folder works on these fields, and `Game` adds the methods."""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.modules import Module
from mfgjax.game.mandate import Mandate
from mfgjax.game.targets import NAMES, Targets
from mfgjax.models.base import Model

PerPopulation = Float[Array, "K"]
G = TypeVar("G", bound="Fields")


class Pace(NamedTuple):
    """How fast the signal and the trading are, per horizon, rounded up to powers of two.

    Array sizes follow from these, so they are static: `Game.replace` leaves them alone.
    """

    signal: int = 8
    urgency: int = 16
    impact: int = 16


class Probes(NamedTuple):
    """Leaves that change no value, and receive derivatives. `leaves.py` explains them."""

    is_game: Scalar  # 1. Nothing depends on it, so in a gradient it is 0.
    shares: Float[Array, "K"]
    believed: dict[str, Float[Array, "K ..."]]

    @staticmethod
    def of(game: "Fields") -> "Probes":
        believed = game.beliefs.parameters()
        shapes = {key: x.shape for key, x in believed.items() if key not in game.market.common}
        with jax.ensure_compile_time_eval():
            zeros = {key: floats(np.zeros(shape)) for key, shape in shapes.items()}
            return Probes(floats(1), floats(np.zeros(game.size)), zeros)


class Fields(Module):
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
    #: 1 where a belief has its own value, 0 where the market's.
    restated: dict[str, PerPopulation] = eqx.field(repr=False)
    _probes: Probes | None = eqx.field(repr=False)
    names: tuple[str, ...] = eqx.field(static=True)
    players: str = eqx.field(static=True)
    affine_in_price: bool = eqx.field(static=True, repr=False)
    pace: Pace = eqx.field(static=True, repr=False)
    #: Whether a belief may rule a regime out for good, as far as its values were ever known.
    _keeps_zeros: bool = eqx.field(static=True, repr=False)
    _mandate: Mandate = eqx.field(static=True, repr=False)

    @property
    def size(self) -> int:
        """K, the number of populations."""
        return len(self.names)

    @property
    def _aims(self) -> list[str]:
        """The names of the targets. A user's model may have a parameter of such a name, and then
        keeps it."""
        return [name for name in NAMES if name not in self.market.parameters()]
