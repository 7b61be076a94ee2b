"""Simulated paths, as users read them."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar
from mfgjax.foundations.printing import printed
from mfgjax.foundations.tracing import compiled, concrete
from mfgjax.game import Game, liquidity, rules
from mfgjax.linear import agent
from mfgjax.market import summaries


@printed(summaries.paths, "status")
class Paths(eqx.Module):
    """Simulated paths of the market, on which each population starts at its expected inventory.

    Attributes:
        time: The times, from 0 to T.
        price: S.
        unimpacted_price: F.
        inventory: Each population's mean inventory.
        rate: Each population's mean trading rate.
        beliefs: Each population's filter.
        likelihood_ratio: Z, the density of each population's measure against the first's.
        regime: The regime during the step that starts at each time; None for other models.
        weight: Ones. For a model with discrete draws, such as `regime-jump`, derivatives of an
            expectation are unbiased only if paths are averaged with these weights.
        game: The game.
        displacement: Y, the part of S - F that is decaying, for each rate of decay.
        step_error: How far the steps in time leave inventories and rates from those of continuous
            trading on the same prices: the worst root mean square, relative to their own.
        status: A `Status`: INACCURATE if the solve was, or if the steps are too long.
        drift: The drift of F given the prices so far, under the measure that draws the paths.
    """

    time: Float[Array, "T"]
    price: Float[Array, "P T"]
    unimpacted_price: Float[Array, "P T"]
    inventory: Float[Array, "P T K"]
    rate: Float[Array, "P T K"]
    beliefs: Float[Array, "P T K D"]
    likelihood_ratio: Float[Array, "P T K"]
    regime: Int[Array, "P T"] | None
    weight: Float[Array, "P"]
    game: Game
    displacement: Float[Array, "P T M"] = eqx.field(default=None)
    step_error: Scalar = eqx.field(default=None)
    status: Int[Array, ""] = eqx.field(default=None)
    drift: Float[Array, "P T"] = eqx.field(default=None)

    def agents(
        self, population: int | str, starting_inventory: Any
    ) -> tuple[Float[Array, "P T A"], Float[Array, "P T A"]]:
        """The inventories and rates of a population's agents who start with these inventories."""
        k = self.game.index(population)
        start = checks.array("starting_inventory", starting_inventory).reshape(-1)
        counts, means = concrete(self.game.agents), concrete(self.game.inventory_mean)
        if self.game.players == rules.FINITE and counts is not None and means is not None:
            wanted = f"{means[k]:g}, as this population's only agent is its inventory_mean"
            checks.require(
                "starting_inventory", start, lambda x: (x == means[k]) | (counts[k] > 1.5), wanted
            )
        return _agents(self, k, start)


@compiled()
def _agents(paths: Paths, k: int, start: Float[Array, "A"]) -> tuple[Array, Array]:
    game, offsets = paths.game, agent.offsets(paths.game, len(paths.time) - 1)
    distance = start - game.inventory_mean[k]
    held = offsets.inventory[:, k, None] * distance
    traded = (offsets.unit_rate[:, k] * liquidity.at(game, paths.time))[:, None] * distance
    return paths.inventory[..., k, None] + held, paths.rate[..., k, None] + traded
