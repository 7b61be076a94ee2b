"""How much memory this process may still take, and refusing work that needs more."""

import contextlib
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import psutil

from mfgjax.foundations.devices import cores, default_device
from mfgjax.foundations.errors import InputError

_SMALL = 2**27  # Bytes. Less is not checked, as looking would slow a small solve.
#: Bytes that XLA needs to compile, and addresses for its threads: in all, and for each core.
#: Without them it aborts or hangs.
_COMPILING, _THREADS, _THREADS_OF_CORE = 0.5e9, 0.8e9, 0.2e9
#: For each version of cgroups: the files of the limit and the usage, and the statistic that counts
#: cached files, which the usage includes but the kernel can drop.
_FILES = {
    "cgroup2": ("memory.max", "memory.current", "inactive_file"),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def _lines(path: Path) -> list[str]:
    """They hold files' names, which may be in any encoding."""
    return [os.fsdecode(line) for line in path.read_bytes().split(b"\n") if line]


def _unescaped(name: str) -> str:
    """Linux writes a space in a mount's name as its number in octal."""
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), name)


def _cgroups(process: Path) -> Iterator[tuple[str, Path]]:
    """The kind and folder of the process's memory cgroup, and of each one that it lies within."""
    own = {}
    for line in _lines(process / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _lines(process / "mountinfo"):
        root, mount = map(_unescaped, line.split(" ")[3:5])
        kind = line.split(" - ")[1].split(" ")[0]
        if kind in own and own[kind].is_relative_to(root):
            inside = own[kind].relative_to(root)
            yield from ((kind, mount / path) for path in (inside, *inside.parents))


def in_cgroups(process: Path = Path("/proc/self")) -> float:
    """What Slurm or a container leaves."""
    left = math.inf
    with contextlib.suppress(OSError):  # Only Linux has them.
        for kind, folder in _cgroups(process):
            limit, usage, cached = _FILES[kind]
            with contextlib.suppress(OSError, ValueError):  # It has no limit.
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                lines = (folder / "memory.stat").read_text().splitlines()
                left = min(left, room + int(dict(map(str.split, lines)).get(cached, 0)))
    return left


def under_ulimit() -> float:
    """What the limits on address space and on data leave."""
    process = psutil.Process()
    if not hasattr(process, "rlimit"):
        return math.inf
    used = process.memory_info()
    pairs = (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)  # pyright: ignore
    limits = [(process.rlimit(kind)[0], taken) for kind, taken in pairs]
    return min((limit - taken for limit, taken in limits if limit >= 0), default=math.inf)


def _on_the_host(addresses: float = 0) -> tuple[float, str]:
    """The bytes at hand once these addresses are taken, and what limits them."""
    return min(
        (psutil.virtual_memory().available, "on this machine"),
        (in_cgroups(), "under this job's or container's limit"),
        (under_ulimit() - addresses, "under ulimit"),
    )


def check_start() -> None:
    """Before JAX starts its threads."""
    free, where = _on_the_host(_THREADS + _THREADS_OF_CORE * cores())
    if free < _COMPILING:
        short = f"{math.ceil((_COMPILING - free) / 1e8) / 10:.1f} GB"
        raise InputError(f"there is too little memory {where} to compile: allow {short} more")


def must_fit_host(task: str, size: float, remedy: str) -> None:
    """For work outside JAX, on so many bytes."""
    if size > _SMALL:
        _require(task, size, *_on_the_host(), remedy)


def must_fit(
    task: str, numbers: float, remedy: str, devices: Sequence[Any] = (), copied: float = 0
) -> None:
    """For compiled work. The devices divide the `numbers`, and each holds all that are `copied`."""
    itemsize = jnp.result_type(float).itemsize
    if (numbers + copied) * itemsize <= _SMALL:
        return
    devices = devices or [default_device()]
    each = (numbers / len(devices) + copied) * itemsize
    on_host = 0.0
    for device in devices:
        if device.process_index != jax.process_index():
            continue
        if "bytes_limit" in (memory := device.memory_stats() or {}):
            free = memory["bytes_limit"] - memory.get("bytes_in_use", 0)
            _require(task, each, free, f"on the device {device}", remedy)
        else:
            on_host += each
    if on_host:
        must_fit_host(task, on_host + _COMPILING, remedy)


def _require(task: str, needed: float, free: float, where: str, remedy: str) -> None:
    if needed > free:
        raise InputError(
            f"{task} needs about {needed / 1e9:.1f} GB of memory, and {max(free, 0) / 1e9:.1f} GB "
            f"is at hand {where}: {remedy}"
        )
