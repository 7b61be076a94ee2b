"""What a basket's back-test found."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float

from mfgjax.execution.record import Backtest
from mfgjax.foundations.printing import Tables
from mfgjax.foundations.tables import Table


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class BasketBacktest(Backtest):
    """The result of `backtest` for a basket. It is a `Backtest` of the basket as a whole.

    Its prices are the basket's gross value, and shortfalls are in basis points of that at the
    day's arrival. `done` goes by value too. `order` has an entry for each name, and each day's
    `inventory` a column.

    Attributes:
        assets: The symbols.
        shortfall_by_name: The plan's shortfall in each name on each day, in basis points of that
            name's own value.
        done_by_name: The part of each name's order that the plan traded on each day.
    """

    order: Float[np.ndarray, "D"]  # pyright: ignore
    inventory: tuple[pd.DataFrame, ...]  # pyright: ignore
    assets: tuple[str, ...]
    shortfall_by_name: Float[np.ndarray, "days D"]
    done_by_name: Float[np.ndarray, "days D"]

    def _notional(self) -> Float[np.ndarray, "days"]:
        return self.arrival_price

    def _tables(self) -> Tables:
        return super()._tables() | {"names": self._names}

    def _names(self) -> Table:
        """A row for each day and name."""
        table = {"start": [x.isoformat() for x in self.start for _ in self.assets]}
        table["symbol"] = list(self.assets) * len(self.start)
        return table | {
            "plan_bp": self.shortfall_by_name.ravel(),
            "plan_done": self.done_by_name.ravel(),
        }
