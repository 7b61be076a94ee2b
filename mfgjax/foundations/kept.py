"""The folder in which compiled programs are kept. Whatever goes wrong there costs only time."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

_MOST_BYTES = 500_000_000
_SUFFIX = ".mfgjax-program"


def folder() -> Path | None:
    """None if keeping is turned off, or if there is no folder that is safe to run code from."""
    named = os.environ.get("MFGJAX_CACHE_DIR")
    if named == "off":
        return None
    with contextlib.suppress(OSError, RuntimeError):
        place = Path(named or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "mfgjax"))
        place = place.expanduser()
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(place, place.stat()):
            return place
    return None


def _is_private(path: Path, status: os.stat_result) -> bool:
    if os.name == "nt":  # It shows neither owners nor modes, but closes a user's home to others.
        return path.resolve().is_relative_to(Path.home())
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _checksum(name: str, content: bytes) -> bytes:
    """It covers the name too, so that one program cannot pass for another."""
    return hashlib.sha256(name.encode() + content).digest()


def read(place: Path, name: str) -> bytes | None:
    """None unless the file is whole, and nobody else could have written it."""
    path = place / (name + _SUFFIX)
    try:
        with open(path, "rb") as file:
            if not _is_private(path, os.fstat(file.fileno())):
                return None
            checksum, content = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # It is now the last to be cut.
    return content if checksum == _checksum(name, content) else None


def write(place: Path, name: str, content: bytes) -> None:
    """Whole or not at all. Then the folder is cut to size, keeping what was used last."""
    with contextlib.suppress(OSError):
        handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", place)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(partial, place / (name + _SUFFIX))
        finally:
            Path(partial).unlink(missing_ok=True)
        _trim(place)


def _trim(place: Path) -> None:
    files = {path: path.stat() for path in place.glob(f"*{_SUFFIX}")}
    size = 0
    for path in sorted(files, key=lambda path: files[path].st_mtime, reverse=True):
        size += files[path].st_size
        if size > _MOST_BYTES:
            path.unlink(missing_ok=True)
