"""How many agents a simulation has, and how their starting inventories scatter."""

import jax.numpy as jnp
import numpy as np

from mfgjax.foundations import checks
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.kernels import safe_sqrt
from mfgjax.foundations.tracing import concrete
from mfgjax.game import Parameters, rules
from mfgjax.game.matrices import beside_assets
from mfgjax.game.parameters import PerPopulation


def _total(game: Parameters, agents: int) -> int:
    agents = checks.count("agents", agents)
    own = concrete(game.agents)
    if game.players == rules.FINITE and (own is None or round(own.sum()) != agents):
        raise InputError(
            f"agents = {agents} cannot be chosen here: with players = 'finite' the equilibrium "
            "holds only for the game's own agents. Leave it out, or solve game.replace(agents=...)"
        )
    return agents


def counts(game: Parameters, agents: int | None) -> PerPopulation | None:
    """Each population's part of `agents`, which need not be whole. None is the mean-field limit."""
    if agents is None:
        return game.agents if game.players == rules.FINITE else None
    counts = game.shares * _total(game, agents)
    if (seen := concrete(counts)) is not None and seen.min() < 1 - 1e-6:
        raise InputError(
            f"agents = {agents} leaves a population with less than one agent: use at least "
            f"{int(np.ceil(agents / seen.min() - 1e-6))}"
        )
    return counts


def whole_counts(game: Parameters, agents: int | None) -> np.ndarray:
    counts = concrete(game.agents)
    if counts is None:
        raise InputError("simulate_players needs fixed head counts: agents must not be traced")
    if agents is not None:
        counts = counts * _total(game, agents) / counts.sum()
    if not rules.is_whole(counts).all():
        raise InputError(
            f"agents gives populations of {checks.show(counts)}: choose a total that the "
            "populations' shares split into whole numbers"
        )
    return counts.round().astype(int)


def spreads(game: Parameters, counts: PerPopulation) -> tuple[PerPopulation, PerPopulation]:
    """The standard deviations of a population's realised mean at the start, and of an agent's
    distance from that mean. The two are independent."""
    counts = beside_assets(game, counts)
    return game.inventory_std / jnp.sqrt(counts), game.inventory_std * safe_sqrt(1 - 1 / counts)
