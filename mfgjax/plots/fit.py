"""Prices with their filtered regime."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mfgjax.analysis.fit import Fit
from mfgjax.plots.style import finish, new_figure, plain


def filtered_regime(prices: pd.Series, result: Fit) -> Figure:
    """Against the observation's number, so that breaks between sessions take no room."""
    figure = new_figure(11, 5.5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    shown = np.arange(0, len(prices), max(len(prices) // 20_000, 1))
    top.plot(shown, prices.to_numpy()[shown], "k", lw=0.8)
    top.ticklabel_format(axis="y", useOffset=False)
    top.set_title(result.verdict.split(". ")[0].rstrip("."), fontsize=10)
    finish(top, plain(str(prices.name)))
    labels = [f"regime {j}" for j in range(result.beliefs.shape[1])]
    bottom.stackplot(shown, result.beliefs[shown].T, labels=labels, alpha=0.7, lw=0)
    ticks = np.linspace(0, len(prices) - 1, 6).astype(int)
    bottom.set_xticks(
        ticks, pd.DatetimeIndex(prices.index[ticks]).strftime("%Y-%m-%d\n%H:%M"), fontsize=8
    )
    bottom.set_ylim(0, 1)
    finish(bottom, "filtered probability")
    return figure
