"""A trader's payoff, summed step by step from the definition of its cash."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.kernels import decay_mean, total, weighted
from mfgjax.foundations.printing import printed
from mfgjax.game import Game, liquidity
from mfgjax.linear.agent import Offsets
from mfgjax.market.engine import Moment

Amount = Float[Array, "..."]


@printed()
class Payoff(eqx.Module):
    """The objective and its parts: objective = opening value + gain - cost - both penalties.

    Attributes:
        opening_value: The starting inventory at the opening price.
        trading_gain: The integral of q dS.
        impact_cost: What was paid above S, to the trader's own impact and the crowd's.
        running_penalty: phi times the integral of q^2.
        terminal_penalty: Psi q(T)^2, or zero if Psi is infinite.
    """

    opening_value: Amount
    trading_gain: Amount
    impact_cost: Amount
    running_penalty: Amount
    terminal_penalty: Amount

    @property
    def objective(self) -> Amount:
        penalties = self.running_penalty + self.terminal_penalty
        return self.opening_value + self.trading_gain - self.impact_cost - penalties


class Ends(NamedTuple):
    """A quantity at the start of a step and at its end."""

    before: Amount
    after: Amount

    @staticmethod
    def of(values: Float[Array, "T ..."]) -> "Ends":
        """For every step, from the values at T times."""
        return Ends(values[:-1], values[1:])

    @property
    def change(self) -> Amount:
        return self.after - self.before

    @property
    def mean(self) -> Amount:
        return (self.before + self.after) / 2


class Track(NamedTuple):
    """An inventory and its rate of change over one step."""

    level: Ends
    rate: Ends

    def first_slope(self, h: Amount) -> Amount:
        """Of the rate at the step's start, if the rate is quadratic in time."""
        return (6 * self.level.change / h - 4 * self.rate.before - 2 * self.rate.after) / h


class Step(NamedTuple):
    """What all paths share over one step. Rates in a step are taken at its mean liquidity, so one
    that straddles an edge still has an error of second order."""

    liquidity: Amount
    thinness: Amount  # The mean of one over the liquidity, which a constant rate pays for.
    #: The trapezoid rule's error over the whole horizon is mostly this, at the first step, times
    #: the slope there: rates fall fastest at the opening. Later it is zero.
    opening: Amount
    offset: Track  # For each share by which an agent starts above its population's mean.
    wake: Ends  # The displacements, of shape (K, M), if everyone traded that offset.

    @staticmethod
    def of(game: Game, times: Float[Array, "T"], offsets: Offsets) -> "Step":
        """Every step between these times."""
        mean = liquidity.mean(game, times)
        level, unit_rate, wake = map(Ends.of, offsets)
        offset = Track(level, Ends(*(x * mean[:, None] for x in unit_rate)))
        opening = (np.arange(len(mean)) == 0) * jnp.sum(jnp.diff(times) ** 3) / (12 * times[-1])
        return Step(mean, liquidity.mean(game, times, -1), opening, offset, wake)

    def track(self, before: Moment, after: Moment) -> Track:
        """That of the system's traders."""
        ends = before.crowd, after.crowd
        rate = Ends(*(self.liquidity * crowd.unit_rate for crowd in ends))
        return Track(Ends(*(crowd.inventory for crowd in ends)), rate)


class Flow(NamedTuple):
    """Everyone's trading over one step."""

    means: Track  # Each population's realised mean, on the last axis.
    displacement: Ends
    step: Step

    @staticmethod
    def of(game: Game, step: Step, before: Moment, after: Moment, unseen: Amount) -> "Flow":
        """The crowd's, where each population starts `unseen` from the mean that it expects."""
        ends = zip((before, after), step.wake, strict=True)
        displaced = (at.crowd.displacement + weighted(game.shares * unseen, x) for at, x in ends)
        means = shifted(step.track(before, after), step.offset, unseen)
        return Flow(means, Ends(*displaced), step)


def moved(
    game: Game,
    impact: Float[Array, "K"],
    bought: Float[Array, "K"],
    displacement: Float[Array, "M"],
) -> Amount:
    """S - F, where each population's agents have bought this much on average."""
    return weighted(impact * game.shares, bought) + total(displacement)


def displacing(game: Game, rate: Float[Array, "K"], displacement: Float[Array, "M"]) -> Amount:
    """dY / dt."""
    return game.transient_impact * weighted(game.shares, rate) - game.resilience * displacement


def displaced(
    game: Game, earlier: Float[Array, "N M"], bought: Float[Array, "N"], h: Amount
) -> Float[Array, "N M"]:
    """Y after a step over which the average agent buys this much, evenly."""
    fading = game.resilience * h
    return earlier * jnp.exp(-fading) + bought[:, None] * game.transient_impact * decay_mean(fading)


def price_gain(inventory: Ends, before: Moment, after: Moment) -> Amount:
    """The integral of q dF over a step.

    What is bought during the step earns half the step's drift. The trapezoid rule would credit it
    with half the step's noise as well, which the trade has already seen.
    """
    held = inventory.before * (after.state.price - before.state.price)
    return held + inventory.change * before.drift * (after.t - before.t) / 2


def _along(x: Track, y: Track, h: Amount) -> Amount:
    """The integral of x dy over a step, exact if both are quadratic in time."""
    bend = x.level.change * y.rate.change - y.level.change * x.rate.change
    return x.level.mean * y.level.change + h * bend / 12


def _impact_cost(game: Game, own: Track, flow: Flow, h: Amount) -> Amount:
    def per_share(mine: Amount, crowd: Float[Array, "K"]) -> Amount:
        return game.temporary_impact * mine + weighted(game.crowd_impact * game.shares, crowd)

    first, last = map(per_share, own.rate, flow.means.rate)
    rise = own.first_slope(h)
    slope = per_share(rise, flow.means.first_slope(h)) * own.rate.before + first * rise
    trapezoid = h * (first * own.rate.before + last * own.rate.after) / 2
    return (trapezoid + flow.step.opening * slope) / flow.step.liquidity


def accrue(
    game: Game, impact: Float[Array, "K"], own: Track, flow: Flow, before: Moment, after: Moment
) -> Float[Array, "3 ..."]:
    """A step's trading gain, impact cost and running penalty, for traders of shape (..., K).

    `impact` is lambda.
    """
    h, (q, rate) = after.t - before.t, own
    levels, rates = [], []
    for level, crowd, displacement in zip(*flow.means, flow.displacement, strict=True):
        levels.append(moved(game, impact, level, displacement))
        rates.append(moved(game, impact, crowd, displacing(game, crowd, displacement)))
    held = h * (q.before**2 + q.after**2) / 2  # The trapezoid rule, then its first correction.
    held -= h**2 * (q.after * rate.after - q.before * rate.before) / 6
    gain = price_gain(q, before, after) + _along(own, Track(Ends(*levels), Ends(*rates)), h)
    return jnp.stack([gain, _impact_cost(game, own, flow, h), game.running_penalty * held])


def settle(game: Game, population: Any, books: Any, first: Amount, last: Amount) -> Payoff:
    """The payoff of traders who went from inventory `first` to `last`. `population` is an index,
    and `books` holds the three sums from `accrue`."""
    opening, psi = first * game.market.price, game.terminal_penalty[population]
    penalty = jnp.where(jnp.isinf(psi), 0.0, psi) * last**2
    return Payoff(jnp.broadcast_to(opening, last.shape), books[0], books[1], books[2], penalty)


def shifted(mean: Track, offset: Track, distance: Amount) -> Track:
    """The track of agents who start this far from the mean."""
    return jax.tree.map(lambda mean, offset: mean + distance * offset, mean, offset)
