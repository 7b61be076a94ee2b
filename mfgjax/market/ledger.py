"""What a trader gains and pays over a step in time.

This is arithmetic alone, so JAX and NumPy arrays of any shapes that broadcast can go through it.
Each integral is exact for a trader who trades evenly over the step, and otherwise of second order.
"""

from typing import Any, NamedTuple

import equinox as eqx

from mfgjax.foundations.printing import Printed

Amount = Any  # A number, or an array of either library.


class Payoff(Printed, eqx.Module):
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
    def of(values: Amount) -> "Ends":
        """For every step, from the values at the times along the last axis."""
        return Ends(values[..., :-1], values[..., 1:])

    @property
    def change(self) -> Amount:
        return self.after - self.before

    @property
    def mean(self) -> Amount:
        return (self.before + self.after) / 2


class Track(NamedTuple):
    """An inventory or a price, and its rate of change, over one step."""

    level: Ends
    rate: Ends

    @staticmethod
    def even(level: Ends, h: Amount) -> "Track":
        """At a constant rate."""
        rate = level.change / h
        return Track(level, Ends(rate, rate))


def impact_cost(own_cost: Amount, crowd_cost: Ends, rate: Ends, h: Amount) -> Amount:
    """The integral of v (a v + b), where a is `own_cost` and b is what the crowd's trading adds to
    the cost of a share. Both are at the step's liquidity.

    The rates are as rough as the price, and only the trapezoid rule is then of second order.
    """
    before = rate.before * (own_cost * rate.before + crowd_cost.before)
    after = rate.after * (own_cost * rate.after + crowd_cost.after)
    return h * (before + after) / 2


def profit(
    q: Ends, price_change: Amount, own_cost: Amount, crowd_cost: Amount, h: Amount
) -> Amount:
    """The change in cash plus marked inventory, for a trade that is made evenly and is filled at
    the price that ends the step. The costs are as in `impact_cost`."""
    paid = impact_cost(own_cost, Ends(crowd_cost, crowd_cost), Track.even(q, h).rate, h)
    return q.before * price_change - paid


def running_penalty(phi: Amount, own: Track, h: Amount) -> Amount:
    """phi times the integral of q^2: the trapezoid rule, with its first correction."""
    q, rate = own
    trapezoid = h * (q.before**2 + q.after**2) / 2
    return phi * (trapezoid - h**2 * (q.after * rate.after - q.before * rate.before) / 6)


def terminal_penalty(psi: Amount, held: Amount) -> Amount:
    """An infinite Psi leaves nothing to pay it on."""
    library = psi.__array_namespace__()
    return library.where(library.isinf(psi), 0.0, psi) * held**2


def impact_gain(own: Track, impact: Track, h: Amount) -> Amount:
    """The integral of q d(S - F), exact if both are quadratic in time."""
    bend = own.level.change * impact.rate.change - impact.level.change * own.rate.change
    return own.level.mean * impact.level.change + h * bend / 12


def expected_gain(q: Ends, drift: Ends, h: Amount) -> Amount:
    """The integral of q dF, with the drift in place of dF. The rest has a mean of zero."""
    return h * (q.mean * drift.mean + q.change * drift.change / 12)


def realised_gain(q: Ends, price: Ends, drift: Ends, h: Amount) -> Amount:
    """The integral of q dF on one path.

    What is bought during the step earns half the step's drift. The trapezoid rule would credit it
    with half the step's noise as well, which the trade has already seen.
    """
    return q.before * price.change + q.change * drift.before * h / 2
