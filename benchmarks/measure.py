"""Timing and memory."""

import concurrent.futures
import multiprocessing
import os
import platform
import re
import sys
import time
from pathlib import Path

import jax
import numpy as np
import psutil

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))  # For the reference games.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Child processes share a GPU.
os.environ.setdefault("MFGJAX_CACHE_DIR", "off")  # So that a first call compiles.
jax.config.update("jax_enable_x64", True)


def hardware():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return {
        "processor": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "memory_GB": round(psutil.virtual_memory().total / 1e9),
        "devices": ", ".join(device.device_kind for device in jax.devices()),
        "python": platform.python_version(),
        "jax": jax.__version__,
        "numpy": np.__version__,
    }


def timed(function, repeats=7):
    """The result, the median warm time, and what the first call took beyond that."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - began)
    warm = float(np.median(seconds[1:]))
    return result, warm, max(seconds[0] - warm, 0.0)


def working_memory(function, *arguments):
    """The megabytes that XLA sets aside for one call."""
    sizes = jax.jit(function).lower(*arguments).compile().memory_analysis()
    return (sizes.temp_size_in_bytes + sizes.output_size_in_bytes) / 1e6


def _with_peak(function, arguments):
    result, status = function(*arguments), Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return result, int(peak[1]) * 1024 / 1e6 if peak else float("nan")


def alone(function, *arguments, **environment):
    """Call a function in a new process. Returns its result and that process's peak megabytes."""
    before = dict(os.environ)
    os.environ.update(environment)
    try:
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as pool:
            return pool.submit(_with_peak, function, arguments).result()
    finally:
        os.environ.clear()
        os.environ.update(before)
