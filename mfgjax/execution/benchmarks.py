"""Simple strategies to set a plan against, under the plan's limits."""

import math

import numpy as np
from jaxtyping import Float

from mfgjax.execution.agent import Agent
from mfgjax.execution.limits import Limits
from mfgjax.game.liquidity import integrals
from mfgjax.game.mandate import VWAP, benchmark_holding
from mfgjax.linear.almgren_chriss import AlmgrenChriss

#: These ignore the liquidity within a step. VWAP and the plans follow it.
AT_ONE_RATE = "twap", "almgren-chriss"
_TIMES_TOGETHER = 500  # Each of them holds a few numbers for every knot of a target.
Curve = Float[np.ndarray, "T"]


def within(
    limits: Limits, time: Curve, shape: Curve, free: Float[np.ndarray, "P T"] | None = None
) -> Float[np.ndarray, "P T"]:
    """Holdings whose distance from `free`, or from zero, shrinks as `shape` does.

    Each step is cut to the limits when it comes. They are foreseen only so far as to finish.
    """
    free = np.zeros((1, len(time))) if free is None else free
    kept = np.divide(shape[1:], shape[:-1], out=np.zeros(len(time) - 1), where=shape[:-1] > 0)
    held = [np.full(len(free), limits.order)]
    for i, part in enumerate(np.clip(kept, 0, 1)):
        wanted = free[:, i + 1] + part * (held[-1] - free[:, i])
        held.append(limits.allowed(held[-1], wanted, time[i], time[i + 1]))
    return np.stack(held, axis=1)


def benchmarks(agent: Agent, limits: Limits, time: Curve) -> dict[str, np.ndarray]:
    """Each one's holdings, on one path. The volume follows the liquidity."""
    volume_left = benchmark_holding(VWAP, integrals(agent.game.liquidity, agent.horizon, time))
    alone = AlmgrenChriss.of(agent.game, agent.k)
    led = None
    if agent.game._targets is not None:
        target = agent.game._targets.above_final(agent.k)
        parts = np.array_split(time, math.ceil(len(time) / _TIMES_TOGETHER))
        led = np.hstack([alone.led(agent.horizon, part, target) for part in parts])[None]
    return {
        "twap": within(limits, time, agent.horizon - time),
        "vwap": within(limits, time, volume_left),
        "almgren-chriss": within(limits, time, alone.holding(agent.horizon, time)[0], led),
    }
