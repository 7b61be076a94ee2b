"""The linear part of an equilibrium. Only `system` and `agent` know which game it encodes."""
