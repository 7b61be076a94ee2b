"""Results go to standard output, progress to standard error, and files to --out."""

import argparse
import json
import math
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mfgjax.foundations.errors import InputError


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _for_json(value: Any) -> Any:
    """Strict JSON has no NaN, which becomes null, and no infinity, which becomes "inf"."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _for_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def as_json(value: Any) -> str:
    return json.dumps(_for_json(value), indent=1, allow_nan=False)


def records(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    from mfgjax.io.tables import rows_of

    return [dict(zip(columns, row, strict=True)) for row in rows_of(columns)]


class Output:
    """A command's outlet. Of several processes, only the first prints and writes."""

    def __init__(self, options: argparse.Namespace, leads: bool = True) -> None:
        self.json, self.leads = options.json, leads
        self.folder = None if options.out is None else Path(options.out)
        if self.folder is not None:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"--out {self.folder} cannot be a folder: {error.strerror}"
                ) from None
            if not os.access(self.folder, os.W_OK):
                raise InputError(f"--out {self.folder} cannot be written to: choose another")

    def file(self, name: str, write: Callable[[Path], object]) -> None:
        if self.folder is not None and self.leads:
            write(self.folder / name)
            say(f"wrote {self.folder / name}")

    def csv(self, name: str, columns: Mapping[str, Any]) -> None:
        from mfgjax.io.tables import write_csv

        self.file(name, lambda path: write_csv(path, columns))

    def text(self, name: str, text: str) -> None:
        from mfgjax.io.files import write_text

        self.file(name, lambda path: write_text(path, text))

    def figure(self, name: str, draw: Callable[[], Any]) -> None:
        from mfgjax.plots.style import save

        self.file(name, lambda path: save(draw(), path))

    def result(self, data: Mapping[str, Any], *parts: str | Mapping[str, Any]) -> None:
        """Print `data` as JSON if that was asked for, and otherwise the sentences and tables."""
        from mfgjax.io.tables import as_text

        if self.leads:
            texts = (part if isinstance(part, str) else as_text(part) for part in parts if part)
            text = as_json(data) if self.json else "\n\n".join(texts)
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
