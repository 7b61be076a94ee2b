"""Mean-field games of trading with differing beliefs, in JAX.

The names below are the public interface. They load on first use, so that importing the package,
and the command's help, cost nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mfgjax.execution.backtest import backtest as backtest
    from mfgjax.execution.live import replay as replay
    from mfgjax.execution.live import start_trading as start_trading
    from mfgjax.execution.schedule import schedule as schedule
    from mfgjax.fitting.fit import fit as fit
    from mfgjax.fitting.likelihood import log_likelihood as log_likelihood
    from mfgjax.foundations.errors import AccuracyWarning as AccuracyWarning
    from mfgjax.foundations.errors import InputError as InputError
    from mfgjax.foundations.errors import RiccatiPoleError as RiccatiPoleError
    from mfgjax.foundations.errors import SolverError as SolverError
    from mfgjax.game import Game as Game
    from mfgjax.game import State as State
    from mfgjax.game.population import Population as Population
    from mfgjax.io.experiments import reproduce as reproduce
    from mfgjax.io.frames import to_frame as to_frame
    from mfgjax.io.saving import save as save
    from mfgjax.io.scenario import load as load
    from mfgjax.io.scenario import load_terms as load_terms
    from mfgjax.io.store import load_equilibrium as load_equilibrium
    from mfgjax.io.store import save_equilibrium as save_equilibrium
    from mfgjax.market.nash import nash_gap as nash_gap
    from mfgjax.market.paths import Paths as Paths
    from mfgjax.market.players import simulate_players as simulate_players
    from mfgjax.market.policies import comparison_policies as comparison_policies
    from mfgjax.market.policies import score as score
    from mfgjax.market.simulate import simulate as simulate
    from mfgjax.market.statistics import statistics as statistics
    from mfgjax.models import GaussianDrift as GaussianDrift
    from mfgjax.models import RegimeDrift as RegimeDrift
    from mfgjax.models import RegimeJump as RegimeJump
    from mfgjax.models import RegimeOU as RegimeOU
    from mfgjax.models.base import Model as Model
    from mfgjax.models.base import gaussian_nodes as gaussian_nodes
    from mfgjax.models.check import check_model as check_model
    from mfgjax.plots.any import plot as plot
    from mfgjax.prices.read import read_prices as read_prices
    from mfgjax.solver.equilibrium import Equilibrium as Equilibrium
    from mfgjax.solver.methods import LSMC as LSMC
    from mfgjax.solver.methods import Algorithm1 as Algorithm1
    from mfgjax.solver.methods import Exact as Exact
    from mfgjax.solver.solve import solve as solve
    from mfgjax.solver.status import Status as Status
    from mfgjax.studies.calibrate import calibrate as calibrate
    from mfgjax.studies.sensitivity import sensitivity as sensitivity
    from mfgjax.studies.sweep import sweep as sweep

__version__ = "0.1.0"

_PUBLIC = {
    "foundations.errors": ("AccuracyWarning", "InputError", "RiccatiPoleError", "SolverError"),
    "game": ("Game", "State"),
    "game.population": ("Population",),
    "models": ("GaussianDrift", "RegimeDrift", "RegimeJump", "RegimeOU"),
    "models.base": ("Model", "gaussian_nodes"),
    "models.check": ("check_model",),
    "solver.equilibrium": ("Equilibrium",),
    "solver.status": ("Status",),
    "solver.methods": ("LSMC", "Algorithm1", "Exact"),
    "solver.solve": ("solve",),
    "market.paths": ("Paths",),
    "market.simulate": ("simulate",),
    "market.statistics": ("statistics",),
    "market.players": ("simulate_players",),
    "market.nash": ("nash_gap",),
    "market.policies": ("comparison_policies", "score"),
    "execution.live": ("replay", "start_trading"),
    "execution.schedule": ("schedule",),
    "studies.sensitivity": ("sensitivity",),
    "studies.sweep": ("sweep",),
    "studies.calibrate": ("calibrate",),
    "execution.backtest": ("backtest",),
    "fitting.fit": ("fit",),
    "fitting.likelihood": ("log_likelihood",),
    "io.scenario": ("load", "load_terms"),
    "io.saving": ("save",),
    "io.experiments": ("reproduce",),
    "io.frames": ("to_frame",),
    "plots.any": ("plot",),
    "io.store": ("load_equilibrium", "save_equilibrium"),
    "prices.read": ("read_prices",),
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOME)  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'mfgjax' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"mfgjax.{_HOME[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(_HOME)
