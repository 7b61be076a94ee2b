"""What one agent's own trading costs it, where that is not the game's linear impact.

Let u be the rate at unit liquidity that finishes the order in step with the volume. With an
exponent x, a share that is traded at the rate v costs

    a u (|v| / (u liquidity))^x + spread / 2.

A *steady* trade is one at the rate u liquidity. At that pace, or at x = 1, the first term is the
game's own cost.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.execution.agent import Agent
from mfgjax.execution.limits import Amounts
from mfgjax.foundations.errors import InputError
from mfgjax.game.matrices import beside_assets


class Tariff(NamedTuple):
    """In a basket, all but the exponent are columns with a row for each name."""

    exponent: float
    spread: Any
    pace: Any  # u
    premium: Any  # a u: what a share costs at the steady pace.

    @staticmethod
    def of(agent: Agent) -> "Tariff":
        exponent, spread = agent.terms.exponent, agent.terms.spread
        if exponent != 1 and not np.all(agent.order):
            raise InputError(f"exponent = {exponent:g} needs an order, whose pace sets the cost")
        size = np.where(agent.order, np.abs(agent.order), np.abs(agent.order).max() or 1.0)
        pace = size / (agent.horizon * agent.game.liquidity.mean(axis=0))
        amounts = np.broadcast_arrays(spread, pace, agent.own_cost * pace)
        return Tariff(exponent, *(beside_assets(agent.game, x)[()] for x in amounts))

    @property
    def is_linear(self) -> bool:
        return self.exponent == 1 and not np.any(self.spread)

    @property
    def threshold(self) -> Any:
        """The least `margin` at which a trade pays for the spread."""
        return self.spread / (4 * self.premium)

    def steady(
        self, agent: Agent, edges: Float[np.ndarray, "N+1"], at_one_rate: bool = False
    ) -> Float[np.ndarray, "N"]:
        """The steady trade between each edge and the next. A trade that ignores the liquidity
        within its step costs more, as if this were smaller."""
        power, h = -self.exponent if at_one_rate else 1, np.diff(edges)
        mean = agent.over(agent.game.liquidity**power, edges) / h
        return self.pace * h * mean ** (1 / power)

    def response(self, margin: Amounts) -> Amounts:
        """The best trade, where that of the linear cost is `margin`. Both are in steady trades, and
        both cost the same at the margin."""
        beyond = np.maximum(np.abs(margin) - self.threshold, 0)
        return np.copysign((2 * beyond / (1 + self.exponent)) ** (1 / self.exponent), margin)

    def trades(self, wanted: Amounts, steady: Amounts) -> Amounts:
        """The `response`, in shares."""
        return wanted if self.is_linear else steady * self.response(wanted / steady)

    def impact(self, trades: Amounts, steady: Amounts) -> Amounts:
        """What trades pay for their own temporary impact."""
        return self.premium * np.abs(trades) * np.abs(trades / steady) ** self.exponent

    def excess(self, agent: Agent, trade: Any, times: Amounts, at_one_rate: bool) -> float:
        """What one step's trade pays for that beyond the game's linear cost."""
        if self.exponent == 1:
            return 0.0
        both = self, self._replace(exponent=1.0)
        own, linear = (x.impact(trade, x.steady(agent, times, at_one_rate)) for x in both)
        return float(own[0] - linear[0])
