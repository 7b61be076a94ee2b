"""The game: its parameters, their editing by name, and the pace that sets default sizes."""

from mfgjax.game.fields import Pace
from mfgjax.game.parameters import Game, State

__all__ = ["Game", "Pace", "State"]
