"""The game: a true market, and populations with their preferences and beliefs."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import floats, row, stack
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import Module
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import Figure, Part, Table, cell
from mfgjax.game import editing, filters, leaves, rules, targets
from mfgjax.game.order import Order, carried
from mfgjax.game.pace import pace_of
from mfgjax.game.parameters import (
    Fields,
    Filters,
    Pace,
    PerPopulation,
    Settings,
    constant,
    openings,
)
from mfgjax.game.population import PREFERENCES, Population, checked, names_of
from mfgjax.game.targets import Targets
from mfgjax.models.base import Model
from mfgjax.prices.clock import Clock

_PAPERS = {"crowd_impact": 0, "transient_impact": 0, "resilience": 0, "liquidity": 1}


class State(Printed, Module):
    """All that g1 depends on besides time: the un-impacted price and each population's filter."""

    price: Float[Array, "..."]
    beliefs: Float[Array, "... K D"]


class Game(Printed, Fields):
    """A game of trading with differing beliefs.

    Population k believes that the price follows

        dS = dF + sum over k' of permanent_impact[k, k'] shares[k'] rate[k'] dt + sum of dY,
        dY = (transient_impact sum(shares * rate) - resilience Y) dt,      Y(0) = 0,

    with the un-impacted price F as in its own belief, and a displacement Y for each rate of decay.
    Every parameter is an attribute under the name that `replace` accepts. In the gradient of a
    game, the same attribute is the derivative in that parameter.

    Args:
        horizon: T.
        market: The true model of F, from which simulations draw.
        populations: Who trades.
        permanent_impact: The true lambda: one number, or one for each population's trading.
        crowd_impact: A cost per share of sum(crowd_impact * shares * rate), paid by everyone on
            top of their own a. One number, or one for each population's trading.
        players: "mean-field" for infinitely many small agents. With "finite" there are just the
            populations' agents, and each counts its own impact.
        transient_impact: gamma, one for each rate of decay.
        resilience: rho, the rates of decay.
        liquidity: Over equal slices of the horizon. It divides a and the crowd's impact.
        order: The terms on which the first population trades. The equilibrium ignores them.
    """

    def __init__(
        self,
        horizon: ArrayLike,
        market: Model,
        populations: Sequence[Population],
        permanent_impact: Any = 0.0,
        crowd_impact: Any = 0.0,
        *,
        players: str = rules.MEAN_FIELD,
        transient_impact: Any = (),
        resilience: Any = (),
        liquidity: Any = 1.0,
        order: Order | None = None,
    ) -> None:
        if not isinstance(market, Model):
            raise InputError(f"market = {checks.show(market)} must be a model, such as RegimeOU")
        self.names, self.players = names_of(populations), rules.players(players)
        self.horizon = checks.array("horizon", horizon, ())
        checks.positive("horizon", self.horizon)
        with checks.naming("market"):
            market = market.checked()
            if taken := set(targets.NAMES) & set(market.parameters()):
                raise InputError(f"{min(taken)} is a population's parameter: rename the model's")
            impact = checks.each("permanent_impact", permanent_impact, self.size)
            self.true_permanent_impact = impact
            self.crowd_impact = checks.each("crowd_impact", crowd_impact, self.size)
            checks.non_negative("crowd_impact", self.crowd_impact)
            self.transient_impact = rules.listed("transient_impact", transient_impact)
            self.resilience = rules.listed("resilience", resilience)
            self.liquidity = rules.listed("liquidity", liquidity)

        read = [checked(one, market, impact) for one in populations]
        for key, column in stack([own for own, _ in read]).items():
            setattr(self, key, column)
        finals = [one.final_target for one in populations]
        self._targets = Targets.of(self.names, [one.target for one in populations], finals)
        stated = [market, *(belief for _, belief in read)]
        self.market, *beliefs = (model.padded(stated) for model in stated)
        for key, value in self.market.parameters().items():
            for name, belief in zip(self.names, beliefs, strict=True):
                checks.array(f"population {name!r}: {key}", getattr(belief, key), value.shape)
        self.beliefs = stack(beliefs)
        keys = [*market.parameters(), "permanent_impact"]
        self.restated = {key: floats([key in p.belief for p in populations]) for key in keys}
        self._one, self._shares = constant(np.ones(())), constant(np.zeros(self.size))
        shared = market.affine_if_shared
        restated = {key for population in populations for key in population.belief}
        self.affine_in_price = shared is not None and restated.isdisjoint(shared)
        rules.check(self)
        self._filters = Filters()
        self._filters = filters.reviewed(self, ["generator"])._filters
        self.pace = pace_of(self) or Pace()
        self.order, self._settings = carried(order), Settings()

    @property
    def clock(self) -> Clock | None:
        """The market's trading hours, if its scenario states them."""
        return self.order and self.order.clock

    @property
    def shares(self) -> PerPopulation:
        """Each population's fraction of all agents."""
        agents = leaves.agents(self)
        return leaves.read(self, lambda: agents / agents.sum(-1, keepdims=True), self._shares)

    @property
    def priors(self) -> Float[Array, "K D"]:
        """Each population's filter at t = 0: for regime models, its prior."""
        if "prior" not in self.restated:
            return openings(self._believed())
        derivative = self.beliefs.parameters()["prior"]
        return leaves.read(self, lambda: openings(leaves.beliefs(self)), derivative)

    @property
    def target(self) -> tuple[Float[Array, "_"], ...] | None:
        """Each population's knots, or None in a game without targets."""
        return self._targets and self._targets.knots

    @property
    def final_target(self) -> PerPopulation | None:
        """What each population aims to end with, or None in a game without targets."""
        aims = self._targets
        return aims and leaves.read(self, lambda: aims.final, aims.beyond)

    def _believed(self) -> Model:
        return leaves.read(self, lambda: leaves.beliefs(self), self.beliefs)

    def __getattr__(self, name: str) -> Any:
        if "beliefs" in self.__dict__ and not name.startswith("_"):
            key = name.removeprefix("believed_")
            if key in self.market.parameters():
                return getattr(
                    leaves.settled(self).market if key == name else self._believed(), key
                )
        raise AttributeError(f"a Game has no attribute {name!r}")

    def belief(self, population: int) -> Model:
        """One population's model of the price."""
        return row(self._believed(), population)

    def index(self, population: int | str) -> int:
        """The position of a population that is given by name or position."""
        if isinstance(population, str):
            checks.known([population], self.names, "this game", "population")
            return self.names.index(population)
        return checks.count("population", population, 0, len(self.names) - 1)

    def parameter_names(self) -> list[str]:
        """The names of all the numbers that `replace` accepts. It accepts `players` and `order`
        too, and targets for a game that has none."""
        return editing.parameter_names(self)

    def state(self, price: Any = None, beliefs: Any = None, *, signal: Any = None) -> State:
        """A state at which to evaluate an equilibrium. What is left out is as at the opening.

        Arrays of prices, or of beliefs, give an array of states: their leading axes broadcast. For
        an `ObservedSignal`, give `signal` in place of beliefs, with the signals on its last axis.

        Returns:
            A `State`.

        Raises:
            InputError: A shape does not suit the game, or a belief is inadmissible.
        """
        price = checks.array("price", self.market.price if price is None else price)
        memories = self.priors
        one = memories.shape
        if signal is not None:
            beliefs = self._seen_by_all(signal, beliefs)
        if beliefs is not None:
            memories = checks.rows("beliefs", beliefs, one)
            self.market.validate_memory("beliefs", memories.reshape(-1, one[1]))
        shape = checks.common_shape({"price": price.shape, "beliefs": memories.shape[:-2]})
        return State(jnp.broadcast_to(price, shape), jnp.broadcast_to(memories, shape + one))

    def _seen_by_all(self, signal: Any, beliefs: Any) -> Float[Array, "... K S"]:
        if beliefs is not None or not self.market._is_observed:
            raise InputError("signal stands in place of beliefs, and only for an ObservedSignal")
        signal = checks.on_host("signal", signal)
        count = self.priors.shape[1]
        if count == 1 and signal.shape[-1:] != (1,):
            signal = signal[..., None]
        signal = checks.rows("signal", signal, (count,))
        return jnp.repeat(signal[..., None, :], self.size, axis=-2)

    def replace(self, **changes: Any) -> "Game":
        """A game with other values, which may be traced, for some parameters.

        A market key such as `kappa` or `prior` acts as it does in a scenario file: it changes the
        truth, and each belief that does not restate it. So does a `permanent_impact` that is one
        number or K numbers. A K x K `permanent_impact`, `priors`, or `believed_kappa` and its
        like, which have a row for each population, change the beliefs alone. `target`
        and `final_target` have an entry for each population, or are a dictionary with entries for
        some. Another `players`, or a list of another length, gives a game that is compiled anew.

        Returns:
            A new `Game`.

        Raises:
            InputError: A name is unknown, or a value that is not traced is inadmissible.

        Example:
            >>> import mfgjax
            >>> game = mfgjax.load("market")
            >>> game.replace(kappa=4.0).believed_kappa.tolist()
            [4.0, 4.0]
        """
        return editing.replace(self, changes)

    def measure_pace(self) -> Pace | None:
        """The pace of the present values, or None if they are traced."""
        return pace_of(leaves.settled(self))

    def repaced(self) -> "Game":
        """This game with default sizes that suit its present values."""
        return editing.repaced(self)

    def _summary(self) -> list[Part]:
        game = leaves.settled(self)
        kind = "Finite" if game.players == rules.FINITE else "Mean-field"
        model = type(game.market).__name__
        article = "an" if model[0] in "AEIO" else "a"
        heading = (
            f"{kind} game of {', '.join(map(repr, game.names))} on {article} "
            f"{model} price, until time {cell(np.asarray(game.horizon))}"
        )
        if leaves.is_gradient(game):
            heading = f"Derivatives in the parameters of a {kind.lower()} game"
        return [heading, _market_table(game), _population_table(game)]

    def _tables(self) -> Tables:
        columns = *PREFERENCES, "true_permanent_impact", "crowd_impact"
        table = {"population": list(self.names)} | {key: getattr(self, key) for key in columns}
        if self._targets is not None:
            table["target"] = [np.asarray(knots).tolist() for knots in self._targets.knots]
            table["final_target"] = self._targets.final
        return {"populations": lambda: table}


def _truth(game: Game) -> dict[str, Array]:
    return game.market.parameters() | {"permanent_impact": game.true_permanent_impact}


def _market_table(game: Game) -> Table:
    """The truth, and whatever widens the paper's game."""
    values = _truth(game)
    for key, usual in _PAPERS.items():
        if np.any(np.asarray(getattr(game, key)) != usual):
            values[key] = getattr(game, key)
    if leaves.is_gradient(game):  # One in the true impact leaves the beliefs as they are.
        values["true_permanent_impact"] = values.pop("permanent_impact")
        values["horizon"] = game.horizon
    return {"market": list(values), "": [cell(np.asarray(x)) for x in values.values()]}


def _population_table(game: Game) -> Table:
    """A column for each. Beliefs are listed where they are not simply the truth."""
    rows: dict[str, Any] = {key: np.asarray(getattr(game, key)) for key in PREFERENCES}
    if game._targets is not None:
        rows |= {name: getattr(game, name) for name in targets.NAMES}
    if leaves.is_gradient(game):
        rows["shares"] = game.shares
    for key, true in _truth(game).items():
        name = key if key == "permanent_impact" else f"believed_{key}"
        believed = np.asarray(getattr(game, name))
        differs = np.any(game.restated[key]) or np.any(believed != np.asarray(true))
        if differs and key not in game.market.common:
            rows[f"believed {key}"] = believed
    table: Table = {"": list(rows)}
    for k, name in enumerate(game.names):
        table[name] = [Figure(cell(np.asarray(x[k]))) for x in rows.values()]
    return table
