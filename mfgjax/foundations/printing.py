"""Objects that print as short summaries, and as tables in a notebook."""

import dataclasses
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from mfgjax.foundations.tables import Part, Table, as_html, as_text, cell, escaped, rows_of
from mfgjax.foundations.tracing import concrete, is_traced

#: By name, what makes each table that `to_frame` offers. The first is the default.
Tables = dict[str, Callable[[], Table]]
_EDGE = 10  # A long table shows this many rows from each end.
_MOST_ROWS = 60
_LONGEST_LINE = 160


class Printed:
    """A dataclass that prints its summary. One that has none, or is traced or a batch, lists its
    fields."""

    def _summary(self) -> list[Part]:
        """Paragraphs and tables, of which empty ones are skipped. The commands print the same."""
        return []

    def _tables(self) -> Tables:
        return {}

    def _is_single(self) -> bool:
        """Whether every array has the axes that its annotation names. A batch has more, and JAX
        also builds trees with None, axes or markers for leaves."""
        fields = dataclasses.fields(typing.cast(Any, self))
        return all(_fits(getattr(self, field.name), field.type) for field in fields)

    def _parts(self) -> list[Part]:
        leaves, structure = jax.tree.flatten(self)
        if any(map(_is_unknown, leaves)) or not self._is_single():
            return []
        summary = jax.tree.unflatten(structure, map(_known, leaves))._summary()
        return [part if isinstance(part, str) else shortened(part) for part in summary if part]

    def __repr__(self) -> str:
        parts = self._parts()
        if not parts:
            values = ", ".join(f"{name}={value}" for name, value in _fields(self))
            is_short = len(values) <= _LONGEST_LINE
            parts = [f"{type(self).__name__}({values})"] if is_short else _listing(self)
        return "\n\n".join(part if isinstance(part, str) else as_text(part) for part in parts)

    def _repr_html_(self) -> str:
        parts = self._parts() or [type(self).__name__]
        if all(isinstance(part, str) for part in parts):
            parts += _listing(self)[1:]
        return "".join(
            f"<p>{escaped(x).replace(chr(10), '<br>')}</p>" if isinstance(x, str) else as_html(x)
            for x in parts
        )


def holds_numbers(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype.kind != "V"


def _fits(value: Any, annotation: Any) -> bool:
    if isinstance(value, Printed):
        return value._is_single()
    if typing.get_origin(annotation) is dict:
        return all(_fits(entry, typing.get_args(annotation)[1]) for entry in value.values())
    if not hasattr(annotation, "dim_str") or dataclasses.is_dataclass(value):
        return True
    axes = annotation.dim_str.split()
    fixed = [axis for axis in axes if not axis.startswith(("*", "..."))]
    most = len(axes) if fixed == axes else np.inf
    return holds_numbers(value) and len(fixed) <= value.ndim <= most


def _is_unknown(leaf: Any) -> bool:
    return is_traced(leaf) and concrete(leaf) is None


def _known(leaf: Any) -> Any:
    """In NumPy, so that printing under `jit` traces nothing."""
    return concrete(leaf) if isinstance(leaf, jax.Array) else leaf


def shortened(table: Mapping[str, Any]) -> Mapping[str, Any]:
    rows = rows_of(table)
    if len(rows) <= _MOST_ROWS:
        return table
    gap = (f"... {len(rows) - 2 * _EDGE:,} more", *[""] * (len(table) - 1))
    return dict(zip(table, zip(*rows[:_EDGE], gap, *rows[-_EDGE:], strict=True), strict=True))


def _fields(thing: Any, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Names and values, with those of any parts."""
    if not isinstance(thing, Mapping):
        shown = (f.name for f in dataclasses.fields(thing) if f.repr and f.name[0] != "_")
        thing = {name: getattr(thing, name, None) for name in shown}
    for name, value in thing.items():
        label = prefix + cell(name)
        if isinstance(value, Mapping) or dataclasses.is_dataclass(type(value)):
            yield from _fields(value, f"{label}.")
        elif value is not None:
            yield label, _value(value)


def _value(value: Any) -> str:
    if isinstance(value, list | tuple):
        return cell([_value(x) for x in value])
    if isinstance(value, jax.ShapeDtypeStruct) or _is_unknown(value):
        return f"traced{value.shape or ''}"
    if getattr(value, "dtype", None) == jax.dtypes.float0:
        return "-"
    return repr(value) if isinstance(value, str) else cell(_known(value))


def _listing(thing: Any) -> list[Part]:
    fields = dict(_fields(thing))
    table = {"field": list(fields), "value": list(fields.values())}
    return [type(thing).__name__, shortened(table)] if fields else [type(thing).__name__]
