"""Studies built on solves and simulations."""
