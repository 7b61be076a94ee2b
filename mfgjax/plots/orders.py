"""A schedule with its costs, and a back-test."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from mfgjax.execution.result import Schedule, against
from mfgjax.foundations.units import time_of_day
from mfgjax.game.liquidity import integrals
from mfgjax.plots.style import finish, legend_above, legend_beside, new_figure, plain

if TYPE_CHECKING:
    from mfgjax.execution.record import Backtest

_COLOURS = {"twap": "C1", "vwap": "C2", "almgren-chriss": "C4", "free": "0.4"}
_TICKS = 60, 300, 900, 1800, 3600, 7200, 14400  # Seconds between labelled times.


def label_times(axes: Any, plan: Schedule) -> str:
    """Label the axis with the clock, if there is one. Returns its name."""
    if (hours := plan._hours) is None:
        return "time"
    start, end = hours.start, hours.end
    step = next(x for x in _TICKS if (end - start) / x <= 7)
    ticks = np.arange(np.ceil(start / step) * step, end + 1, step)
    ticks = [x for x in ticks if hours.is_open(x) or x == end]
    places = hours.elapsed(ticks) / hours.length * plan.time[-1]
    for pause, _ in hours.breaks:
        axes.axvline(hours.elapsed(pause) / hours.length * plan.time[-1], color="0.6", lw=0.8)
    axes.set_xticks(places, [time_of_day(x)[:5] for x in ticks])
    return "time of day, with a line at each break" if hours.breaks else "time of day"


def _holdings(axes: Any, plan: Schedule) -> None:
    levels = sorted(plan.band)
    for low, high in zip(levels[:2], levels[:-3:-1], strict=True):
        if plan.reacts:
            label = f"{low:.0%} to {high:.0%}"
            style = {"color": "C0", "alpha": 0.12 + low / 2, "lw": 0, "label": label}
            axes.fill_between(plan.time, plan.band[low], plan.band[high], **style)
    axes.plot(plan.time, plan.inventory, color="C0", lw=2.2, label="plan")
    if plan.target is not None:
        axes.plot(plan.time, plan.target, ":", color="k", lw=1.8, label="target")
    for name, held in plan.benchmarks.items():
        if name in _COLOURS:
            axes.plot(plan.time, held, "--", color=_COLOURS[name], lw=1, label=name)
    finish(axes, f"{plain(plan.population)}: expected holding", label_times(axes, plan))
    legend_above(axes)


def _trades(axes: Any, plan: Schedule) -> None:
    side = -1 if plan.order > 0 else 1
    edges, is_open = np.unique(plan.trade_time), np.diff(plan.trade_time) > 0
    axes.stairs(side * plan.trades[is_open], edges, fill=True, alpha=0.7)
    most = integrals(plan.max_rate, plan.time[-1], edges)
    near = most <= 3 * np.abs(plan.trades).max()
    if near.any():
        shown = np.where(near, most, np.nan)
        axes.stairs(shown, edges, baseline=None, color="C3", label="limit")
    axes.margins(y=0.25)
    finish(
        axes, f"shares {'sold' if side < 0 else 'bought'} in an interval", label_times(axes, plan)
    )


def draw_costs(axes: Any, plan: Schedule) -> None:
    each = plan._shown("belief")
    above, below = np.zeros((2, len(each)))
    for i, name in enumerate(plan.shortfall.parts):
        part = np.array([cost.parts[name] for cost in each.values()])
        if part.any():
            left, label = np.where(part > 0, above, below), name.replace("_", " ")
            axes.barh(list(each), part, left=left, color=f"C{i + 5}", label=label)
        above, below = above + np.maximum(part, 0), below + np.minimum(part, 0)
    means, errors = zip(*((x.mean, 2 * x.standard_error) for x in each.values()), strict=True)
    axes.errorbar(means, list(each), xerr=errors, fmt="ko", ms=4, label="total")
    axes.invert_yaxis()
    axes.use_sticky_edges = False
    unit = "basis points" if plan.shortfall.notional else "currency"
    finish(axes, xlabel=f"expected shortfall{against(plan.benchmark)} ({unit})", legend=False)
    legend_beside(axes)


def schedule(plan: Schedule) -> Figure:
    figure = new_figure(11, 6.2)
    top, bottom = np.ravel(np.array(figure.subfigures(2, height_ratios=(3, 2))))
    holdings, trades = top.subplots(1, 2)
    _holdings(holdings, plan)
    _trades(trades, plan)
    draw_costs(bottom.subplots(), plan)
    return figure


def backtest(result: "Backtest") -> Figure:
    figure, count = new_figure(11, 5.6), len(result.start)
    cells = figure.add_gridspec(2, 2, width_ratios=(5, 2))
    each, gaps, means = (figure.add_subplot(cells[x]) for x in ((0, 0), (1, 0), (slice(None), 1)))
    plan = result.shortfall["plan"]
    for name, values in result.shortfall.items():
        style = {"color": _COLOURS.get(name, "C0"), "ms": 4, "lw": 0.6, "label": name}
        each.plot(values, "o-", zorder=3 if name == "plan" else 2, **style)
        if name != "plan":
            gaps.plot(plan - values, "o-", **style)
    for i, (name, found) in enumerate(result.differences.items()):
        error = 2 * found.standard_error if count > 1 else None
        means.errorbar(i, found.mean, error, fmt="o", color=_COLOURS[name], capsize=4)
    labels = [
        f"{n}\n(within noise)" if x.within_noise else n for n, x in result.differences.items()
    ]
    means.set_xticks(range(len(labels)), labels, fontsize=8)
    means.set_xlim(-0.5, len(labels) - 0.5)
    ticks = np.unique(np.linspace(0, count - 1, 6).round().astype(int))
    for axes in (each, gaps):
        axes.set_xticks(ticks, result.start[ticks].strftime("%Y-%m-%d"), fontsize=8)
    for axes in (gaps, means):
        axes.axhline(0, color="k", lw=0.8)
    finish(each, f"shortfall{against(result.benchmark)} (bp)", legend=False)
    finish(gaps, "plan less strategy (bp)", "day", legend=False)
    finish(means, "mean difference, with two standard errors (bp)")
    figure.legend(handles=each.lines, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle("Prices are observed; impact is modelled", fontsize=10)
    return figure
