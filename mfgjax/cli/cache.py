"""JAX's compilation cache."""

import contextlib
import os
from pathlib import Path


def turn_on() -> None:
    import jax

    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    with contextlib.suppress(OSError, RuntimeError):  # Without a cache, runs are only slower.
        if not folder:
            folder = str(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mfgjax"))
        if "://" not in folder:  # JAX opens a URL itself.
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
