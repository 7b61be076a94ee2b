"""The linear part of an equilibrium. Only `traders` and `agent` know which game it encodes."""
