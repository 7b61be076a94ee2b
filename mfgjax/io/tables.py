"""Tables as CSV."""

import csv
from typing import Any

from mfgjax.foundations.files import PathLike, write_text
from mfgjax.foundations.printing import holds_numbers
from mfgjax.foundations.tables import Columns, rows_of


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


class _Lines(list[str]):
    write = list.append


def write_csv(path: PathLike, columns: Columns) -> None:
    """`csv` quotes only the characters of its own line ending, so it is given both."""
    writer = csv.writer(lines := _Lines(), lineterminator="\r\n")
    safe = {
        n: x if holds_numbers(x) and x.dtype.kind in "biuf" else list(map(_inert, x))
        for n, x in columns.items()
    }
    writer.writerows([map(_inert, columns), *rows_of(safe)])
    write_text(path, "".join(line.removesuffix("\r\n") + "\n" for line in lines))
