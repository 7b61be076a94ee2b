"""Planning all the names of a basket together.

With a rival or a signal, a plan departs least from the equilibrium strategy, as for one name. An
agent who is alone in its market needs no equilibrium: its reference holds and trades nothing.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from mfgjax.execution.agent import Agent
from mfgjax.execution.baskets import loss as losses, splitting
from mfgjax.execution.baskets.loss import Loss
from mfgjax.execution.baskets.splitting import BasketProgram, Costs, Found, Start, Term, Trades
from mfgjax.execution.forecast import Free
from mfgjax.execution.limits import ROUNDING, Amounts
from mfgjax.execution.planner import Plan, Planner, Position, outline
from mfgjax.execution.tariff import Tariff
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import with_fields
from mfgjax.foundations.tables import named
from mfgjax.game import risk
from mfgjax.game.factored import Factored

#: The gap that is allowed, as a part of the impact: in a plan that is kept, in one that is made
#: again, and on simulated paths, whose sampling error is far larger.
_FINAL, PASSING, _ON_PATHS = 1e-7, 1e-5, 1e-3
_BRIEF = 0.5  # Of the time in which the quickest hedge closes.
Holdings = Float[np.ndarray, "P D T"]


@dataclasses.dataclass(frozen=True, eq=False)
class BasketPlanner(Planner):
    """It has a `forecast` unless its agent is alone."""

    loss: Loss
    risk: Factored  # The running penalty that its plans count.
    closed_until: Any = 0.0  # For each name, the time before which it counts on no trades.

    @staticmethod
    def of(agent: Agent, sample: Free | None) -> "BasketPlanner":
        limits, forecast, cells = outline(agent, sample)
        loss, tariff = Loss.of(agent, limits.finishes), Tariff.of(agent)
        weighed = tariff._replace(premium=loss.own_part * tariff.premium)
        return BasketPlanner(agent, limits, tariff, weighed, forecast, cells, loss, loss.phi)

    @property
    def departs(self) -> bool:
        has_own_view = np.any(self.agent.terms.alpha) or self.risk is not self.loss.phi
        return bool(self.forecast is None or super().departs or has_own_view)

    @property
    def urgency(self) -> float:
        return risk.urgency(self.loss.phi, self.agent.order, self._steady_cost)

    @property
    def _steady_cost(self) -> Float[np.ndarray, "D"]:
        return self.agent.own_cost / self.agent.game.liquidity.mean(axis=0)

    def without_limits(self) -> "BasketPlanner":
        return self._replace(limits=self.limits.lifted())

    def name_by_name(self) -> "BasketPlanner":
        """One that plans each name as a single order of the basket's urgency."""
        return self._replace(risk=Factored.of(self._steady_cost * self.urgency**2))

    def as_almgren_chriss(self) -> "BasketPlanner":
        """Name by name at the mean liquidity, with no limits, spread, signal or lasting impact."""
        game, k = self.agent
        terms = dataclasses.replace(self.agent.terms, alpha=0.0)
        flat = with_fields(game, liquidity=game.liquidity.mean(axis=0)[None], order=terms)
        loss = self.loss._replace(own_part=1.0, cross_cost=None, gammas=(), cross_psi=None)
        plain = {"loss": loss, "weighed": self.tariff._replace(spread=0.0), "forecast": None}
        return self.name_by_name().without_limits()._replace(agent=Agent(flat, k), **plain)

    def plan(
        self,
        now: Position,
        features: Float[np.ndarray, "P F"],
        before: Plan | None,
        lasting: Any = 0.0,
    ) -> Plan:
        """A hedge closes far sooner than any one name, and an instant's rate would overshoot it. So
        the first cell is as long as the rate will be held."""
        edges = self._edges(now.t, float(np.max(lasting)))
        free = np.zeros((*now.held.shape, len(edges)))
        free = free if self.forecast is None else self.forecast.holdings(edges, now.free, features)
        program, is_pinned = self._program(now, edges, free)
        # What the reference does is foreseen, so only the departure from it is carried over.
        padded = program.padded(self.cells + 2)
        usual = np.zeros(padded.linear.shape)
        usual[..., -len(edges) :] = _trades(free) / program.costs.steady
        start = before and before.found.shifted(usual, self.weighed.premium)
        found = splitting.solved(padded, PASSING if len(free) == 1 else _ON_PATHS, start)

        # The trade that the linear cost would give at each margin, unless there was no choice.
        steady, low = program.costs.steady[:, :-1], program.costs.low[..., :-1]
        wanted = found.start.margin[..., -len(edges) : -1] * steady / (2 * self.weighed.premium)
        wanted = np.where(is_pinned, np.where(low, np.copysign(np.inf, low), 0.0), wanted)
        return Plan(
            edges, np.diff(free), wanted, steady, found.start.shifted(-usual, self.weighed.premium)
        )

    def _wanted(self, plan: Plan, free_rate: Amounts, h: Amounts) -> Amounts:
        """If the equilibrium's rate would overshoot too, its forecast stands in."""
        first, (diagonal, loadings) = np.diff(plan.edges)[0], vars(self.loss.phi).values()
        fastest = np.sqrt(
            np.max(diagonal / self._steady_cost) + np.sum(loadings.T**2 / self._steady_cost)
        )
        usual = free_rate if fastest * first < _BRIEF else plan.forecast[..., 0] / first
        return self._first_rate(plan, usual) * h

    def whole(
        self, free: Free, start: Start | None = None, tolerance: float = _FINAL
    ) -> tuple[Holdings, Found]:
        """The best holdings at these times, on one path whose future is known."""
        now = self.opening(free.holding[..., 0])._replace(held=self.limits.order[None])
        program, _ = self._program(now, free.time, free.holding * (self.forecast is not None))
        found = splitting.solved(program, tolerance, start)
        return -np.cumsum(found.trades[..., ::-1], axis=-1)[..., ::-1], found

    def _program(
        self, now: Position, edges: Float[np.ndarray, "N+1"], free: Holdings
    ) -> tuple[BasketProgram, Bool[np.ndarray, "P D N"] | Any]:
        """And which of its trades have no choice."""
        agent, tariff, cells = self.agent, self.weighed, len(edges) - 1
        steady = np.hstack(
            [self.tariff.steady(agent, edges), tariff.premium / self.loss.psi[:, None]]
        )
        is_cell = np.arange(cells + 1) < cells
        low, high = self._bounds(now.held, edges)
        exponent = np.where(is_cell, tariff.exponent, 1.0)
        costs = Costs(tariff.premium, steady, exponent, self._toll * is_cell, low, high)

        # The risk is in the distance from the target, and each other term in that from `free`.
        squared, integral = losses.holding(np.diff(edges))
        rest, left_of_displacement = self.loss.rest(agent, edges)
        risk, aim = Term(self.risk, squared), _trades(self._target(edges))
        linear = -risk.times(aim) - np.reshape(agent.terms.alpha, (-1, 1)) * integral
        linear = linear + np.tensordot(
            now.displacement[: len(left_of_displacement)], left_of_displacement, (0, 0)
        )
        if self.forecast is not None:
            usual = _trades(free)
            linear -= Term(self.loss.phi, squared).times(usual - aim)
            linear -= sum((term.times(usual) for term in rest), 2 * tariff.premium / steady * usual)
        is_free = is_cell | ~self.limits.finishes.all()
        program = BasketProgram(risk, tuple(rest), costs, linear, -now.held, is_free, is_cell)
        return program, (low == high)[..., :-1]

    @property
    def _toll(self) -> Float[np.ndarray, "D 1"]:
        return self.weighed.spread / 2 + np.zeros_like(self.weighed.premium)

    def _target(self, edges: Float[np.ndarray, "N+1"]) -> Float[np.ndarray, "D N+1"]:
        (game, k), final = self.agent, self.agent.final
        if game._targets is None:
            return np.zeros((game.asset_count, len(edges)))
        return (game._targets.at(edges / self.agent.horizon)[:, k] - final).T

    def _bounds(self, held: Amounts, edges: Float[np.ndarray, "N+1"]) -> tuple[Trades, Trades]:
        """A one-way name that is done trades no more. One that needs all its room trades flat out,
        and the others hedge what it is left with."""
        limits, order = self.limits, self.limits.order
        capacity = limits.capacity(edges) * limits.seen.foreseen(self.agent.parts_of_volume(edges))
        is_open = edges[1:] > np.expand_dims(self.closed_until, -1) * np.ones((*held.shape, 1))
        low, high = limits.sides(np.where(is_open, capacity, 0.0))
        is_done = limits.one_way & (order * held <= ROUNDING * order**2)
        fastest = np.where(is_done[..., None], 0.0, np.where(held[..., None] > 0, low, high))
        is_rushed = limits.finishes & (
            np.abs(fastest).sum(axis=-1) <= np.abs(held) * (1 + ROUNDING)
        )
        is_pinned = is_done | (is_rushed & (held != 0))
        left = np.where(is_pinned, -held - fastest.sum(axis=-1), 0.0)[..., None]

        is_given = (is_pinned | limits.finishes)[..., None]
        last = [np.where(is_given, left, x) for x in limits.sides(np.full(left.shape, np.inf))]
        low, high = (np.where(is_pinned[..., None], fastest, x) for x in (low, high))
        return np.concatenate([low, last[0]], axis=-1), np.concatenate([high, last[1]], axis=-1)

    def shortages(self, held: Float[np.ndarray, "D"], t: float) -> dict[str, str]:
        """For each name that must be completed and no longer can be, why."""
        limits, symbols = self.limits, self.agent.game.assets
        room = (
            limits.capacity(np.array([min(t, limits.horizon), limits.horizon]))[..., 0] + 0 * held
        )
        is_short = limits.finishes & (np.abs(held) > room + ROUNDING * np.abs(limits.order))
        return {
            symbols[i]: f"allows {room[i]:,.0f} of its {abs(held[i]):,.0f} shares"
            for i in np.flatnonzero(is_short)
        }

    def require_room(self) -> None:
        if short := self.shortages(self.limits.order, 0.0):
            raise InputError(f"{too_large(short)}: cut the order, or raise the cap")


def too_large(short: dict[str, str]) -> str:
    (symbol, why), *others = short.items()
    more = f". So are {named([name for name, _ in others])}" if others else ""
    return f"{symbol!r} is too large for its cap, which {why}{more}"


def _trades(held: Amounts) -> Amounts:
    """With a last one that closes what is left."""
    return np.diff(held, append=0.0)
