"""One agent along observed prices, who may have limits and may miss fills."""

from typing import Any, NamedTuple

import numpy as np

from mfgjax.execution.agent import Agent, in_numpy
from mfgjax.execution.forecast import Free
from mfgjax.execution.limits import ROUNDING, Limits
from mfgjax.execution.planner import Plan, Planner, Position
from mfgjax.execution.tariff import Tariff
from mfgjax.foundations import checks
from mfgjax.foundations.seeds import random_key
from mfgjax.market import ledger
from mfgjax.market.replay import Replay
from mfgjax.solver import Equilibrium

_PATHS = 1000  # For its forecast.


class Terms(NamedTuple):
    """A user's arguments for one agent."""

    max_rate: Any = None
    one_way: Any = False
    exponent: Any = 1.0
    spread: Any = 0.0

    @property
    def are_usual(self) -> bool:
        """Whether the agent is as the game has it."""
        costs = checks.amount("exponent", self.exponent), checks.amount("spread", self.spread)
        return self.max_rate is None and self.one_way is False and costs == (1, 0)

    def planner(self, eq: Equilibrium, k: int) -> Planner:
        agent = Agent(in_numpy(eq.game), k)
        limits = Limits.of(agent.order, agent.horizon, self.max_rate, self.one_way)
        tariff = Tariff.of(agent, self.exponent, self.spread)
        if tariff.is_linear and not limits.exist:
            return Planner.of(agent, limits, tariff, None)
        sample = Free.for_forecast(eq, k, random_key(0), _PATHS, None)
        return Planner.of(agent, limits, tariff, sample)


class Trader(NamedTuple):
    """It plans again at every price. `crowd` is always one moment of the equilibrium, in NumPy."""

    planner: Planner
    reserve: float  # It is kept once fills are reported.
    position: Position
    plan: Plan | None = None  # None at the horizon.
    rate: float = 0.0

    @staticmethod
    def of(eq: Equilibrium, k: int, crowd: Replay, terms: Terms, reserve: float) -> "Trader":
        """One who has so far kept to the equilibrium."""
        planner = terms.planner(eq, k)
        planner.limits.require_room()
        held = np.asarray(crowd.inventory)[k, None] - planner.agent.final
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

    def excess(self, bought: float, times: np.ndarray, at_one_rate: bool) -> float:
        """What a step's trade pays for temporary impact beyond the game's linear cost."""
        agent, tariff = self.planner.agent, self.planner.tariff
        if tariff.exponent == 1:
            return 0.0
        own, linear = (
            x.impact(np.array(bought), x.steady(agent, times, at_one_rate))
            for x in (tariff, tariff._replace(exponent=1.0))
        )
        return float(own[0] - linear[0])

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
            later = now.held
            if self.plan is not None and end > now.t:
                later = planner.followed(self.plan, now, end, free)
        return self._replace(planner=planner, position=planner.moved(now, t, later, free))

    def planned(self, crowd: Replay, lasting: float) -> "Trader":
        """With a new plan, and a rate that is safe to hold for `lasting`."""
        agent = self.planner.agent
        if self.position.t >= agent.horizon * (1 - ROUNDING):
            return self._replace(plan=None, rate=0.0)
        plan = self.planner.plan(self.position, Free.of(*agent, crowd).features[:, 0])
        (rate,) = self.planner.rate(plan, self.position, float(crowd.rate[self.k]), lasting)
        return self._replace(plan=plan, rate=float(rate))
