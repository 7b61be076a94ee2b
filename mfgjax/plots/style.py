"""What every figure shares."""

import warnings
from typing import Any

from matplotlib.figure import Figure

from mfgjax.io.files import PathLike, atomically


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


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


def save(figure: Figure, path: PathLike) -> None:
    with atomically(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format="png", pil_kwargs={"compress_level": 3})
