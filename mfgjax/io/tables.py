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


def _line(row: tuple) -> str:
    """`csv` quotes only the characters of its own line ending, so it is given both."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerow(map(_inert, row))
    return text.getvalue().removesuffix("\r\n") + "\n"


def write_csv(path: PathLike, columns: Columns) -> None:
    write_text(path, "".join(map(_line, [tuple(columns), *rows_of(columns)])))
