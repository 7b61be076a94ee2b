"""What `solve` asks of a method."""

import abc
from typing import NamedTuple, Self

from jaxtyping import Array, ArrayLike, Float

from mfgjax.foundations.arrays import Scalar
from mfgjax.foundations.devices import Layout
from mfgjax.foundations.modules import Module
from mfgjax.foundations.printing import Printed
from mfgjax.game import Game
from mfgjax.linear import System
from mfgjax.solver.expectations import Regression
from mfgjax.solver.table import G1Table


class Attempt(NamedTuple):
    """What a method found, before it is judged."""

    table: G1Table
    error: Scalar
    pole_interval: Float[Array, "2"]
    regression: Regression | None = None  # If one served all steps of the table.


class Method(Printed, Module):
    """A way to find g1. Its fields are its sizes, and all are static."""

    @abc.abstractmethod
    def sized(self, game: Game, level: int) -> Self:
        """Every size filled in. Each level up divides the error by about four.

        Sizes may depend on the game's pace and shapes, but not on its values.
        """

    @abc.abstractmethod
    def run(self, game: Game, system: System, key: Array, layout: Layout) -> Attempt:
        """Called under `jit`, with every size filled in. It never raises."""

    @abc.abstractmethod
    def remedy(self) -> str:
        """What a user can do about an error that is too large."""

    def admits(self, game: Game) -> ArrayLike:
        """Whether the method applies. It raises `InputError` if it is known now not to."""
        return True

    def is_automatic(self) -> bool:
        """Whether `solve` may choose larger sizes to meet a tolerance, in any game."""
        return False

    def _check_room(self, game: Game, layout: Layout) -> None:
        """Raise `InputError` if these sizes do not fit in the memory at hand."""

    def _may_grow(self, game: Game) -> bool:
        """The same in this game."""
        return self.is_automatic()
