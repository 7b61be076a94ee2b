"""Tables as CSV."""

import csv
import io
from typing import Any

from mfgjax.foundations.files import PathLike, write_text
from mfgjax.foundations.tables import Columns, rows_of


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def write_csv(path: PathLike, columns: Columns) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(map(_inert, row) for row in [tuple(columns), *rows_of(columns)])
    write_text(path, text.getvalue())
