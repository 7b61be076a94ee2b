"""An equilibrium's rule: how its rates depend on the price and on the beliefs."""

import jax
import numpy as np
from matplotlib.figure import Figure

from mfgjax.foundations.arrays import floats
from mfgjax.game import State
from mfgjax.market.simulate import simulate
from mfgjax.plots import baskets
from mfgjax.plots.key import Key
from mfgjax.plots.style import finish, panels
from mfgjax.solver import Equilibrium
from mfgjax.solver.solution import evaluate

_POINTS = 25
_RARE = 0.025  # The chance of a price beyond each end of the figure.


def equilibrium(eq: Equilibrium) -> Figure:
    """A quarter of the way to the horizon, over the states that simulated paths reach by then.

    What is not varied is at its mean. Beliefs move together, as they do when prices inform them.
    """
    if eq.game.basket:
        return baskets.opening_rates(eq)
    paths = jax.device_get(simulate(eq, key=0))
    step, regimes = len(paths.time) // 4, eq.game.market._regimes() > 0
    price, beliefs = paths.unimpacted_price[:, step], paths.beliefs[:, step]
    held, displaced = paths.inventory[:, step].mean(0), paths.displacement[:, step].mean(0)
    j = beliefs.shape[-1] - 1 if regimes else 0
    groups = np.array_split(beliefs[np.argsort(beliefs[..., j].sum(axis=1))], _POINTS)
    prices = np.full((2, _POINTS), price.mean())
    prices[0] = np.linspace(np.quantile(price, _RARE), np.quantile(price, 1 - _RARE), _POINTS)
    filters = np.array([[groups[_POINTS // 2].mean(0)] * _POINTS, [x.mean(0) for x in groups]])
    states = State(floats(prices), floats(filters))
    _, rates, strange = evaluate(
        eq._solution, np.asarray(paths.time[step]), (states,), held, displaced, False
    )
    rates = np.where(np.asarray(strange)[..., None], np.nan, rates)

    figure, (by_price, by_belief) = panels(2, 5.2, 3.8)
    key = Key(eq.game.names)
    for k in range(eq.game.size):
        key.plot(by_price, k, prices[0], rates[0, :, k], marker=".")
        key.plot(by_belief, k, filters[1, :, k, j], rates[1, :, k], marker=".")
    by_price.ticklabel_format(axis="x", useOffset=False)
    by_price.locator_params(axis="x", nbins=6)
    finish(by_price, "rate (buying is positive)", "un-impacted price")
    memory = "signal 0" if eq.game.market._is_observed else "own filter"
    finish(by_belief, "rate", f"own probability of regime {j}" if regimes else memory)
    figure.suptitle(f"Rates at time {paths.time[step]:.3g}, at the mean inventories", fontsize=10)
    key.draw(figure)
    return figure
