"""Markets that follow an equilibrium: the mean field, finitely many agents, and observed prices."""
