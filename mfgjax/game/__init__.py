"""The game: its parameters, their editing by name, and the pace that sets default sizes."""

from mfgjax.game.game import Game, State
from mfgjax.game.parameters import Pace, Parameters

__all__ = ["Game", "Pace", "Parameters", "State"]
