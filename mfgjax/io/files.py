"""Reading text however it was saved, and writing files whole or not at all."""

import codecs
import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from mfgjax.foundations.errors import InputError

PathLike = str | os.PathLike[str]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    even, odd = (data[i:2000:2].count(0) for i in (0, 1))
    if max(even, odd) > len(data[:2000]) / 4:  # UTF-16 with no mark: every other byte is zero.
        return ["utf-16-be" if even > odd else "utf-16-le"]
    return ["utf-8", "cp1252"]


def read_text(path: PathLike, limit: int, encoding: str | None = None) -> str:
    """A file's text, with newlines as \\n. Text that is not Unicode is read as Windows-1252."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 1e6:g} MB")
    if data.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet or an archive: export or unpack it as text")
    for candidate in [encoding] if encoding else _encodings(data):
        try:
            text = data.decode(candidate)
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"encoding = {encoding!r} is not a known encoding") from None
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(f"{path} is not text in a known encoding: save it as UTF-8")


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
