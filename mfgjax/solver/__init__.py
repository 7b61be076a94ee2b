"""From a game to its equilibrium. These names are all that most layers above need."""

from mfgjax.solver.driver import solve
from mfgjax.solver.equilibrium import Equilibrium, ready
from mfgjax.solver.methods import Method
from mfgjax.solver.solution import Solution
from mfgjax.solver.status import Status, stated

__all__ = ["Equilibrium", "Method", "Solution", "Status", "ready", "solve", "stated"]
