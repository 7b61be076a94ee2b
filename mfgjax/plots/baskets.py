"""A basket's figures. However many assets there are, only those that trade most are named."""

import jax
import numpy as np
from jaxtyping import Float, Int
from matplotlib.figure import Figure

from mfgjax.game import factors
from mfgjax.market.paths import Paths
from mfgjax.plots.key import Key
from mfgjax.plots.style import colour, finish, legend_above, panels, plain
from mfgjax.solver import Equilibrium

_PANELS, _ROWS, _FACTORS = 3, 20, 4  # The most that are drawn.
_DASHES = "-", "--", ":", "-."


def _most_traded(value: Float[np.ndarray, "*N D"], count: int) -> Int[np.ndarray, "_"]:
    sizes = np.abs(value).reshape(-1, value.shape[-1]).sum(axis=0)
    return np.argsort(-sizes, stable=True)[:count]


def _among(shown: Int[np.ndarray, "_"], assets: tuple[str, ...]) -> str:
    return f", for the {len(shown)} most traded of {len(assets):,} assets" * (
        len(shown) < len(assets)
    )


def opening_rates(eq: Equilibrium) -> Figure:
    game, key = eq.game, Key(eq.game.names)
    rates = np.asarray(eq.rate(0.0, game.state(), game.inventory_mean))
    shown = _most_traded(rates * np.asarray(game.price), _ROWS)
    figure, (axes,) = panels(1, 7, 1.6 + 0.25 * len(shown))
    axes.axvline(0, color="0.6", lw=0.8)
    for k in range(game.size):
        key.plot(axes, k, rates[k, shown], range(len(shown)), ls="", marker="o", ms=5)
    axes.set_yticks(range(len(shown)), [plain(game.assets[i]) for i in shown])
    axes.set_ylim(len(shown) - 0.5, -0.5)
    finish(axes, xlabel="rate (buying is positive)")
    legend_above(axes)
    figure.suptitle("Opening rates" + _among(shown, game.assets), fontsize=10)
    key.draw(figure)
    return figure


def first_path(paths: Paths) -> Figure:
    game, key, time = paths.game, Key(paths.game.names), np.asarray(paths.time)
    fields = paths.inventory, paths.rate, paths.price, paths.unimpacted_price, paths.factors
    held, rate, price, unimpacted, of_factors = jax.tree.map(lambda x: np.asarray(x)[0], fields)
    shown, names = _most_traded(rate * price[0], _PANELS), factors.names(game)[:_FACTORS]
    figure, places = panels(len(shown) + 2 + bool(names), 3.9, 3.1)
    exposure, impact, *moves = places[len(shown) :]
    for axes, asset, dashes in zip(places, shown, _DASHES, strict=False):
        symbol = plain(game.assets[asset])
        for k in range(game.size):
            key.plot(axes, k, time, held[:, k, asset])
        finish(axes, f"inventory of {symbol}", "time")
        impact.plot(time, (price - unimpacted)[:, asset], "k", ls=dashes, lw=1, label=symbol)
    finish(impact, "impact, S - F", "time")

    values = held * price[:, None]
    for k in range(game.size):
        key.plot(exposure, k, time, np.abs(values[:, k]).sum(axis=1), "gross")
        key.plot(exposure, k, time, values[:, k].sum(axis=1), "net", ls="--")
    finish(exposure, "value held, in all assets", "time")
    for f, name in enumerate(names):
        own = of_factors[name] - of_factors[name][0]
        moves[0].plot(time, own, color=colour(game.size + f), lw=1, label=plain(name))
        finish(moves[0], "factor, less its opening", "time")
    for axes in places:
        legend_above(axes)
    figure.suptitle("One path" + _among(shown, game.assets), fontsize=10)
    key.draw(figure)
    return figure
