"""Simple strategies to set a basket's plan against, under the plan's limits."""

import numpy as np
from jaxtyping import Float

from mfgjax.execution.baskets.planner import PASSING, BasketPlanner
from mfgjax.execution.benchmarks import within
from mfgjax.execution.forecast import Free
from mfgjax.foundations.arrays import interpolated
from mfgjax.game.order import VWAP
from mfgjax.linear.almgren_chriss import AlmgrenChriss


def nothing(planner: BasketPlanner, time: Float[np.ndarray, "T"]) -> Free:
    """The reference of an agent who is alone."""
    holding = np.zeros((1, planner.agent.game.asset_count, len(time)))
    return Free(time, holding, features=np.zeros((1, len(time), 0)))


def simple(
    planner: BasketPlanner, time: Float[np.ndarray, "T"], cells: Float[np.ndarray, "N+1"]
) -> dict[str, Float[np.ndarray, "1 D T"]]:
    """Almgren-Chriss is planned on the `cells`."""
    agent, plain = planner.agent, planner.as_almgren_chriss()
    led = interpolated(plain.whole(nothing(planner, cells), None, PASSING)[0][0], cells, time)
    urgent = AlmgrenChriss(*map(np.float64, (1, planner.urgency**2, np.inf)))  # pyright: ignore
    shapes = (
        agent.horizon - time,
        np.abs(agent.holding_for(VWAP, time)),
        urgent.holding(agent.horizon, time)[0],
    )
    free = np.stack([np.zeros_like(led), np.zeros_like(led), led])
    held = within(planner.limits, time, np.stack(np.broadcast_arrays(*shapes)), free)
    return dict(zip(("twap", "vwap", "almgren-chriss"), held[:, None], strict=True))
