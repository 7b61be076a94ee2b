"""Objects that print as short summaries, and as tables in a notebook."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from mfgjax.foundations.tables import Part, as_html, as_text, cell, escaped, rows_of
from mfgjax.foundations.tracing import concrete, is_traced

C = TypeVar("C", bound=type)
Summary = Callable[[Any], list[Part]]
_EDGE = 10  # A long table shows this many rows from each end.
_MOST_ROWS = 60
_LONGEST_LINE = 160


def printed(summary: Summary | None = None, single: str | None = None) -> Callable[[C], C]:
    """Make a dataclass print.

    Args:
        summary: Its paragraphs and tables, from known values. Without it, and for an object that
            is traced or a batch, the fields are listed.
        single: A field that is one number, except in a batch.
    """

    def parts(thing: Any) -> list[Part]:
        leaves, structure = jax.tree.flatten(thing)
        if summary is not None and not any(map(_is_unknown, leaves)):
            try:
                if single is None or not np.ndim(getattr(thing, single)):
                    found = summary(jax.tree.unflatten(structure, map(_known, leaves)))
                    return [x if isinstance(x, str) else _cut(x) for x in found if x]
            except (TypeError, ValueError, IndexError, AttributeError):
                pass  # Trees are also built with None, axes or markers for leaves, and must print.
        return []

    def text(thing: Any) -> str:
        if not (found := parts(thing)):
            values = ", ".join(f"{name}={value}" for name, value in _fields(thing))
            is_short = len(values) <= _LONGEST_LINE
            found = [f"{type(thing).__name__}({values})"] if is_short else _listing(thing)
        return "\n\n".join(x if isinstance(x, str) else as_text(x) for x in found)

    def html(thing: Any) -> str:
        found = parts(thing)
        found += _listing(thing)[bool(found) :] * all(isinstance(x, str) for x in found)
        return "".join(
            f"<p>{escaped(x).replace(chr(10), '<br>')}</p>" if isinstance(x, str) else as_html(x)
            for x in found
        )

    def decorate(kind: C) -> C:
        for name, method in {"__repr__": text, "_repr_html_": html}.items():
            setattr(kind, name, method)
        return kind

    return decorate


def _is_unknown(leaf: Any) -> bool:
    return is_traced(leaf) and concrete(leaf) is None


def _known(leaf: Any) -> Any:
    """In NumPy, so that printing under `jit` traces nothing."""
    return concrete(leaf) if isinstance(leaf, jax.Array) else leaf


def _cut(table: Mapping[str, Any]) -> Mapping[str, Any]:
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
        return "traced" + str(value.shape) * bool(value.shape)
    if getattr(value, "dtype", None) == jax.dtypes.float0:
        return "-"
    return repr(value) if isinstance(value, str) else cell(_known(value))


def _listing(thing: Any) -> list[Part]:
    names, values = zip(*_fields(thing), ("", ""), strict=True)
    table = {"field": names[:-1], "value": values[:-1]}
    return [type(thing).__name__, *[_cut(table)] * (len(names) > 1)]
