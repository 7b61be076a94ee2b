"""The ways to solve a game. Each is one file, with its own sizes and its own run."""

from mfgjax.game import Parameters
from mfgjax.solver.methods.algorithm1 import Algorithm1
from mfgjax.solver.methods.base import Method
from mfgjax.solver.methods.exact import Exact, has_exact_gains
from mfgjax.solver.methods.lsmc import LSMC

METHODS: dict[str, type[Method]] = {"lsmc": LSMC, "algorithm1": Algorithm1, "exact": Exact}


def usual_method(game: Parameters) -> str:
    """The name of the method that is used for a factor's view if none is chosen."""
    return "exact" if has_exact_gains(game) else "lsmc"
