"""What trading an order costs against its benchmark, path by path and on average."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.execution.agent import Agent
from mfgjax.execution.limits import ROUNDING, Amounts
from mfgjax.execution.tariff import Tariff
from mfgjax.foundations.arrays import Either, standard_error, take
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import Part, cell, from_rows, measured, without
from mfgjax.foundations.units import BASIS_POINT
from mfgjax.game import Game, rules
from mfgjax.game.liquidity import Liquidity
from mfgjax.game.order import ARRIVAL
from mfgjax.market import decay, ledger
from mfgjax.market.ledger import Ends, Trajectory, Venue

TAIL = 0.95
_FEWEST_PATHS = 30  # On fewer, a regression would understate the error.


class Costs(NamedTuple):
    """Of one strategy on each path, and in a basket for each name."""

    parts: dict[str, Float[np.ndarray, "P *D"]]
    #: From moves in F that nobody could foresee. Its mean is zero, and the rest leave it out.
    martingale: Float[np.ndarray, "P *D"]
    objective: Float[np.ndarray, "P *D"]  # The game's.

    @property
    def total(self) -> Float[np.ndarray, "P"]:
        """The shortfall as it fell out."""
        return sum(self.parts.values(), self.martingale)


class _Impact(NamedTuple):
    """What some trading adds to S - F over each step."""

    level: Ends
    bend: Float[Either, "P S"] | float  # As `Trajectory.bend`.

    @staticmethod
    def of(game: Game, h: Amounts, permanent: Amounts, bought: Amounts) -> "_Impact":
        """From each step's permanent impact and the average agent's trade, which is even."""
        displacement = Ends.of(decay.along(game, 0.0, bought, h))
        bend = decay.mean(game, displacement.before, bought, h) - displacement.mean
        return _Impact(Ends(0.0, permanent + sum(displacement.change)), sum(bend))

    def cost(self, own: Trajectory, h: Amounts) -> Float[np.ndarray, "P S"]:
        return -ledger.impact_gain(own, self.level, self.bend, h)


class _Moves(NamedTuple):
    """What a holding loses to moves in the price that it did not cause."""

    others: Float[np.ndarray, "P"]  # Their lasting impact.
    timing: Float[np.ndarray, "P"]  # The part of dF that the drift foretells.
    martingale: Float[np.ndarray, "P"]  # The rest of dF.


class Market:
    """All that an agent pays for and does not control.

    Args:
        agent: The agent.
        tariff: Its own costs.
        permanent: The lambda that holds.
        time: The times.
        price: F.
        inventory: The populations' means, in equilibrium.
        drift: That of F. Without it, each trade is filled at the F that ends its step.
        benchmark: The price against which costs count. It holds the others' lasting impact, and
            none of the agent's own.
    """

    def __init__(
        self,
        agent: Agent,
        tariff: Tariff,
        permanent: Float[Either, "K"],
        time: Float[np.ndarray, "T"],
        price: Float[Either, "P T"],
        inventory: Float[Either, "P T K"],
        drift: Float[Either, "P T"] | None = None,
        benchmark: str = ARRIVAL,
    ) -> None:
        game, k = agent
        self.agent, self.price, self.drift = agent, price, drift
        self.tariff, self.time, self.h = tariff, time, np.diff(time)
        bought = np.moveaxis(np.diff(inventory, axis=1), (2, 1), (0, -1))
        others = game.shares - rules.own_share(game) * np.eye(game.size)[k]
        lasting = self._read_game(permanent, others, bought)
        self.others = _Impact.of(game, self.h, lasting, ledger.mixed(others, bought))
        self.benchmark = self._moves(agent.holding_for(benchmark, time)[None])

    def _read_game(self, permanent: Any, others: Amounts, bought: Amounts) -> Amounts:
        """Keep what its own costs need, and give the permanent impact of the others' trades."""
        game, k = self.agent
        self.own_lambda, self.phi = permanent[k], game.running_penalty[k]
        fractions = Ends.of(self.time / self.agent.horizon)
        self.target = game._targets and take(
            game._targets.over(*fractions, game.running_penalty), (..., k)
        )
        venue = Venue.of(game, k, bought, bought[k], Liquidity.between(game, self.time), self.h)
        self.crowd_cost = venue.others
        return ledger.mixed(permanent * others, bought)

    def _from_beside(self, trades: Amounts) -> Any:
        """What other trading at the same time adds to the cost of a share."""
        return self.crowd_cost

    def costs(self, held: Float[np.ndarray, "P T"], at_one_rate: bool, busy: Any = 1.0) -> Costs:
        """Of a strategy's holdings, if each step is `busy` times as liquid as the game has it. What
        is left of the order is valued at the last price."""
        game, h = self.agent.game, self.h
        own = Trajectory.even(Ends.of(held), h)
        trades = own.level.change
        flow = rules.own_share(game) * trades
        own_impact = _Impact.of(game, h, self.own_lambda * flow, flow)
        steady = self.tariff.steady(self.agent, self.time, at_one_rate)
        each_step = {
            "temporary_impact": self.tariff.impact(trades, busy * steady)
            + trades * self._from_beside(trades),
            "spread": self.tariff.spread / 2 * np.abs(trades),
            "own_lasting_impact": own_impact.cost(own, h),
        }
        parts = {name: cost.sum(axis=-1) for name, cost in each_step.items()}
        moves = self._moves(held)
        paid = sum(parts.values()) + moves.others + moves.timing
        parts["others_lasting_impact"] = moves.others - self.benchmark.others
        parts["timing"] = moves.timing - self.benchmark.timing
        martingale = moves.martingale - self.benchmark.martingale
        return Costs(parts, martingale, objective=self._worth(held, own_impact) - paid)

    def finishing(self, held: Float[np.ndarray, "*D T"], paid: Costs, share: Any) -> Any:
        """What it would cost to trade, after the last price, the shares that one path has left.

        They go at the cap's `share` of the volume, and no slower than the steady pace. None costs
        less in temporary impact than the shares that were done, and their impact does not decay.
        """
        (game, _), tariff, left = self.agent, self.tariff, held[..., -1:]
        allowed = np.multiply(0 if share is None else share, self.agent.terms.expected_volume or 0)
        pace = np.maximum(allowed / np.where(self.agent.order, np.abs(self.agent.order), np.inf), 1)
        at_cap = tariff.premium * pace[..., None] ** tariff.exponent
        done = np.abs(np.diff(held)).sum(axis=-1)
        so_far = paid.parts["temporary_impact"][0] / np.where(done, done, 1)
        each = np.maximum(at_cap, so_far[..., None]) + tariff.spread / 2
        lasting = rules.own_share(game) * (self.own_lambda * left + sum(decay.at_once(game, left)))
        return (np.abs(left) * each + left * lasting / 2)[..., 0]

    def _worth(self, held: Float[np.ndarray, "P T"], own_impact: _Impact) -> Float[np.ndarray, "P"]:
        """The part of the objective that is no part of the shortfall."""
        game, k = self.agent
        inventory = held + np.expand_dims(self.agent.final, -1)
        own = Trajectory.even(Ends.of(inventory), self.h)
        penalty = ledger.running_penalty(self.phi, own, self.h, self.target).sum(axis=-1)
        penalty += ledger.terminal_penalty(game, k, inventory[..., -1])

        # The final target is held throughout, and gains whatever the price does.
        moves = np.diff(self.price) if self.drift is None else self.h * Ends.of(self.drift).mean
        moves = moves + own_impact.level.change + self.others.level.change
        return inventory[..., 0] * self.price[..., 0] + self.agent.final * moves.sum(-1) - penalty

    def _moves(self, held: Float[np.ndarray, "P T"]) -> _Moves:
        own, moves = Trajectory.even(Ends.of(held), self.h), np.diff(self.price)
        others = self.others.cost(own, self.h).sum(axis=-1)
        if self.drift is None:
            timing = -ledger.filled_gain(own.level, moves).sum(axis=-1)
            return _Moves(others, timing, np.zeros_like(timing))
        drift = Ends.of(self.drift)
        foretold = ledger.expected_gain(own.level, drift, self.h)
        unforeseen = ledger.filled_gain(own.level, moves - self.h * drift.mean)
        return _Moves(others, -foretold.sum(axis=-1), -unforeseen.sum(axis=-1))


def _steadied(values: Float[np.ndarray, "P"], martingale: Float[np.ndarray, "P"]) -> Amounts:
    """The same expectation with less scatter, by regression on a term whose mean is zero."""
    centred = martingale - martingale.mean()
    if len(values) < _FEWEST_PATHS or centred @ centred <= ROUNDING**2 * (values @ values):
        return values
    return values - martingale * (centred @ values) / (centred @ centred)


@dataclasses.dataclass(frozen=True, repr=False)
class Shortfall(Printed):
    """The implementation shortfall of a strategy: what it loses against trading the whole order
    at the arrival price, or at the scenario's other `benchmark`. A cost is positive, and is in the
    price's currency.

    Attributes:
        mean: The expected shortfall. The price's unforeseeable moves serve as a control variate, so
            this is more exact than the paths' average.
        standard_error: The mean's standard error.
        std: The shortfall's standard deviation from path to path.
        tail: The value that it exceeds on one path in twenty.
        parts: The causes of the shortfall, by name. They add up to the mean.
        objective: The game's objective, which also counts the penalties, less the spread.
        plan_advantage: The plan's objective less this one, on the same paths.
        plan_advantage_error: Its standard error.
        notional: The order's value at the arrival price.
    """

    mean: float
    standard_error: float
    std: float
    tail: float
    parts: dict[str, float]
    objective: float
    plan_advantage: float
    plan_advantage_error: float
    notional: float

    @staticmethod
    def of(costs: Costs, plan: Costs, notional: float) -> "Shortfall":
        parts = {name: _steadied(part, costs.martingale) for name, part in costs.parts.items()}
        total = np.sum(list(parts.values()), axis=0)
        lead = _steadied(plan.objective - costs.objective, plan.martingale - costs.martingale)
        return Shortfall(
            mean=float(total.mean()),
            standard_error=float(standard_error(total)),
            std=float(np.std(costs.total, ddof=1)),
            tail=float(np.quantile(costs.total, TAIL) - costs.total.mean() + total.mean()),
            parts={name: float(part.mean()) for name, part in parts.items()},
            objective=float(_steadied(plan.objective, plan.martingale).mean() - lead.mean()),
            plan_advantage=float(lead.mean()),
            plan_advantage_error=float(standard_error(lead)),
            notional=notional,
        )

    @property
    def basis_points(self) -> "Shortfall":
        """The same, in hundredths of a percent of the notional."""
        if not self.notional:
            raise InputError("an order of no value has no cost in basis points")
        unit = BASIS_POINT * self.notional
        parts = {name: x / unit for name, x in self.parts.items()}
        rest = {name: x / unit for name, x in without(vars(self), "parts").items()}
        return Shortfall(parts=parts, **rest)

    def _summary(self) -> list[Part]:
        title = (
            f"Shortfall of {measured(self.mean, self.standard_error)} on a notional of "
            f"{cell(self.notional)}. Its standard deviation is {self.std:.3g}, and one path in "
            f"twenty exceeds {self.tail:.3g}."
        )
        return [title, {"part": list(self.parts), "mean": list(self.parts.values())}]

    def _tables(self) -> Tables:
        return {"costs": lambda: from_rows([self._flat()])}

    def _flat(self) -> dict[str, float]:
        return without(vars(self), "parts", "notional") | self.parts
