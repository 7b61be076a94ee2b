"""Writing files whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from mfgjax.foundations.errors import InputError

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomically(path: PathLike) -> Iterator[BinaryIO]:
    """A file to write, which replaces `path` only once it is complete."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def replace_together(staged: Path, folder: Path) -> None:
    """Move every file from one folder to another. If any move fails, all are undone."""
    names, old = sorted(path.name for path in staged.iterdir()), staged / ".old"
    with contextlib.ExitStack() as undo:
        old.mkdir()
        for name in names:
            if (folder / name).is_dir():
                raise InputError(f"cannot write {folder / name}: it is a folder")
            moves = [(folder / name, old / name)] * os.path.lexists(folder / name)
            for source, target in [*moves, (staged / name, folder / name)]:
                os.replace(source, target)
                undo.callback(os.replace, target, source)
        undo.pop_all()


def write_text(path: PathLike, text: str) -> None:
    with atomically(path) as file:
        file.write(text.encode())
