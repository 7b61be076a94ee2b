import gc
import os
import time
from importlib.metadata import version
from pathlib import Path

# Compiling takes nearly all of the tests' time, so trade some speed of the compiled code for it.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),  # Its last.
)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "false")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Processes share a GPU.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Workers, subprocesses and later runs share these.
os.environ.setdefault("MFGJAX_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache/kept"))
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")

import functools

import jax
import pytest
from games import load
from hypothesis import settings

import mfgjax

gc.set_threshold(200_000, 50, 1000)  # Tracing makes many objects, and collecting them is slow.
jax.config.update("jax_enable_x64", True)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def room_to_compile():
    """Compiled kernels hold memory maps, and Linux usually allows a process 65,530 of those.
    Counting them is slow, and a quick test has compiled nothing."""
    start, maps = time.monotonic(), Path("/proc/self/maps")
    yield
    if time.monotonic() > start + 0.2 and maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def optimised():
    """For tests that run for longer than they compile, or that depend on rounding."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def key():
    return jax.random.key(0)


@pytest.fixture(scope="session")
def solved():
    """The default solution of a named game, found once."""
    return functools.cache(lambda name: mfgjax.solve(load(name)))
