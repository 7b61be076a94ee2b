"""Values with an entry for each of a basket's assets, or for each pair, as users state them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import floats
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tracing import concrete, is_traced
from mfgjax.game.factored import Factored, diagonal_of, is_diagonal, stacked

Symbols = tuple[str, ...]
#: An eigenvalue or an asymmetry of this size is rounding, in a matrix scaled to a unit diagonal.
ROUNDING = 1e-6


def labelled(name: str, value: Any, symbols: Symbols) -> Mapping | None:
    """A dictionary by symbol, if the value is one. pandas' labels count too, unless they are only
    positions."""
    if hasattr(value, "to_dict") and value.keys().dtype.kind != "i":
        checks.distinct(f"the labels of {name}", list(value.keys()))
        value = dict(value.items())
    if not isinstance(value, Mapping):
        return None
    checks.known(value, symbols, name, "asset")
    return value


def _refuse_shape(name: str, shape: tuple[int, ...], size: int, more: str = "") -> InputError:
    return InputError(
        f"{name} has shape {shape}, but must be one number, or a list with one for each of the "
        f"{size} assets{more}"
    )


def vector(name: str, value: Any, symbols: Symbols, infinite: bool = False) -> Float[Array, "D"]:
    """From one number for all, a list, or a dictionary in which a missing symbol stands for 0."""
    if (given := labelled(name, value, symbols)) is not None:
        value = [given.get(symbol, 0.0) for symbol in symbols]
    values = checks.array(name, value, infinite=infinite)
    if values.shape not in ((), (len(symbols),)):
        raise _refuse_shape(name, values.shape, len(symbols))
    xp = jnp if is_traced(values) else np
    return floats(xp.broadcast_to(values, (len(symbols),)))


def require(name: str, values: Array, symbols: Symbols, test: Callable, wanted: str) -> None:
    """As `checks.require`, naming the first asset that fails. The assets are the last axis."""
    if (seen := concrete(values)) is not None and not np.all(holds := test(seen)):
        place = tuple(np.argwhere(~holds)[0])
        raise InputError(f"{name} of {symbols[place[-1]]!r} = {seen[place]:g} must be {wanted}")


def matrix(name: str, value: Any, symbols: Symbols, definite: bool = False) -> Float[Array, "D D"]:
    """One that is symmetric and positive semidefinite. A `vector` stands for its diagonal, and a
    table with a `diagonal` and `loadings` stays `Factored`."""
    parts = vars(value) if isinstance(value, Factored) else value
    if isinstance(parts, Mapping) and set(parts) == {"diagonal", "loadings"} - set(symbols):
        return _factored(name, parts, symbols, definite)  # pyright: ignore
    size, rows = len(symbols), labelled(name, value, symbols)
    if rows is not None:
        is_square = any(hasattr(row, "keys") for row in rows.values())
        value = [rows.get(symbol, 0.0) for symbol in symbols]
        value = [vector(name, row, symbols) for row in value] if is_square else value
    values = checks.array(name, value)
    if values.shape not in ((), (size,), (size, size)):
        raise _refuse_shape(name, values.shape, size, f", or a matrix of {size} such lists")
    xp = jnp if is_traced(values) else np
    values = xp.asarray(values) if values.ndim == 2 else xp.asarray(values) * np.eye(size)
    if (seen := concrete(values)) is not None:
        _check_matrix(name, seen.astype(float), symbols, definite)
    return floats((values + values.T) / 2)


def _factored(name: str, parts: Mapping, symbols: Symbols, definite: bool) -> Factored:
    diagonal = vector(f"the diagonal of {name}", parts["diagonal"], symbols)
    _check_diagonal(name, diagonal, symbols, definite)
    loadings = checks.array(f"the loadings of {name}", parts["loadings"])
    if loadings.size and (loadings.ndim != 2 or len(loadings) != len(symbols)):
        raise InputError(f"the loadings of {name} must have a row for each asset")
    return Factored(diagonal, loadings if loadings.size else floats(np.zeros((len(symbols), 0))))


def _check_diagonal(name: str, diagonal: Any, symbols: Symbols, definite: bool) -> None:
    wanted = "positive" if definite else "zero or positive"
    require(name, diagonal, symbols, lambda x: x > 0 if definite else x >= 0, wanted)


def _check_matrix(name: str, values: np.ndarray, symbols: Symbols, definite: bool) -> None:
    kind = "positive definite" if definite else "positive semidefinite"
    _check_diagonal(name, diagonal := diagonal_of(values), symbols, definite)
    if is_diagonal(values):
        return
    root = np.sqrt(np.where(diagonal > 0, diagonal, ROUNDING**2 * np.abs(values).max()))
    scaled = values / np.outer(root, root)
    i, j = np.unravel_index(np.abs(scaled - scaled.T).argmax(), scaled.shape)
    if abs(scaled[i, j] - scaled[j, i]) > ROUNDING:
        raise InputError(
            f"{name} must be symmetric, but has {values[i, j]:g} for ({symbols[i]}, {symbols[j]}) "
            f"and {values[j, i]:g} for ({symbols[j]}, {symbols[i]})"
        )
    try:
        np.linalg.cholesky(scaled + (-ROUNDING if definite else ROUNDING) * np.eye(len(scaled)))
    except np.linalg.LinAlgError:
        i, j = sorted(np.argsort(np.abs(np.linalg.eigh(scaled)[1][:, 0]))[-2:])
        raise InputError(
            f"{name} must be {kind}, but its cross terms are too large beside its diagonal, most "
            f"of all those of {symbols[i]!r} and {symbols[j]!r}"
        ) from None


def rows(name: str, value: Any, read: Callable[[str, Any], Array], shape: tuple) -> Array:
    """A list of vectors or of matrices. One number or one dictionary is a list of one."""
    if hasattr(value, "to_dict") and value.ndim == 2:
        value = [row for _, row in value.iterrows()]
    is_list = isinstance(value, Sequence) and not isinstance(value, str)
    is_list |= not hasattr(value, "keys") and bool(getattr(value, "ndim", 0))
    each = [read(name, entry) for entry in (value if is_list else [value])]
    return stacked(each) if each else floats(np.zeros((0, *shape)))


def axes(value: Any) -> int:
    """How deeply lists, arrays or dictionaries are nested in a value."""
    if isinstance(value, list | tuple | range | Mapping):
        entries = value.values() if isinstance(value, Mapping) else value
        return 1 + max(map(axes, entries), default=0)
    return getattr(value, "ndim", 0)
