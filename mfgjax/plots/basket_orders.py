"""A basket's schedule: its exposure and risk through the day, and its costs."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfgjax.execution.baskets.live import BasketTrading
from mfgjax.execution.baskets.result import ALONE, BasketSchedule
from mfgjax.plots import orders
from mfgjax.plots.style import finish, new_figure, plain

_STYLES: dict[str, dict[str, Any]] = {
    "plan": {"color": "C0", "lw": 2.2, "label": "plan"},
    ALONE: {"color": "C3", "lw": 1.2, "ls": "--", "label": "each name alone"},
    "vwap": {"color": "C2", "lw": 1, "ls": ":", "label": "vwap"},
}
_MOST_NAMES = 15


def schedule(plan: BasketSchedule) -> Figure:
    figure = new_figure(11, 6.6)
    top, bottom = np.ravel(np.array(figure.subfigures(2, height_ratios=(3, 2.4))))
    gross, net, risk = top.subplots(1, 3)
    for name, style in _STYLES.items():
        for axes, values in zip((gross, net), plan.exposure(name), strict=True):
            axes.plot(plan.time, 100 * values / (plan.shortfall.notional or 1), **style)
        if name in plan.risk:
            risk.plot(plan.time, 1e4 * plan.risk[name] / (plan.shortfall.notional or 1), **style)
    net.axhline(0, color="k", lw=0.8)
    labels = (
        "gross exposure (% of gross value)",
        "net exposure, to sell (%)",
        "risk still to come (bp)",
    )
    for axes, label in zip((gross, net, risk), labels, strict=True):
        finish(axes, label, orders.label_times(axes, plan), legend=axes is gross)
        axes.tick_params(axis="x", labelsize=8)
    orders.draw_costs(bottom.subplots(), plan)
    return figure


def moment(live: BasketTrading) -> Figure:
    now, figure = live.now, new_figure(8, 4)
    held, rate = (x[now.population] * now.price for x in (now.inventory, now.rate))
    shown = np.argsort(-np.abs(held), stable=True)[:_MOST_NAMES][::-1]
    panels = figure.subplots(1, 2, sharey=True)
    for axes, values, label in zip(
        panels, (held, rate), ("value held", "rate, by value"), strict=True
    ):
        axes.barh(
            range(len(shown)), values[shown], tick_label=[plain(now.assets[i]) for i in shown]
        )
        finish(axes, xlabel=label)
    figure.suptitle(
        f"The {len(shown)} largest of {len(held):,} names, at time {now.time:.4g}", fontsize=10
    )
    return figure
