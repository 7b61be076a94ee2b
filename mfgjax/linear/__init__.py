"""The linear part of an equilibrium. Only `traders` and `agent` know which game it encodes."""

from mfgjax.linear.agent import Offsets
from mfgjax.linear.mesh import Mesh
from mfgjax.linear.system import System
from mfgjax.linear.tracking import Tracking
from mfgjax.linear.transitions import Transition

__all__ = ["Mesh", "Offsets", "System", "Tracking", "Transition"]
