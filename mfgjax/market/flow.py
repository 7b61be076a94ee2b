"""Order flow over a step: what it does to the price, and what a trader earns against it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfgjax.foundations.arrays import Scalar, floats, take
from mfgjax.foundations.kernels import decay_mean, total
from mfgjax.game import Game, liquidity
from mfgjax.linear.agent import Offsets
from mfgjax.linear.mesh import Mesh
from mfgjax.market import ledger
from mfgjax.market.crowd import Crowd
from mfgjax.market.engine import Moment, Move
from mfgjax.market.ledger import Amount, Ends, Payoff, Track

#: As an index of the populations, it gives a column with a row for each, to meet the paths' axis.
EVERY = slice(None), None


def at_ends(mesh: Mesh, values: Float[Array, "T ..."]) -> Ends:
    """For every step, from the values at the nodes."""
    return Ends(values[mesh.starts], values[mesh.ends])


class Step(NamedTuple):
    """What all paths share over one step. Rates in a step are taken at its mean liquidity, so one
    that straddles an edge still has an error of second order."""

    length: Scalar
    closes: Bool[Array, ""]  # Whether it ends at T.
    liquidity: Scalar
    thinness: Scalar  # The mean of one over the liquidity, which a constant rate pays for.
    #: Of shape (K, 1): for each share by which an agent starts above its population's mean.
    offset: Track

    @staticmethod
    def of(game: Game, mesh: Mesh, offsets: Offsets) -> "Step":
        """Every step of a mesh."""
        times = game.horizon * floats(mesh.fractions[np.stack([mesh.starts, mesh.ends], axis=1)])

        def mean(power: int) -> Float[Array, "S"]:
            return jax.vmap(lambda ends: liquidity.mean(game, ends, power)[0])(times)

        level = at_ends(mesh, offsets.inventory[..., None])
        rate = _scaled(mean(1)[:, None, None], at_ends(mesh, offsets.unit_rate[..., None]))
        return Step(
            length=game.horizon * floats(mesh.lengths),
            closes=jnp.asarray(mesh.closes),
            liquidity=mean(1),
            thinness=mean(-1),
            offset=Track(level, rate),
        )

    def track(self, move: Move) -> Track:
        """That of the system's traders."""
        before, after = move.before.crowd, move.after.crowd
        rate = _scaled(self.liquidity, Ends(before.unit_rate, after.unit_rate))
        return Track(Ends(before.inventory, after.inventory), rate)


def _scaled(factor: Amount, ends: Ends) -> Ends:
    return Ends(factor * ends.before, factor * ends.after)


def shifted(mean: Track, offset: Track, distance: Amount) -> Track:
    """The track of agents who start this far from the mean."""
    return jax.tree.map(lambda mean, offset: mean + distance * offset, mean, offset)


def realised(
    game: Game, mesh: Mesh, offsets: Offsets, visits: Moment, unseen: Float[Array, "K N"]
) -> Moment:
    """The visits as they are if each population starts `unseen` from the mean that it expects."""
    crowd, per_share = visits.crowd, take(offsets, mesh.visits)
    crowd = crowd._replace(
        inventory=crowd.inventory + per_share.inventory[..., None] * unseen,
        unit_rate=crowd.unit_rate + per_share.unit_rate[..., None] * unseen,
        displacement=crowd.displacement + (per_share.displacement.mT * game.shares) @ unseen,
    )
    return visits._replace(crowd=crowd)


class Flow(NamedTuple):
    """Everyone's trading over one step, on N paths."""

    means: Track  # Of shape (K, N): each population's realised mean.
    displacement: Ends  # Of shape (M, N).
    step: Step

    @staticmethod
    def of(step: Step, move: Move) -> "Flow":
        displacement = Ends(move.before.crowd.displacement, move.after.crowd.displacement)
        return Flow(step.track(move), displacement, step)

    def impact(self, game: Game, permanent: Float[Array, "K"]) -> Track:
        """S - F up to a constant, where lambda is `permanent`."""
        level = functools.partial(moved, game, permanent)

        def speed(rate: Array, displacement: Array) -> Array:
            return moved(game, permanent, rate, displacing(game, rate, displacement))

        return Track(
            jax.tree.map(level, self.means.level, self.displacement),
            jax.tree.map(speed, self.means.rate, self.displacement),
        )

    def crowd_cost(self, game: Game) -> Ends:
        """What this trading adds to the cost of a share."""
        weights = game.crowd_impact * game.shares / self.step.liquidity
        return jax.tree.map(lambda rate: mixed(weights, rate), self.means.rate)

    def payoff(
        self, game: Game, permanent: Float[Array, "K"], population: Any, own: Track, gain: Amount
    ) -> Payoff:
        """This step's part of the payoff of traders whose integral of q dF is `gain`.

        `population` indexes their costs, and `permanent` is lambda.
        """
        gain += ledger.impact_gain(own, self.impact(game, permanent), self.step.length)
        own_cost = game.temporary_impact[population] / self.step.liquidity
        return entry(game, population, self.step, own, gain, own_cost, self.crowd_cost(game))


def entry(
    game: Game,
    population: Any,
    step: Step,
    own: Track,
    trading_gain: Amount,
    own_cost: Amount,
    crowd_cost: Ends,
) -> Payoff:
    """A step's part of a payoff, which leaves out the opening value."""
    left = ledger.terminal_penalty(game.terminal_penalty[population], own.level.after)
    return Payoff(
        opening_value=jnp.zeros_like(left),
        trading_gain=trading_gain,
        impact_cost=ledger.impact_cost(own_cost, crowd_cost, own.rate, step.length),
        running_penalty=ledger.running_penalty(game.running_penalty[population], own, step.length),
        terminal_penalty=jnp.where(step.closes, left, 0.0),
    )


def mixed(weights: Float[Array, "K"], values: Float[Array, "K *N"]) -> Float[Array, "*N"]:
    """A weighted sum over the populations. Term by term, it needs no array of its own."""
    return functools.reduce(jnp.add, map(jnp.multiply, weights, values))


def moved(
    game: Game,
    permanent: Float[Array, "K"],
    bought: Float[Array, "K *N"],
    displacement: Float[Array, "M *N"],
) -> Float[Array, "*N"]:
    """S - F, where each population's agents have bought this much on average."""
    return mixed(permanent * game.shares, bought) + total(displacement)


def price_impact(game: Game, permanent: Float[Array, "K"], crowd: Crowd) -> Float[Array, "V N"]:
    """S - F at each visit."""
    bought = crowd.inventory - crowd.inventory[0]
    return jax.vmap(functools.partial(moved, game, permanent))(bought, crowd.displacement)


def displacing(
    game: Game, rate: Float[Array, "K N"], displacement: Float[Array, "M N"]
) -> Float[Array, "M N"]:
    """dY / dt."""
    pushed = game.transient_impact[:, None] * mixed(game.shares, rate)
    return pushed - game.resilience[:, None] * displacement


def displaced(
    game: Game, earlier: Float[Array, "*P M N"], bought: Float[Array, "*P N"], h: Scalar
) -> Float[Array, "*P M N"]:
    """Y after a step over which the average agent buys this much, evenly."""
    fading = game.resilience[:, None] * h
    pushed = bought[..., None, :] * game.transient_impact[:, None] * decay_mean(fading)
    return earlier * jnp.exp(-fading) + pushed
