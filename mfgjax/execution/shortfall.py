"""What trading an order costs against the arrival price, path by path and on average."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.execution.agent import Agent, fading
from mfgjax.execution.limits import ROUNDING, Amounts
from mfgjax.foundations.arrays import standard_error
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import Part, cell, from_rows, measured
from mfgjax.foundations.units import BASIS_POINT
from mfgjax.game import Game, rules
from mfgjax.game.liquidity import integrals
from mfgjax.market import ledger
from mfgjax.market.ledger import Ends, Track

PARTS = "temporary_impact", "spread", "own_lasting_impact", "others_lasting_impact", "timing"
TAIL = 0.95
_FEWEST_PATHS = 30  # On fewer, a regression would understate the error.


class Costs(NamedTuple):
    """Of one strategy on each path."""

    parts: Float[np.ndarray, "5 P"]  # As in `PARTS`.
    luck: Float[np.ndarray, "P"]  # From moves that nobody could foresee. Its mean is zero.
    objective: Float[np.ndarray, "P"]  # The game's, without that luck.


class _Push(NamedTuple):
    """What some trading does to the price over each step."""

    change: Float[np.ndarray, "P S"]
    bend: Float[np.ndarray, "P S"]  # Its mean over the step, less the mean of its two ends.

    @staticmethod
    def of(game: Game, h: Amounts, permanent: Amounts, bought: Amounts) -> "_Push":
        """For the average agent's trades, each spread evenly over its step."""
        change, bend = permanent.copy(), np.zeros_like(permanent)
        for gamma, rho in zip(
            *map(np.asarray, (game.transient_impact, game.resilience)), strict=True
        ):
            kept, level = fading(rho * h), np.zeros(len(bought))
            for i, x in enumerate(rho * h):
                moved = level * np.expm1(-x) + gamma * bought[:, i] * kept[i]
                change[:, i] += moved
                bend[:, i] += (gamma * bought[:, i] - moved) / x - level - moved / 2
                level = level + moved
        return _Push(change, bend)

    def cost(self, middle: Amounts, trades: Amounts) -> Float[np.ndarray, "P"]:
        return np.sum(trades * self.bend - middle * self.change, axis=1)


class Market:
    """All that an agent of population k pays for and does not control.

    Args:
        game: It is `in_numpy`.
        k: The population.
        impact: The permanent impact that holds.
        time: The times.
        price: F.
        inventory: The populations' means, in equilibrium.
        drift: That of F. Without it, each trade is filled at the F that ends its step.
    """

    def __init__(
        self,
        game: Game,
        k: int,
        impact: Float[np.ndarray, "K"],
        time: Float[np.ndarray, "T"],
        price: Float[np.ndarray, "P T"],
        inventory: Float[np.ndarray, "P T K"],
        drift: Float[np.ndarray, "P T"] | None,
    ) -> None:
        self.game, self.agent, self.time = game, Agent.of(game, k), time
        self.price, self.drift, self.share = price, drift, float(rules.own_share(game))
        self.own_impact, h = impact[k], np.diff(time)
        shares = np.asarray(game.agents / game.agents.sum()) - self.share * np.eye(game.size)[k]
        others = np.diff(inventory, axis=1) * shares
        self.others = _Push.of(game, h, others @ impact, others.sum(axis=2))
        liquidity = integrals(self.agent.liquidity, self.agent.horizon, time)
        self.crowd_cost = others @ np.asarray(game.crowd_impact) / liquidity

    def costs(self, held: Float[np.ndarray, "P T"], spread: float) -> Costs:
        """Of holdings that move evenly over each step. What is left is valued at the last price."""
        agent, h, q = self.agent, np.diff(self.time), Ends.of(held)
        track, trades, moves = Track.even(q, h), q.change, np.diff(self.price)
        if self.drift is None:
            gain, luck = q.before * moves, np.zeros(len(held))
        else:
            drift = Ends.of(self.drift)
            gain = ledger.expected_gain(q, drift, h)
            luck = np.sum(q.before * (h * drift.mean - moves), axis=1)
        own, own_cost = self.share * trades, agent.friction(self.time) * h
        temporary = ledger.impact_cost(
            own_cost, Ends(self.crowd_cost, self.crowd_cost), track.rate, h
        )
        parts = np.array(
            [
                temporary.sum(axis=1),
                spread / 2 * np.abs(trades).sum(axis=1),
                _Push.of(self.game, h, self.own_impact * own, own).cost(q.mean, trades),
                self.others.cost(q.mean, trades),
                -gain.sum(axis=1),
            ]
        )
        penalties = ledger.running_penalty(agent.running_penalty, track, h).sum(axis=1)
        penalties += ledger.terminal_penalty(np.asarray(agent.terminal_penalty), held[:, -1])
        paid = parts.sum(axis=0) - parts[PARTS.index("spread")]
        return Costs(parts, luck, held[:, 0] * self.price[:, 0] - paid - penalties)


def _steadied(values: Float[np.ndarray, "P"], luck: Float[np.ndarray, "P"]) -> Amounts:
    """The same expectation with less scatter, by regression on the luck, whose mean is known."""
    centred = luck - luck.mean()
    if len(values) < _FEWEST_PATHS or centred @ centred <= ROUNDING**2 * (values @ values):
        return values
    return values - luck * (centred @ values) / (centred @ centred)


@dataclasses.dataclass(frozen=True, repr=False)
class Shortfall(Printed):
    """The implementation shortfall of a strategy: what it loses against trading the whole order
    at the arrival price. A cost is positive, and is in the price's currency.

    Attributes:
        mean: Its expectation. The price's unforeseeable moves serve as a control variate, so this
            is more exact than the paths' average.
        standard_error: Of the mean.
        std: Its standard deviation from path to path.
        tail: The value that it exceeds on one path in twenty.
        parts: By name. They add up to the mean.
        objective: The game's, which counts the penalties and not the spread.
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
        parts = np.array([_steadied(part, costs.luck) for part in costs.parts])
        total, realised = parts.sum(axis=0), costs.parts.sum(axis=0) + costs.luck
        lead = _steadied(plan.objective - costs.objective, plan.luck - costs.luck)
        return Shortfall(
            float(total.mean()),
            float(standard_error(total)),
            float(np.std(realised, ddof=1)),
            float(np.quantile(realised, TAIL) - realised.mean() + total.mean()),
            dict(zip(PARTS, parts.mean(axis=1).tolist(), strict=True)),
            float(_steadied(plan.objective, plan.luck).mean() - lead.mean()),
            float(lead.mean()),
            float(standard_error(lead)),
            notional,
        )

    @property
    def basis_points(self) -> "Shortfall":
        """The same, in hundredths of a percent of the notional."""
        if not self.notional:
            raise InputError("an order of no value has no cost in basis points")
        unit, values = BASIS_POINT * self.notional, dataclasses.asdict(self)
        parts = {name: x / unit for name, x in values.pop("parts").items()}
        return Shortfall(parts=parts, **{name: x / unit for name, x in values.items()})

    def _summary(self) -> list[Part]:
        title = f"Shortfall of {measured(self.mean, self.standard_error)} on a notional of "
        title += (
            f"{cell(self.notional)}. Its standard deviation is {self.std:.3g}, and one path in "
        )
        table = {"part": list(self.parts), "mean": list(self.parts.values())}
        return [f"{title}twenty exceeds {self.tail:.3g}.", table]

    def _tables(self) -> Tables:
        return {"costs": lambda: from_rows([self._flat()])}

    def _flat(self) -> dict[str, float]:
        values = dataclasses.asdict(self)
        parts, _ = values.pop("parts"), values.pop("notional")
        return values | parts
