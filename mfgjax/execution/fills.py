"""What a day's market allows of the trades that were planned without knowing it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.execution.planner import Planner
from mfgjax.game.liquidity import integrals
from mfgjax.prices.windows import Window

_IDLE = 1e-12  # Of the expected volume, where there was none. Nothing trades there.


class Room(NamedTuple):
    """In each step."""

    most: Float[np.ndarray, "S"]
    made_up: Float[np.ndarray, "S"]  # The part of what was missed that the trader asks for.
    #: The volume over what was expected, or 1 if either is unknown. It scales the liquidity.
    busy: Float[np.ndarray, "S"]

    @staticmethod
    def of(planner: Planner, window: Window, expected_volume: float | None) -> "Room":
        agent, limits = planner.agent, planner.limits
        time = agent.horizon * window.time
        usual = integrals(agent.game.liquidity, agent.horizon, time)
        most, busy = limits.capacity(time), np.ones_like(usual)

        # Under a cap, a trader catches up as fast as it may. Otherwise it takes its time.
        made_up = np.where(np.isfinite(most), 1.0, usual / np.cumsum(usual[::-1])[::-1])
        if window.volume is not None and expected_volume is not None:
            busy = np.maximum(window.volume / (expected_volume * usual / usual.sum()), _IDLE)
            most = most * busy if follows(limits.max_rate, agent.game.liquidity) else most
        if window.volume is not None:
            most = np.minimum(most, window.volume)
        return Room(np.where(window.is_open, most, 0.0), made_up, busy)

    def filled(self, planned: Float[np.ndarray, "P S+1"]) -> Float[np.ndarray, "P S+1"]:
        """The holdings of those who keep as near to these as the market lets them."""
        behind = [np.zeros(len(planned))]
        for trade, most, made_up in zip(np.diff(planned).T, self.most, self.made_up, strict=True):
            done = np.clip(trade - made_up * behind[-1], -most, most)
            behind.append(behind[-1] + (done - trade))
        return planned + np.transpose(behind)


def follows(max_rate: Float[np.ndarray, "_"], liquidity: Any) -> bool:
    """Whether a cap is in proportion to the liquidity, and so is a share of the volume."""
    if np.shape(max_rate) != np.shape(liquidity):
        return False
    return np.allclose(max_rate / liquidity, max_rate[0] / liquidity[0], atol=0)
