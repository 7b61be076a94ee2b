"""All that a compiled program depends on, as a name under which it can be kept."""

import dataclasses
import functools
import hashlib
import inspect
import os
import platform
import re
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import jax

from mfgjax.foundations import sources
from mfgjax.foundations.devices import cores, default_device

_LIBRARIES = "jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "scipy", "ml_dtypes"
#: JAX's settings, but for those that only say what it reports or where it stores things.
_SETTINGS = [x for x in jax.config.values if not re.search("_log_|logging|cache|guard|_no_", x)]
_FLAGS_AT_IMPORT = os.environ.get("XLA_FLAGS")  # XLA may have read them before they changed.


class _Foreign(Exception):
    """A user's code, which may change unseen."""


def of(*parts: Any) -> str | None:
    """For a function and its arguments, here and now. None if the program must not be kept."""
    if sources.AT_IMPORT is None or sources.digest() != sources.AT_IMPORT:
        return None
    settings, device = jax.config.values, default_device()
    try:
        everything = (
            _described(parts),
            sources.AT_IMPORT,
            _installation(),
            (device.id, device.device_kind, device.client.platform_version, cores()),
            [(name, str(settings[name])) for name in sorted(_SETTINGS)],
            _FLAGS_AT_IMPORT,
            sorted(item for item in os.environ.items() if re.match("XLA_(?!PYTHON)", item[0])),
        )
    except (_Foreign, OSError, PackageNotFoundError):
        return None
    return hashlib.sha256(repr(everything).encode()).hexdigest()


@functools.cache
def _installation() -> tuple:
    """Machines may share a home, and code for one processor can crash another."""
    processor = [platform.node(), platform.processor()] if sys.platform != "linux" else []
    if not processor:
        listing = Path("/proc/cpuinfo").read_text()
        processor = sorted(
            set(re.findall("(?m)^(?:model name|flags|CPU part|Features).*", listing))
        )
    return sys.version, platform.machine(), processor, list(map(version, _LIBRARIES))


def _described(value: Any) -> Any:
    """As plain values. Whatever is not known to be the package's own is foreign."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if inspect.isfunction(value):
        return _name(value)
    if kind is dict:
        return "dict", _described(list(value.items()))
    if isinstance(value, list | tuple):
        return kind.__name__ if kind in (list, tuple) else _name(kind), *map(_described, value)
    if dataclasses.is_dataclass(kind):
        methods = inspect.getmembers_static(kind, inspect.isfunction)
        if not all(_is_ours(method) for name, method in methods if not name.startswith("__")):
            raise _Foreign  # Someone has patched the class.
        fields = [getattr(value, field.name) for field in dataclasses.fields(kind)]
        return _name(kind), _described(fields)
    raise _Foreign


def _is_ours(code: Any) -> bool:
    """A closure's name would not tell what it holds."""
    return str(code.__module__).startswith("mfgjax.") and "<" not in code.__qualname__


def _name(code: Any) -> str:
    if not _is_ours(code):
        raise _Foreign
    return f"{code.__module__}.{code.__qualname__}"
