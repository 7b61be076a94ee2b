"""What an agent at each population's mean earns and pays along whole paths."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfgjax.foundations.arrays import floats, take
from mfgjax.foundations.programs import compiled
from mfgjax.game import Parameters, liquidity
from mfgjax.game.matrices import beside_assets
from mfgjax.linear import Mesh
from mfgjax.market import ledger
from mfgjax.market.flow import EVERY, Flow, Step
from mfgjax.market.ledger import Ends, Payoff, Trajectory


@compiled()
def along(
    game: Parameters,
    permanent: Float[Array, "*K_or_DD"],
    price: Float[Array, "*P T D"],
    drift: Float[Array, "*P T D"],
    inventory: Float[Array, "*P T K D"],
    rate: Float[Array, "*P T K D"],
    displacement: Float[Array, "*P T M D"],
) -> Payoff:
    """From the fields of `Paths`, where `price` is F and lambda is `permanent`."""
    *paths, times = price.shape[: price.ndim - len(game.per_asset)]
    mesh = Mesh.even(times - 1)

    def paths_last(values: Array) -> Array:
        return jnp.moveaxis(values if paths else values[None], 0, -1)

    # Over a step, the ledger takes the rates at its mean liquidity.
    now = beside_assets(game, liquidity.at(game, game.horizon * floats(mesh.fractions)))
    unit_rate = jax.vmap(liquidity.unit_rate, (None, 0, 0))(game, paths_last(rate), now)
    given = *map(paths_last, (price, drift, inventory, displacement)), unit_rate

    def over(step: Step, before: tuple, after: tuple) -> Payoff:
        price, drift, held, displacement, unit_rate = map(Ends, before, after)
        means = Trajectory(held, step.rates(game, unit_rate))
        gain = ledger.realised_gain(held, price, drift, step.length)
        return Flow(means, displacement, step).payoff(game, permanent, EVERY, means, gain)

    steps = Step.of(game, mesh, None), take(given, slice(-1)), take(given, slice(1, None))
    total = jax.tree.map(lambda x: x.sum(axis=0).T, jax.vmap(over)(*steps))
    opening = total.opening_value + ledger.opening_value(game)
    total = Payoff(opening, *jax.tree.leaves(total)[1:])
    return total if paths else take(total, 0)
