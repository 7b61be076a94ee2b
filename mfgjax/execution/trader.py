"""One agent along observed prices, who may have limits and may miss fills."""

from typing import NamedTuple

import jax
import numpy as np

from mfgjax.execution.agent import Agent, in_numpy
from mfgjax.execution.forecast import Free
from mfgjax.execution.limits import ROUNDING, Limits
from mfgjax.execution.planner import Plan, Planner, Position
from mfgjax.execution.schedule import PATHS, require_room, training
from mfgjax.game import Game
from mfgjax.market import ledger
from mfgjax.market.replay import Replay
from mfgjax.solver.equilibrium import Equilibrium

_OPENING = 100  # The first rate is safe to hold for one of this many parts of the horizon.


class Trader(NamedTuple):
    """It plans again at every price. `crowd` is always one moment of the equilibrium, in NumPy."""

    k: int
    planner: Planner
    reserve: float  # It is kept once fills are reported.
    position: Position
    plan: Plan | None = None  # None at the horizon.
    rate: float = 0.0

    @staticmethod
    def of(eq: Equilibrium, k: int, limits: Limits, reserve: float) -> "Trader":
        """At the opening, before it has seen a price."""
        sample = training(eq, k, jax.random.key(0), PATHS, None) if limits.exist else None
        planner = Planner.of(Agent(in_numpy(eq.game), k), limits, sample)
        require_room(planner.limits)
        return Trader(k, planner, reserve, planner.opening(np.array([limits.order])))

    @property
    def held(self) -> float:
        return float(self.position.held[0])

    def impact(self) -> float:
        """What its departure from the equilibrium strategy has added to the price."""
        game, now = self.planner.agent.game, self.position
        permanent = game.true_permanent_impact[self.k]
        return float(ledger.own_impact(game, permanent, now.held - now.free, now.displacement)[0])

    def shortage(self) -> str | None:
        limits = self.planner.limits
        return limits.falls_short(self.held, self.position.t) if limits.finishes else None

    def moved(self, crowd: Replay, held: float | None) -> "Trader":
        """At a later moment, with what it really holds then, or else what it planned to."""
        planner, now, free = self.planner, self.position, np.asarray(crowd.inventory)[self.k, None]
        t = float(crowd.time)
        if held is not None:
            planner = planner._replace(limits=planner.limits._replace(reserve=self.reserve))
            later = np.array([held])
        else:
            end = min(t, planner.agent.horizon)  # Rounding may leave t a little past it.
            later = now.held if self.plan is None else planner.followed(self.plan, now, end, free)
        return self._replace(planner=planner, position=planner.moved(now, t, later, free))

    def planned(self, game: Game, crowd: Replay, lasting: float | None = None) -> "Trader":
        """With a new plan, and a rate that is safe to hold for `lasting`."""
        planner, now, horizon = self.planner, self.position, self.planner.agent.horizon
        if now.t >= horizon * (1 - ROUNDING):
            return self._replace(plan=None, rate=0.0)
        plan = planner.plan(now, Free.of(game, self.k, crowd).features[:, 0])
        rate = planner.rate(plan, now, float(crowd.rate[self.k]), lasting or horizon / _OPENING)
        return self._replace(plan=plan, rate=float(rate[0]))
