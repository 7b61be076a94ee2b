"""Immutable pytrees, which can be copied and pickled."""

from typing import Any, TypeVar

import equinox as eqx

T = TypeVar("T")


class Module(eqx.Module):
    """Equinox holds on to every module that `__new__` makes until its `__init__` ends. Copying and
    unpickling never call that, so they go around `__new__` here, or no copy would ever be freed."""

    def __reduce__(self) -> tuple:
        return made, (type(self), vars(self))


def made(kind: type[T], fields: dict[str, Any]) -> T:
    """Nothing is checked."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def with_fields(module: T, **fields: Any) -> T:
    """A copy with these fields, static ones included. Nothing is checked."""
    return made(type(module), vars(module) | fields)
