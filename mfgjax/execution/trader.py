"""One agent along observed prices, who may have limits and may miss fills."""

from typing import NamedTuple

import jax
import numpy as np

from mfgjax.execution.agent import Agent, in_numpy
from mfgjax.execution.forecast import Free
from mfgjax.execution.limits import ROUNDING, Limits
from mfgjax.execution.planner import Plan, Planner, Position
from mfgjax.execution.tariff import Tariff
from mfgjax.market import ledger
from mfgjax.market.replay import Replay
from mfgjax.solver import Equilibrium

_PATHS = 1000  # For its forecast.
_OPENING = 100  # The first rate is safe to hold for one of this many parts of the horizon.


class Trader(NamedTuple):
    """It plans again at every price. `crowd` is always one moment of the equilibrium, in NumPy."""

    planner: Planner
    reserve: float  # It is kept once fills are reported.
    position: Position
    plan: Plan | None = None  # None at the horizon.
    rate: float = 0.0

    @staticmethod
    def of(eq: Equilibrium, k: int, crowd: Replay, terms: tuple, reserve: float) -> "Trader":
        """One who has so far kept to the equilibrium. `terms` are its max_rate and one_way."""
        agent = Agent(in_numpy(eq.game), k)
        limits = Limits.of(agent.order, agent.horizon, *terms)
        sample = Free.for_forecast(eq, k, jax.random.key(0), _PATHS, None) if limits.exist else None
        planner = Planner.of(agent, limits, Tariff.of(agent), sample)
        planner.limits.require_room()
        held = np.asarray(crowd.inventory)[k, None] - agent.final
        return Trader(planner, reserve, planner.opening(held, float(crowd.time)))

    @property
    def k(self) -> int:
        return self.planner.agent.k

    @property
    def inventory(self) -> float:
        return float(self.position.held[0]) + self.planner.agent.final

    def impact(self) -> float:
        """What its departure from the equilibrium strategy has added to the price."""
        game, now = self.planner.agent.game, self.position
        permanent = game.true_permanent_impact[self.k]
        return float(ledger.own_impact(game, permanent, now.held - now.free, now.displacement)[0])

    def shortage(self) -> str | None:
        limits, now = self.planner.limits, self.position
        return limits.falls_short(float(now.held[0]), now.t) if limits.finishes else None

    def moved(self, crowd: Replay, inventory: float | None) -> "Trader":
        """At a later moment, with what it really holds then, or else what it planned to."""
        planner, now = self.planner, self.position
        t = float(crowd.time)
        free = np.asarray(crowd.inventory)[self.k, None] - planner.agent.final
        if inventory is not None:
            planner = planner._replace(limits=planner.limits._replace(reserve=self.reserve))
            later = np.array([inventory - planner.agent.final])
        else:
            end = min(t, planner.agent.horizon)  # Rounding may leave t a little past it.
            later = now.held if self.plan is None else planner.followed(self.plan, now, end, free)
        return self._replace(planner=planner, position=planner.moved(now, t, later, free))

    def planned(self, crowd: Replay, lasting: float | None) -> "Trader":
        """With a new plan, and a rate that is safe to hold for `lasting`."""
        agent = self.planner.agent
        if self.position.t >= agent.horizon * (1 - ROUNDING):
            return self._replace(plan=None, rate=0.0)
        plan = self.planner.plan(self.position, Free.of(*agent, crowd).features[:, 0])
        lasting = lasting or agent.horizon / _OPENING
        (rate,) = self.planner.rate(plan, self.position, float(crowd.rate[self.k]), lasting)
        return self._replace(plan=plan, rate=float(rate))
