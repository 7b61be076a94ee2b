"""Studies of a game: how its answers depend on its parameters, and the reverse."""
