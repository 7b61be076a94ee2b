"""What a trader may do."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mfgjax.foundations import checks
from mfgjax.foundations.errors import AccuracyWarning, InputError
from mfgjax.game.liquidity import integrals

Amounts = Float[np.ndarray, "..."]
ROUNDING = 1e-9  # Of a time or an amount.
RESERVE = 0.05  # The usual one, for a trader whose fills may fall short.


class Limits(NamedTuple):
    """On an agent who starts with `order` shares, and so sells if that is positive."""

    order: float
    horizon: float
    max_rate: Float[np.ndarray, "L"]  # Over equal slices of the horizon.
    one_way: bool
    finishes: bool = False  # Whether it must end at zero.
    reserve: float = 0.0  # The part of its later capacity on which it does not count for that.

    @staticmethod
    def of(order: Any, horizon: Any, max_rate: Any, one_way: Any) -> "Limits":
        """From a user's arguments."""
        if not isinstance(one_way, bool | np.bool_):
            raise InputError(f"one_way = {checks.show(one_way)} must be True or False")
        max_rate = np.inf if max_rate is None else max_rate
        checks.non_negative("max_rate", checks.array("max_rate", max_rate, infinite=True))
        curve = np.atleast_1d(np.asarray(max_rate, float))
        if curve.ndim > 1:
            raise InputError(f"max_rate has shape {curve.shape}, but must be a number or a list")
        checks.count("the length of max_rate", len(curve), 1, checks.LIMITS["slices"])
        return Limits(float(order), float(horizon), curve, bool(one_way))

    @property
    def exist(self) -> bool:
        return self.one_way or bool(np.isfinite(self.max_rate).any())

    def capacity(self, edges: Float[np.ndarray, "N+1"]) -> Float[np.ndarray, "N"]:
        """The most that can be traded between each edge and the next."""
        return integrals(self.max_rate, self.horizon, edges)

    def sides(self, most: Amounts) -> tuple[Amounts, Amounts]:
        """The lowest and the highest trade, if its size may be `most`."""
        sells, buys = (not self.one_way or side * self.order > 0 for side in (1, -1))
        return np.where(sells, -most, 0.0), np.where(buys, most, 0.0)

    def allowed(self, held: Amounts, wanted: Amounts, start: float, end: float) -> Amounts:
        """The holding nearest to `wanted` that a step can reach, and from which it can finish."""
        most, later = self.capacity(np.array([start, end, self.horizon]))
        if self.finishes:
            later *= 1 - self.reserve
            wanted = np.clip(wanted, -later, later)
        if self.one_way:
            wanted = np.clip(wanted, np.minimum(held, 0), np.maximum(held, 0))
        low, high = self.sides(most)
        return np.clip(wanted, held + low, held + high)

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
