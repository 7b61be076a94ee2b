"""Planning the rest of an order within its limits.

The objective is quadratic, so the best plan is the one that departs least from the equilibrium
strategy, in the sense of `Agent.loss`. That strategy's future is replaced by its forecast, which
leaves a quadratic program. Until the next plan, whatever the forecast missed is passed on to the
trades, as far as the limits allow. So limits that never bind change nothing.

Under a `Tariff`, the loss counts that cost in place of the game's. News then moves what a share is
worth at the margin, and the trades respond to that.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from mfgjax.execution.agent import Agent
from mfgjax.execution.forecast import Forecast, Free
from mfgjax.execution.limits import ROUNDING, Amounts, Limits
from mfgjax.execution.participation import Participation
from mfgjax.execution.program import Program
from mfgjax.execution.tariff import Tariff
from mfgjax.foundations.errors import InputError
from mfgjax.game import rules
from mfgjax.market import decay

_CELLS = 50  # Of a plan, over each of which the departure has one rate.
_MOST_CELLS = 1_200
_INSTANT = 1e-3  # The first cell is this part of one, so that it gives the rate at the present.
#: A terminal penalty under which the equilibrium keeps less than this of the order means "finish".
_FINISHED = 1e-3
_CERTAIN_PLANS = 4


class Position(NamedTuple):
    """The agent, on each of P paths."""

    t: Any  # One time, or in a back-test that of each day's last price.
    held: Float[np.ndarray, "P *D"]
    free: Float[np.ndarray, "P *D"]  # What the equilibrium strategy holds.
    displacement: Float[np.ndarray, "M P *D"]  # What the difference has added to Y.


class Plan(NamedTuple):
    edges: Float[np.ndarray, "N+1"]
    forecast: Float[np.ndarray, "P *D N"]  # Of the equilibrium strategy's trades.
    #: The planned trades. Where a limit binds, this lies beyond it by as much as it presses. Under
    #: a tariff, they are its response to this.
    wanted: Float[np.ndarray, "P *D N"]
    steady: Float[np.ndarray, "*D N"]  # The tariff's.
    found: Any = None  # Where a basket's search ended. The next one starts from there.


@dataclasses.dataclass(frozen=True, eq=False)
class Planner:
    agent: Agent
    limits: Limits
    tariff: Tariff
    weighed: Tariff  # As much of it as plans count.
    forecast: Forecast | None  # Only limits and tariffs need one.
    cells: int

    @staticmethod
    def of(agent: Agent, sample: Free | None) -> "Planner":
        """`sample` holds paths under the agent's belief."""
        limits, forecast, cells = outline(agent, sample)
        tariff, limits = Tariff.of(agent), limits._replace(finishes=bool(limits.finishes))
        return Planner(agent, limits, tariff, _weighed(tariff, agent, limits), forecast, cells)

    def _replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    @property
    def departs(self) -> bool:
        """Whether its plans may differ from the equilibrium strategy."""
        return self.limits.exist or not self.weighed.is_linear

    def without_limits(self) -> "Planner":
        limits = self.limits.lifted()
        return self._replace(limits=limits, weighed=_weighed(self.tariff, self.agent, limits))

    def knowing(self, seen: Participation) -> "Planner":
        return self._replace(limits=self.limits._replace(seen=seen))

    def opening(self, free: Float[np.ndarray, "P"], t: float = 0.0) -> Position:
        """Of an agent who has so far kept to the equilibrium strategy."""
        displacement = np.zeros((len(self.agent.game.resilience), *free.shape))
        return Position(t, held=free, free=free, displacement=displacement)

    def plan(
        self,
        now: Position,
        features: Float[np.ndarray, "P F"],
        before: Plan | None,
        lasting: Any = 0.0,
    ) -> Plan:
        """The plan `before`, and how long the rate will be held, matter only in a basket."""
        edges = self._edges(now.t)
        if self.forecast is None:  # With no limits, any guess gives the same departure.
            free = np.outer(now.free, (edges[-1] - edges) / (edges[-1] - now.t))
        else:
            free = self.forecast.holdings(edges, now.free, features)
        forecast = np.diff(free)

        # For trades x, the departure is z = (x - forecast, the extra holding and displacements).
        cells = len(edges) - 1
        friction = self.agent.friction(edges)
        loss = self.agent.loss(np.diff(edges), friction, self.limits.finishes)[:cells]
        known = np.column_stack([-forecast, now.held - now.free, now.displacement.T])
        program = Program(loss[:, :cells], known @ loss.T, 2 * friction, self.weighed)
        capacity = np.outer(self.limits.seen.so_far, self.limits.capacity(edges))
        wanted = program.solved(self.limits, now.held, capacity)
        return Plan(edges, forecast, wanted, steady=self.tariff.premium / friction)

    def _edges(self, t: float, first: float = 0.0) -> Float[np.ndarray, "N+1"]:
        """The `first` cell is so long, or else an instant."""
        horizon = self.agent.horizon
        nodes = np.linspace(0, horizon, self.cells + 1)
        instant = _INSTANT * min(nodes[1], horizon - t)
        soon = t + max(instant, first) if t + first < horizon - instant else horizon
        return np.concatenate([[t, soon], nodes[nodes > soon + instant]])

    def rate(
        self, plan: Plan, now: Position, free_rate: Amounts, lasting: Any
    ) -> tuple[Amounts, Amounts]:
        """At the start of the plan, and whether the cap holds it back. If it stands for `lasting`,
        it keeps to the limits, and does not overshoot what the urgency would close sooner."""
        instant, horizon = plan.edges[:2], self.agent.horizon
        end = np.where(now.t + lasting < horizon * (1 - ROUNDING), now.t + lasting, horizon)
        trade = self._wanted(plan, free_rate, end - now.t)
        later = self.limits.allowed(now.held, now.held + trade, now.t, end)
        most = self.limits.seen.most(
            self.limits.capacity(instant)[..., 0] / np.diff(instant) * (end - now.t)
        )
        return np.clip(later - now.held, -most, most) / (end - now.t), np.abs(trade) >= most

    def _wanted(self, plan: Plan, free_rate: Amounts, h: Amounts) -> Amounts:
        """The trade over a time h from the start of the plan, before any limits."""
        slowed = np.maximum(self.agent.urgency(plan.edges[0]) * h, 1)
        return self._first_rate(plan, free_rate) * h / slowed

    def _first_rate(self, plan: Plan, free_rate: Amounts) -> Amounts:
        first = plan.edges[1] - plan.edges[0]
        wanted = free_rate[..., None] * first + (plan.wanted - plan.forecast)[..., :1]
        return self.weighed.trades(wanted, plan.steady[..., :1])[..., 0] / first

    def followed(self, plan: Plan, now: Position, t: float, free: Amounts) -> Amounts:
        """The holding at a later time, when the equilibrium strategy holds `free`."""
        # The cells that the step meets, and the part of each that lies within it.
        first = np.searchsorted(plan.edges, now.t, "right") - 1
        cells = slice(first, np.searchsorted(plan.edges, t))
        edges = plan.edges[first : cells.stop + 1]
        pieces = np.clip(edges, now.t, t)
        parts = np.diff(pieces) / np.diff(edges)

        # What the forecast missed is spread evenly over the step, and each piece is then cut.
        missed = free - now.free - plan.forecast[..., cells] @ parts
        wanted = plan.wanted[..., cells] * parts + missed[..., None] * np.diff(pieces) / (t - now.t)
        wanted = self.weighed.trades(wanted, plan.steady[..., cells] * parts)
        capacity = self.limits.seen.lately[..., None] * self.limits.capacity(pieces)
        trade = np.clip(wanted, *self.limits.sides(capacity)).sum(axis=-1)
        return self.limits.allowed(now.held, now.held + trade, now.t, t)

    def moved(self, now: Position, t: float, held: Amounts, free: Amounts) -> Position:
        game = self.agent.game
        departure = (held - now.held) - (free - now.free)
        given = now.displacement, float(rules.own_share(game)) * departure, t - now.t
        added = decay.after(game, *(np.expand_dims(x, -1) for x in given))
        return Position(t, held, free, added[..., 0])

    def holdings(self, free: Free) -> Float[np.ndarray, "P T"]:
        """Along each path. With no signal, one program on the paths' own steps is exact."""
        if not self.departs:
            return free.holding
        if not free.is_certain:
            return self.along(free)
        most = _MOST_CELLS - _MOST_CELLS % _slices(self.agent, self.limits) or _MOST_CELLS
        exact = self._replace(cells=min(len(free.time) - 1, most))
        return np.broadcast_to(exact.along(free.mean(), _CERTAIN_PLANS), free.holding.shape)

    def along(self, free: Free, plans: int | None = None) -> Float[np.ndarray, "P *D T"]:
        """The holdings of one who plans at equal times, by default once in each cell."""
        if not self.departs:
            return free.holding
        now, plan = self.opening(free.holding[..., 0]), None
        held = [now.held]
        turn = np.floor(free.time[:-1] / self.agent.horizon * (plans or self.cells) + _INSTANT)
        for stretch in np.split(np.arange(1, len(free.time)), 1 + np.flatnonzero(np.diff(turn))):
            plan = self.plan(now, free.features[:, stretch[0] - 1], plan)
            for t, later in ((float(free.time[i]), free.holding[..., i]) for i in stretch):
                now = self.moved(now, t, self.followed(plan, now, t, later), later)
                held.append(now.held)
        return np.stack(held, axis=-1)


def outline(agent: Agent, sample: Free | None) -> tuple[Limits, Forecast | None, int]:
    """A planner's limits, forecast and cells."""
    limits, finishes = Limits.of(agent), np.isinf(agent.game.terminal_penalty[agent.k])
    forecast = None if sample is None else Forecast.of(sample)
    if sample is not None:
        held = np.sqrt(np.mean(sample.holding**2, axis=0))
        size = np.where(limits.order, np.abs(limits.order), held.max(axis=-1))
        finishes |= held[..., -1] <= _FINISHED * size
    # No cell crosses the edge of a slice, unless that would take too many.
    slices = _slices(agent, limits)
    cells = _CELLS + (-_CELLS % slices if slices <= 2 * _CELLS else 0)
    return limits._replace(finishes=finishes), forecast, cells


def _slices(agent: Agent, limits: Limits) -> int:
    """The fewest equal ones over which both the liquidity and the cap are constant."""
    return math.lcm(len(agent.game.liquidity), len(limits.max_rate))


def _weighed(tariff: Tariff, agent: Agent, limits: Limits) -> Tariff:
    """An order that is completed one way pays the same spread whatever its plan."""
    if limits.finishes or tariff.is_linear:
        return tariff._replace(spread=0.0) if limits.one_way else tariff

    # A tariff needs the rest of the loss to be convex without the linear cost.
    h = np.full(_CELLS, agent.horizon / _CELLS)
    rest = np.linalg.eigvalsh(agent.loss(h, np.zeros(_CELLS), finishes=False)[:_CELLS, :_CELLS])
    if rest[0] >= -ROUNDING * rest[-1]:
        return tariff
    if tariff.exponent != 1:
        raise InputError(
            f"exponent = {tariff.exponent:g} needs a higher terminal_penalty, such as inf: this "
            "one would pay the trader to push the price of what it keeps"
        )
    return tariff._replace(spread=0.0)
