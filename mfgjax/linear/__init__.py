"""The linear part of an equilibrium. Only `traders` and `agent` know which game it encodes."""

from mfgjax.linear.agent import Offsets
from mfgjax.linear.mesh import Mesh
from mfgjax.linear.riccati import Flows
from mfgjax.linear.system import Forcing, System
from mfgjax.linear.transitions import Transition

__all__ = ["Flows", "Forcing", "Mesh", "Offsets", "System", "Transition"]
