"""Writing files whole or not at all. A symbolic link is followed, and a file keeps its mode."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from mfgjax.foundations.errors import InputError

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomically(path: PathLike) -> Iterator[BinaryIO]:
    """A file to write, which replaces `path` only once it is complete."""
    try:
        if _is_special(path):
            with open(path, "wb") as file:
                yield file
            return
        target = Path(os.path.realpath(path))
        with _spare_name(target) as partial:
            with open(partial, "xb") as file:
                _copy_access(target, partial)
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def replace_together(staged: Path, folder: Path) -> None:
    """Move every file from one folder to another. If any move fails, all are undone."""
    with contextlib.ExitStack() as spares, contextlib.ExitStack() as undo:
        for source in sorted(staged.iterdir()):
            if _is_special(path := folder / source.name):
                kind = "a folder" if path.is_dir() else "no ordinary file"
                raise InputError(f"cannot write {path}: it is {kind}")
            target = Path(os.path.realpath(path))
            new = spares.enter_context(_spare_name(target))
            _copy_access(target, source)
            shutil.move(source, new)  # A link may lead to another disk.
            if target.exists():
                old = spares.enter_context(_spare_name(target))
                os.replace(target, old)
                undo.callback(os.replace, old, target)
            os.replace(new, target)
            undo.callback(os.replace, target, new)
        undo.pop_all()


def write_text(path: PathLike, text: str) -> None:
    with atomically(path) as file:
        file.write(text.encode())


def _is_special(path: PathLike) -> bool:
    """Whether it is a pipe, a device or a folder, which must never be replaced."""
    return os.path.exists(path) and not os.path.isfile(path)


@contextlib.contextmanager
def _spare_name(target: Path) -> Iterator[Path]:
    """Beside `target`. Whatever has that name at the end is deleted."""
    spare = target.with_name(f".mfgjax-{secrets.token_hex(4)}.partial")
    try:
        yield spare
    finally:
        with contextlib.suppress(OSError):
            spare.unlink()


def _copy_access(old: Path, new: Path) -> None:
    """The mode and the group, as far as the disk keeps them and this user may give them."""
    try:
        group = old.stat().st_gid
    except FileNotFoundError:
        return
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(new, -1, group)
    with contextlib.suppress(OSError):
        shutil.copymode(old, new)
