"""Immutable pytrees, which can be copied and pickled."""

from typing import Any, TypeVar

import equinox as eqx

T = TypeVar("T")


class Module(eqx.Module):
    """Equinox holds on to every module that `__new__` makes until its `__init__` ends. Copying and
    unpickling never call that, so they go around `__new__` here, or no copy would ever be freed."""

    def __reduce__(self) -> tuple:
        return _blank, (type(self),), vars(self)


def _blank(kind: type[T]) -> T:
    return object.__new__(kind)


def with_fields(module: T, **fields: Any) -> T:
    """A copy with these fields, static ones included. Nothing is checked."""
    changed = _blank(type(module))
    vars(changed).update(vars(module), **fields)
    return changed
