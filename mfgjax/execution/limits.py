"""What a trader may do."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.execution.agent import Agent
from mfgjax.execution.participation import Participation
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.game.liquidity import own_integrals

Amounts = Float[np.ndarray, "..."]
ROUNDING = 1e-9  # Of a time or an amount.
RESERVE = 0.05  # The usual one, for a trader whose fills may fall short.


class Limits(NamedTuple):
    """On an agent who starts with `order` shares, and so sells if that is positive. In a basket,
    the amounts and `finishes` have an entry for each name."""

    order: Any
    horizon: float
    max_rate: Float[np.ndarray, "L *D"]  # Over equal slices of the horizon.
    one_way: bool
    finishes: Any = False  # Whether it must end at zero.
    reserve: float = 0.0  # The part of its later capacity on which it does not count for that.
    share: Any = None  # Of the volume, if that is what `max_rate` stands for.
    seen: Participation = Participation.opening()  # Of the volume so far.

    @staticmethod
    def of(agent: Agent) -> "Limits":
        terms, curve = agent.terms, (agent.horizon, agent.game.liquidity)
        limits = Limits(agent.order, agent.horizon, terms._cap(*curve), terms.one_way)
        return limits._replace(share=terms._share(*curve))

    @property
    def exist(self) -> bool:
        return self.one_way or bool(np.isfinite(self.max_rate).any())

    def lifted(self) -> "Limits":
        """With no cap, and free to trade either way."""
        return self._replace(max_rate=np.array([np.inf]), one_way=False)

    def capacity(self, edges: Float[np.ndarray, "*P N+1"]) -> Float[np.ndarray, "*P N"]:
        """The most that can be traded between each edge and the next, at the expected volume."""
        return own_integrals(self.max_rate, self.horizon, edges)

    def sides(self, most: Amounts) -> tuple[Amounts, Amounts]:
        """The lowest and the highest trade, in each cell, if its size may be `most`."""
        order = np.expand_dims(self.order, -1)
        sells, buys = (not self.one_way or side * order > 0 for side in (1, -1))
        return np.where(sells, -most, 0.0), np.where(buys, most, 0.0)

    def allowed(self, held: Amounts, wanted: Amounts, start: float, end: Any) -> Amounts:
        """The holding nearest to `wanted` that a step can reach, and from which it can finish."""
        edges = np.stack(np.broadcast_arrays(start, end, self.horizon), axis=-1)
        most, later = np.moveaxis(self.capacity(edges), -1, 0)
        later = np.where(self.finishes, self.seen.counted_on(later, most, self.reserve), np.inf)
        wanted = np.clip(wanted, -later, later)
        low, high = (x[..., 0] for x in self.sides(self.seen.most(most)[..., None]))
        return np.clip(self.not_past_zero(held, wanted), held + low, held + high)

    def not_past_zero(self, held: Amounts, wanted: Amounts) -> Amounts:
        return np.clip(wanted, np.minimum(held, 0), np.maximum(held, 0)) if self.one_way else wanted

    def require_room(self) -> None:
        """Refuse an order that must be completed and cannot be. A terminal penalty that lets some
        of it remain brings only a warning."""
        if (short := self.falls_short(self.order, 0.0)) is not None:
            if self.finishes:
                raise InputError(short)
            warnings.warn(short, AccuracyWarning, stacklevel=3)

    def falls_short(self, held: float, t: float) -> str | None:
        """Why this holding cannot be closed in time, and what would do it; None if it can."""
        left = abs(held)
        room = float(self.capacity(np.array([min(t, self.horizon), self.horizon]))[0])
        slack = ROUNDING * max(abs(self.order), left)
        if self.one_way and held * self.order <= 0 and left > slack:
            return f"the order's rest, {held:,.6g}, is past zero, and one_way forbids trading back"
        if left <= room + slack:
            return None
        found = f"max_rate allows {room:,.6g} of the {left:,.6g} shares that are left at t = {t:g}"
        if t >= self.horizon:
            return f"{left:,.6g} shares are left at the horizon"
        rate = f"a constant rate of {_up(left / (self.horizon - t))}"
        if len(self.max_rate) > 1 and room > 0:
            rate += f", or this curve times {_up(left / room)},"
        return f"{found}, so the order cannot be completed: {rate} would complete it"


def _up(value: float, digits: int = 5) -> str:
    """Rounded up, so that the figure as printed is enough."""
    unit = 10.0 ** (np.floor(np.log10(value)) - digits + 1)
    return f"{np.ceil(value / unit * (1 - ROUNDING / 10)) * unit:.{digits}g}"
