"""A trader's payoff, summed step by step from the definition of its cash."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.kernels import weighted
from mfgjax.game import Game
from mfgjax.linear import agent
from mfgjax.market.engine import Moment

Amount = Float[Array, "..."]


class Payoff(eqx.Module):
    """The objective and its parts: objective = opening value + gain - cost - both penalties.

    Attributes:
        opening_value: The starting inventory at the opening price.
        trading_gain: The integral of q dS.
        impact_cost: What was paid above S, to the trader's own impact and the crowd's.
        running_penalty: phi times the integral of q^2.
        terminal_penalty: Psi q(T)^2.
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


def accrue(
    game: Game, impact: Float[Array, "K"], own: Track, crowd: Track, before: Moment, after: Moment
) -> Float[Array, "3 ..."]:
    """A step's trading gain, impact cost and running penalty, for traders of shape (..., K).

    `crowd` holds each population's realised mean, on its last axis, and `impact` is lambda.
    """
    h = after.t - before.t

    def flow(weights: Array) -> Track:
        return jax.tree.map(
            lambda x: weighted(weights * game.shares, jnp.moveaxis(x, -1, 0)), crowd
        )

    (q, rate), toll = own, flow(game.crowd_impact).rate
    paid = Ends(*((game.temporary_impact * r + t) * r for r, t in zip(rate, toll, strict=True)))
    held = h * (q.before**2 + q.after**2) / 2  # The trapezoid rule, then its first correction.
    held -= h**2 * (q.after * rate.after - q.before * rate.before) / 6
    gain = price_gain(q, before, after) + _along(own, flow(impact), h)
    return jnp.stack([gain, h * paid.mean, game.running_penalty * held])


def settle(game: Game, books: Float[Array, "3 ..."], first: Amount, last: Amount) -> Payoff:
    """The payoff of traders who went from inventory `first` to `last`."""
    opening = jnp.broadcast_to(first * game.market.price, last.shape)
    return Payoff(opening, books[0], books[1], books[2], game.terminal_penalty * last**2)


def offsets(
    game: Game, times: Float[Array, "T"]
) -> tuple[Float[Array, "T K"], Float[Array, "T K"]]:
    """An agent's inventory and rate less its population's, for each share more at the start."""
    costs = game.temporary_impact, game.running_penalty, game.terminal_penalty
    return agent.decay(*costs, game.horizon, times[:, None])


def offset_tracks(game: Game, times: Float[Array, "T"]) -> Track:
    """`offsets` at both ends of every step."""
    return Track(*map(Ends.of, offsets(game, times)))


def crowd_track(before: Moment, after: Moment) -> Track:
    return Track(
        Ends(before.crowd.inventory, after.crowd.inventory),
        Ends(before.crowd.rate, after.crowd.rate),
    )


def shifted(mean: Track, offset: Track, distance: Amount) -> Track:
    """The track of agents who start this far from the mean."""
    return jax.tree.map(lambda mean, offset: mean + distance * offset, mean, offset)
