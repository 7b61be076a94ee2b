"""JAX's compilation cache: where it lies, how large it grows, and entries that cannot be read."""

import contextlib
import importlib
import os
import re
from pathlib import Path
from urllib.parse import urlparse

from mfgjax.cli.output import say

_MOST_BYTES = 500_000_000
_ENTRY, _STAMP = "-cache", "-atime"  # How JAX ends the names of a program and of its last use.
#: JAX's warning, with the program's name.
UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def turn_on() -> None:
    import jax

    if jax.process_count() > 1 and jax.default_backend() == "cpu":
        # In JAX 0.12, such processes wait for each other for ever once one has a cached program.
        jax.config.update("jax_enable_compilation_cache", False)
        return
    named = _named_place()
    with contextlib.suppress(OSError, RuntimeError):  # Without a cache, runs are only slower.
        if "://" in named:  # JAX would hand it to the GPU's autotuner too, which opens no URL.
            jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
            place = named
        else:
            place = str(_folder(named))
        jax.config.update("jax_compilation_cache_dir", place)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _folder(named: str) -> Path:
    """That which is named, or else our own, made ready."""
    if named:
        folder = Path(named)
    else:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mfgjax")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with contextlib.suppress(OSError):  # It may be read-only, or another run may be trimming it.
        if os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE"):
            _stamp(folder)
        elif not named:  # Other projects may share a folder that the user names.
            _trim(folder)
    return folder


def _named_place() -> str:
    """The folder or the URL that the user has named, if it can be used."""
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    if named.startswith("file://"):
        from urllib.request import url2pathname

        return url2pathname(urlparse(named).path)
    try:
        if "://" in named:
            importlib.import_module("etils.epath")
    except ImportError:
        remedy = "pip install 'etils[epath-gcs,epath-s3]'"
        say(f"warning: the cache is kept on this machine, since {named} needs a package: {remedy}")
        return ""
    return named


def _trim(folder: Path) -> None:
    """Keep the programs that were used last. JAX's own limit would lock the folder at every
    look-up, and read all of it at every write."""
    entries = {path: path.stat() for path in folder.glob(f"*{_ENTRY}")}
    size = 0
    for path in sorted(entries, key=lambda path: entries[path].st_atime, reverse=True):
        size += entries[path].st_size
        if size > _MOST_BYTES:
            path.unlink(missing_ok=True)


def _stamp(folder: Path) -> None:
    """Under its own limit, JAX 0.10 writes nothing while any entry lacks a stamp."""
    for path in folder.glob(f"*{_ENTRY}"):
        path.with_name(path.name.removesuffix(_ENTRY) + _STAMP).touch()


def mends(warning: str) -> bool:
    """Whether this is JAX's warning of an unreadable entry, and that entry is now gone.

    JAX never replaces an entry, but is about to write a missing one. It names only the program, so
    that program's entries for other sizes go too.
    """
    import jax

    found, folder = re.match(UNREADABLE, warning), jax.config.values["jax_compilation_cache_dir"]
    if not found or not folder:
        return False
    try:
        entries = list(Path(folder).glob(f"{found[1]}-*{_ENTRY}"))
        for path in entries:
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)
