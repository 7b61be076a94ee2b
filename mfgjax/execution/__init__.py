"""One agent's order, within limits, while everyone else trades as in equilibrium. It is NumPy."""
