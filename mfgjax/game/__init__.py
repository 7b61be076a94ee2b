"""The game: its parameters, their editing by name, and the pace that sets default sizes."""

from mfgjax.game.parameters import Game, Pace, State

__all__ = ["Game", "Pace", "State"]
