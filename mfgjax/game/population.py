"""One population of a game, as the user states it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import Module
from mfgjax.foundations.printing import Printed
from mfgjax.game import assets, rules
from mfgjax.game.basket import Basket
from mfgjax.models.base import Model

#: Each population's own parameters, and the check that a value must pass.
PREFERENCES = {
    "agents": checks.positive,
    "temporary_impact": lambda name, value: None,  # It depends on the game: see `rules.check`.
    "running_penalty": checks.non_negative,
    "terminal_penalty": checks.non_negative,
    "inventory_mean": lambda name, value: None,
    "inventory_std": checks.non_negative,
}
MAY_BE_INFINITE = "terminal_penalty"
MATRICES = "temporary_impact", "running_penalty"  # In a basket.


class Population(Printed, Module):
    """Agents who share preferences and a belief. Each maximises, under that belief,

        E[ X(T) + q(T) S(T) - Psi (q(T) - final_target)^2 - phi * integral of (q - target)^2 ],

    where dX = -(S + a rate) rate dt.

    In a `Basket`, a and phi are matrices, for which a list stands as the diagonal and a number as a
    multiple of the identity. The rest have an entry for each asset: one number for all, a list, or
    a dictionary by symbol, in which an asset that is left out has zero.

    Attributes:
        name: Labels the population in tables and figures.
        agents: How many there are. The mean-field limit uses only the population's share, and a
            finite game needs a whole number.
        temporary_impact: a. In a finite game it may be zero, if the crowd's impact is not.
        running_penalty: phi.
        terminal_penalty: Psi. With `inf` the agent must end at its final target.
        inventory_mean: The mean of an agent's starting inventory.
        inventory_std: Its standard deviation; starting inventories are normal.
        belief: The market's parameters that this population sees differently, by name. In a basket
            they are listed under each factor's name, beside any `permanent_impact`.
        target: What it aims to hold: one number, or knots at equal times from 0 to T, which are
            joined by lines. It is zero if left out. In a basket, a list has an entry for each
            asset, and knots are a list of such lists.
        final_target: What it aims to hold at the end. It is the last knot if left out.
    """

    name: str = eqx.field(static=True)
    agents: ArrayLike
    temporary_impact: Any
    running_penalty: Any
    terminal_penalty: Any
    inventory_mean: Any = 0.0
    inventory_std: Any = 0.0
    belief: Mapping[str, Any] = eqx.field(default_factory=dict)
    target: Any = None
    final_target: Any = None


def names_of(populations: Sequence[Population]) -> tuple[str, ...]:
    if not all(isinstance(population, Population) for population in populations):
        raise InputError("populations must be a list of Population")
    checks.count("populations", len(populations))
    names = tuple(population.name for population in populations)
    for name in names:
        if not isinstance(name, str) or not name.strip() or names.count(name) > 1:
            raise InputError(f"population name = {name!r} must be text, and used only once")
    return names


def preference(key: str, value: Any, symbols: assets.Symbols) -> Array:
    """One population's. A game of a single asset has no symbols."""
    infinite = key == MAY_BE_INFINITE
    if not symbols or key == "agents":
        value = checks.array(key, value, (), infinite=infinite)
        PREFERENCES[key](key, value)
    elif key in MATRICES:
        value = assets.matrix(key, value, symbols, definite=key == "temporary_impact")
    else:
        value = assets.vector(key, value, symbols, infinite)
        if key != "inventory_mean":
            assets.require(key, value, symbols, lambda x: x >= 0, "zero or positive")
    return value


def checked(
    population: Population, market: Model | Basket, true_impact: Array, symbols: assets.Symbols
) -> dict[str, Array]:
    """A population's preferences and its view of the permanent impact. Of the rest of its belief,
    only the keys are checked."""
    with checks.naming(f"population {population.name!r}"):
        row = {key: preference(key, getattr(population, key), symbols) for key in PREFERENCES}
        belief, key = population.belief, "permanent_impact"
        if isinstance(market, Model):
            _check_keys(belief, [*market.parameters(), key], "its belief")
        else:
            _check_keys(belief, [*(factor.name for factor in market.factors), key], "its belief")
            for factor in market.factors:
                own = belief.get(factor.name, {})
                _check_keys(own, factor.model.parameters(), f"its belief about {factor.name!r}")
        if key not in belief:
            return row | {key: true_impact}
        return row | {key: rules.impact(key, belief[key], len(true_impact), symbols)}


def _check_keys(belief: Any, allowed: Iterable[str], where: str) -> None:
    if not isinstance(belief, Mapping):
        raise InputError(f"{where} must be a table of the keys that it sees differently")
    checks.known(belief, allowed, where)
