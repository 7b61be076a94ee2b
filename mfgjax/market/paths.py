"""Simulated paths, as users read them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfgjax.foundations import checks
from mfgjax.foundations.arrays import Scalar, standard_error
from mfgjax.foundations.modules import Module
from mfgjax.foundations.printing import Printed, Tables
from mfgjax.foundations.programs import compiled
from mfgjax.foundations.tables import (
    LEGEND,
    Part,
    Table,
    by_entry,
    cell,
    counted,
    long,
    with_their_errors,
    without,
)
from mfgjax.foundations.tracing import concrete
from mfgjax.game import Game, Parameters, factors, leaves, liquidity, rules
from mfgjax.game.matrices import beside_assets, coefficient
from mfgjax.linear import Mesh, agent
from mfgjax.market import accounts, flow
from mfgjax.market.engine import Measure, Moment, Regimes
from mfgjax.market.ledger import Payoff
from mfgjax.market.noise import Afterwards
from mfgjax.solver import stated

#: The fields of `Paths` that have an entry for each path.
BY_PATH = (
    *("price", "unimpacted_price", "inventory", "rate", "beliefs", "likelihood_ratio"),
    *("regime", "weight", "displacement", "drift", "factors"),
)


class Paths(Printed, Module):
    """Simulated paths of the market, on which each population starts at its expected inventory.

    In a basket, prices, drifts, inventories, rates and displacements have a last axis for the
    assets. The beliefs and the regime are dictionaries, with an entry for each factor.

    Attributes:
        time: The times, from 0 to T.
        price: S, the price with impact.
        unimpacted_price: F, the price without it.
        inventory: Each population's mean inventory.
        rate: Each population's mean trading rate.
        beliefs: Each population's filter.
        likelihood_ratio: Z, the likelihood of the prices so far under each population's belief,
            over that under the first population's.
        regime: The regime during the step that starts at each time; None for other models.
        weight: All ones. For a model with discrete draws, such as `regime-jump`, derivatives of a
            mean are unbiased only if paths are averaged with these weights.
        game: The game.
        displacement: Y, the part of S - F that is decaying, for each rate of decay.
        step_error: How far the steps in time leave inventories and rates from those of continuous
            trading on the same prices: the worst root mean square, relative to their own.
        status: A `Status`: INACCURATE if the solve was, or if the steps are too long.
        drift: The drift of F given the prices so far, under the truth or the belief that draws the
            paths. With `regimes`, it is the drift in the given regime.
        factors: In a basket, each factor's price by its name. Otherwise None.
    """

    time: Float[Array, "T"]
    price: Float[Array, "P T *D"]
    unimpacted_price: Float[Array, "P T *D"]
    inventory: Float[Array, "P T K *D"]
    rate: Float[Array, "P T K *D"]
    beliefs: Float[Array, "P T K J"] | Any
    likelihood_ratio: Float[Array, "P T K"]
    regime: Int[Array, "P T"] | Any
    weight: Float[Array, "P"]
    game: Game
    displacement: Float[Array, "P T M *D"]
    step_error: Scalar
    status: Int[Array, ""]
    drift: Float[Array, "P T *D"]
    factors: dict[str, Float[Array, "P T"]] | Any = None
    _permanent_impact: Any = None  # That which holds under the measure that draws the paths.

    @property
    def payoff(self) -> Payoff:
        """The accounts of an agent at each population's mean, along each path: the `objective` and
        its parts, each of shape (P, K). Within a function of one path they have shape (K,)."""
        fields = self.unimpacted_price, self.drift, self.inventory, self.rate, self.displacement
        return accounts.along(leaves.parameters(self.game), self._permanent_impact, *fields)

    def agents(
        self, population: int | str, starting_inventory: Any
    ) -> tuple[Float[Array, "P T A *D"], Float[Array, "P T A *D"]]:
        """Follow single agents of a population along these paths.

        Args:
            population: Its name or position.
            starting_inventory: What each of A agents starts with. In a basket each has a row.

        Returns:
            The inventories, and the rates.

        Raises:
            InputError: There is no such population, or its only agent starts elsewhere.
        """
        k = self.game.index(population)
        start = checks.array("starting_inventory", starting_inventory)
        if per_asset := self.game.per_asset:
            start = checks.rows("starting_inventory", start, per_asset)
        start = start.reshape(-1, *per_asset)
        counts, means = concrete(self.game.agents), concrete(self.game.inventory_mean)
        if self.game.players == rules.FINITE and counts is not None and means is not None:
            wanted = f"{cell(means[k])}, as this population's only agent is its inventory_mean"
            many = counts[k] > 1.5
            checks.require("starting_inventory", start, lambda x: (x == means[k]) | many, wanted)
        return _agents(leaves.parameters(self.game), k, self.time, self.inventory, self.rate, start)

    def _summary(self) -> list[Part]:
        count, steps = len(self.price), len(self.time) - 1
        title = (
            f"{counted(count, 'path')} of {steps:,} steps, with a step error of "
            f"{float(self.step_error):.1%}. {stated(self.status)}"
        )
        table = without(averages(self, outcomes(self)), "agents", "opening_inventory")
        return [title, with_their_errors(table), LEGEND]

    def _tables(self) -> Tables:
        return {"paths": self._rows} | ({"factors": self._factor_rows} if self.factors else {})

    def _axes(self) -> dict[str, Any]:
        return {"path": range(len(self.price)), "time": self.time, "population": self.game.names}

    def _rows(self) -> Table:
        if self.game.basket:
            values = {
                name: getattr(self, name)[:, :, None] for name in ("price", "unimpacted_price")
            }
            values |= {
                name: getattr(self, name) for name in ("inventory", "rate", "likelihood_ratio")
            }
            values |= by_entry(
                "displacement", np.moveaxis(np.asarray(self.displacement), 2, -1)[:, :, None]
            )
            return long(self._axes() | {"asset": self.game.assets}, values)
        names = "price", "unimpacted_price", "regime", "inventory", "rate", "likelihood_ratio"
        values = {name: getattr(self, name) for name in names} | by_entry("belief", self.beliefs)
        return long(self._axes(), values | by_entry("displacement", self.displacement))

    def _factor_rows(self) -> Table:
        values = {}
        for name in factors.names(self.game):
            values |= {f"{name}.price": self.factors[name], f"{name}.regime": self.regime[name]}
            values |= by_entry(f"{name}.belief", self.beliefs[name])
        return long(self._axes(), values)


@compiled()
def _agents(
    game: Parameters,
    k: int,
    time: Array,
    inventory: Array,
    rate: Array,
    start: Float[Array, "A *D"],
) -> tuple[Array, Array]:
    offsets = agent.offsets(game, Mesh.even(len(time) - 1))
    now = beside_assets(game, liquidity.at(game, time))
    rates = jax.vmap(liquidity.rate, (None, 0, 0))(game, offsets.unit_rate, now)

    def of_agents(means: Float[Array, "*P T K D"], per_share: Float[Array, "T K *DD"]) -> Array:
        """Here the agents are the last axis."""
        mean, opening = (
            jnp.take(x, k, -1 - len(game.per_asset))[..., None] for x in (means, first)
        )
        own = mean + coefficient(game, per_share[:, k, ..., None]) * (start.T - opening)
        return own.mT if game.per_asset else own

    first = jax.lax.slice_in_dim(inventory, 0, 1, axis=inventory.ndim - 2 - len(game.per_asset))
    return of_agents(inventory, offsets.inventory), of_agents(rate, rates)


def labelled(game: Game, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields `BY_PATH` as users get them."""
    named = {name: factors.by_name(game, fields[name]) for name in ("beliefs", "regime", "factors")}
    return fields | named | ({} if game.basket else {"factors": None})


def single(game: Game, time: Float[Array, "T"], impact: Any, fields: dict[str, Any]) -> Paths:
    """One path, as a user's function is given it. Lambda is `impact`."""
    shared = {
        "time": time,
        "_permanent_impact": impact,
        "step_error": jnp.zeros(()),
        "status": jnp.int32(0),
    }
    return Paths(game=game, **shared, **labelled(game, fields))


def blank(game: Game, steps: int) -> Paths:
    """The shapes of one path, for tracing a function of it."""
    models, per_asset = [view.market for view in factors.views(game)], game.per_asset

    def over_time(*shape: int, dtype: Any = float) -> Any:
        return jax.ShapeDtypeStruct((steps + 1, *shape), jnp.result_type(dtype))

    fields = dict(
        price=over_time(*per_asset),
        unimpacted_price=over_time(*per_asset),
        inventory=over_time(game.size, *per_asset),
        rate=over_time(game.size, *per_asset),
        beliefs=[over_time(game.size, jax.eval_shape(model.opening).size) for model in models],
        likelihood_ratio=over_time(game.size),
        regime=[over_time(dtype=jnp.int32) if model._regimes() else None for model in models],
        weight=jnp.ones(()),
        displacement=over_time(len(game.resilience), *per_asset),
        drift=over_time(*per_asset),
        factors=[over_time() for _ in models],
    )
    return single(
        game,
        over_time(),
        jax.ShapeDtypeStruct(game.true_permanent_impact.shape, jnp.result_type(float)),
        fields,
    )


def by_path(
    game: Parameters,
    measure: Measure,
    times: Float[Array, "T"],
    visits: Moment,
    afterwards: Afterwards,
    regimes: Regimes = (),
) -> dict[str, Any]:
    """The fields `BY_PATH`, from one level's visits, with the paths still last and the factors in
    order. Regimes that were not prescribed are drawn now."""
    crowd, count = visits.crowd, visits.price.shape[-1]

    def regime(f: int) -> Array | None:
        if regimes and (prescribed := regimes[f]) is not None:
            during = jnp.argmax(prescribed, axis=1).astype(jnp.int32)
            return jnp.tile(jnp.append(during, during[-1])[:, None], count)
        price, memories, _, observation = visits.factors[f]
        given = price, observation[:-1], memories[:, -1], afterwards.for_regimes[f]
        return measure.models[f]._regime_paths(times, *given)

    price = (
        visits.price if afterwards.unexplained is None else visits.price + afterwards.unexplained
    )
    now = beside_assets(game, liquidity.at(game, times))
    return {
        "price": price + flow.price_impact(game, measure.impact, crowd),
        "unimpacted_price": price,
        "inventory": crowd.inventory,
        "rate": jax.vmap(liquidity.rate, (None, 0, 0))(game, crowd.unit_rate, now),
        "beliefs": [factor.memories[:, :-1] for factor in visits.factors],
        "likelihood_ratio": jnp.exp(visits.log_likelihoods),
        "regime": [regime(f) for f in range(len(visits.factors))],
        "weight": jnp.ones(count) if visits.weight is None else visits.weight[-1],
        "displacement": crowd.displacement,
        "drift": visits.drift,
        "factors": [factor.price if game.basket else None for factor in visits.factors],
    }


def outcomes(paths: Paths) -> dict[str, Float[np.ndarray, "P K *D"]]:
    """What each path adds to the `averages`."""
    game, time, held, rate = jax.device_get((paths.game, paths.time, paths.inventory, paths.rate))
    unit_speed = np.abs(rate) / liquidity.at(game, time)[:, None]  # It jumps less than a rate.
    mean_speed = (unit_speed[:, :-1] + unit_speed[:, 1:]) / 2
    capacity = liquidity.integrals(game.liquidity, game.horizon, time)
    return {
        "half_time_inventory": (held[:, (len(time) - 1) // 2] + held[:, len(time) // 2]) / 2,
        "final_inventory": held[:, -1],
        "volume": np.einsum("t...,ptk...->pk...", capacity, mean_speed),
    }


def averages(paths: Paths, outcomes: dict[str, Float[np.ndarray, "P K *D"]]) -> Table:
    """A row for each population and asset, with the outcomes' means and their standard errors."""
    game = paths.game
    values = {
        "agents": np.asarray(game.agents),
        "opening_rate": np.asarray(paths.rate)[0, 0],
        "opening_inventory": np.asarray(paths.inventory)[0, 0],
    }
    values |= {name: x.mean(axis=0) for name, x in outcomes.items()}
    values |= {f"{name}_error": standard_error(x) for name, x in outcomes.items()}
    axes = {"population": list(game.names)} | ({"asset": list(game.assets)} if game.basket else {})
    return long(axes, values)
