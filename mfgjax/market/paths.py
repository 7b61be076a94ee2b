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
    counted,
    long,
    with_their_errors,
    without,
)
from mfgjax.foundations.tracing import concrete
from mfgjax.game import Game, Parameters, leaves, liquidity, rules
from mfgjax.linear import Mesh, agent
from mfgjax.market import flow
from mfgjax.market.engine import Measure, Moment
from mfgjax.solver import stated

#: The fields of `Paths` that have an entry for each path.
BY_PATH = (
    *("price", "unimpacted_price", "inventory", "rate", "beliefs", "likelihood_ratio"),
    *("regime", "weight", "displacement", "drift"),
)


class Paths(Printed, Module):
    """Simulated paths of the market, on which each population starts at its expected inventory.

    Attributes:
        time: The times, from 0 to T.
        price: S.
        unimpacted_price: F.
        inventory: Each population's mean inventory.
        rate: Each population's mean trading rate.
        beliefs: Each population's filter.
        likelihood_ratio: Z, the density of each population's measure against the first's.
        regime: The regime during the step that starts at each time; None for other models.
        weight: Ones. For a model with discrete draws, such as `regime-jump`, derivatives of an
            expectation are unbiased only if paths are averaged with these weights.
        game: The game.
        displacement: Y, the part of S - F that is decaying, for each rate of decay.
        step_error: How far the steps in time leave inventories and rates from those of continuous
            trading on the same prices: the worst root mean square, relative to their own.
        status: A `Status`: INACCURATE if the solve was, or if the steps are too long.
        drift: The drift of F given the prices so far, under the measure that draws the paths.
    """

    time: Float[Array, "T"]
    price: Float[Array, "P T"]
    unimpacted_price: Float[Array, "P T"]
    inventory: Float[Array, "P T K"]
    rate: Float[Array, "P T K"]
    beliefs: Float[Array, "P T K D"]
    likelihood_ratio: Float[Array, "P T K"]
    regime: Int[Array, "P T"] | None
    weight: Float[Array, "P"]
    game: Game
    displacement: Float[Array, "P T M"]
    step_error: Scalar
    status: Int[Array, ""]
    drift: Float[Array, "P T"]

    def agents(
        self, population: int | str, starting_inventory: Any
    ) -> tuple[Float[Array, "P T A"], Float[Array, "P T A"]]:
        """The inventories and rates of a population's agents who start with these inventories.

        Returns:
            The inventories, and the rates.

        Raises:
            InputError: There is no such population, or its only agent starts elsewhere.
        """
        k = self.game.index(population)
        start = checks.array("starting_inventory", starting_inventory).reshape(-1)
        counts, means = concrete(self.game.agents), concrete(self.game.inventory_mean)
        if self.game.players == rules.FINITE and counts is not None and means is not None:
            wanted = f"{means[k]:g}, as this population's only agent is its inventory_mean"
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
        return {"paths": self._rows}

    def _rows(self) -> Table:
        names = "price", "unimpacted_price", "regime", "inventory", "rate", "likelihood_ratio"
        values = {name: getattr(self, name) for name in names} | by_entry("belief", self.beliefs)
        axes = {"path": range(len(self.price)), "time": self.time, "population": self.game.names}
        return long(axes, values | by_entry("displacement", self.displacement))


@compiled()
def _agents(
    game: Parameters, k: int, time: Array, inventory: Array, rate: Array, start: Float[Array, "A"]
) -> tuple[Array, Array]:
    offsets = agent.offsets(game, Mesh.even(len(time) - 1))
    distance = start - inventory[..., :1, k, None]
    held = offsets.inventory[:, k, None] * distance
    traded = (offsets.unit_rate[:, k] * liquidity.at(game, time))[:, None] * distance
    return inventory[..., k, None] + held, rate[..., k, None] + traded


def single(game: Game, time: Float[Array, "T"], fields: dict[str, Any]) -> Paths:
    """One path, as a user's function is given it."""
    return Paths(time=time, game=game, step_error=jnp.zeros(()), status=jnp.int32(0), **fields)


def blank(game: Game, steps: int) -> Paths:
    """The shapes of one path, for tracing a function of it."""

    def over_time(*shape: int, dtype: Any = float) -> Any:
        return jax.ShapeDtypeStruct((steps + 1, *shape), jnp.result_type(dtype))

    fields = dict(
        price=over_time(),
        unimpacted_price=over_time(),
        inventory=over_time(game.size),
        rate=over_time(game.size),
        beliefs=over_time(game.size, jax.eval_shape(game.market.opening).size),
        likelihood_ratio=over_time(game.size),
        regime=over_time(dtype=jnp.int32) if game.market._regimes() else None,
        weight=jnp.ones(()),
        displacement=over_time(len(game.resilience)),
        drift=over_time(),
    )
    return single(game, over_time(), fields)


def by_path(
    game: Parameters,
    measure: Measure,
    times: Float[Array, "T"],
    visits: Moment,
    uniform: Float[Array, "T P"],
    regimes: Float[Array, "T J"] | None = None,
) -> dict[str, Any]:
    """The fields `BY_PATH`, from one level's visits, with the paths still last. Unless `regimes`
    were prescribed, `uniform` numbers draw them."""
    crowd = visits.crowd
    count = visits.price.shape[-1]
    if regimes is None:
        given = visits.price, visits.observation[:-1], visits.memories[:, -1], uniform
        regime = measure.model._regime_paths(times, *given)
    else:
        regime = jnp.tile(jnp.argmax(regimes, axis=1).astype(jnp.int32)[:, None], count)
    return {
        "price": visits.price + flow.price_impact(game, measure.impact, crowd),
        "unimpacted_price": visits.price,
        "inventory": crowd.inventory,
        "rate": crowd.unit_rate * liquidity.at(game, times)[:, None, None],
        "beliefs": visits.memories[:, :-1],
        "likelihood_ratio": jnp.exp(visits.log_likelihoods),
        "regime": regime,
        "weight": jnp.ones(count) if visits.weight is None else visits.weight[-1],
        "displacement": crowd.displacement,
        "drift": visits.drift,
    }


def outcomes(paths: Paths) -> dict[str, Float[np.ndarray, "P K"]]:
    """What each path adds to the `averages`."""
    game, time, held, rate = jax.device_get((paths.game, paths.time, paths.inventory, paths.rate))
    unit_speed = np.abs(rate) / liquidity.at(game, time)[:, None]  # Unlike a rate, it never jumps.
    mean_speed = (unit_speed[:, :-1] + unit_speed[:, 1:]) / 2
    return {
        "half_time_inventory": (held[:, (len(time) - 1) // 2] + held[:, len(time) // 2]) / 2,
        "final_inventory": held[:, -1],
        "volume": liquidity.integrals(game.liquidity, game.horizon, time) @ mean_speed,
    }


def averages(paths: Paths, outcomes: dict[str, Float[np.ndarray, "P K"]]) -> Table:
    """A row for each population, with the outcomes' means and their standard errors."""
    table = {
        "population": list(paths.game.names),
        "agents": np.asarray(paths.game.agents),
        "opening_rate": np.asarray(paths.rate)[0, 0],
        "opening_inventory": np.asarray(paths.inventory)[0, 0],
    }
    table |= {name: x.mean(axis=0) for name, x in outcomes.items()}
    return table | {f"{name}_error": standard_error(x) for name, x in outcomes.items()}
