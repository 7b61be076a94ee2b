"""One population of a game, as the user states it."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike

from mfgjax.foundations import checks

#: Each population's own parameters, and the check that a value must pass.
PREFERENCES = {
    "agents": checks.positive,
    "temporary_impact": checks.positive,
    "running_penalty": checks.non_negative,
    "terminal_penalty": checks.non_negative,
    "inventory_mean": lambda name, value: None,
    "inventory_std": checks.non_negative,
}


class Population(eqx.Module):
    """Agents who share preferences and a belief. Each maximises, under that belief,

        E[ X(T) + q(T) (S(T) - Psi q(T)) - phi * integral of q^2 ],   dX = -(S + a rate) rate dt.

    Attributes:
        name: Labels the population in tables and figures.
        agents: How many there are. The mean-field limit uses only the population's share.
        temporary_impact: a.
        running_penalty: phi.
        terminal_penalty: Psi.
        inventory_mean: The mean of an agent's starting inventory.
        inventory_std: Its standard deviation; starting inventories are normal.
        belief: The market's parameters that this population sees differently, by name.
    """

    name: str = eqx.field(static=True)
    agents: ArrayLike
    temporary_impact: ArrayLike
    running_penalty: ArrayLike
    terminal_penalty: ArrayLike
    inventory_mean: ArrayLike = 0.0
    inventory_std: ArrayLike = 0.0
    belief: Mapping[str, Any] = eqx.field(default_factory=dict)
