"""What a trader gains and pays over a step in time. Simulations, replays and orders all use it.

This is arithmetic alone, so JAX and NumPy arrays of any shapes that broadcast can go through it.
Each integral is exact for a trader who trades evenly over the step, and otherwise of second order.
An index `k` picks the trader's population, or with a slice a trader of each.

In a basket, a and phi are each a `Matrix`, and every term has a row for each asset, to be summed.
"""

import operator
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Either, library
from mfgjax.foundations.modules import Module
from mfgjax.foundations.printing import Printed
from mfgjax.game import Parameters, rules
from mfgjax.game.liquidity import Liquidity
from mfgjax.game.targets import Line
from mfgjax.market.decay import Displacement

Amount = Any  # A number, or an array of either library.


class Payoff(Printed, Module):
    """The objective and its parts: objective = opening value + gain - cost - both penalties.

    Attributes:
        opening_value: The starting inventory at the opening price.
        trading_gain: The integral of q dS.
        impact_cost: What was paid above S, to the trader's own impact and the crowd's.
        running_penalty: phi times the integral of (q - target)^2.
        terminal_penalty: Psi (q(T) - final target)^2, or zero if Psi is infinite.
    """

    opening_value: Amount
    trading_gain: Amount
    impact_cost: Amount
    running_penalty: Amount
    terminal_penalty: Amount

    @property
    def objective(self) -> Amount:
        """What an agent maximises in expectation."""
        penalties = self.running_penalty + self.terminal_penalty
        return self.opening_value + self.trading_gain - self.impact_cost - penalties


class Ends(NamedTuple):
    """A quantity at the start of a step and at its end."""

    before: Amount
    after: Amount

    @staticmethod
    def of(values: Amount) -> "Ends":
        """For every step, from the values at the times along the last axis."""
        return Ends(values[..., :-1], values[..., 1:])

    @property
    def change(self) -> Amount:
        return self.after - self.before

    @property
    def mean(self) -> Amount:
        return (self.before + self.after) / 2

    def scaled(self, factor: Amount) -> "Ends":
        return Ends(factor * self.before, factor * self.after)


class Trajectory(NamedTuple):
    """An inventory or a price, and its rate of change, over one step."""

    level: Ends
    rate: Ends

    @staticmethod
    def even(level: Ends, h: Amount) -> "Trajectory":
        """At a constant rate."""
        rate = level.change / h
        return Trajectory(level, Ends(rate, rate))

    def bend(self, h: Amount) -> Amount:
        """The level's mean over the step less the mean of its two ends, if it is quadratic."""
        return -h * self.rate.change / 12


def mixed(weights: Float[Either, "K"], values: Float[Either, "K *N"]) -> Amount:
    """A weighted sum over the populations. Term by term, it needs no array of its own."""
    return sum(weight * value for weight, value in zip(weights, values, strict=True))


def price_impact(
    game: Parameters,
    permanent: Float[Array, "K"],
    bought: Float[Array, "K *N"],
    decaying: Displacement,
) -> Amount:
    """S - F, if the populations' agents have bought this much on average. Lambda is `permanent`."""
    if game.per_asset:
        return permanent @ mixed(game.shares, bought) + sum(decaying)
    return mixed(permanent * game.shares, bought) + sum(decaying)


def opening_value(game: Parameters) -> Float[Array, "K"]:
    """Of each population's expected starting inventory."""
    values = game.inventory_mean * game.market.price
    return values.sum(axis=1) if game.per_asset else values


def own_impact(
    game: Parameters, permanent: Amount, bought: Amount, decaying: Displacement
) -> Amount:
    """What one agent's trades add to S - F, given the displacements that they have added."""
    return rules.own_share(game) * permanent * bought + sum(decaying)


def crowd_cost(game: Parameters, rates: Float[Array, "K *N"], liquidity: Amount) -> Amount:
    """What the populations' trading adds to the cost of a share."""
    return mixed(game.crowd_impact * game.shares, rates) / liquidity


def impact_cost(own_cost: Amount, crowd_cost: Ends, rate: Ends, h: Amount) -> Amount:
    """The integral of v (a v + b), where a is `own_cost` and b is `crowd_cost`. Both are at the
    step's liquidity.

    The rates are as rough as the price, and only the trapezoid rule is then of second order.
    """
    before = rate.before * (own_cost * rate.before + crowd_cost.before)
    after = rate.after * (own_cost * rate.after + crowd_cost.after)
    return h * (before + after) / 2


class Venue(NamedTuple):
    """The market in which an agent makes a trade that is known only by its size."""

    own_cost: Amount  # Of a share at a rate and a liquidity of 1, with its part in the crowd's.
    others: Amount  # What everyone else's trading adds to the cost of a share.
    liquidity: Liquidity
    h: Amount

    @staticmethod
    def of(
        game: Parameters, k: Any, bought: Amount, own: Amount, liquidity: Liquidity, h: Amount
    ) -> "Venue":
        """`bought` holds the populations' mean trades, of which this agent's was `own`."""
        own_part = rules.own_share(game) * game.crowd_impact[k] * own / liquidity.mean
        others = (crowd_cost(game, bought, liquidity.mean) - own_part) / h
        return Venue(rules.own_cost(game)[k], others, liquidity, h)

    def cost(self, bought: Amount, *, at_one_rate: bool) -> Amount:
        """The `impact_cost` of a trade at a constant rate, or at one that follows the liquidity."""
        liquidity = self.liquidity.harmonic_mean if at_one_rate else self.liquidity.mean
        rate = bought / self.h
        others = Ends(self.others, self.others)
        return impact_cost(self.own_cost / liquidity, others, Ends(rate, rate), self.h)

    def profit(self, held: Ends, price_change: Amount, *, at_one_rate: bool) -> Amount:
        """The change in cash plus marked inventory, if the trade is filled at the last price."""
        return filled_gain(held, price_change) - self.cost(held.change, at_one_rate=at_one_rate)


def running_penalty(phi: Amount, own: Trajectory, h: Amount, target: Line | None = None) -> Amount:
    """phi times the integral of (q - target)^2: the trapezoid rule, with its first correction."""
    if target is not None:
        aim = Trajectory.even(Ends(target.start, target.end), h)
        distance = jax.tree.map(operator.sub, own, aim)
        return running_penalty(phi, distance, h) + h * target.missed
    q, rate = own.level, own.rate
    early, late = q.before + h * rate.before / 3, q.after - h * rate.after / 3
    return h * (phi * q.before * early + phi * q.after * late) / 2


def terminal_penalty(game: Parameters, k: Any, held: Amount) -> Amount:
    """An infinite Psi leaves nothing to pay it on."""
    psi = game.terminal_penalty[k]
    xp = library(psi)
    return xp.where(xp.isinf(psi), 0.0, psi) * (held - rules.final_target(game, k)) ** 2


def impact_gain(own: Trajectory, impact: Ends, bend: Amount, h: Amount) -> Amount:
    """The integral of q d(S - F), given the `Trajectory.bend` of S - F. It is exact for any impact
    on an even trader, and if both are quadratic in time."""
    return (own.level.mean + own.bend(h)) * impact.change - own.level.change * bend


def filled_gain(q: Ends, price_change: Amount) -> Amount:
    """The integral of q dS, if the step's trade is filled at the price that ends the step."""
    return q.before * price_change


def expected_gain(q: Ends, drift: Ends, h: Amount) -> Amount:
    """The integral of q dF, with the drift in place of dF. The rest has a mean of zero."""
    return h * (q.mean * drift.mean + q.change * drift.change / 12)


def realised_gain(q: Ends, price: Ends, drift: Ends, h: Amount) -> Amount:
    """The integral of q dF on one path.

    What is bought during the step earns half the step's drift. The trapezoid rule would credit it
    with half the step's noise as well, which the trade has already seen.
    """
    return filled_gain(q, price.change) + q.change * drift.before * h / 2
