"""One population of a game, as the user states it."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.modules import Module
from mfgjax.foundations.printing import Printed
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


class Population(Printed, Module):
    """Agents who share preferences and a belief. Each maximises, under that belief,

        E[ X(T) + q(T) S(T) - Psi (q(T) - final_target)^2 - phi * integral of (q - target)^2 ],

    where dX = -(S + a rate) rate dt.

    Attributes:
        name: Labels the population in tables and figures.
        agents: How many there are. The mean-field limit uses only the population's share, and a
            finite game needs a whole number.
        temporary_impact: a. In a finite game it may be zero, if the crowd's impact is not.
        running_penalty: phi.
        terminal_penalty: Psi. With `inf` the agent must end at its final target.
        inventory_mean: The mean of an agent's starting inventory.
        inventory_std: Its standard deviation; starting inventories are normal.
        belief: The market's parameters that this population sees differently, by name.
        target: What it aims to hold: one number, or knots at equal times from 0 to T, which are
            joined by lines. It is zero if left out.
        final_target: What it aims to hold at the end. It is the last knot if left out.
    """

    name: str = eqx.field(static=True)
    agents: ArrayLike
    temporary_impact: ArrayLike
    running_penalty: ArrayLike
    terminal_penalty: ArrayLike
    inventory_mean: ArrayLike = 0.0
    inventory_std: ArrayLike = 0.0
    belief: Mapping[str, Any] = eqx.field(default_factory=dict)
    target: ArrayLike | Sequence[Any] | None = None
    final_target: ArrayLike | None = None


def names_of(populations: Sequence[Population]) -> tuple[str, ...]:
    if not all(isinstance(population, Population) for population in populations):
        raise InputError("populations must be a list of Population")
    checks.count("populations", len(populations))
    names = tuple(population.name for population in populations)
    for name in names:
        if not isinstance(name, str) or not name.strip() or names.count(name) > 1:
            raise InputError(f"population name = {name!r} must be text, and used only once")
    return names


def refuse_common(model: Model, key: str) -> None:
    if key in model.common:
        raise InputError(
            f"a belief cannot restate {key}: everyone sees the same price, and a belief in "
            f"another {key} is not an equivalent measure. Set {key} for the market alone"
        )


def checked(
    population: Population, market: Model, true_impact: Float[Array, "K"]
) -> tuple[dict[str, Array], Model]:
    """A population's preferences and view of the permanent impact, and its model of the price."""
    with checks.naming(f"population {population.name!r}"):
        row = {}
        for key, check in PREFERENCES.items():
            value = getattr(population, key)
            row[key] = checks.array(key, value, (), infinite=key == MAY_BE_INFINITE)
            check(key, row[key])
        if not isinstance(population.belief, Mapping):
            raise InputError("belief must be a table of the keys that it sees differently")
        belief = dict(population.belief)
        checks.known(belief, [*market.parameters(), "permanent_impact"], "its belief")
        for key in belief:
            refuse_common(market, key)
        impact = belief.pop("permanent_impact", true_impact)
        row["permanent_impact"] = checks.each("permanent_impact", impact, len(true_impact))
        return row, market.checked(**belief)
