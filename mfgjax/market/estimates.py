"""From sums over groups of paths to an estimate, with its standard error and its step error.

Each group gives an independent sample of every statistic, on each of a mesh's three levels. The
two finer levels are extrapolated to steps of no length. So are the two coarser ones, and the
difference between those two answers gives the step error.

All of this takes arrays of NumPy or of JAX.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import Either, library
from mfgjax.foundations.tracing import frozen
from mfgjax.linear import Mesh
from mfgjax.market import stepping

#: The orders in the step that the error of a statistic may have. That of an extreme is a half.
_ORDERS = np.array([2.0, 1.0, 0.5])
#: A step error is itself measured on the paths. So many of its own standard errors may be chance.
BY_CHANCE = 4.0


class Sums(NamedTuple):
    """Weighted sums over the paths of each of G groups, of R numbers on each of S steps."""

    values: Float[Array, "S R G"]
    weight: Float[Array, "S 1 G"]

    def means(self) -> Float[Array, "S R G+1"]:
        """With each group left out in turn, and last over all of them."""
        xp = library(self)

        def leaving_out(sums: Array) -> Array:
            whole = xp.sum(sums, axis=-1, keepdims=True)
            return xp.concatenate([whole - sums, whole], axis=-1)

        return leaving_out(self.values) / leaving_out(self.weight)


def on_levels(mesh: Mesh, values: Float[Array, "S ..."]) -> Float[Array, "L ..."]:
    """The sum over each level's steps. A level that has overflowed spoils no other."""
    xp = library(values)
    counted = mesh.in_level.reshape(mesh.in_level.shape + (1,) * (values.ndim - 1))
    return xp.sum(xp.where(counted, values, 0.0), axis=1)


def largest_alike(values: Float[Either, "S"], sizes: Sequence[int]) -> Float[Array, "S"]:
    """For each number, the largest magnitude among those of its statistic."""
    xp = library(values)
    each = xp.split(xp.abs(values), np.cumsum(sizes)[:-1])
    return xp.concatenate([xp.full_like(x, x.max()) for x in each])


def mean_and_error(samples: Float[Array, "S G"]) -> tuple[Float[Array, "S"], Float[Array, "S"]]:
    """Equal samples give their own value and no error, exactly."""
    apart = samples - samples[:, :1]
    variance = frozen(apart).var(axis=1, ddof=1)
    return samples[:, 0] + apart.mean(axis=1), (variance / samples.shape[1]) ** 0.5


class Samples(NamedTuple):
    """An independent sample from each group, of each of S statistics, on each level."""

    levels: Float[Array, "3 S G"]
    order: Float[Array, "S"]  # Of the error in the step.

    @staticmethod
    def of(statistics: Float[Array, "3 S G+1"], order: float | None) -> "Samples":
        """From statistics of `Sums.means`. With no `order`, it is the one that the levels show.

        The samples are the jackknife's pseudo-values. They take out the bias of a statistic that
        is not linear in the means, such as a variance.
        """
        xp = library(statistics)
        without, whole = xp.split(statistics, [statistics.shape[-1] - 1], axis=-1)
        levels = whole + (without.shape[-1] - 1) * (whole - without)
        if order is not None:
            return Samples(levels, xp.full(levels.shape[1], order))
        misses = xp.stack([Samples(frozen(levels), each)._misfit() for each in _ORDERS[:, None]])
        return Samples(levels, xp.asarray(_ORDERS)[xp.argmin(misses, axis=0)])

    def less(self, other: "Samples") -> "Samples":
        """Group by group, on the same noise. The lower order is that of the difference."""
        return Samples(self.levels - other.levels, library(self).minimum(self.order, other.order))

    def extrapolated(self) -> tuple[Float[Array, "S G"], Float[Array, "S G"]]:
        """From the two finer levels, and from the two coarser ones."""
        xp = library(self)
        coarse, middle, fine = self.levels
        gain = 2 ** self.order[:, None] - 1
        correction = (fine - middle) / gain
        best = fine + xp.where(xp.isfinite(correction), correction, 0.0)
        return best, middle + (middle - coarse) / gain

    def _misfit(self) -> Float[Array, "S"]:
        """By how many standard errors the two extrapolations differ."""
        xp = library(self)
        change, chance = mean_and_error(xp.subtract(*self.extrapolated()))
        return xp.where(change != 0, xp.abs(change) / xp.maximum(chance, 1e-9 * xp.abs(change)), 0)

    def shrinkage(self) -> Float[Array, "S"]:
        """The factor by which halving the step cuts the error, from first order to second."""
        xp = library(self)
        coarse, middle, fine = xp.mean(frozen(self.levels), axis=-1)
        ratio = (middle - coarse) / xp.where(fine == middle, 1.0, fine - middle)
        return xp.clip(ratio, 2.0, 4.0)


class Estimate(NamedTuple):
    value: Any
    standard_error: Any
    step_error: Any
    excess: Any  # The step error, over what is acceptable.

    @staticmethod
    @np.errstate(all="ignore")
    def of(samples: Samples, size: Float[Either, "S"], shrinkage: Any = None) -> "Estimate":
        """`size` is what a step error is negligible beside.

        Halving the step cuts the error of an extrapolated value by a factor of `shrinkage`. By
        default it is that of the plain values, which is exact for a model that takes Euler steps.
        Most converge faster.
        """
        xp = library(samples)
        best, rough = samples.extrapolated()
        value, standard_error = mean_and_error(best)
        shrinkage = samples.shrinkage()[:, None] if shrinkage is None else shrinkage
        change, chance = mean_and_error(frozen(best - rough) / (shrinkage - 1))

        # A coarse level may overflow where the finest does not. The error is then unknown.
        unstable = xp.isfinite(value) & ~xp.isfinite(change + chance)
        step_error = xp.where(unstable, xp.inf, xp.abs(change))
        certain = xp.where(unstable, xp.inf, step_error - BY_CHANCE * chance)
        excess = stepping.excess(certain, standard_error, size)
        return Estimate(value, standard_error, step_error, excess)
