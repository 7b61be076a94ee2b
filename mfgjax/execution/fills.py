"""The days of a back-test side by side, and what their markets fill of each strategy's trades."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mfgjax.execution.limits import RESERVE, Amounts
from mfgjax.execution.planner import Planner
from mfgjax.execution.trader import Trader
from mfgjax.foundations.arrays import Either
from mfgjax.prices.windows import Window

PerStep = Float[np.ndarray, "D T"]  # For the step that ends at each time, or zero if none does.


class Days(NamedTuple):
    """D days, on all the times at which any of them has a price.

    For a basket they are the names, on one day.
    """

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

    def _changes(self, curve: Float[np.ndarray, "*D T"]) -> PerStep:
        each = zip(np.broadcast_to(curve, self.has_price.shape), self.has_price, strict=True)
        return self.laid_out([np.diff(x[own], prepend=x[0]) for x, own in each])

    def _integrals(self, rate: Float[Either, "L *D"]) -> PerStep:
        each = self.planner.agent.over(rate, self.time)
        is_endless = np.isinf(each)
        finite, endless = (
            np.cumulative_sum(x, axis=-1, include_initial=True)
            for x in (np.where(is_endless, 0, each), is_endless)
        )
        return np.where(self._changes(endless) > 0, np.inf, self._changes(finite))

    def most(self) -> PerStep:
        """That can be filled."""
        limits, volume = self.planner.limits, self.volume
        if volume is not None and limits.share is not None:
            most = np.minimum(limits.share, 1)[..., None] * volume
        else:
            most = np.minimum(
                self._integrals(limits.max_rate), np.inf if volume is None else volume
            )
        return np.where(self.is_open, most, 0.0)

    def by_trader(self, features: Float[np.ndarray, "D T F"], free_rate: PerStep) -> PerStep:
        """The holdings of a live trader, whose rate stands until the next price. The first feature
        of its population is what the equilibrium strategy holds."""
        agent, most = self.planner.agent, self.most()
        free, held = features[..., agent.k] - agent.final, np.zeros(self.has_price.shape)
        held[:, 0] = free[:, 0]
        trader = Trader.of(self.planner, RESERVE, 0.0, free[:, 0])
        first_bar = self.time[1 + self.has_price[:, 1:].argmax(axis=1)]
        trader = trader.planned(features[:, 0], free_rate[:, 0], lasting=first_bar)
        for i, t in enumerate(self.time[1:], start=1):
            days = np.flatnonzero(self.has_price[:, i])
            some, volume = trader.on(days), None if self.volume is None else self.volume[days, i]
            held[days, i] = filled(some, t, most[days, i])
            some = some.moved(t, free[days, i], held[days, i], volume)
            trader = trader.with_paths(days, some.planned(features[days, i], free_rate[days, i]))
        return held

    def by_schedules(self, each: Mapping[str, Float[np.ndarray, "*D T"]]) -> dict[str, PerStep]:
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


def filled(trader: Trader, t: float, most: Amounts) -> Amounts:
    """Its holding at a later time, if its rate has stood and so much could be filled."""
    now = trader.book.position
    trade = np.clip(trader.book.rate * (t - now.t), -most, most)
    return trader.planner.limits.not_past_zero(now.held, now.held + trade)


def _behind(trades: PerStep, most: PerStep, made_up: PerStep) -> PerStep:
    """The holding less the schedule's. Each step tries for a part of that to be `made_up`."""
    behind = [np.zeros(len(trades))]
    for trade, limit, part in zip(trades.T, most.T, made_up.T, strict=True):
        behind.append(behind[-1] + np.clip(trade - part * behind[-1], -limit, limit) - trade)
    return np.transpose(behind[1:])
