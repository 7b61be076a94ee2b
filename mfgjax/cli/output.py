"""Results go to standard output, progress to standard error, and files to --out."""

import argparse
import contextlib
import json
import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

from mfgjax.cli import interrupts
from mfgjax.foundations import progress
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.strict_json import for_json


def _write(text: str, stream: TextIO) -> None:
    """The files are still written after `| head`."""
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(message: str) -> None:
    _write(message, sys.stderr)


@contextlib.contextmanager
def stage(name: str) -> Iterator[None]:
    """Work that cannot be counted. A terminal shows its time so far, and a log gets one line."""
    if not sys.stderr.isatty():
        say(f"{name} ...")
    with progress.bar(name, None, shown=sys.stderr.isatty(), form=progress.CLOCK):
        yield


def as_json(value: Any) -> str:
    return json.dumps(for_json(value), indent=1, allow_nan=False)


def records(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    from mfgjax.foundations.tables import rows_of

    return [dict(zip(columns, row, strict=True)) for row in rows_of(columns)]


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))


class Output:
    """A command's outlet. Of several processes, only the first prints and writes.

    Files are only noted until `finish`, which puts all of them in place or none.
    """

    def __init__(self, options: argparse.Namespace) -> None:
        self.json, self.leads = getattr(options, "json", False), True
        self.stream = sys.stdout
        self.folder = None if getattr(options, "out", None) is None else Path(options.out)
        self.files: dict[str, Callable[[Path], object]] = {}
        if self.folder is not None:
            existing = _nearest_existing(self.folder)
            if not existing.is_dir():
                raise InputError(f"--out {self.folder} cannot be a folder: {existing} is a file")
            if not os.access(existing, os.W_OK | os.X_OK):
                raise InputError(f"--out {self.folder} cannot be written to: choose another")

    def keep_libraries_off_stdout(self) -> None:
        """JAX's collectives announce their connections there, which would spoil the JSON."""
        self.stream = os.fdopen(os.dup(1), "w", -1, sys.stdout.encoding, sys.stdout.errors)
        os.dup2(2, 1)

    def file(self, name: str, write: Callable[[Path], object]) -> None:
        self.files[name] = write

    def finish(self) -> None:
        if self.folder is None or not self.leads or not self.files:
            return
        from mfgjax.foundations.files import replace_together

        folder, staged = self.folder, self.folder / f".mfgjax-{secrets.token_hex(4)}.partial"
        new = [path for path in (folder, *folder.parents) if not path.exists()]

        def tidy() -> None:
            for _ in range(2):  # The first may race with a file that is being written.
                shutil.rmtree(staged, ignore_errors=True)
            for path in new:
                with contextlib.suppress(OSError):  # It is not empty.
                    path.rmdir()

        try:
            with interrupts.finally_(tidy):
                with interrupts.shield:
                    staged.mkdir(parents=True)
                for name, write in self.files.items():
                    write(staged / name)
                with interrupts.shield:
                    replace_together(staged, folder)
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror}") from None
        for name in self.files:
            say(f"wrote {folder / name}")

    def csv(self, name: str, columns: Mapping[str, Any]) -> None:
        from mfgjax.io.tables import write_csv

        self.file(name, lambda path: write_csv(path, columns))

    def text(self, name: str, text: str) -> None:
        from mfgjax.foundations.files import write_text

        self.file(name, lambda path: write_text(path, text))

    def figure(self, name: str, draw: Callable[[], Any]) -> None:
        from mfgjax.plots.style import save

        self.file(name, lambda path: save(draw(), path))

    def result(self, data: Mapping[str, Any], *parts: str | Mapping[str, Any]) -> None:
        """Print `data` as JSON if that was asked for, and otherwise the sentences and tables."""
        from mfgjax.foundations.tables import as_text

        if self.leads:
            texts = (part if isinstance(part, str) else as_text(part) for part in parts if part)
            _write(as_json(data) if self.json else "\n\n".join(texts), self.stream)
