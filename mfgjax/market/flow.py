"""Order flow over a step: what it does to the price, and what a trader earns against it."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar, floats, take
from mfgjax.game import Parameters
from mfgjax.game.liquidity import Liquidity, rate
from mfgjax.game.matrices import beside_assets, coefficient, over_assets
from mfgjax.game.targets import Line
from mfgjax.linear import Mesh, Offsets
from mfgjax.market import decay, ledger
from mfgjax.market.crowd import Crowd
from mfgjax.market.engine import Move
from mfgjax.market.ledger import Amount, Ends, Payoff, Trajectory

#: As an index of the populations, it picks them all, and adds an axis to meet the paths'.
EVERY = ..., None


class Step(NamedTuple):
    """What all paths share over one step. The crowd's rates are taken at its mean liquidity, so a
    step that crosses an edge still has an error of second order."""

    length: Scalar
    closes: Bool[Array, ""]  # Whether it ends at T.
    liquidity: Liquidity  # In a basket, a column with a row for each asset.
    #: For each share by which an agent starts above its population's mean: (K, 1) or (K, D, D).
    offset: Trajectory | None
    target: Line | None  # Of shape (K,) or (K, D), if there are targets.

    @staticmethod
    def of(game: Parameters, mesh: Mesh, offsets: Offsets | None) -> "Step":
        """Every step of a mesh."""

        def at_ends(values: Float[Array, "T K *DD"]) -> Ends:
            values = values if game.per_asset else values[..., None]
            return Ends(values[mesh.starts], values[mesh.ends])

        fractions = mesh.fractions[mesh.starts], mesh.fractions[mesh.ends]
        times = game.horizon * floats(np.stack(fractions, axis=1))
        liquidity = Liquidity._make(
            beside_assets(game, x[:, 0]) for x in Liquidity.between(game, times)
        )
        rates = jax.vmap(functools.partial(_rates, game))
        return Step(
            length=game.horizon * floats(mesh.lengths),
            closes=jnp.asarray(mesh.closes),
            liquidity=liquidity,
            offset=offsets
            and Trajectory(
                at_ends(offsets.inventory), rates(at_ends(offsets.unit_rate), liquidity)
            ),
            target=game._targets and game._targets.over(*fractions, game.running_penalty),
        )

    def trajectory(self, game: Parameters, move: Move) -> Trajectory:
        """That of the system's traders."""
        before, after = move.before.crowd, move.after.crowd
        rate = self.rates(game, Ends(before.unit_rate, after.unit_rate))
        return Trajectory(Ends(before.inventory, after.inventory), rate)

    def rates(self, game: Parameters, unit_rates: Ends) -> Ends:
        return _rates(game, unit_rates, self.liquidity)

    def own_cost(self, game: Parameters, k: Any) -> Amount:
        """a, at the step's liquidity."""
        return coefficient(game, game.temporary_impact[k]) / self.liquidity.mean

    def payoff(
        self, game: Parameters, k: Any, own: Trajectory, gain: Amount, cost: Amount
    ) -> Payoff:
        """This step's part of a payoff, given its trading gain and its impact cost."""
        phi = coefficient(game, game.running_penalty[k])
        running = ledger.running_penalty(phi, own, self.length, take(self.target, k))
        left = ledger.terminal_penalty(game, k, own.level.after)
        gain, cost, running, left = (over_assets(game, x) for x in (gain, cost, running, left))
        return Payoff(jnp.zeros_like(left), gain, cost, running, jnp.where(self.closes, left, 0.0))


def _rates(game: Parameters, unit_rates: Ends, liquidity: Liquidity) -> Ends:
    return Ends._make(rate(game, x, liquidity.mean) for x in unit_rates)


def shifted(
    game: Parameters, mean: Trajectory, offset: Trajectory | None, distance: Amount
) -> Trajectory:
    """The trajectory of agents who start this far from the mean."""
    times = operator.matmul if game.per_asset else operator.mul
    return jax.tree.map(lambda mean, offset: mean + times(offset, distance), mean, offset)


class Flow(NamedTuple):
    """Everyone's trading over one step, on N paths."""

    means: Trajectory  # Of shape (K, N) or (K, D, N): each population's realised mean.
    displacement: Ends  # Of shape (M, N) or (M, D, N).
    step: Step

    @staticmethod
    def of(game: Parameters, step: Step, move: Move) -> "Flow":
        displacement = Ends(move.before.crowd.displacement, move.after.crowd.displacement)
        return Flow(step.trajectory(game, move), displacement, step)

    def impact(self, game: Parameters, permanent: Float[Array, "K"]) -> Trajectory:
        """S - F up to a constant, where lambda is `permanent`."""
        level = functools.partial(ledger.price_impact, game, permanent)

        def speed(rates: Float[Array, "K N"], displacement: Float[Array, "M N"]) -> Array:
            return level(rates, decay.speed(game, displacement, ledger.mixed(game.shares, rates)))

        return Trajectory(
            level=jax.tree.map(level, self.means.level, self.displacement),
            rate=jax.tree.map(speed, self.means.rate, self.displacement),
        )

    def payoff(
        self, game: Parameters, permanent: Float[Array, "K"], k: Any, own: Trajectory, gain: Amount
    ) -> Payoff:
        """This step's part of the payoff of traders whose integral of q dF is `gain`."""
        h, liquidity = self.step.length, self.step.liquidity.mean
        impact = self.impact(game, permanent)
        gain += ledger.impact_gain(own, impact.level, impact.bend(h), h)
        crowds = (
            0.0 if game.per_asset else ledger.crowd_cost(game, x, liquidity)
            for x in self.means.rate
        )
        cost = ledger.impact_cost(self.step.own_cost(game, k), Ends._make(crowds), own.rate, h)
        return self.step.payoff(game, k, own, gain, cost)


def price_impact(
    game: Parameters, permanent: Float[Array, "K"], crowd: Crowd
) -> Float[Array, "V D N"]:
    """S - F at each visit."""
    bought = crowd.inventory - crowd.inventory[0]
    at_one = functools.partial(ledger.price_impact, game, permanent)
    return jax.vmap(at_one)(bought, crowd.displacement)
