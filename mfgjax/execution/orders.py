"""The traders of a live market who may depart from the equilibrium, and what they add to it."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfgjax.execution.agent import Agent, in_numpy
from mfgjax.execution.forecast import Free
from mfgjax.execution.trader import Trader, planner_for
from mfgjax.foundations import checks
from mfgjax.foundations.arrays import take
from mfgjax.foundations.modules import with_fields
from mfgjax.game import Game, rules
from mfgjax.game.liquidity import Liquidity
from mfgjax.market import ledger
from mfgjax.market.ledger import Ends, Venue
from mfgjax.market.replay import Replay
from mfgjax.solver import Equilibrium


class Report(NamedTuple):
    """What a user has said of a step."""

    held: Sequence[float] | None = None  # By each trader.
    volume: float | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Orders:
    """Those traders, each on one path, and the equilibrium as it stands."""

    game: Game  # In NumPy, as is all the rest.
    crowd: Replay
    traders: dict[int, Trader]  # By population.
    report: Report  # Of the step that has just ended.
    last_held: Sequence[float] | None = None  # As it was last reported, however long ago.

    @staticmethod
    def of(eq: Equilibrium, crowd: Replay, agents: Sequence[Agent], reserve: float) -> "Orders":
        crowd, traders = in_numpy(crowd), {}
        for agent in agents:
            with checks.naming(f"population {eq.game.names[agent.k]!r}"):
                planner = planner_for(eq, agent)
                planner.limits.require_room()
            held = np.asarray(crowd.inventory)[agent.k, None] - agent.final
            traders[agent.k] = Trader.of(planner, reserve, float(crowd.time), held)
        return Orders(agents[0].game, crowd, traders, Report())

    def impact(self) -> float:
        """What their departures add to the price."""
        added = 0.0
        for k, trader in self.traders.items():
            now, permanent = trader.book.position, self.game.true_permanent_impact[k]
            added += ledger.own_impact(self.game, permanent, now.held - now.free, now.displacement)
        return float(np.sum(added))

    def moved(self, crowd: Replay, report: Report) -> "Orders":
        crowd, traders = in_numpy(crowd), {}
        volume = None if report.volume is None else np.array([report.volume])
        for i, (k, trader) in enumerate(self.traders.items()):
            final = trader.planner.agent.final
            held = None if report.held is None else np.array([report.held[i] - final])
            free = np.asarray(crowd.inventory)[k, None] - final
            traders[k] = trader.moved(float(crowd.time), free, held, volume)
        return Orders(self.game, crowd, traders, report, report.held or self.last_held)

    def planned(self, lasting: float | None = None) -> "Orders":
        traders, rates = {}, np.asarray(self.crowd.rate)
        for k, trader in self.traders.items():
            features = Free.of(self.game, k, self.crowd).features[:, 0]
            traders[k] = trader.planned(features, rates[k, None], lasting)
        return dataclasses.replace(self, traders=traders)

    def shortage(self, k: int) -> str | None:
        limits, now = self.traders[k].planner.limits, self.traders[k].book.position
        return limits.falls_short(float(now.held[0]), now.t) if limits.finishes else None

    def shown(self) -> Replay:
        """The crowd's moment, with each trader in place of its population's mean."""
        held, rate = np.array(self.crowd.inventory), np.array(self.crowd.rate)
        for k, (planner, _, book, _) in self.traders.items():
            held[k], rate[k] = book.position.held[0] + planner.agent.final, book.rate[0]
        price = self.crowd.price + self.impact()
        return with_fields(self.crowd, price=price, inventory=held, rate=rate)

    def shown_after(self, before: "Orders", earlier: Replay) -> Replay:
        """The same with each one's own profit, given what was shown `before`."""
        game, now = self.game, self.shown()
        times = np.array([earlier.time, now.time])
        own = Ends(earlier.inventory, now.inventory)
        usual = self.crowd.inventory - before.crowd.inventory
        bought = usual + rules.own_share(game) / game.shares * (own.change - usual)
        liquidity = take(Liquidity.between(game, times), 0)
        venue = Venue.of(game, slice(None), bought, own.change, liquidity, times[1] - times[0])
        profit = venue.profit(own, now.price - earlier.price, at_one_rate=False)
        twap_profit = self.crowd.twap_profit - before.crowd.twap_profit
        twap = self.crowd.twap_inventory - before.crowd.twap_inventory
        for k, trader in self.traders.items():
            agent, tariff = trader.planner.agent, trader.planner.tariff
            profit[k] -= tariff.excess(agent, own.change[k], times, at_one_rate=False)
            twap_profit[k] -= tariff.excess(agent, twap[k], times, at_one_rate=True)
        return with_fields(
            now, profit=earlier.profit + profit, twap_profit=earlier.twap_profit + twap_profit
        )
