"""What every figure shares."""

import io
import math
import warnings
from typing import Any, BinaryIO

from matplotlib.figure import Figure

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import PathLike, atomically

_MOST_ABOVE = 8
_LETTERS, _HANDLE = 17, 6  # In an inch of a legend, and in the room that its line takes.


class _Shown(Figure):
    """A notebook shows it even if pyplot has never been used there."""

    def _repr_png_(self) -> bytes:
        _write(self, image := io.BytesIO())
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return _Shown(figsize=(width, height), dpi=110, layout="constrained")


def panels(count: int, width: float, height: float, ax: Any = None) -> tuple[Figure, list[Any]]:
    """In rows of up to three, each of this size. `ax` stands for the panel, if there is one."""
    if ax is not None:
        if count > 1:
            raise InputError(f"this figure has {count} panels, so it cannot be drawn on one ax")
        return ax.get_figure(root=True), [ax]
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure = new_figure(width * columns, height * rows)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def plain(text: str) -> str:
    """A user's text, so that Matplotlib neither typesets it as mathematics nor hides it."""
    text = "".join(c if c.isprintable() else " " for c in text)
    text = text if len(text) <= 60 else text[:59] + "…"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def colour(index: int) -> str:
    return f"C{index % 10}"


def finish(axes: Any, ylabel: str = "", xlabel: str = "", legend: bool = True) -> None:
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)
    if legend and axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, framealpha=0.8, edgecolor="none")


def _write(figure: Figure, file: BinaryIO) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format="png", pil_kwargs={"compress_level": 3})


def legend_above(axes: Any) -> None:
    """For a panel that its data fill. A long legend stays inside, where it takes no room."""
    labels = axes.get_legend_handles_labels()[1]
    if 0 < len(labels) <= _MOST_ABOVE:
        width = axes.get_position().width * axes.get_figure(root=True).get_figwidth()
        columns = max(int(width * _LETTERS / (max(map(len, labels)) + _HANDLE)), 1)
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.1}
        axes.legend(fontsize=8, frameon=False, ncols=columns, columnspacing=1, **place)


def save(figure: Figure, path: PathLike) -> None:
    with atomically(path) as file:
        _write(figure, file)
