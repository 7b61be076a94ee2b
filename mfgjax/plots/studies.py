"""Figures for sensitivities, sweeps, the Nash gap and the paper's experiments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfgjax.market.nash import NashGap
from mfgjax.plots.key import Key
from mfgjax.plots.style import (
    LEGEND,
    colour,
    finish,
    legend_above,
    legend_beside,
    new_figure,
    panels,
    plain,
)
from mfgjax.solver import Status
from mfgjax.studies.experiments import TRENDS, MethodErrors, Trends
from mfgjax.studies.sensitivity import Sensitivity
from mfgjax.studies.sweep import Sweep

_BARS = 8
#: How a sweep marks the points that it does not stand behind.
_MARKS = {
    Status.INACCURATE: ("X", "inaccurate"),
    Status.POLE: ("^", "no equilibrium"),
    Status.FAILED: ("s", "no finite answer"),
}
_FOOT = 0.04  # Of a panel's height. A point with no value is marked there.


def sensitivity(result: Sensitivity, ax: Any = None) -> Figure:
    """For each statistic, the parameters that move it most for a 1% change in themselves, with
    two standard errors."""
    figure, each = panels(len(result._shown()), 5.2, 2.7, ax)
    for i, axes in zip(result._shown(), each, strict=True):
        effect = result.derivative[i] * result.parameter_value / 100
        error = result.standard_error[i] * result.parameter_value / 100
        shown = np.argsort(-np.abs(effect))[:_BARS][::-1]
        colours = np.where(effect[shown] > 0, "C0", "C1")
        axes.barh(range(len(shown)), effect[shown], xerr=2 * np.abs(error[shown]), color=colours)
        axes.set_yticks(range(len(shown)), [plain(result.parameters[p]) for p in shown], fontsize=7)
        axes.set_title(f"{plain(result.statistics[i])} = {result.value[i]:.4g}", fontsize=9)
        axes.set_ylim(-1, len(shown))
        axes.locator_params(axis="x", nbins=4)
        axes.tick_params(axis="x", labelsize=8)
        finish(axes, xlabel="effect of a 1% rise")
    return figure


def _band(axes: Any, x: Any, value: Any, error: Any, index: int, label: str | None = None) -> None:
    axes.plot(x, value, "o-", ms=3, color=colour(index), label=label)
    axes.fill_between(x, value - 2 * error, value + 2 * error, color=colour(index), alpha=0.2, lw=0)


def _marks(axes: Any, places: list[np.ndarray], value: np.ndarray, status: np.ndarray) -> None:
    """On a curve or a heat map. They shrink on a fine grid, so as not to hide it."""
    style = {"ls": "", "mfc": "w", "mec": "k", "mew": 0.6, "zorder": 3}
    style["ms"] = np.clip(100 / max(status.shape), 2, 7)
    for code, (marker, label) in _MARKS.items():
        where = np.nonzero(status == code)
        x, *y = (place[index] for place, index in zip(places, where, strict=True))
        if not len(x):
            continue
        if y or code == Status.INACCURATE:
            axes.plot(x, y[0] if y else value[where], marker=marker, label=label, **style)
        else:
            foot = axes.get_xaxis_transform()
            axes.plot(x, [_FOOT] * len(x), marker=marker, label=label, transform=foot, **style)


def sweep(result: Sweep, ax: Any = None) -> Figure:
    figure, each = panels(len(result._shown()), 4, 2.9, ax)
    names, values = [plain(name) for name in result.axes], list(result.axes.values())
    order, values = np.ix_(*map(np.argsort, values)), list(map(np.sort, values))
    places = [x if np.isfinite(x).all() else np.arange(len(x)) for x in values]
    for i, axes in zip(result._shown(), each, strict=True):
        value, error = result.value[..., i][order], result.standard_error[..., i][order]
        if len(names) == 1:
            _band(axes, places[0], value, error, 0)
            finish(axes, plain(result.statistics[i]), names[0])
        else:
            figure.colorbar(axes.pcolormesh(*places, value.T, shading="nearest"), ax=axes)
            axes.set(xlabel=names[0], ylabel=names[1])
            axes.set_title(plain(result.statistics[i]), fontsize=10)
        _marks(axes, places, value, result.status[order])
        axes.locator_params(nbins=5)
        for axis, place, x in zip((axes.xaxis, axes.yaxis), places, values, strict=False):
            if place is not x:
                axis.set_ticks(place, [f"{one:g}" for one in x])
    marks, labels = each[0].get_legend_handles_labels()
    if marks and ax is None:
        figure.legend(marks, labels, loc="outside upper center", ncols=3, **LEGEND)
    elif marks:
        ax.legend(fontsize=8)
    return figure


def nash(each: Sequence[NashGap], ax: Any = None) -> Figure:
    each = sorted(each, key=lambda found: float(np.sum(found.agents)))
    names, least = each[0].names, np.asarray(each[0].least_agents)
    agents = [float(np.sum(found.agents)) for found in each]
    gap, error = np.array([[x.gap, x.standard_error] for x in each]).swapaxes(0, 1)
    figure, (axes,) = panels(1, 7.5, 4.4, ax)
    key = Key(names)
    is_below = key.is_shared and ax is None  # A user's own figure gets nothing but these axes.
    for k, name in enumerate(key.names):
        finite = np.isfinite(gap[:, k]) & (gap[:, k] > 0)
        style = {"fmt": "o-", "ms": 4, "color": colour(k), "label": None if is_below else name}
        axes.errorbar(np.array(agents)[finite], gap[finite, k], 2 * error[finite, k], **style)
    if np.isinf(gap).any():
        label = f"infinite below N = {max(least):.0f}"
        axes.axvspan(min(agents), max(least), color="0.9", label=label)
    axes.set_xscale("log")
    if len(agents) == 1 and np.isfinite(gap).all():
        axes.set_xticks(agents, [f"{agents[0]:,.0f}"])
        axes.set_xticks([], minor=True)
    if np.any(np.isfinite(gap) & (gap > 0)):
        axes.set_yscale("log")
    finish(axes, "gain from the best deviation", "agents, N", legend=False)
    if is_below:
        legend_above(axes)
        key.draw(figure)
    else:
        legend_beside(axes)
    return figure


def lsmc_errors(errors: MethodErrors) -> Figure:
    figure = new_figure(7.5, 6)
    measures = {
        "standard deviation of the error": errors.std,
        "mean |error| / mean |g1|": errors.relative,
    }
    for axes, (label, measure) in zip(
        figure.subplots(2, sharex=True), measures.items(), strict=True
    ):
        first = int(measure is errors.std)  # All paths coincide at t = 0.
        for style, (method, values) in zip(("-", "--"), measure.items(), strict=True):
            for k, name in enumerate(errors.names):
                line = errors.time[first:], values[first:, k]
                axes.semilogy(*line, style, color=colour(k), label=f"{method}, {plain(name)}")
        finish(axes, label, "time", legend=bool(first))
    return figure


def disagreement_trends(trends: Trends) -> Figure:
    """A row for each market: with finitely many agents the price moves on another scale."""
    figure, each = panels(3 * len(trends.value), 3.9, 3.0)
    labels = "standard deviation of S", "mean |S - F|", "mean |trading rate|"
    for i, (market, values) in enumerate(trends.value.items()):
        for axes, name, label in zip(each[3 * i :], TRENDS, labels, strict=False):
            _band(axes, trends.gaps, values[name], trends.standard_error[market][name], i, market)
            finish(axes, label, "gap between the priors")
    return figure
