"""From a game to its equilibrium."""
