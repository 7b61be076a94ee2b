"""The game: a true market, and populations with their preferences and beliefs."""

import contextlib
import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, floats
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.tracing import concrete, is_traced
from mfgjax.game.population import PREFERENCES, Population
from mfgjax.models.base import Model

PerPopulation = Float[Array, "K"]


class State(eqx.Module):
    """All that g1 depends on besides time: the un-impacted price and each population's filter."""

    price: Scalar
    beliefs: Float[Array, "K D"]


class Pace(NamedTuple):
    """How fast the signal and the trading are, per horizon, rounded up to powers of two.

    Array sizes follow from these, so they are static: `Game.replace` leaves them alone.
    """

    signal: int = 8
    urgency: int = 16
    impact: int = 16


@contextlib.contextmanager
def _naming(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _on_host(function: str, *arguments: Any) -> Array:
    """Call NumPy's function if nothing is traced, as JAX's would be compiled first."""
    traced = is_traced(arguments)
    return floats(getattr(jnp if traced else np, function)(*arguments))


def _spread(value: Array, shape: tuple[int, ...]) -> Array:
    zeros = np.zeros(shape)
    return value if value.shape == shape else _on_host("where", zeros == 0, value, zeros)


def _refuse_common(model: Model, key: str) -> None:
    if key in model.common:
        raise InputError(
            f"a belief cannot restate {key}: everyone sees the same price, and a belief in "
            f"another {key} is not an equivalent measure. Set {key} for the market alone"
        )


class Game(eqx.Module):
    """A mean-field game of trading with differing beliefs.

    Population k believes that the price follows

        dS = dF + sum over k' of permanent_impact[k, k'] shares[k'] rate[k'] dt,

    with the un-impacted price F as in its own belief. Every parameter is an attribute under the
    name that `parameters` lists and `replace` accepts.

    Args:
        horizon: T.
        market: The true model of F, from which simulations draw.
        populations: Who trades.
        permanent_impact: The true lambda: one number, or one for each population's trading.
        crowd_impact: A cost per share of sum(crowd_impact * shares * rate), paid by everyone on
            top of their own a. One number, or one for each population's trading.
    """

    horizon: Scalar
    market: Model
    beliefs: Model  # One model whose parameters all have a leading axis of length K.
    agents: PerPopulation
    temporary_impact: PerPopulation
    running_penalty: PerPopulation
    terminal_penalty: PerPopulation
    inventory_mean: PerPopulation
    inventory_std: PerPopulation
    permanent_impact: Float[Array, "K K"]
    true_permanent_impact: PerPopulation
    crowd_impact: PerPopulation
    restated: dict[str, PerPopulation]  # 1 where a belief has its own value, 0 where the market's.
    names: tuple[str, ...] = eqx.field(static=True)
    affine_in_price: bool = eqx.field(static=True)
    pace: Pace = eqx.field(static=True)

    def __init__(
        self,
        horizon: ArrayLike,
        market: Model,
        populations: Sequence[Population],
        permanent_impact: Any = 0.0,
        crowd_impact: Any = 0.0,
    ) -> None:
        if not isinstance(market, Model):
            raise InputError(f"market = {checks.show(market)} must be a model, such as RegimeOU")
        if not all(isinstance(population, Population) for population in populations):
            raise InputError("populations must be a list of Population")
        checks.count("populations", len(populations))
        self.names = tuple(population.name for population in populations)
        for name in self.names:
            if not isinstance(name, str) or not name.strip() or self.names.count(name) > 1:
                raise InputError(f"population name = {name!r} must be text, and used only once")
        self.horizon = checks.array("horizon", horizon, ())
        checks.positive("horizon", self.horizon)
        with _naming("market"):
            market = market.checked()
            self.true_permanent_impact = self._each("permanent_impact", permanent_impact)
            self.crowd_impact = self._each("crowd_impact", crowd_impact)
            checks.non_negative("crowd_impact", self.crowd_impact)

        keys = [*market.parameters(), "permanent_impact"]
        rows: list[dict[str, Array]] = []
        beliefs: list[Model] = []
        for population in populations:
            with _naming(f"population {population.name!r}"):
                row = {key: checks.array(key, getattr(population, key), ()) for key in PREFERENCES}
                for key, check in PREFERENCES.items():
                    check(key, row[key])
                if not isinstance(population.belief, Mapping):
                    raise InputError("belief must be a table of the keys that it sees differently")
                belief = dict(population.belief)
                checks.known(belief, keys, "its belief")
                for key in belief:
                    _refuse_common(market, key)
                impact = belief.pop("permanent_impact", self.true_permanent_impact)
                rows.append({**row, "permanent_impact": self._each("permanent_impact", impact)})
                beliefs.append(market.checked(**belief))
        for key in rows[0]:
            setattr(self, key, _on_host("stack", [row[key] for row in rows]))

        stated = [market, *beliefs]
        self.market, *beliefs = (model.padded(stated) for model in stated)
        for key, value in self.market.parameters().items():
            for name, belief in zip(self.names, beliefs, strict=True):
                checks.array(f"population {name!r}: {key}", getattr(belief, key), value.shape)
        self.beliefs = jax.tree.map(lambda *each: _on_host("stack", each), *beliefs)
        self.restated = {key: floats([key in p.belief for p in populations]) for key in keys}
        shared = market.affine_if_shared
        self.affine_in_price = shared is not None and not any(
            key in population.belief for key in shared for population in populations
        )
        self.pace = self.measure_pace() or Pace()

    def _each(self, name: str, value: Any) -> PerPopulation:
        shape = (len(self.names),)
        return _spread(checks.array(name, value, (), shape), shape)

    def _with(self, **fields: Any) -> "Game":
        game = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(game, name, value)
        return game

    @property
    def shares(self) -> PerPopulation:
        """Each population's fraction of all agents."""
        return self.agents / jnp.sum(self.agents)

    @property
    def priors(self) -> Float[Array, "K D"]:
        """Each population's filter at t = 0: for regime models, its prior."""
        return jax.vmap(lambda model: model.opening())(self.beliefs)

    def __getattr__(self, name: str) -> Any:
        if "beliefs" in self.__dict__ and not name.startswith("_"):
            key = name.removeprefix("believed_")
            if key in self.market.parameters():
                return getattr(self.market if key == name else self.beliefs, key)
        raise AttributeError(f"a Game has no attribute {name!r}")

    def belief(self, population: int) -> Model:
        """One population's model of the price."""

        def row(leaf: Array) -> Array:
            traced = is_traced(leaf)
            return leaf[population] if traced else floats(np.asarray(leaf)[population])

        return jax.tree.map(row, self.beliefs)

    def index(self, population: int | str) -> int:
        """The position of a population that is given by name or position."""
        if isinstance(population, str):
            checks.known([population], self.names, "this game", "population")
            return self.names.index(population)
        return checks.count("population", population, 0, len(self.names) - 1)

    def parameter_names(self) -> list[str]:
        """Every name that `replace` accepts."""
        own = list(self.market.parameters())
        believed = [f"believed_{key}" for key in own if key not in self.market.common]
        impacts = ["permanent_impact", "true_permanent_impact", "crowd_impact"]
        believed = ["priors" if name == "believed_prior" else name for name in believed]
        return ["horizon", *PREFERENCES, "shares", *impacts, *own, *believed]

    def state(self, price: ArrayLike | None = None, beliefs: Any = None) -> State:
        """A state at which to evaluate an equilibrium. What is left out is as at the opening."""
        opening = self.priors
        if beliefs is not None:
            opening = checks.array("beliefs", beliefs, opening.shape)
            self.market.validate_memory("beliefs", opening)
        price = self.market.price if price is None else price
        return State(checks.array("price", price, ()), opening)

    def replace(self, **changes: Any) -> "Game":
        """A game with other values, which may be traced, for some parameters.

        A market key such as `kappa` or `prior` acts as it does in a scenario file: it changes the
        truth, and each belief that does not restate it. So does a `permanent_impact` that is one
        number or K numbers. A K x K `permanent_impact`, `priors`, or `believed_kappa` and its
        like, which have a row for each population, change the beliefs alone.
        """
        for name in changes:
            if name.startswith("believed_"):
                _refuse_common(self.market, name.removeprefix("believed_"))
        checks.known(changes, self.parameter_names(), "replace", "parameter")
        game, size = self, len(self.names)
        # The truth goes first, so that beliefs which are given as well have the last word.
        for name in sorted(changes, key=lambda n: n == "priors" or n.startswith("believed_")):
            value = changes[name]
            if name == "horizon":
                game = game._with(horizon=checks.array(name, value, ()))
                checks.positive(name, game.horizon)
            elif name == "shares":
                shares = checks.array(name, value, (size,))
                checks.positive(name, shares)
                game = game._with(agents=shares * (jnp.sum(game.agents) / jnp.sum(shares)))
            elif name in (*PREFERENCES, "crowd_impact", "true_permanent_impact"):
                game = game._with(**{name: self._each(name, value)})
                if name != "true_permanent_impact":
                    PREFERENCES.get(name, checks.non_negative)(name, getattr(game, name))
            elif name == "permanent_impact":
                game = game._with_impact(checks.array(name, value, (), (size,), (size, size)))
            else:
                game = game._with_model_parameter(name, value)
        if any(name not in vars(self) and name != "shares" for name in changes):
            with _naming("market"):
                game.market.validate()
            for k, name in enumerate(self.names):
                with _naming(f"population {name!r}"):
                    game.belief(k).validate()
        return game

    def _following(self, key: str, believed: Array, truth: Array) -> Array:
        own = self.restated[key].reshape((-1,) + (1,) * truth.ndim)
        return jnp.where(own > 0, believed, truth)

    def _restating(self, key: str) -> dict[str, PerPopulation]:
        return {**self.restated, key: floats(np.ones(len(self.names)))}

    def _with_impact(self, value: Array) -> "Game":
        key = "permanent_impact"
        if value.ndim == 2:
            return self._with(permanent_impact=value, restated=self._restating(key))
        truth = self._each(key, value)
        believed = self._following(key, self.permanent_impact, truth)
        return self._with(permanent_impact=believed, true_permanent_impact=truth)

    def _with_model_parameter(self, name: str, value: Any) -> "Game":
        key = "prior" if name == "priors" else name.removeprefix("believed_")
        believed = getattr(self.beliefs, key)
        if key == name:
            truth = checks.array(name, value, believed.shape[1:])
            return self._with(
                market=self.market.replace(**{key: truth}),
                beliefs=self.beliefs.replace(**{key: self._following(key, believed, truth)}),
            )
        return self._with(
            beliefs=self.beliefs.replace(**{key: checks.array(name, value, believed.shape)}),
            restated=self._restating(key),
            affine_in_price=self.affine_in_price
            and key not in (self.market.affine_if_shared or ()),
        )

    def measure_pace(self) -> Pace | None:
        """The pace of the present values, or None if they are traced."""
        values = jax.tree.map(concrete, vars(self) | {"names": (), "pace": ()})
        if any(leaf is None for leaf in jax.tree.leaves(values, is_leaf=lambda x: x is None)):
            return None
        models = [values["market"]]
        models += [jax.tree.map(lambda x, k=k: x[k], values["beliefs"]) for k in range(self.size)]
        a, shares = values["temporary_impact"], values["agents"] / values["agents"].sum()
        coupling = values["permanent_impact"] * shares / (2 * a[:, None])
        rates = (
            max(model.pace() for model in models),
            np.sqrt(np.max(values["running_penalty"] / a)),
            np.max(np.abs(np.linalg.eigvals(coupling))),
        )
        paces = (min(float(rate * values["horizon"]), 2.0**40) for rate in rates)
        return Pace(
            *(
                2 ** math.ceil(math.log2(max(pace, least)) - 1e-3)
                for pace, least in zip(paces, Pace(), strict=True)
            )
        )

    def repaced(self) -> "Game":
        """This game with default sizes that suit its present values."""
        return self._with(pace=self.measure_pace() or self.pace)

    @property
    def size(self) -> int:
        """K, the number of populations."""
        return len(self.names)
