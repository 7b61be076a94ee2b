"""Tables as CSV and as aligned text."""

import csv
import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfgjax.io.files import PathLike, write_text

Columns = Mapping[str, Any]


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def rows_of(columns: Columns) -> list[tuple]:
    lists = [c if isinstance(c, list | tuple) else np.asarray(c).tolist() for c in columns.values()]
    return list(zip(*lists, strict=True))


def write_csv(path: PathLike, columns: Columns) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(map(_inert, row) for row in [tuple(columns), *rows_of(columns)])
    write_text(path, text.getvalue())


def as_text(columns: Columns) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "-" if math.isnan(value) else f"{value:.5g}"
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))

    body = rows_of(columns)
    rows = [[cell(value) for value in row] for row in [tuple(columns), *body]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligns = [str.ljust if isinstance(value, str) else str.rjust for value in body[0]]
    lines = (zip(aligns, row, widths, strict=True) for row in rows)
    return "\n".join("  ".join(a(text, w) for a, text, w in line).rstrip() for line in lines)
