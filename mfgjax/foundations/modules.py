"""Immutable pytrees, which can be copied and pickled."""

from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx

T = TypeVar("T")


class Module(eqx.Module):
    if not TYPE_CHECKING:
        # Equinox makes a new module of each method that is looked up: a third of a warm solve.
        __getattribute__ = object.__getattribute__

    def __reduce__(self) -> tuple:
        """Equinox holds on to all that `__new__` makes until its `__init__` ends. Copying and
        unpickling never call that, so they must go around it, or no copy would ever be freed."""
        return made, (type(self), vars(self))


def made(kind: type[T], fields: dict[str, Any]) -> T:
    """Nothing is checked."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def with_fields(module: T, **fields: Any) -> T:
    """A copy with these fields, static ones included. Nothing is checked."""
    return made(type(module), vars(module) | fields)
