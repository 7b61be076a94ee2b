"""A sweep's finished rows, as JSON lines that survive a kill."""

import json
import os
from pathlib import Path

from mfgjax.foundations.errors import InputError
from mfgjax.foundations.files import write_text


class Journal:
    """The first line identifies the sweep; each later one is a row of numbers."""

    def __init__(self, path: Path, writes: bool = True) -> None:
        self.path, self.writes = path, writes
        self.start = ""  # What the file must hold before a row is added to it.

    def restore(self, fingerprint: str) -> list[list[float]]:
        header = json.dumps({"format": "mfgjax-sweep", "version": 1, "fingerprint": fingerprint})
        text = self.path.read_text(errors="replace") if self.path.exists() else ""
        lines = text.split("\n")[:-1] or [header]  # A line without its newline was cut short.
        try:
            if lines[0] != header:
                raise ValueError
            rows = [json.loads(line) for line in lines[1:]]
        except ValueError:
            raise InputError(
                f"{self.path} belongs to another sweep, or is damaged: choose another --out, or "
                "delete that file"
            ) from None
        self.start = "".join(f"{line}\n" for line in lines)
        return rows

    def record(self, rows: list[list[float]]) -> None:
        if not self.writes:
            return
        try:
            if self.start:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                write_text(self.path, self.start)
                self.start = ""
            with open(self.path, "a") as file:
                file.writelines(json.dumps(row) + "\n" for row in rows)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror}") from None
