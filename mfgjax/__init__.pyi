# The public names. Type checkers read this file, and so does `__init__.py`.
from .execution.backtest import backtest as backtest
from .execution.baskets.live import BasketTrading as BasketTrading
from .execution.baskets.record import BasketBacktest as BasketBacktest
from .execution.baskets.result import BasketSchedule as BasketSchedule
from .execution.live import Trading as Trading, start_trading as start_trading
from .execution.record import Backtest as Backtest, Difference as Difference
from .execution.replay import replay as replay
from .execution.result import Schedule as Schedule
from .execution.schedule import schedule as schedule
from .execution.shortfall import Shortfall as Shortfall
from .fitting.evidence import Evidence as Evidence
from .fitting.fit import fit as fit
from .fitting.likelihood import log_likelihood as log_likelihood
from .fitting.result import Fit as Fit
from .foundations.errors import (
    AccuracyWarning as AccuracyWarning,
    InputError as InputError,
    RiccatiPoleError as RiccatiPoleError,
    SolverError as SolverError,
)
from .game import Game as Game, Pace as Pace, State as State
from .game.basket import Basket as Basket, Factor as Factor
from .game.order import Order as Order
from .game.population import Population as Population
from .io.experiments import reproduce as reproduce
from .io.frames import to_frame as to_frame
from .io.saving import save as save
from .io.scenario import load as load, load_terms as load_terms
from .io.store import load_equilibrium as load_equilibrium, save_equilibrium as save_equilibrium
from .market.ledger import Payoff as Payoff
from .market.nash import NashGap as NashGap, nash_gap as nash_gap
from .market.paths import Paths as Paths
from .market.players import (
    Outcome as Outcome,
    Players as Players,
    simulate_players as simulate_players,
)
from .market.policies import (
    Score as Score,
    Scores as Scores,
    comparison_policies as comparison_policies,
    score as score,
)
from .market.replay import Replay as Replay
from .market.simulate import simulate as simulate
from .market.statistics import compare as compare, statistics as statistics
from .market.summaries import Statistics as Statistics
from .models import (
    GaussianDrift as GaussianDrift,
    ObservedSignal as ObservedSignal,
    RegimeDrift as RegimeDrift,
    RegimeJump as RegimeJump,
    RegimeOU as RegimeOU,
)
from .models.base import Linear as Linear, Model as Model, gaussian_nodes as gaussian_nodes
from .models.check import check_model as check_model
from .plots.any import plot as plot
from .prices.clock import Clock as Clock
from .prices.panel import read_basket as read_basket
from .prices.read import (
    read_bars as read_bars,
    read_prices as read_prices,
    read_volume as read_volume,
)
from .prices.signals import read_signals as read_signals
from .solver.driver import solve as solve
from .solver.equilibrium import Equilibrium as Equilibrium
from .solver.methods import LSMC as LSMC, Algorithm1 as Algorithm1, Exact as Exact
from .solver.status import Status as Status
from .studies.calibrate import Calibration as Calibration, calibrate as calibrate
from .studies.coordinates import unconstrained as unconstrained
from .studies.experiments import (
    MarketPath as MarketPath,
    MethodErrors as MethodErrors,
    Trends as Trends,
)
from .studies.sensitivity import Sensitivity as Sensitivity, sensitivity as sensitivity
from .studies.sweep import Sweep as Sweep, sweep as sweep

__version__: str
