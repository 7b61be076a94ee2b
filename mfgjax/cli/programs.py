"""Traced programs, kept on disk between commands.

JAX's compilation cache is looked up by a program's text, so a command would still spend seconds
tracing in order to find its entry. This keeps that text, as `jax.export` writes it, beside the
compiled code. Like JAX's own cache, the folder is trusted: it holds code and pickles.
"""

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from mfgjax import numerics
from mfgjax.errors import InputError
from mfgjax.io.files import atomically

# Half the compile time, for code that runs half as fast.
_HASTY = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


@contextlib.contextmanager
def kept(small: bool) -> Iterator[None]:
    """Keep programs within this block, if the job is so small that compiling is all its time."""
    folder = jax.config.jax_compilation_cache_dir  # pyright: ignore
    if small and folder and jax.device_count() == 1:
        numerics.program_store = _Programs(Path(folder))
    try:
        yield
    finally:
        numerics.program_store = None


class _Programs:
    def __init__(self, folder: Path) -> None:
        self.folder, self.loaded = folder, {}

    @functools.cached_property
    def _release(self) -> str:
        """Changes whenever any code that a program was traced from does."""
        digest = hashlib.sha256()
        for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
            digest.update(path.read_bytes())
        versions = [
            metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "equinox", "numpy")
        ]
        return repr((digest.hexdigest(), versions, jax.default_backend()))

    def __call__(self, label: str, function: Callable[..., Any], arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        types = [repr(jax.typeof(leaf)) for leaf in leaves]
        name = repr((self._release, label, structure, types, jax.numpy.result_type(float)))
        path = self.folder / f"program-{hashlib.sha256(name.encode()).hexdigest()}"
        if path not in self.loaded:
            try:
                self.loaded[path] = _opened(path.read_bytes())
            except Exception:  # Missing or damaged in whatever way: it is only a cache.
                stored = _traced(function, structure, leaves)
                self.loaded[path] = _opened(stored)
                with contextlib.suppress(InputError), atomically(path) as file:
                    file.write(stored)
        call, skeleton = self.loaded[path]
        results = call(*leaves)
        return jax.tree.map(lambda position: results[position], skeleton)


def _opened(stored: bytes) -> tuple[Callable[..., Any], Any]:
    program, skeleton = pickle.loads(stored)
    options = numerics.COMPILER_OPTIONS | (_HASTY if jax.default_backend() == "cpu" else {})
    return jax.jit(jax.export.deserialize(program).call, compiler_options=options), skeleton


def _traced(function: Callable[..., Any], structure: Any, leaves: list[Any]) -> bytes:
    """The program, and its result with each array replaced by its position among the outputs."""
    skeletons = []

    def flat(*leaves: Any) -> list[Any]:
        results, shape = jax.tree.flatten(function(jax.tree.unflatten(structure, leaves)))
        skeletons.append(jax.tree.unflatten(shape, range(len(results))))
        return results

    return pickle.dumps((jax.export.export(jax.jit(flat))(*leaves).serialize(), skeletons[0]))
