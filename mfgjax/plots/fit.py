"""Prices with their filtered regime, or their signals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mfgjax.fitting.result import Fit
from mfgjax.foundations.tables import cell
from mfgjax.plots.style import colour, finish, legend_above, new_figure, palette, plain


def _regimes(axes: Any, result: Fit, shown: np.ndarray) -> None:
    labels = [f"regime {j}" for j in range(result.beliefs.shape[1])]
    axes.stackplot(shown, result.beliefs[shown].T, labels=labels, colors=palette(), alpha=0.7, lw=0)
    axes.set_ylim(0, 1)
    finish(axes, "filtered probability", "time")


def _signals(axes: Any, result: Fit, shown: np.ndarray) -> None:
    for j, (name, values) in enumerate(zip(result.signals, result.beliefs.T, strict=True)):
        standard = (values[shown] - values.mean()) / values.std()
        label = plain(name) if len(result.signals) <= len(palette()) else None
        axes.plot(shown, standard, color=colour(j), lw=0.6, label=label)
    finish(axes, "signal, in standard deviations", "time")


def fit(result: Fit) -> Figure:
    """Against the observation's number, so that breaks between sessions take no room."""
    figure, prices = new_figure(11, 5.5), result.prices
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    shown = np.arange(0, len(prices), max(len(prices) // 20_000, 1))
    top.plot(shown, prices.to_numpy()[shown], "k", lw=0.8)
    top.ticklabel_format(axis="y", useOffset=False)
    top.set_title(result.verdict.split(". ")[0].rstrip("."), fontsize=10)
    finish(top, plain(str(prices.name or "price")))
    (_signals if result.signals else _regimes)(bottom, result, shown)
    ticks = np.linspace(0, len(prices) - 1, 6).astype(int)
    times = prices.index[ticks]
    is_dated = isinstance(times, pd.DatetimeIndex)
    labels = times.strftime("%Y-%m-%d\n%H:%M") if is_dated else [cell(x) for x in times]
    bottom.set_xticks(ticks, labels, fontsize=8)
    legend_above(bottom)
    return figure
