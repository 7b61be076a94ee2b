"""What every figure shares."""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import matplotlib
import numpy as np
from matplotlib.colors import TABLEAU_COLORS, to_hex
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import PathLike, atomically

#: Each is as far as can be from Matplotlib's ten, from black and from those before it.
_MORE_COLOURS = (
    *("#004400", "#112299", "#eebb99", "#770055", "#aabbff", "#887711", "#00dd99", "#770000"),
    *("#ee0077", "#223366", "#005555", "#ee7777", "#9911aa", "#99bb77", "#77dd44", "#008866"),
    *("#0077ff", "#443311", "#aa5500", "#cc77ff", "#aa1144", "#cc99aa"),
)
_TRUE_TYPE: dict[Any, int] = {"pdf.fonttype": 42, "ps.fonttype": 42}
_MOST_ROWS = 20  # Of a legend beside a panel.
LEGEND: dict[str, Any] = {"fontsize": 8, "frameon": False, "columnspacing": 1}
_HANDLE = 31  # Points that a legend's line takes, with the gaps around it.
_INCH = 72  # Points.


class _Shown(Figure):
    """A notebook shows it even if pyplot has never been used there."""

    def savefig(self, fname: Any, *args: Any, **kwargs: Any) -> None:
        """With TrueType fonts, since some publishers refuse Type 3."""
        # A PDF of several pages embeds its fonts later, under the settings that hold then.
        fonts = {} if hasattr(fname, "get_pagecount") else _TRUE_TYPE
        with matplotlib.rc_context(fonts):
            super().savefig(fname, *args, **kwargs)

    def _repr_png_(self) -> bytes:
        _write(self, image := io.BytesIO())
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return _Shown(figsize=(width, height), dpi=110, layout="constrained")


def panels(
    count: int, width: float, height: float | Sequence[float], ax: Any = None
) -> tuple[Figure, list[Any]]:
    """In rows of up to three, with one height or each its own. `ax` stands for the panel, if there
    is one."""
    if ax is not None:
        if count > 1:
            raise InputError(f"this figure has {count} panels, so it cannot be drawn on one ax")
        return ax.get_figure(root=True), [ax]
    columns = min(count, 3)
    rows = np.maximum.reduceat(np.broadcast_to(height, count), range(0, count, columns))
    figure = new_figure(width * columns, rows.sum())
    cells = figure.add_gridspec(len(rows), columns, height_ratios=rows)
    return figure, [figure.add_subplot(cells[i]) for i in range(count)]


def plain(text: str) -> str:
    """A user's text, so that Matplotlib neither typesets it as mathematics nor hides it."""
    text = "".join(c if c.isprintable() else " " for c in text)
    text = text if len(text) <= 60 else text[:59] + "…"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def palette() -> list[str]:
    """The style's own colours, and enough more for every population that a game can have."""
    own = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", [])
    return list(dict.fromkeys(map(to_hex, [*own, *_MORE_COLOURS, *TABLEAU_COLORS])))


def colour(index: int) -> str:
    colours = palette()
    return colours[index % len(colours)]


def finish(axes: Any, ylabel: str = "", xlabel: str = "", legend: bool = True) -> None:
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)
    if legend and axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, framealpha=0.8, edgecolor="none")


@contextlib.contextmanager
def _any_letters() -> Iterator[None]:
    """A letter that the font lacks is drawn as a box."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _write(figure: Figure, file: BinaryIO) -> None:
    with _any_letters():
        figure.savefig(file, format="png", pil_kwargs={"compress_level": 3})


def legend_columns(labels: Sequence[str], width: float) -> int:
    """As many as fit in so many inches."""
    font = FontProperties(size=LEGEND["fontsize"])
    with _any_letters():
        widest = max(text_to_path.get_text_width_height_descent(x, font, False)[0] for x in labels)
    return max(int(width * _INCH / (widest + _HANDLE)), 1)


def legend_above(axes: Any) -> None:
    """For a panel that its data fill."""
    if labels := axes.get_legend_handles_labels()[1]:
        width = axes.get_position().width * axes.get_figure(root=True).get_figwidth()
        columns = legend_columns(labels, width)
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.1}
        axes.legend(ncols=columns, **LEGEND, **place)


def legend_beside(axes: Any) -> None:
    columns = math.ceil(len(axes.get_legend_handles_labels()[1]) / _MOST_ROWS)
    axes.legend(ncols=columns, loc="upper left", bbox_to_anchor=(1, 1), **LEGEND)


def save(figure: Figure, path: PathLike) -> None:
    with atomically(path) as file:
        _write(figure, file)
