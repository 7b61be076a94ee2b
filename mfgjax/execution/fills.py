"""The days of a back-test side by side, and what their markets fill of each strategy's trades."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mfgjax.execution.limits import RESERVE
from mfgjax.execution.planner import Planner
from mfgjax.execution.trader import Trader
from mfgjax.foundations.arrays import Either
from mfgjax.game.liquidity import integrals
from mfgjax.prices.windows import Window

PerStep = Float[np.ndarray, "D T"]  # For the step that ends at each time, or zero if none does.


class Days(NamedTuple):
    """D days, on all the times at which any of them has a price."""

    planner: Planner
    time: Float[np.ndarray, "T"]
    has_price: Bool[np.ndarray, "D T"]
    is_open: PerStep
    volume: PerStep | None

    @staticmethod
    def of(planner: Planner, windows: Sequence[Window]) -> "Days":
        time = np.unique(np.concatenate([window.time for window in windows]))
        has_price = np.array([np.isin(time, window.time) for window in windows])
        days = Days(planner, planner.agent.horizon * time, has_price, has_price, None)
        volumes = [np.append(0, x.volume) for x in windows if x.volume is not None]
        return days._replace(
            is_open=days.laid_out([np.append(0, window.is_open) for window in windows]),
            volume=days.laid_out(volumes) if volumes else None,
        )

    def laid_out(self, each: Sequence[np.ndarray]) -> Float[np.ndarray, "D T ..."]:
        """From each day's values at its own times."""
        values = np.zeros(self.has_price.shape + each[0].shape[1:])
        values[self.has_price] = np.concatenate(each)
        return values

    def _changes(self, curve: Float[np.ndarray, "T"]) -> PerStep:
        return self.laid_out([np.diff(curve[own], prepend=curve[0]) for own in self.has_price])

    def _integrals(self, rate: Float[Either, "L"]) -> PerStep:
        each = integrals(rate, self.planner.agent.horizon, self.time)
        is_endless = np.isinf(each)
        finite, endless = (
            np.append(0, np.cumsum(x)) for x in (np.where(is_endless, 0, each), is_endless)
        )
        return np.where(self._changes(endless) > 0, np.inf, self._changes(finite))

    def most(self) -> PerStep:
        """That can be filled."""
        limits, volume = self.planner.limits, self.volume
        if volume is not None and limits.share:
            most = min(limits.share, 1) * volume
        else:
            most = np.minimum(
                self._integrals(limits.max_rate), np.inf if volume is None else volume
            )
        return np.where(self.is_open, most, 0.0)

    def by_trader(self, features: Float[np.ndarray, "D T F"], free_rate: PerStep) -> PerStep:
        """The holdings of a live trader, whose rate stands until the next price. The first feature
        of its population is what the equilibrium strategy holds."""
        agent, limits, most = self.planner.agent, self.planner.limits, self.most()
        free, held = features[..., agent.k] - agent.final, np.zeros(self.has_price.shape)
        held[:, 0] = free[:, 0]
        trader = Trader.of(self.planner, RESERVE, 0.0, free[:, 0])
        first_bar = self.time[1 + self.has_price[:, 1:].argmax(axis=1)]
        trader = trader.planned(features[:, 0], free_rate[:, 0], lasting=first_bar)
        for i, t in enumerate(self.time[1:], start=1):
            days = np.flatnonzero(self.has_price[:, i])
            some, volume = trader.on(days), None if self.volume is None else self.volume[days, i]
            now = some.book.position
            trade = np.clip(some.book.rate * (t - now.t), -most[days, i], most[days, i])
            held[days, i] = limits.not_past_zero(now.held, now.held + trade)
            some = some.moved(t, free[days, i], held[days, i], volume)
            trader = trader.with_paths(days, some.planned(features[days, i], free_rate[days, i]))
        return held

    def by_schedules(self, each: Mapping[str, Float[np.ndarray, "T"]]) -> dict[str, PerStep]:
        """The holdings of those who keep as near to these as the market lets them. Under a cap they
        catch up as fast as they may, and otherwise over the rest of the day."""
        usual = self._integrals(self.planner.agent.game.liquidity)
        left = np.cumsum(usual[:, ::-1], axis=1)[:, ::-1]
        is_capped = np.isfinite(self._integrals(self.planner.limits.max_rate))
        made_up, most = np.where(is_capped, 1.0, usual / left), self.most()
        return {
            name: planned + _behind(self._changes(planned), most, made_up)
            for name, planned in each.items()
        }


def _behind(trades: PerStep, most: PerStep, made_up: PerStep) -> PerStep:
    """The holding less the schedule's. Each step tries for a part of that to be `made_up`."""
    behind = [np.zeros(len(trades))]
    for trade, limit, part in zip(trades.T, most.T, made_up.T, strict=True):
        behind.append(behind[-1] + np.clip(trade - part * behind[-1], -limit, limit) - trade)
    return np.transpose(behind[1:])
