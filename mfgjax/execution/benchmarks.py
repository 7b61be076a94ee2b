"""Simple strategies to set a plan against, under the plan's limits."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.execution.agent import Agent
from mfgjax.execution.forecast import Free
from mfgjax.execution.limits import Limits
from mfgjax.execution.planner import Planner
from mfgjax.foundations.modules import with_fields
from mfgjax.game.order import VWAP, Order
from mfgjax.linear.almgren_chriss import AlmgrenChriss

#: These ignore the liquidity within a step. VWAP and a schedule's plan follow it.
AT_ONE_RATE = "twap", "almgren-chriss"
_TIMES_TOGETHER = 500  # Each of them holds a few numbers for every knot of a target.
_STEPS = 200  # Of Almgren-Chriss under a power law.
Curve = Float[np.ndarray, "T"]


def within(
    limits: Limits, time: Curve, shape: Curve, free: Float[np.ndarray, "P *D T"] | None = None
) -> Float[np.ndarray, "P *D T"]:
    """Holdings whose distance from `free`, or from zero, shrinks as `shape` does.

    Each step is cut to the limits when it comes. They are foreseen only so far as to finish.
    """
    free = np.zeros((1, len(time))) if free is None else free
    before, after = shape[..., :-1], shape[..., 1:]
    kept = np.divide(after, before, out=np.zeros(after.shape), where=before > 0).clip(0, 1)
    held = [np.full(free.shape[:-1], limits.order)]
    for i in range(len(time) - 1):
        wanted = free[..., i + 1] + kept[..., i] * (held[-1] - free[..., i])
        held.append(limits.allowed(held[-1], wanted, time[i], time[i + 1]))
    return np.stack(held, axis=-1)


class Benchmarks(NamedTuple):
    """Those of one planner, whose volume follows the liquidity."""

    planner: Planner
    #: Almgren-Chriss's holdings at equal times, if the cost is a power law.
    under_power_law: Float[np.ndarray, "N"] | None

    @staticmethod
    def of(planner: Planner) -> "Benchmarks":
        is_linear = planner.tariff.exponent == 1
        return Benchmarks(planner, None if is_linear else _under_power_law(planner))

    def at(self, time: Curve) -> dict[str, np.ndarray]:
        """Each one's holdings, on one path."""
        agent, limits = self.planner.agent, self.planner.limits
        shape, led = _almgren_chriss(agent, time)
        if self.under_power_law is not None:
            led = np.interp(time, np.linspace(0, agent.horizon, _STEPS + 1), self.under_power_law)
        return {
            "twap": within(limits, time, agent.horizon - time),
            "vwap": within(limits, time, np.abs(agent.holding_for(VWAP, time))),
            "almgren-chriss": within(limits, time, shape, led[None]),
        }


def _almgren_chriss(agent: Agent, time: Curve) -> tuple[Curve, Curve]:
    """The part of the order that it still holds, and what a target adds."""
    alone = AlmgrenChriss.of(agent.game, agent.k)
    shape = np.asarray(alone.holding(agent.horizon, time)[0])
    if agent.game._targets is None:
        return shape, np.zeros(len(time))
    target = agent.game._targets.above_final(agent.k)
    parts = np.array_split(time, math.ceil(len(time) / _TIMES_TOGETHER))
    return shape, np.hstack([alone.led(agent.horizon, part, target) for part in parts])


def _under_power_law(planner: Planner) -> Float[np.ndarray, "N"]:
    """Its holdings at the tariff's exponent, which have no closed form."""
    game, k = planner.agent
    lasting = {name: getattr(game, name)[:0] for name in ("resilience", "transient_impact")}
    lasting["permanent_impact"] = 0 * game.permanent_impact
    flat, terms = game.liquidity.mean()[None], Order(exponent=planner.tariff.exponent)
    alone = Agent(with_fields(game, liquidity=flat, order=terms, **lasting), k)

    nodes = np.linspace(0, alone.horizon, _STEPS + 1)
    shape, led = _almgren_chriss(alone, nodes)
    linear = Free(nodes, (alone.order * shape + led)[None], features=np.zeros((1, len(nodes), 1)))
    return Planner.of(alone, linear).holdings(linear)[0]
