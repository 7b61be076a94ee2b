"""Checks on what users pass in. Shapes are always checked; values, unless they are traced."""

import contextlib
import difflib
import functools
import numbers
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import symbols
from mfgjax.foundations.arrays import floats, stack
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tracing import concrete, is_traced

LIMITS = {
    "populations": 32,
    "assets": 5_000,
    "factors": 64,
    "risk factors": 500,
    "regimes": 32,
    "rates of decay": 16,
    "slices": 1_440,
    "knots": 10_001,
    "signals": 256,
    "paths": 10_000_000,
    "steps": 1_000_000,
    "agents": 1_000_000_000,
    "basis functions": 4_096,
}
_MOST_CHOICES = 60  # That a message lists.
_NUMERALS = re.compile(r"[-+\[ ]*(?:inf|\.?\d[-+\d.,_eE \[\]]*)")  # A number, or a list of them.


def show(value: Any) -> str:
    text = repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
    return text if len(text) <= 100 else text[:97] + "..."


@contextlib.contextmanager
def naming(where: str) -> Iterator[None]:
    """Say where any `InputError` within this block arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def known(keys: Iterable[str], allowed: Iterable[str], where: str, noun: str = "key") -> None:
    """Refuse the first key that is not allowed, and suggest the nearest that is."""
    allowed = list(allowed)
    lookup = set(allowed)
    for key in keys:
        if not isinstance(key, Hashable) or key not in lookup:
            symbolic = symbols.names_for(str(key)) if noun in ("key", "parameter") else ()
            hint = _hint(str(key), symbolic, allowed)
            raise InputError(f"unknown {noun} {show(key)} in {where}: {hint}")


def distinct(name: str, labels: Sequence) -> None:
    seen = set()
    for label in labels:
        if not isinstance(label, str) or not label.strip() or label in seen:
            raise InputError(f"{show(label)} in {name} must be text, and used only once")
        seen.add(label)


def _hint(key: str, symbolic: Sequence[str], allowed: list[str]) -> str:
    more = f" and {len(allowed) - _MOST_CHOICES:,} more" * (len(allowed) > _MOST_CHOICES)
    choices = f"choose from {', '.join(allowed[:_MOST_CHOICES]) or 'none'}{more}"
    if symbolic and set(symbolic).isdisjoint(allowed):
        return f"that symbol stands for '{symbolic[0]}', which is not set here; {choices}"
    near = [name for name in symbolic if name in allowed]
    near = near or difflib.get_close_matches(key.lower(), allowed, n=1)
    return f"did you mean '{near[0]}'?" if near else choices


def array(
    name: str, value: Any, *shapes: tuple[int, ...], infinite: bool = False
) -> Float[Array, "..."]:
    """`value` as floats, in one of `shapes` if any are given. Only `infinite` allows inf."""
    return _converted(floats, name, value, shapes, infinite)


def on_host(name: str, value: Any, *shapes: tuple[int, ...]) -> Float[Array, "..."]:
    """`array`, left in NumPy unless it is traced. That spares a quick call a transfer."""
    plain = functools.partial(np.asarray, dtype=jax.numpy.result_type(float))
    return _converted(floats if is_traced(value) else plain, name, value, shapes, False)


def _is_time(leaf: Any) -> bool:
    """NumPy would turn a time stamp into a number, in a unit that nobody chose."""
    return getattr(getattr(leaf, "dtype", None), "kind", None) in ("M", "m")


def _refuse_quotes(name: str, value: Any, leaves: list) -> None:
    if any(isinstance(leaf, str) and _NUMERALS.fullmatch(leaf) for leaf in leaves):
        raise InputError(f"{name} = {show(value)} must be a number, not text: remove the quotes")


def _converted(convert: Callable, name: str, value: Any, shapes: tuple, infinite: bool) -> Any:
    leaves = jax.tree.leaves(value, is_leaf=lambda x: x is None or isinstance(x, dict))
    _refuse_quotes(name, value, leaves)
    try:
        if any(isinstance(leaf, str | bytes | bool | dict | None) for leaf in leaves):
            raise TypeError
        if any(np.iscomplexobj(leaf) or _is_time(leaf) for leaf in leaves):
            raise TypeError
        result = convert(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} = {show(value)} must be a number, or lists of numbers of equal length"
        ) from None
    if shapes and result.shape not in shapes:
        wanted = " or ".join(f"of shape {shape}" if shape else "one number" for shape in shapes)
        raise InputError(f"{name} has shape {result.shape}, but must be {wanted}")
    if infinite:
        require(name, result, lambda x: x == x, "a number or inf, not NaN")
    else:
        require(name, result, np.isfinite, "finite, not NaN or infinite")
    return result


def rows(name: str, value: Any, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """`array`, of this shape after any leading axes."""
    values = array(name, value)
    if values.shape[-len(shape) :] != shape:
        raise InputError(
            f"{name} has shape {values.shape}, but must be of shape {shape}, after any leading axes"
        )
    return values


def common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """That to which these leading axes broadcast."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"the leading axes do not broadcast: {listed}. For every pair of two lists, give one "
            "of them a new axis, as in t[:, None]"
        ) from None


def each(name: str, value: Any, size: int, infinite: bool = False) -> Float[Array, "K"]:
    """`size` numbers, for which one may stand."""
    values = array(name, value, (), (size,), infinite=infinite)
    return values if values.ndim else stack([values] * size)


def amount(name: str, value: Any) -> float:
    """One number that is zero or positive, for code that is never traced."""
    non_negative(name, array(name, value, ()))
    return float(value)


def require(name: str, value: Any, test: Any, wanted: str) -> None:
    seen = concrete(value)
    if seen is not None and not np.all(test(seen)):
        raise InputError(f"{name} = {show(seen)} must be {wanted}")


def positive(name: str, value: Any) -> None:
    require(name, value, lambda x: x > 0, "positive")


def non_negative(name: str, value: Any) -> None:
    require(name, value, lambda x: x >= 0, "zero or positive")


def sums_to_one(rows: np.ndarray) -> np.ndarray:
    return abs(rows.sum(-1) - 1) < 2e-6


def sums_to_zero(rows: np.ndarray) -> np.ndarray:
    return abs(rows.sum(-1)) <= 1e-6 * abs(rows).sum(-1)


def probabilities(name: str, value: Any) -> None:
    non_negative(name, value)
    require(name, value, sums_to_one, "probabilities that sum to 1")


def generator(name: str, value: Any) -> None:
    def off_diagonal(c: np.ndarray) -> np.ndarray:
        return (c >= 0) | np.eye(len(c), dtype=bool)

    require(name, value, off_diagonal, "zero or positive off its diagonal")
    require(name, value, sums_to_zero, "a matrix in which each row sums to 0")


def count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """A whole number within the stated limit for `name`."""
    most = LIMITS[name] if most is None else most
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        _refuse_quotes(name, value, [value])
        raise InputError(f"{name} = {show(value)} must be a whole number")
    if not least <= int(value) <= most:
        raise InputError(f"{name} = {value} must be between {least} and {most:,}")
    return int(value)
