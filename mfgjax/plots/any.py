"""The figure for any result."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfgjax.foundations.errors import InputError
from mfgjax.io import results
from mfgjax.plots import basket_orders, equilibrium, estimates, fit, market, orders, studies

#: By the result's class. These may have one panel, and so take axes.
_SMALL: dict[str, Callable[[Any, Any], Figure]] = {
    "Statistics": estimates.statistics,
    "Outcome": estimates.outcome,
    "Gaps": studies.nash,
    "Scores": estimates.scores,
    "Shortfall": estimates.shortfall,
    "Sensitivity": studies.sensitivity,
    "Sweep": studies.sweep,
    "Calibration": estimates.calibration,
}
_LARGE: dict[str, Callable[[Any], Figure]] = {
    "Equilibrium": equilibrium.equilibrium,
    "Paths": market.first_path,
    "Players": lambda x: market.players(x) if len(x.price) else estimates.outcome(x.true),
    "Replay": lambda x: market.replay(x) if np.ndim(x.time) else estimates.moment(x),
    "Trading": lambda live: estimates.moment(live.now),
    "Schedule": orders.schedule,
    "Backtest": orders.backtest,
    "BasketTrading": basket_orders.moment,
    "BasketSchedule": basket_orders.schedule,
    "BasketBacktest": orders.backtest,
    "Fit": fit.fit,
    "MethodErrors": studies.lsmc_errors,
    "MarketPath": market.market_path,
    "Trends": studies.disagreement_trends,
}


def plot(result: Any, ax: Any = None) -> Figure:
    """The figure that the commands draw for this result. A notebook shows it, and `savefig` writes
    it. No global setting changes, and pyplot does not know of it.

    Args:
        result: Anything that the library returns, or a list of Nash gaps.
        ax: Axes to draw on, if the figure has one panel: that of Nash gaps, scores or a shortfall;
            of statistics, a sweep or sensitivities for one statistic; or of one calibrated value.

    Returns:
        A Matplotlib `Figure`.

    Raises:
        InputError: It is no result, or is traced or a batch, or has several panels for one `ax`.

    Example:
        >>> import mfgjax
        >>> eq = mfgjax.solve(mfgjax.load("market"))
        >>> figure = mfgjax.plot(mfgjax.simulate(eq, key=0))
        >>> figure.axes[0].get_ylabel()
        'inventory'
    """
    result = results.single(result, "plot")
    kind = type(result).__name__
    if kind in _SMALL:
        return _SMALL[kind](result, ax)
    if kind not in _LARGE:
        raise results.not_a_result(result, "plot")
    if ax is not None:
        raise InputError(f"this {kind} has several panels, so it takes no ax")
    return _LARGE[kind](result)
