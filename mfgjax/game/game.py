"""The game: a true market, and populations with their preferences and beliefs."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import floats, row
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import Module
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.tables import Part, without
from mfgjax.game import beliefs, editing, factors, filters, leaves, pace, rules, summary, targets
from mfgjax.game.basket import Basket
from mfgjax.game.beliefs import Filters
from mfgjax.game.factored import has_factored, stacked
from mfgjax.game.order import Order, carried
from mfgjax.game.parameters import (
    Fields,
    Pace,
    PerPopulation,
    Settings,
    constant,
    openings,
)
from mfgjax.game.population import Population, checked, names_of
from mfgjax.game.targets import Targets
from mfgjax.models.base import Model
from mfgjax.prices.clock import Clock


class State(Printed, Module):
    """All that g1 depends on besides time: the un-impacted price and each population's filter.

    Attributes:
        price: F, the un-impacted price.
        beliefs: Each population's filter, such as its probability of each regime.
    """

    price: Float[Array, "..."]
    beliefs: Float[Array, "... K J"]


class Game(Printed, Fields):
    """A game of trading with differing beliefs.

    Population k believes that the price follows

        dS = dF + sum over k' of permanent_impact[k, k'] shares[k'] rate[k'] dt + sum of dY,
        dY = (transient_impact sum(shares * rate) - resilience Y) dt,      Y(0) = 0,

    with the un-impacted price F as in its own belief, and a displacement Y for each rate of decay.
    Every parameter is an attribute under the name that `replace` accepts. In the gradient of a
    game, the same attribute is the derivative in that parameter.

    Args:
        horizon: T, the time at which trading ends.
        market: The true model of F, from which simulations draw; or a `Basket` of many assets.
        populations: A `Population` for each group of agents.
        permanent_impact: The true lambda: one number, or one for each population's trading. In
            a basket it is a matrix, for which a list stands as the diagonal.
        crowd_impact: A cost per share of sum(crowd_impact * shares * rate), paid by everyone on
            top of their own a. One number, or one for each population's trading. A basket has none.
        players: "mean-field" for infinitely many small agents. With "finite" there are just the
            populations' agents, and each counts its own impact.
        transient_impact: gamma, one for each rate of decay. In a basket each is a matrix.
        resilience: rho, the rates of decay.
        liquidity: A curve over equal slices of the horizon, which divides a and the crowd's impact.
            In a basket each slice may have an entry for each asset.
        order: The terms on which the first population trades. The equilibrium ignores them.

    Attributes:
        names: The populations' names.
        assets: A basket's symbols. A game of one asset has none.
        shares: Each population's fraction p of all agents.
        priors: Each population's filter at t = 0, which for a regime model is its prior. A basket
            has a dictionary of them, by factor.
        pace: The game's time scales, from which default sizes follow.
    """

    def __init__(
        self,
        horizon: ArrayLike,
        market: Model | Basket,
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
        if not isinstance(market, Model | Basket):
            wanted = "a model, such as RegimeOU, or a Basket"
            raise InputError(f"market = {checks.show(market)} must be {wanted}")
        self.names, self.players = names_of(populations), rules.players(players)
        self.horizon = checks.array("horizon", horizon, ())
        checks.positive("horizon", self.horizon)
        with checks.naming("basket" if isinstance(market, Basket) else "market"):
            market = market.checked()
            symbols = tuple(market.assets) if isinstance(market, Basket) else ()
            self.per_asset = (len(symbols),) if symbols else ()
            if symbols and not has_factored(market):
                rules.check_room(self)
            impact = rules.impact("permanent_impact", permanent_impact, self.size, symbols)
            self.true_permanent_impact = impact
            self.crowd_impact = checks.each("crowd_impact", crowd_impact, self.size)
            checks.non_negative("crowd_impact", self.crowd_impact)
            self.transient_impact = rules.listed("transient_impact", transient_impact, symbols)
            self.resilience = rules.listed("resilience", resilience, symbols)
            self.liquidity = rules.listed("liquidity", liquidity, symbols)

        rows = [checked(one, market, impact, symbols) for one in populations]
        fields = {key: stacked([row[key] for row in rows]) for key in rows[0]}
        fields |= _beliefs(market, populations)
        fields["restated"]["permanent_impact"] = floats(
            ["permanent_impact" in one.belief for one in populations]
        )
        for key, value in fields.items():
            setattr(self, key, value)
        knots, finals = [x.target for x in populations], [x.final_target for x in populations]
        self._targets = Targets.of(self.names, symbols, knots, finals)
        self._one, self._shares = constant(np.ones(())), constant(np.zeros(self.size))
        self._mobility = None
        rules.check(self)
        generators = [f"{prefix}generator" for prefix, _ in factors.prefixed(self)]
        reviewed = filters.reviewed(self, generators)
        self._filters, self._factors = reviewed._filters, reviewed._factors
        # Factored matrices would have to be written out for their pace, so that waits for a solve.
        is_factored = has_factored(list(vars(self).values()))
        self.pace = (None if is_factored else pace.pace_of(self)) or pace.least(self)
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
    def priors(self) -> Float[Array, "K J"]:
        """Each population's filter at t = 0: for regime models, its prior. A basket has a
        dictionary of them, by factor."""
        return factors.by_name(self, [view._priors() for view in factors.views(self)])

    def _priors(self) -> Float[Array, "K J"]:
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
        if "beliefs" not in self.__dict__ or name.startswith("_"):
            raise AttributeError(f"a Game has no attribute {name!r}")
        whose, own = factors.split(name)
        if self.basket and name in ("price", "covariance"):
            return getattr(self.basket, name)
        if self.basket and name == "believed_permanent_impact":
            return self.permanent_impact
        for index, (prefix, view) in enumerate(factors.prefixed(self)):
            key = own.removeprefix("believed_")
            if prefix == whose and key in view.market.parameters():
                return getattr(
                    leaves.reconciled(view).market if key == own else view._believed(), key
                )
            if self.basket and prefix == whose and own in ("priors", "exposure"):
                return view._priors() if own == "priors" else self.basket.factors[index].exposure
        raise AttributeError(f"a Game has no attribute {name!r}")

    def belief(self, population: int | str) -> Model:
        """One population's model of the price. A basket has a dictionary of them, by factor.

        Args:
            population: Its name or position.
        """
        k = self.index(population) if isinstance(population, str) else population
        each = [row(view._believed(), k) for view in factors.views(self)]
        return factors.by_name(self, each)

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

    def state(
        self,
        price: Any = None,
        beliefs: Any = None,
        *,
        signal: Any = None,
        factors: Mapping[str, Any] | None = None,
    ) -> State | Any:
        """A state at which to evaluate an equilibrium. What is left out is as at the opening.

        Arrays of prices, or of beliefs, give an array of states: their leading axes broadcast.

        Args:
            price: The un-impacted price.
            beliefs: Each population's filter, such as its probability of each regime, with last
                axes (K, J).
            signal: For an `ObservedSignal`, in place of `beliefs`: the signals, on the last axis.
            factors: For a basket, in place of all the others. By each factor's name it has a price,
                a `State`, or a dictionary of the three arguments above. The assets' own prices
                change nobody's trades.

        Returns:
            A `State`, or for a basket a dictionary with each factor's.

        Raises:
            InputError: A shape does not suit the game, or a belief is inadmissible.
        """
        if self.basket is None and factors is None:
            return self._state(price, beliefs, signal)
        if self.basket is None or not all(x is None for x in (price, beliefs, signal)):
            raise InputError(
                "the state of a basket, and of nothing else, goes by its factors, as in "
                'state(factors={"index": {"price": 50.2}})'
            )
        return self._states({} if factors is None else factors)

    def _states(self, given: Mapping[str, Any]) -> dict[str, State]:
        if not isinstance(given, Mapping):
            raise InputError(f"factors = {checks.show(given)} must be a dictionary, by their names")
        checks.known(given, factors.names(self), "this basket", "factor")
        found = {}
        for name, view in zip(factors.names(self), factors.views(self), strict=True):
            own = given.get(name)
            own = vars(own) if isinstance(own, State) else own
            own = own if isinstance(own, Mapping) else {"price": own}
            with checks.naming(f"factor {name!r}"):
                checks.known(own, ("price", "beliefs", "signal"), "its state")
                found[name] = view._state(own.get("price"), own.get("beliefs"), own.get("signal"))
        return found

    def _state(self, price: Any, beliefs: Any, signal: Any) -> State:
        price = checks.array("price", self.market.price if price is None else price)
        memories = self._priors()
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
        count = self._priors().shape[1]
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

        In a basket, a factor's parameters go by its name, as in `**{"index.kappa": 3}`, and a
        value with one axis always runs over the assets. A D x D `permanent_impact` changes the
        truth and each belief that follows it, and `believed_permanent_impact` the beliefs alone. A
        population's parameter is one value for all, an array with a first axis of K, or a
        dictionary with some.

        Args:
            changes: New values, under the names that `parameter_names` lists.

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
        return pace.pace_of(leaves.reconciled(self))

    def repaced(self) -> "Game":
        """This game with its `pace` measured again, so that default sizes suit its values now."""
        return editing.repaced(self)

    def _summary(self) -> list[Part]:
        return summary.parts(leaves.reconciled(self))

    def _tables(self) -> Tables:
        return {"populations": lambda: summary.populations(self)}


def _beliefs(market: Model | Basket, populations: Sequence[Population]) -> dict[str, Any]:
    """The fields of a game that hold the truth and the beliefs about it."""
    if isinstance(market, Model):
        if taken := set(targets.NAMES) & set(market.parameters()):
            raise InputError(
                f"market: {min(taken)} is a population's parameter: rename the model's"
            )
        own = {f"population {x.name!r}": without(x.belief, "permanent_impact") for x in populations}
        market, believed = beliefs.stated(market, own)
        return vars(believed) | {"market": market, "_factors": ()}
    each = []
    for index, factor in enumerate(market.factors):
        where = f"factor {factor.name!r}"
        own = {
            f"population {x.name!r}: {where}": x.belief.get(factor.name, {}) for x in populations
        }
        model, believed = beliefs.stated(factor.model, own)
        market = market.with_factor(index, model=model)
        each.append(believed)
    none = {"beliefs": None, "restated": {}, "affine_in_price": False, "_filters": Filters()}
    return none | {"market": market, "_factors": tuple(each)}
