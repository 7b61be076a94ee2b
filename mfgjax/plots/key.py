"""Telling the populations apart in a figure."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mfgjax.plots.style import LEGEND, colour, legend_columns, plain

_FEW, _SHORT = 3, 20  # A panel's own legend has room for so many names, of so many letters.
_ROW = 0.19  # Inches.


class Key:
    """Each population has a colour. A few short names stand in every panel's legend. Others stand
    once, below the figure, and a panel's legend then says only what its kinds of line mean."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = [plain(name) for name in names]
        self.is_shared = len(names) > _FEW or max(map(len, names)) > _SHORT

    def plot(self, axes: Any, k: int, x: Any, y: Any, kind: str = "", **style: Any) -> None:
        """A line of population k, of a `kind` such as "target"."""
        if not self.is_shared:
            label = f"{self.names[k]}: {kind}" if kind else self.names[k]
            axes.plot(x, y, color=colour(k), label=label, **style)
            return
        axes.plot(x, y, color=colour(k), **style)
        if kind and kind not in axes.get_legend_handles_labels()[1]:
            axes.plot([], [], color="0.3", label=kind, **style)

    def draw(self, figure: Figure) -> None:
        """The figure grows to make room."""
        if self.is_shared:
            columns = legend_columns(self.names, 0.9 * figure.get_figwidth())
            rows = math.ceil(len(self.names) / columns)
            figure.set_figheight(figure.get_figheight() + _ROW * rows)
            lines = [Line2D([], [], color=colour(k), lw=3) for k in range(len(self.names))]
            figure.legend(lines, self.names, loc="outside lower center", ncols=columns, **LEGEND)
