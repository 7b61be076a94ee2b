"""The traders of a live market who may depart from the equilibrium."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from mfgjax.execution.agent import in_numpy
from mfgjax.execution.trader import Trader
from mfgjax.foundations.arrays import take
from mfgjax.foundations.modules import with_fields
from mfgjax.game import Game, rules
from mfgjax.game.liquidity import Liquidity
from mfgjax.market.ledger import Ends, Venue
from mfgjax.market.replay import Replay

_OPENING = 100  # The first rate is safe to hold for one of this many parts of the horizon.
_PAUSE = 10  # A pause is so many times as long as the step before it.


@dataclasses.dataclass(frozen=True, eq=False)
class Orders:
    """The traders who may depart from the equilibrium, and the equilibrium as it stands."""

    game: Game  # In NumPy, as is all the rest.
    crowd: Replay
    traders: tuple[Trader, ...]
    reported: tuple[float | None, ...] = ()  # What each was said to hold at this time.

    def impact(self) -> float:
        """What their departures add to the price."""
        return sum(trader.impact() for trader in self.traders)

    def moved(self, crowd: Replay, held: Sequence[float | None]) -> "Orders":
        crowd = in_numpy(crowd)
        traders = (x.moved(crowd, own) for x, own in zip(self.traders, held, strict=True))
        return Orders(self.game, crowd, tuple(traders), tuple(held))

    def planned(self, lasting: float | None = None) -> "Orders":
        """With rates that are safe to hold for `lasting`."""
        lasting = lasting or float(self.game.horizon) / _OPENING
        traders = (trader.planned(self.crowd, lasting) for trader in self.traders)
        return dataclasses.replace(self, traders=tuple(traders))

    def next_step(self, step: float, step_before: float) -> float:
        """As long as the last, unless that was a pause which leaves no time for another."""
        horizon = float(self.game.horizon)
        usual = max(step_before, horizon / _OPENING)
        is_pause = step > max(_PAUSE * usual, horizon - float(self.crowd.time))
        return usual if is_pause else step

    def shown(self) -> Replay:
        """The crowd's moment, with each trader in place of its population's mean."""
        held, rate = np.array(self.crowd.inventory), np.array(self.crowd.rate)
        for trader in self.traders:
            held[trader.k], rate[trader.k] = trader.inventory, trader.rate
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
        for trader in self.traders:
            profit[trader.k] -= trader.excess(float(own.change[trader.k]), times, at_one_rate=False)
            twap_profit[trader.k] -= trader.excess(float(twap[trader.k]), times, at_one_rate=True)
        return with_fields(
            now, profit=earlier.profit + profit, twap_profit=earlier.twap_profit + twap_profit
        )
