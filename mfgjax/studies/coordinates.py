"""Unconstrained coordinates for chosen parameters, in which every point is an admissible game."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks, kernels
from mfgjax.foundations.arrays import floats
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.tracing import is_traced
from mfgjax.game import Game, assets, leaves, targets
from mfgjax.game.factored import written_out
from mfgjax.studies import parameters as named
from mfgjax.studies.parameters import SIMPLEX, Parameter

#: Parameters that take either sign. Others are kept positive, unless they start negative.
_SIGNED = ("inventory_mean", "price", "levels", "level", "drifts", "prior_mean")
_SIGNED += ("signal", "signal_mean", "loading", "exposure", *targets.NAMES)
_FARTHEST = 25.0  # A logarithm stops here, so that nothing overflows.
_MATRIX_FARTHEST = 12.0  # Likewise in a matrix.
_CROSS = 0.25  # A unit of a matrix's cross term, as a correlation.
_MARGIN = 10 * assets.ROUNDING  # The least eigenvalue of a matrix with a unit diagonal.


def unconstrained(
    game: Game, parameters: Sequence[str]
) -> tuple[Float[Array, "P"], Callable[[Any], Game]]:
    """Coordinates in which an optimiser can take any step, and still has a game that is possible.

    A unit multiplies a positive parameter, or a probability's odds, by e. It adds its starting
    size, or else 1, to one that takes either sign. A basket's matrices stay symmetric and definite.
    A rate, penalty or probability that starts at zero grows with the size of its coordinate.

    Args:
        game: The game to start from.
        parameters: The parameters to free, named as in `sensitivity`. A name with no index frees
            each of its entries, except that one entry of each prior follows from the rest.

    Returns:
        `start`, a vector of zeros; and `build`, which turns any such vector into a `Game`, and
        works under `jit`, `vmap` and `grad`. `build(start)` is the game itself.

    Raises:
        InputError: A parameter is unknown or infinite, or nothing gives it a scale: all of its
            array is zero, or its matrix is singular.

    Example:
        >>> import mfgjax
        >>> start, build = mfgjax.unconstrained(mfgjax.load("market"), ["priors", "kappa"])
        >>> moved = build(start - 9)
        >>> len(start), float(moved.kappa) > 0, moved.priors.round(3).tolist()[0]
        (3, True, [0.999, 0.001])
    """
    if not isinstance(game, Game) or is_traced(game):
        raise InputError("unconstrained takes a Game of known values: call it outside jit and grad")
    chosen = named.continuous(game, named.expand(game, parameters))
    coordinates = Coordinates.of(game, chosen)
    start = floats(np.zeros(len(coordinates.parameters)))

    def build(vector: Any) -> Game:
        return coordinates.game(game, checks.array("vector", vector, start.shape))

    return start, build


class _Group(NamedTuple):
    """The chosen entries of one array."""

    name: str
    kind: Callable  # Gives the array, from it as it was, and from their coordinates in its shape.
    indices: tuple[tuple[int, ...], ...]  # If they are all tied to one value, this has ().
    places: tuple[int, ...]  # In the vector.
    unit: float  # For a matrix, the part of the way to a singular one that it may go.

    def laid_out(self, x: Float[Array, "P"], shape: tuple[int, ...]) -> Array:
        own = x[np.array(self.places)]
        if self.is_tied:
            return jnp.broadcast_to(own[0], shape)
        return jnp.zeros(shape).at[tuple(np.transpose(self.indices))].set(own)

    @property
    def is_tied(self) -> bool:
        return self.indices == ((),)


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Zero is the start."""

    parameters: tuple[Parameter, ...]
    groups: tuple[_Group, ...]

    @staticmethod
    def of(game: Game, chosen: list[Parameter]) -> "Coordinates":
        chosen, places = _without_followers(game, chosen), {}
        for place, parameter in enumerate(chosen):
            places.setdefault(parameter.name, {})[place] = parameter
        return Coordinates(tuple(chosen), tuple(_group(game, own) for own in places.values()))

    def require_inside(self, game: Game) -> None:
        """For a search that takes its steps from the slope at the start."""
        signed = {group.name for group in self.groups if group.kind is _signed}
        for parameter in self.parameters:
            value, row = parameter.value(game), (parameter.name, parameter.index[:-1])
            is_zero = (
                not value and parameter.name not in signed and not parameter.is_cross_term(game)
            )
            if parameter.key in SIMPLEX:
                is_zero |= (
                    sum(p.value(game) for p in self.parameters if (p.name, p.index[:-1]) == row)
                    >= 1
                )
            if is_zero:
                raise _on_edge(parameter.label, f"at {value:g}")

    def game(self, game: Game, x: Float[Array, "P"]) -> Game:
        changes = {group.name: functools.partial(_moved, group, x) for group in self.groups}
        is_true = game.basket or any(
            g.name == "permanent_impact" and g.is_tied for g in self.groups
        )
        return named.changed(game, changes, bool(is_true))

    def values(self, game: Game, x: Float[Array, "P"]) -> Float[Array, "P"]:
        found = jnp.zeros_like(x)
        for group in self.groups:
            whole = _moved(group, x, self.parameters[group.places[0]].whole(game))
            own = whole.ravel()[0] if group.is_tied else whole[tuple(np.transpose(group.indices))]
            found = found.at[np.array(group.places)].set(own)
        return found


def _without_followers(game: Game, chosen: list[Parameter]) -> list[Parameter]:
    """One entry of each simplex is left to follow the rest."""
    rows: dict[tuple, list[Parameter]] = {}
    for parameter in (p for p in chosen if p.key in SIMPLEX):
        rows.setdefault((parameter.name, parameter.index[:-1]), []).append(parameter)
    whole = [
        row[0] for (name, _), row in rows.items() if len(row) == np.shape(getattr(game, name))[-1]
    ]
    return [parameter for parameter in chosen if parameter not in whole]


def _on_edge(label: str, where: str) -> InputError:
    return InputError(f"{label} starts {where}, on the edge of its range: start it strictly inside")


def _group(game: Game, chosen: dict[int, Parameter]) -> _Group:
    first, indices = next(iter(chosen.values())), tuple(p.index for p in chosen.values())
    if () in indices and len(indices) > 1:
        raise InputError(f"{first.name} is given both tied and by entry: choose one")
    base = np.asarray(first.whole(leaves.reconciled(game)))
    largest = float(np.abs(base[np.isfinite(base)]).max())
    if first.key in SIMPLEX:
        kind, unit = _simplex, 1 / base.shape[-1]
    elif named.is_matrix(game, first.name):
        kind, unit = (
            (_matrix, _reach(first, base, indices)) if first.index else (_multiple, largest)
        )
    elif first.key.endswith("generator"):
        kind, unit = _generator, largest or 1 / float(game.horizon)
    elif first.key.removeprefix("believed_") in _SIGNED or any(base[i].min() < 0 for i in indices):
        kind, unit = _signed, 1.0
    else:
        kind, unit = _positive, largest
    if not unit:
        raise _on_edge(first.label, "at 0")
    return _Group(first.name, kind, indices, tuple(chosen), unit)


def _reach(first: Parameter, base: np.ndarray, indices: Sequence[tuple[int, ...]]) -> float:
    """An asset with a zero on the diagonal plays no part, if no entry of its own is free."""
    least = 1.0
    for matrix in {index[:-2] for index in indices}:
        diagonal = np.diag(base[matrix])
        used = diagonal > 0
        scaled = base[matrix][used][:, used] / np.sqrt(np.outer(diagonal[used], diagonal[used]))
        is_free = all(used[list(x[-2:])].all() for x in indices if x[:-2] == matrix)
        least = min(least, np.linalg.eigvalsh(scaled)[0]) if is_free else 0.0
    if least < 10 * _MARGIN:
        raise _on_edge(first.name, "as a singular matrix")
    return float(1 - _MARGIN / least)


@compiled("group")
def _moved(group: _Group, x: Float[Array, "P"], base: Array) -> Array:
    base = jnp.asarray(written_out(base))
    if group.is_tied and group.kind is not _multiple:
        base = jnp.full_like(base, base.mean())
    return group.kind(base, group.laid_out(x, base.shape), group.unit)


def _signed(base: Array, x: Array, unit: float) -> Array:
    return base + jnp.where(base == 0, unit, jnp.abs(base)) * x


def _positive(base: Array, x: Array, unit: float) -> Array:
    x, is_plain = jnp.clip(x, -_FARTHEST, _FARTHEST), jnp.isfinite(base) & (base != 0)
    scaled = jnp.where(is_plain, base, 0.0) * jnp.exp(x)
    return jnp.where(is_plain, scaled, base + unit * jnp.where(x >= 0, x, -x))


def _simplex(base: Array, x: Array, unit: float) -> Array:
    weights = _positive(base, x, unit)
    return weights * (base.sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True))


def _generator(base: Array, x: Array, unit: float) -> Array:
    is_diagonal = np.eye(base.shape[-1], dtype=bool)
    rates = jnp.where(is_diagonal, 0.0, _positive(base, x, unit))
    return jnp.where(is_diagonal, -rates.sum(axis=-1, keepdims=True), rates)


def _multiple(base: Array, x: Array, unit: float) -> Array:
    """Of the identity."""
    mean = jnp.diagonal(base, 0, -2, -1).mean()
    return _positive(jnp.full_like(base, mean), x, unit) * np.eye(base.shape[-1])


def _matrix(base: Float[Array, "*K D D"], x: Float[Array, "*K D D"], reach: float) -> Array:
    """The free entries move along a line, which slows as it nears a singular matrix. So any
    definite matrix with the same fixed entries can be reached."""

    def one(both: Float[Array, "2 D D"]) -> Array:
        base, x = both[0], jnp.clip(both[1], -_MATRIX_FARTHEST, _MATRIX_FARTHEST)
        own, is_used = jnp.diag(x), jnp.diag(base) > 0
        cross = _CROSS * (jnp.triu(x, 1) + jnp.triu(x, 1).T)
        rise = jnp.where(own > 0, own, 0.0)
        growth = jnp.exp(rise / 2)
        step = cross * jnp.outer(growth, growth) + jnp.diag(jnp.where(own > 0, jnp.expm1(own), own))

        # How far that goes towards singular, on the scale of the matrix and of what it has gained.
        root = jnp.sqrt(jnp.where(is_used, jnp.diag(base), 1.0))
        gain = jnp.diag(jnp.expm1(rise))
        scaled = base / jnp.outer(root, root) + jnp.diag(1.0 - is_used) + gain
        whiten = kernels.inverse(kernels.cholesky(scaled))
        falls = jnp.minimum(jnp.linalg.eigvalsh(whiten @ (step - gain) @ whiten.T), 0)
        fall = jnp.sqrt(jnp.sum(falls**2) + 1e-24)
        slowed = reach * -jnp.expm1(-fall) / fall
        return base + jnp.outer(root, root) * (gain + slowed * (step - gain))

    each = jnp.stack([base, x], axis=-3).reshape(-1, 2, *base.shape[-2:])
    return jax.lax.map(one, each).reshape(base.shape)
