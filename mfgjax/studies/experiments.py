"""The paper's three experiments, as data."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfgjax.foundations.errors import AccuracyWarning
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.tables import LEGEND, Part, Table, long, with_their_errors, without
from mfgjax.game import Game, State
from mfgjax.market.paths import Paths
from mfgjax.market.players import Players, simulate_players
from mfgjax.market.simulate import simulate
from mfgjax.market.statistics import statistics
from mfgjax.market.summaries import Statistics
from mfgjax.solver import Equilibrium, solve
from mfgjax.solver.methods import Algorithm1, Exact

GAPS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.45)
TRENDS = ("price_std", "price_impact", "trading_rate")
STAGES = 4  # Of the first experiment.
_GROUPS = 16
_TREND_STEPS = 2048  # Four for each time scale of the third experiment's strong impact.


@dataclasses.dataclass(frozen=True, repr=False)
class MethodErrors(Printed):
    """The paper's first experiment: each method's error in g1, against the closed form.

    Attributes:
        time: The times before T at which the error is measured.
        std: By method, the error's standard deviation at each time and for each population.
        relative: The same, as a fraction of g1's size.
        names: The populations' names.
    """

    time: Float[np.ndarray, "T"]
    std: dict[str, Float[np.ndarray, "T K"]]
    relative: dict[str, Float[np.ndarray, "T K"]]
    resampled: dict[str, Float[np.ndarray, "G T K"]]  # The same, with each group of paths left out.
    names: tuple[str, ...]

    def _summary(self) -> list[Part]:
        return ["Experiment 1", with_their_errors(self._brief()), LEGEND]

    def _tables(self) -> Tables:
        return {"errors": self._rows}

    def _brief(self) -> Table:
        """With standard errors over the states on which each solution was judged."""
        table: Table = {"method": list(self.relative)}
        for name, summary in (("median_error", np.median), ("largest_error", np.max)):
            table[name] = [float(summary(x)) for x in self.relative.values()]
            each = (summary(x, axis=(1, 2)) for x in self.resampled.values())
            table[f"{name}_error"] = [float(np.sqrt((len(x) - 1) * np.var(x))) for x in each]
        return table

    def _rows(self) -> Table:
        axes = {"method": tuple(self.std), "time": self.time, "population": self.names}
        values = {"error_std": self.std, "relative_error": self.relative}
        return long(axes, {name: list(x.values()) for name, x in values.items()})


@dataclasses.dataclass(frozen=True, repr=False)
class MarketPath(Printed):
    """The paper's second experiment: one day's trading.

    Attributes:
        paths: The mean field on that day.
        players: Every agent, on the same un-impacted prices.
    """

    paths: Paths
    players: Players

    def _summary(self) -> list[Part]:
        return ["Experiment 2: what happened on its one path", self._brief()]

    def _tables(self) -> Tables:
        return {"paths": self.players._paths}

    def _brief(self) -> Table:
        players = self.players
        members = [np.asarray(players.population) == k for k in range(len(players.names))]
        opening, objective = np.asarray(players.inventory)[0, 0], players.true.payoff.objective
        return {
            "population": list(players.names),
            "mean_opening_inventory": [float(np.mean(opening[m])) for m in members],
            "mean_objective": [float(np.mean(np.asarray(objective)[m])) for m in members],
        }


@dataclasses.dataclass(frozen=True, repr=False)
class Trends(Printed):
    """The paper's third experiment: how three statistics change as the priors move apart.

    Attributes:
        gaps: The sizes of the disagreement.
        value: By market, and then by statistic, at each gap.
        standard_error, step_error: Likewise.
    """

    gaps: Float[np.ndarray, "G"]
    value: dict[str, dict[str, Float[np.ndarray, "G"]]]
    standard_error: dict[str, dict[str, Float[np.ndarray, "G"]]]
    step_error: dict[str, dict[str, Float[np.ndarray, "G"]]]

    def _summary(self) -> list[Part]:
        table = self._brief()
        worst = max(np.max(table[f"{name}_step_error"] / table[name]) for name in TRENDS)
        shown = with_their_errors(without(table, *(f"{name}_step_error" for name in TRENDS)))
        return [
            "Experiment 3",
            shown,
            LEGEND,
            f"The largest step error is {worst:.1%} of its value.",
        ]

    def _tables(self) -> Tables:
        return {"trends": self._brief}

    def _brief(self) -> Table:
        def column(by_market: dict[str, dict[str, np.ndarray]], name: str) -> np.ndarray:
            return np.concatenate([each[name] for each in by_market.values()])

        table: Table = {
            "market": [market for market in self.value for _ in self.gaps],
            "gap": np.tile(self.gaps, len(self.value)),
        }
        for name in TRENDS:
            table[name] = column(self.value, name)
            table[f"{name}_error"] = column(self.standard_error, name)
        return table | {f"{name}_step_error": column(self.step_error, name) for name in TRENDS}


@compiled()
def g1_along(eq: Equilibrium, paths: Paths) -> Float[Array, "T P K"]:
    def at(given: tuple[Array, State]) -> Array:
        return jax.vmap(eq.g1, (None, 0))(*given)

    states = State(paths.unimpacted_price.T, jnp.swapaxes(paths.beliefs, 0, 1))
    return jax.lax.map(at, (paths.time, states))


def lsmc_errors(
    game: Game, key: Array, paths: int, steps: int, done: Callable[[], object]
) -> MethodErrors:
    """The first experiment: both solvers against the closed form, on a game of one belief."""
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # It is the subject.
        paper = solve(game, key=key, method=Algorithm1(paths, steps, degree=2))
    done()
    solutions = {"Algorithm 1": paper, "default": solve(game, key=key)}
    states = simulate(solutions["default"], key=jax.random.fold_in(key, 1), paths=paths, steps=100)
    done()
    exact = np.asarray(g1_along(solve(game, method=Exact()), states))[:-1]
    done()
    errors = {name: np.asarray(g1_along(eq, states))[:-1] - exact for name, eq in solutions.items()}
    kept = np.arange(paths) % _GROUPS != np.arange(min(_GROUPS, paths))[:, None]
    size = (kept @ abs(exact)).swapaxes(0, 1)
    return MethodErrors(
        np.asarray(states.time)[:-1],
        {name: error.std(axis=1) for name, error in errors.items()},
        {name: abs(error).mean(axis=1) / abs(exact).mean(axis=1) for name, error in errors.items()},
        {name: (kept @ abs(error)).swapaxes(0, 1) / size for name, error in errors.items()},
        game.names,
    )


def market_path(game: Game, key: Array) -> MarketPath:
    """The second: one path of every agent, as the regime starts high and drops halfway."""
    eq, regimes = solve(game, key=key), [[0, 1], [float(game.horizon) / 2, 0]]
    mean_field = simulate(eq, key=key, paths=1, regimes=regimes)
    players = simulate_players(eq, key=key, paths=1, regimes=regimes)
    return MarketPath(*jax.device_get((mean_field, players)))


def with_gap(game: Game, gap: float) -> Game:
    return game.replace(priors=[[0.5 + gap, 0.5 - gap], [0.5 - gap, 0.5 + gap]])


def disagreement_trends(
    game: Game,
    key: Array,
    paths: int = 10_000,
    gaps: Sequence[float] = GAPS,
    done: Callable[[], object] = lambda: None,
) -> Trends:
    """The third: statistics against the gap between the priors, on the same noise."""
    agents = round(float(np.sum(game.agents)))
    markets = {"mean field": None, f"{agents} agents": agents}
    solved = [solve(with_gap(game, gap), key=key) for gap in gaps]
    sizes = {"key": jax.random.fold_in(key, 1), "paths": paths, "steps": _TREND_STEPS}

    def measured(eq: Equilibrium) -> list[Statistics]:
        each = [statistics(eq, agents=n, names=TRENDS, **sizes) for n in markets.values()]
        each = jax.device_get(each)
        done()
        return each

    # Noise is shared only between runs of as many steps, so none is refined. A step error is far
    # below the trends long before it is below the standard error, and the result states it.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        rows = list(map(measured, solved))
    results = dict(zip(markets, zip(*rows, strict=True), strict=True))

    def gather(field: str) -> dict[str, dict[str, np.ndarray]]:
        return {
            market: {name: np.array([getattr(s, field)[name] for s in found]) for name in TRENDS}
            for market, found in results.items()
        }

    return Trends(np.array(gaps), gather("value"), gather("standard_error"), gather("step_error"))
