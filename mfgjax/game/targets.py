"""What the populations aim to hold. Times here are fractions of the horizon, and arrays may be of
NumPy or of JAX."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Either, floats, library, stack
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import Module

NAMES = "target", "final_target"
_GAUSS = (1 + np.array([-1, 1]) / 3**0.5) / 2  # On [0, 1], with equal weights.


class Line(NamedTuple):
    """A target over a step: the line that fits it best, and the mean square of what that misses.
    If no knot lies within the step, it misses nothing."""

    start: Array
    end: Array
    missed: Array


class Targets(Module):
    """Each population's knots are at equal times from 0 to T, and are joined by lines."""

    knots: tuple[Float[Array, "_"], ...]
    #: The final target, less the last knot if it `follows` that. So it has the final's derivative.
    beyond: Float[Array, "K"]
    follows: tuple[bool, ...] = eqx.field(static=True)

    @staticmethod
    def of(names: Sequence[str], targets: Sequence, finals: Sequence) -> "Targets | None":
        """From each population's `target` and `final_target`. None if nobody has either."""
        if all(value is None for value in (*targets, *finals)):
            return None
        return Targets.zero(len(names)).with_knots(names, targets).with_finals(names, finals)

    @staticmethod
    def zero(size: int) -> "Targets":
        return Targets((floats([0]),) * size, floats(np.zeros(size)), follows=(True,) * size)

    def with_knots(self, names: Sequence[str], targets: Sequence) -> "Targets":
        return Targets(tuple(_checked(_knots, names, targets)), self.beyond, self.follows)

    def with_finals(self, names: Sequence[str], finals: Sequence) -> "Targets":
        """None stands for the last knot."""
        beyond = _checked(lambda x: checks.array("final_target", x, ()), names, finals)
        return Targets(self.knots, stack(beyond), follows=tuple(x is None for x in finals))

    @property
    def final(self) -> Float[Array, "K"]:
        last = library(self).stack([knots[..., -1] for knots in self.knots], axis=-1)
        return self.beyond + library(last).where(np.array(self.follows), last, 0)

    @property
    def parts(self) -> tuple[int, ...]:
        """The numbers of equal parts into which the knots cut the horizon."""
        return tuple(sorted({max(knots.shape[-1] - 1, 1) for knots in self.knots}))

    def at(self, times: Float[Either, "*T"]) -> Float[Array, "*T K"]:
        each = [_joined_by_lines(knots, times) for knots in self.knots]
        return library(each).stack(each, axis=-1)

    def above_final(self, k: int) -> Float[Array, "N"]:
        """A population's knots less its final target. There are at least two."""
        knots = self.knots[k] - self.final[k]
        return knots if len(knots) > 1 else library(knots).tile(knots, 2)

    def over(self, starts: Float[np.ndarray, "S"], ends: Float[np.ndarray, "S"]) -> Line:
        """For each step and population, by Gauss's rule between one corner and the next."""
        times = corners(self.parts)
        first = np.searchsorted(times, starts, "right") - 1
        most = np.max(np.searchsorted(times, ends) - first)
        nearby = times[np.minimum(first[:, None] + np.arange(most + 1), len(times) - 1)]

        # From here on, a step runs from 0 to 1.
        lengths = (ends - starts)[:, None]
        cuts = np.clip((nearby - starts[:, None]) / lengths, 0, 1)
        nodes = np.hstack([cuts[:, :-1] + x * np.diff(cuts) for x in _GAUSS])
        weights = np.hstack([np.diff(cuts) / 2] * 2)[..., None]
        values = self.at(starts[:, None] + nodes * lengths)

        from_middle = nodes[..., None] - 0.5
        mean = (weights * values).sum(axis=1, keepdims=True)
        rise = 12 * (weights * from_middle * (values - mean)).sum(axis=1, keepdims=True)
        missed = (weights * (values - mean - rise * from_middle) ** 2).sum(axis=1)
        return Line(start=(mean - rise / 2)[:, 0], end=(mean + rise / 2)[:, 0], missed=missed)


def _joined_by_lines(knots: Float[Array, "N"], times: Float[Either, "*T"]) -> Float[Array, "*T"]:
    """The knots are at equal times, so no search is needed."""
    xp = library(times)
    place = xp.clip(times, 0, 1) * (len(knots) - 1)
    before = place.astype(int)
    after = xp.minimum(before + 1, len(knots) - 1)
    return knots[before] + (place - before) * (knots[after] - knots[before])


@functools.lru_cache(maxsize=16)
def corners(parts: tuple[int, ...]) -> Float[np.ndarray, "C"]:
    """Where so many equal parts begin and end. Equal fractions are always the same number."""
    return np.unique(np.concatenate([np.arange(count + 1) / count for count in parts]))


def _checked(check: Callable[[Any], Array], names: Sequence[str], values: Sequence) -> list[Array]:
    """Each population's value, which is zero if it is None."""
    found = []
    for name, value in zip(names, values, strict=True):
        with checks.naming(f"population {name!r}"):
            found.append(check(0.0 if value is None else value))
    return found


def _knots(value: Any) -> Float[Array, "N"]:
    knots = checks.array("target", value)
    if knots.ndim > 1:
        raise InputError(f"target has shape {knots.shape}, but must be a number or a list")
    checks.count("the number of knots in target", knots.size, 1, checks.LIMITS["knots"])
    return knots if knots.ndim else stack([knots])
