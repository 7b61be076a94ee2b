"""What `solve` asks of a method."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from mfgjax.foundations.arrays import Scalar
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.modules import Module
from mfgjax.foundations.printing import Printed
from mfgjax.game import Game, Pace, Parameters
from mfgjax.linear import Flows
from mfgjax.solver.coupling import Coupling
from mfgjax.solver.expectations import Regression
from mfgjax.solver.grid import Grid
from mfgjax.solver.table import G1Table


class Problem(NamedTuple):
    """For one factor."""

    game: Parameters  # Its view.
    flows: Flows  # With no targets.
    pace: Pace
    key: Array
    layout: Layout
    coupled: Callable[[Grid], Coupling]  # Factors that share a grid share this work.


class Attempt(NamedTuple):
    """What a method found, before it is judged."""

    table: G1Table
    error: Scalar
    regression: Regression | None = None  # If one served all steps of the table.

    @staticmethod
    def of(table: G1Table, error: Scalar, *rest: Any) -> "Attempt":
        """Its error is NaN unless all of the table is finite."""
        return Attempt(
            table, jnp.where(jnp.isfinite(table.coefficients).all(), error, jnp.nan), *rest
        )


class Method(Printed, Module):
    """A way to find g1. Its fields are its sizes, and all are static."""

    @abc.abstractmethod
    def sized(self, game: Parameters, pace: Pace, level: int) -> Self:
        """Every size filled in. Each level up divides the error by about four.

        Sizes may depend on the game's pace and shapes, but not on its values.
        """

    def points(self, game: Parameters, pace: Pace, key: Array) -> Any:
        """What it draws beforehand and holds still under differentiation, if anything."""

    @abc.abstractmethod
    def run(self, problem: Problem, points: Any) -> Attempt:
        """With every size filled in. It never raises."""

    @abc.abstractmethod
    def remedy(self) -> str:
        """What a user can do about an error that is too large."""

    def admits(self, game: Game) -> ArrayLike:
        """Whether the method applies. It raises `InputError` if it is known now not to."""
        return True

    def _check_room(self, game: Parameters, pace: Pace, layout: Layout) -> None:
        """Raise `InputError` if these sizes do not fit in the memory at hand."""

    def _may_grow(self, game: Parameters) -> bool:
        """Whether `solve` may choose larger sizes to meet a tolerance."""
        return False
