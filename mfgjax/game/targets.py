"""What the populations aim to hold. Times here are fractions of the horizon, and arrays may be of
NumPy or of JAX."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Either, beside, floats, library, stack
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import Module, with_fields
from mfgjax.game import assets
from mfgjax.game.assets import Symbols

NAMES = "target", "final_target"
_GAUSS = (1 + np.array([-1, 1]) / 3**0.5) / 2  # On [0, 1], with equal weights.


class Line(NamedTuple):
    """A target over a step: the line that fits it best, and the mean running penalty on what that
    misses. If no knot lies within the step, it misses nothing."""

    start: Array
    end: Array
    missed: Array


class Targets(Module):
    """Each population's knots are at equal times from 0 to T, and are joined by lines."""

    knots: tuple[Float[Array, "_ *D"], ...]
    #: The final target, less the last knot if it `follows` that. So it has the final's derivative.
    beyond: Float[Array, "K *D"]
    follows: tuple[bool, ...] = eqx.field(static=True)
    per_asset: tuple[int, ...] = eqx.field(static=True, default=())

    @staticmethod
    def of(names: Sequence[str], symbols: Symbols, targets: list, finals: list) -> "Targets | None":
        """From each population's `target` and `final_target`. None if nobody has either."""
        if all(value is None for value in (*targets, *finals)):
            return None
        aims = Targets.zero(len(names), symbols).with_knots(names, symbols, targets)
        return aims.with_finals(names, symbols, finals)

    @staticmethod
    def zero(size: int, symbols: Symbols) -> "Targets":
        shape = (len(symbols),) if symbols else ()
        knots, beyond = floats(np.zeros((1, *shape))), floats(np.zeros((size, *shape)))
        return Targets((knots,) * size, beyond, (True,) * size, shape)

    def with_knots(self, names: Sequence[str], symbols: Symbols, targets: Sequence) -> "Targets":
        knots = _checked(functools.partial(_knots, symbols), names, targets)
        return with_fields(self, knots=tuple(knots))

    def with_finals(self, names: Sequence[str], symbols: Symbols, finals: Sequence) -> "Targets":
        """None stands for the last knot."""
        beyond = _checked(functools.partial(_holding, "final_target", symbols), names, finals)
        return with_fields(self, beyond=stack(beyond), follows=tuple(x is None for x in finals))

    @property
    def final(self) -> Float[Array, "K *D"]:
        xp, axis = library(self), -1 - len(self.per_asset)  # A batch has more axes in front.
        last = xp.stack([xp.moveaxis(knots, axis, 0)[-1] for knots in self.knots], axis=axis)
        follows = np.reshape(self.follows, (-1,) + (1,) * len(self.per_asset))
        return self.beyond + xp.where(follows, last, 0)

    @property
    def parts(self) -> tuple[int, ...]:
        """The numbers of equal parts into which the knots cut the horizon."""
        axis = -1 - len(self.per_asset)
        return tuple(sorted({max(knots.shape[axis] - 1, 1) for knots in self.knots}))

    def at(self, times: Float[Either, "*T"]) -> Float[Array, "*T K D"]:
        each = [_joined_by_lines(knots, times) for knots in self.knots]
        return library(each).stack(each, axis=np.ndim(times))

    def weighed(self, phi: Float[Array, "K *DD"], held: Float[Array, "*T K D"]) -> Array:
        """phi times these holdings."""
        if not self.per_asset:
            return phi * held
        return library((phi, held)).einsum("kij,...kj->...ki", phi, held)

    def above_final(self, k: int) -> Float[Array, "N"]:
        """A population's knots less its final target. There are at least two."""
        knots = self.knots[k] - self.final[k]
        return knots if len(knots) > 1 else library(knots).tile(knots, 2)

    def over(
        self, starts: Float[np.ndarray, "S"], ends: Float[np.ndarray, "S"], phi: Array
    ) -> Line:
        """For each step and population, by Gauss's rule between one breakpoint and the next."""
        times = breakpoints(self.parts)
        first = np.searchsorted(times, starts, "right") - 1
        most = np.max(np.searchsorted(times, ends) - first)
        nearby = times[np.minimum(first[:, None] + np.arange(most + 1), len(times) - 1)]

        # From here on, a step runs from 0 to 1.
        lengths = (ends - starts)[:, None]
        cuts = np.clip((nearby - starts[:, None]) / lengths, 0, 1)
        nodes = np.hstack([cuts[:, :-1] + x * np.diff(cuts) for x in _GAUSS])
        values = self.at(starts[:, None] + nodes * lengths)
        weights = beside(np.hstack([np.diff(cuts) / 2] * 2), self.beyond)  # pyright: ignore

        from_middle = beside(nodes, self.beyond) - 0.5  # pyright: ignore
        mean = (weights * values).sum(axis=1, keepdims=True)
        rise = 12 * (weights * from_middle * (values - mean)).sum(axis=1, keepdims=True)
        apart = values - mean - rise * from_middle
        missed = (weights * apart * self.weighed(phi, apart)).sum(axis=1)
        return Line(start=(mean - rise / 2)[:, 0], end=(mean + rise / 2)[:, 0], missed=missed)


def _joined_by_lines(knots: Float[Array, "N *D"], times: Float[Either, "*T"]) -> Array:
    """The knots are at equal times, so no search is needed."""
    xp = library(times)
    place = xp.clip(times, 0, 1) * (len(knots) - 1)
    before = place.astype(int)
    after = xp.minimum(before + 1, len(knots) - 1)
    return knots[before] + beside(place - before, knots[0]) * (knots[after] - knots[before])


@functools.lru_cache(maxsize=16)
def breakpoints(parts: tuple[int, ...]) -> Float[np.ndarray, "C"]:
    """Where so many equal parts begin and end. Equal fractions are always the same number."""
    return np.unique(np.concatenate([np.arange(count + 1) / count for count in parts]))


def _checked(check: Callable[[Any], Array], names: Sequence[str], values: Sequence) -> list[Array]:
    """Each population's value, which is zero if it is None."""
    found = []
    for name, value in zip(names, values, strict=True):
        with checks.naming(f"population {name!r}"):
            found.append(check(0.0 if value is None else value))
    return found


def _holding(name: str, symbols: Symbols, value: Any) -> Float[Array, "*D"]:
    return assets.vector(name, value, symbols) if symbols else checks.array(name, value, ())


def _knots(symbols: Symbols, value: Any) -> Float[Array, "N *D"]:
    if symbols:
        value = value if assets.axes(value) > 1 else [value]
        read = functools.partial(assets.vector, symbols=symbols)
        knots = assets.rows("target", value, read, (len(symbols),))
    elif (knots := checks.array("target", value)).ndim > 1:
        raise InputError(f"target has shape {knots.shape}, but must be a number or a list")
    knots = knots if knots.ndim else stack([knots])
    checks.count("the number of knots in target", len(knots), 1, checks.LIMITS["knots"])
    return knots
