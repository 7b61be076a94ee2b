"""One agent along observed prices: a step from what it knows now to a rate.

Live trading calls it on one path, and a replay folds that over a day. A back-test folds it over
many days side by side. Paths are the last axis of all that it holds, and in a basket the names come
after them. Only the planner knows that the names are tied together.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from mfgjax.execution.agent import Agent
from mfgjax.execution.forecast import Free
from mfgjax.execution.limits import ROUNDING, Amounts
from mfgjax.execution.participation import Participation, PerPath
from mfgjax.execution.planner import Plan, Planner, Position
from mfgjax.foundations.seeds import random_key
from mfgjax.solver import Equilibrium

_PATHS = 1000  # For its forecast.
_OPENING = 100  # The first rate is safe to hold for one of this many parts of the horizon.
_PAUSE = 10  # A pause is so many times as long as the step before it.


def planner_for(eq: Equilibrium, agent: Agent) -> Planner:
    if agent.terms._is_plain:
        return Planner.of(agent, None)
    return Planner.of(agent, Free.for_forecast(eq, agent.k, random_key(0), _PATHS, None))


class Book(NamedTuple):
    """All that a trader carries from one price to the next."""

    position: Position
    participation: Participation
    step: PerPath  # The length of the last.
    lasting: PerPath  # How long it expects the next to be.
    rate: PerPath
    is_capped: PerPath  # Whether the cap holds that back.


class Trader(NamedTuple):
    """It plans again at every price."""

    planner: Planner
    reserve: float  # It is kept once fills are reported.
    book: Book
    plan: Plan | None = None

    @staticmethod
    def of(planner: Planner, reserve: float, t: float, held: PerPath) -> "Trader":
        """One who has so far kept to the equilibrium."""
        none, seen = np.zeros(held.shape), Participation.opening(held.shape)
        lasting = none + planner.agent.horizon / _OPENING
        book = Book(planner.opening(held, t), seen, none, lasting, rate=none, is_capped=none)
        return Trader(planner, reserve, book)

    def moved(
        self, t: float, free: PerPath, held: PerPath | None, volume: PerPath | None
    ) -> "Trader":
        """At a later time, when the equilibrium strategy holds `free`. The market has traded
        `volume` since the last. Unless it is told what it has `held`, it has followed its plan."""
        planner, (now, seen, step_before, *_) = self.planner, self.book
        limits, step, expected = planner.limits, t - now.t, planner.agent.terms.expected_volume
        if held is not None or volume is not None:
            planner = planner._replace(limits=limits._replace(reserve=self.reserve))
        if not np.all(step > 0):
            position = now._replace(held=now.held if held is None else held, free=free)
            return self._replace(planner=planner, book=self.book._replace(position=position))

        if volume is None or limits.share is None or not expected:
            held = self._followed(planner.knowing(seen), t, free) if held is None else held
        else:
            edges, expected = np.stack(np.broadcast_arrays(now.t, t), axis=-1), np.array(expected)
            part = planner.agent.parts_of_volume(edges)[..., 0]
            busy = volume / (part * expected)
            if held is None:
                known = seen._replace(lately=busy, excess=np.maximum(seen.excess, 0))
                held = self._followed(planner.knowing(known), t, free)
            done = np.sign(limits.order) * (now.held - held)  # A late report may take some back.
            traded = done if limits.one_way else np.abs(held - now.held)
            seen = seen.after(limits.share * expected, part, busy, traded, self.book.is_capped)

        # The next step is like the last, unless that was a pause which leaves no time for another.
        usual = np.maximum(step_before, limits.horizon / _OPENING)
        lasting = np.where(step > np.maximum(_PAUSE * usual, limits.horizon - t), usual, step)
        book = self.book._replace(participation=seen, step=step, lasting=lasting)
        book = book._replace(position=planner.moved(now, t, held, free))
        return self._replace(planner=planner, book=book)

    def _followed(self, planner: Planner, t: float, free: PerPath) -> PerPath:
        now, end = self.book.position, min(t, planner.agent.horizon)  # Rounding may pass that.
        return planner.followed(self.plan, now, end, free) if self.plan else now.held

    def planned(
        self, features: Float[np.ndarray, "P D"], free_rate: PerPath, lasting: Any = None
    ) -> "Trader":
        """With a new plan, and a rate that is safe to hold for `lasting`."""
        planner, now = self.planner.knowing(self.book.participation), self.book.position
        plan, (rate, is_capped) = None, np.zeros((2, *now.held.shape))
        if now.t < planner.agent.horizon * (1 - ROUNDING):
            lasting = self.book.lasting if lasting is None else lasting
            plan = planner.plan(now, features, self.plan, lasting)
            rate, is_capped = planner.rate(plan, now, free_rate, lasting)
        return self._replace(plan=plan, book=self.book._replace(rate=rate, is_capped=is_capped))

    def on(self, paths: Int[np.ndarray, "N"]) -> "Trader":
        def chosen(values: Any) -> Amounts:
            return values[..., paths] if np.ndim(values) else np.full(len(paths), values)

        return self._replace(book=jax.tree.map(chosen, self.book))

    def with_paths(self, paths: Int[np.ndarray, "N"], some: "Trader") -> "Trader":
        """With `some` in place of these paths. The others stay at their own times."""
        book = self.on(np.arange(len(self.book.rate))).book
        for whole, part in zip(*map(jax.tree.leaves, (book, some.book)), strict=True):
            whole[..., paths] = part
        return some._replace(book=book, plan=None)
