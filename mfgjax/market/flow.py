"""Order flow over a step: what it does to the price, and what a trader earns against it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar, floats, take
from mfgjax.game import Parameters
from mfgjax.game.liquidity import Liquidity
from mfgjax.game.targets import Line
from mfgjax.linear import Mesh, Offsets
from mfgjax.market import decay, ledger
from mfgjax.market.crowd import Crowd
from mfgjax.market.engine import Move
from mfgjax.market.ledger import Amount, Ends, Payoff, Track

#: As an index of the populations, it gives a column with a row for each, to meet the paths' axis.
EVERY = slice(None), None


class Step(NamedTuple):
    """What all paths share over one step. The crowd's rates are taken at its mean liquidity, so a
    step that crosses an edge still has an error of second order."""

    length: Scalar
    closes: Bool[Array, ""]  # Whether it ends at T.
    liquidity: Liquidity
    #: Of shape (K, 1): for each share by which an agent starts above its population's mean.
    offset: Track
    target: Line | None  # Of shape (K,), if there are targets.

    @staticmethod
    def of(game: Parameters, mesh: Mesh, offsets: Offsets) -> "Step":
        """Every step of a mesh."""

        def at_ends(values: Float[Array, "T K"]) -> Ends:
            return Ends(values[mesh.starts, :, None], values[mesh.ends, :, None])

        fractions = mesh.fractions[mesh.starts], mesh.fractions[mesh.ends]
        times = game.horizon * floats(np.stack(fractions, axis=1))
        liquidity = take(Liquidity.between(game, times), (..., 0))
        rate = at_ends(offsets.unit_rate).scaled(liquidity.mean[:, None, None])
        return Step(
            length=game.horizon * floats(mesh.lengths),
            closes=jnp.asarray(mesh.closes),
            liquidity=liquidity,
            offset=Track(at_ends(offsets.inventory), rate),
            target=game._targets and game._targets.over(*fractions),
        )

    def track(self, move: Move) -> Track:
        """That of the system's traders."""
        before, after = move.before.crowd, move.after.crowd
        rate = Ends(before.unit_rate, after.unit_rate).scaled(self.liquidity.mean)
        return Track(Ends(before.inventory, after.inventory), rate)

    def payoff(self, game: Parameters, k: Any, own: Track, gain: Amount, cost: Amount) -> Payoff:
        """This step's part of a payoff, given its trading gain and its impact cost."""
        left = ledger.terminal_penalty(game, k, own.level.after)
        phi = game.running_penalty[k]
        return Payoff(
            opening_value=jnp.zeros_like(left),
            trading_gain=gain,
            impact_cost=cost,
            running_penalty=ledger.running_penalty(phi, own, self.length, take(self.target, k)),
            terminal_penalty=jnp.where(self.closes, left, 0.0),
        )


def shifted(mean: Track, offset: Track, distance: Amount) -> Track:
    """The track of agents who start this far from the mean."""
    return jax.tree.map(lambda mean, offset: mean + distance * offset, mean, offset)


class Flow(NamedTuple):
    """Everyone's trading over one step, on N paths."""

    means: Track  # Of shape (K, N): each population's realised mean.
    displacement: Ends  # Of shape (M, N).
    step: Step

    @staticmethod
    def of(step: Step, move: Move) -> "Flow":
        displacement = Ends(move.before.crowd.displacement, move.after.crowd.displacement)
        return Flow(step.track(move), displacement, step)

    def impact(self, game: Parameters, permanent: Float[Array, "K"]) -> Track:
        """S - F up to a constant, where lambda is `permanent`."""
        level = functools.partial(ledger.price_impact, game, permanent)

        def speed(rates: Float[Array, "K N"], displacement: Float[Array, "M N"]) -> Array:
            return level(rates, decay.speed(game, displacement, ledger.mixed(game.shares, rates)))

        return Track(
            level=jax.tree.map(level, self.means.level, self.displacement),
            rate=jax.tree.map(speed, self.means.rate, self.displacement),
        )

    def payoff(
        self, game: Parameters, permanent: Float[Array, "K"], k: Any, own: Track, gain: Amount
    ) -> Payoff:
        """This step's part of the payoff of traders whose integral of q dF is `gain`."""
        h, liquidity = self.step.length, self.step.liquidity.mean
        impact = self.impact(game, permanent)
        gain += ledger.impact_gain(own, impact.level, impact.bend(h), h)
        crowd_cost = jax.tree.map(lambda x: ledger.crowd_cost(game, x, liquidity), self.means.rate)
        cost = ledger.impact_cost(game.temporary_impact[k] / liquidity, crowd_cost, own.rate, h)
        return self.step.payoff(game, k, own, gain, cost)


def price_impact(
    game: Parameters, permanent: Float[Array, "K"], crowd: Crowd
) -> Float[Array, "V N"]:
    """S - F at each visit."""
    bought = crowd.inventory - crowd.inventory[0]
    at_one = functools.partial(ledger.price_impact, game, permanent)
    return jax.vmap(at_one)(bought, crowd.displacement)
