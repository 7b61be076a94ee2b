"""One path of the market, and one along observed prices."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from matplotlib.figure import Figure

from mfgjax.game import rules
from mfgjax.market.paths import Paths
from mfgjax.market.players import Players
from mfgjax.market.replay import Replay
from mfgjax.plots import baskets
from mfgjax.plots.key import Key
from mfgjax.plots.style import colour, finish, legend_above, new_figure, panels
from mfgjax.studies.experiments import MarketPath

_MOST_DRAWN, _MOST_IN_ALL = 40, 120  # Agents of a population, and of a figure.
_MOST_GREYS = 4  # That can be told apart. Of more signals, only the first and the last are named.
_LIGHTEST = 0.65  # Of the greys, where 1 is white.
_BAR = 0.15  # The height of the largest liquidity, as a fraction of its panel's.


def _beliefs(
    axes: Any, key: Key, regimes: bool, time: Any, beliefs: Float[np.ndarray, "T K D"]
) -> None:
    _, populations, size = beliefs.shape
    shown = [size - 1, 0] if regimes and size > 2 else [size - 1] if regimes else [0]
    for k in range(populations):
        for j, style in zip(shown, ("-", ":"), strict=False):
            kind = f"regime {j}" if len(shown) > 1 else ""
            key.plot(axes, k, time, beliefs[:, k, j], kind, ls=style, lw=1.1)
    if regimes:
        axes.set_ylim(-0.03, 1.03)
    finish(axes, "filter" if len(shown) > 1 or not regimes else f"P(regime {size - 1})")


def _signals(axes: Any, time: Any, signals: Float[np.ndarray, "T S"]) -> None:
    """In greys, since the colours are the populations'."""
    greys = np.linspace(0, _LIGHTEST, signals.shape[1])
    for j, (values, grey) in enumerate(zip(signals.T, greys, strict=True)):
        is_named = len(greys) <= _MOST_GREYS or j in (0, len(greys) - 1)
        axes.plot(time, values, color=str(grey), lw=1, label=f"signal {j}" if is_named else None)
    finish(axes, "signal")


def _prices(axes: Any, time: Any, unimpacted: Any, price: Any, displacement: Any) -> None:
    axes.plot(time, unimpacted, color="0.6", lw=1, label="F, un-impacted")
    axes.plot(time, price, "k", lw=1, label="S")
    if np.size(displacement):
        lasting = price - np.sum(displacement, axis=1)
        axes.fill_between(time, lasting, price, color="C2", alpha=0.3, lw=0, label="displacement")
    axes.ticklabel_format(axis="y", useOffset=False)


def _liquidity(axes: Any, time: Any, curve: Any) -> None:
    """Low bars, behind the rest. `curve` holds from each time to the next."""
    if np.ptp(curve := np.asarray(curve)) > 0:
        place, heights = axes.get_xaxis_transform(), _BAR * curve / curve.max()
        style = {"color": "0.9", "transform": place, "zorder": 0, "label": "liquidity, to scale"}
        axes.fill_between(time, heights, step="post", lw=0, **style)


def _targets(axes: Any, key: Key, time: Any, targets: Float[Array, "T K"] | None) -> None:
    """Those that are not simply zero."""
    for k, target in enumerate(() if targets is None else np.asarray(targets).T):
        if target.any():
            key.plot(axes, k, time, target, "target", ls=":", lw=1.8)


def _agents(axes: Any, key: Key, k: int, time: Any, held: Float[np.ndarray, "T A"]) -> None:
    """Faintly, and fewer of each population the more populations there are."""
    drawn = min(_MOST_DRAWN, _MOST_IN_ALL // len(key.names))
    axes.plot(time, held[:, :drawn], color=colour(k), lw=0.5, alpha=0.4)


def _inventories(
    axes: Any, key: Key, paths: Paths, agents: Sequence[np.ndarray], realised: bool
) -> None:
    game, time = paths.game, np.asarray(paths.time)
    kind = "mean" if game.players == rules.FINITE else "mean field"
    for k, own in enumerate(agents):
        _agents(axes, key, k, time, own)
        key.plot(axes, k, time, np.asarray(paths.inventory)[0, :, k], kind, lw=2.2, zorder=3)
        if realised:
            label = None if k else "agents' means"
            axes.plot(time, own.mean(1), "--", color="k", lw=1, zorder=4, label=label)
    _targets(axes, key, time, game._targets and game._targets.at(time / time[-1]))
    curve = np.asarray(game.liquidity)
    _liquidity(axes, np.linspace(0, time[-1], len(curve) + 1), np.append(curve, curve[-1]))
    finish(axes, "inventory", "time")


def market(
    paths: Paths,
    agents: Sequence[Float[np.ndarray, "T A"]],
    price: Any = None,
    realised: bool = False,
) -> Figure:
    """The first path. `agents` has each population's inventories, and `price` may replace S."""
    game, time = paths.game, np.asarray(paths.time)
    figure, key = new_figure(11, 5.6), Key(game.names)
    cells = figure.add_gridspec(3, 2)
    held = figure.add_subplot(cells[:, 0])
    prices, filters, ratios = (figure.add_subplot(cells[row, 1]) for row in range(3))
    _inventories(held, key, paths, agents, realised)
    for k in range(min(game.size - 1, 1), game.size):
        ratio = np.asarray(paths.likelihood_ratio)[0, :, k]
        key.plot(ratios, k, time, ratio, f"against {key.names[0]}", lw=1.1)

    shown = paths.unimpacted_price, paths.price, paths.displacement
    unimpacted, usual, displacement = (np.asarray(x)[0] for x in shown)
    _prices(prices, time, unimpacted, usual if price is None else price, displacement)
    if paths.regime is not None:
        regime = np.asarray(paths.regime)[0]
        if (levels := getattr(game.market, "levels", None)) is not None:
            level = np.asarray(levels)[regime]
            prices.step(time, level, where="post", color="C3", label="regime's level")
        else:
            beside = prices.twinx()
            beside.step(time, regime, where="post", color="C3", lw=1, alpha=0.6)
            beside.set_yticks(range(regime.max() + 1))
            beside.set_ylabel("regime", color="C3")
    finish(prices, "price")
    beliefs = np.asarray(paths.beliefs)[0]
    if game.market._is_observed:
        _signals(filters, time, beliefs[:, 0])
    else:
        _beliefs(filters, key, game.market._regimes() > 0, time, beliefs)
    finish(ratios, "likelihood ratio Z", "time")
    for axes in (prices, filters):
        axes.tick_params(labelbottom=False)
    for axes in (held, prices, filters, ratios):
        legend_above(axes)
    key.draw(figure)
    return figure


def first_path(paths: Paths) -> Figure:
    """With some agents of each population, whose starting inventories are drawn here."""
    if paths.game.basket:
        return baskets.first_path(paths)
    game, rng, agents = paths.game, np.random.default_rng(0), []
    first = dataclasses.replace(
        paths, inventory=np.asarray(paths.inventory)[:1], rate=np.asarray(paths.rate)[:1]
    )
    for k in range(game.size):
        mean, count = float(game.inventory_mean[k]), max(round(float(game.agents[k])), 1)
        distances = rng.normal(0, game.inventory_std[k], _MOST_DRAWN)[:count]
        if game.players == rules.FINITE:  # The path is that of their realised mean.
            distances -= distances.mean()
        starts = mean + np.resize(distances, _MOST_DRAWN)  # One size, to compile once.
        agents.append(np.asarray(first.agents(k, starts)[0])[0, :, :count])
    return market(paths, agents)


def market_path(result: MarketPath) -> Figure:
    held, population = result.players.inventory[0], result.players.population
    agents = [np.asarray(held[:, population == k]) for k in range(result.paths.game.size)]
    return market(result.paths, agents, result.players.price[0], realised=True)


def players(result: Players) -> Figure:
    """The first path that was kept."""
    figure, (held, prices) = panels(2, 5.5, 4)
    time, population = np.asarray(result.time), np.asarray(result.population)
    key = Key(result.names)
    for k in range(len(result.names)):
        own = np.asarray(result.inventory)[0][:, population == k]
        if own.size:
            _agents(held, key, k, time, own)
            key.plot(held, k, time, own.mean(1), "mean", lw=2.2, zorder=3)
    _targets(held, key, time, result._target)
    finish(held, "inventory", "time")
    _prices(prices, time, np.asarray(result.unimpacted_price)[0], np.asarray(result.price)[0], ())
    finish(prices, "price", "time")
    for axes in (held, prices):
        legend_above(axes)
    key.draw(figure)
    return figure


def replay(result: Replay) -> Figure:
    figure, time = new_figure(11, 7.5), np.asarray(result.time)
    key, cells = Key(result.names), figure.add_gridspec(3, 2)
    prices = figure.add_subplot(cells[0, :])
    filters, rates, held, profits = (
        figure.add_subplot(cells[i, j]) for i in (1, 2) for j in (0, 1)
    )
    _prices(prices, time, result.unimpacted_price, result.price, result.displacement)
    if (strange := np.asarray(result.unfamiliar)).any():
        marked = np.asarray(result.unimpacted_price)[strange]
        prices.plot(time[strange], marked, ".", color="C3", ms=3, label="outside the fitted region")
    finish(prices, "price")
    if result._signal is not None:
        _signals(filters, time, np.asarray(result._signal))
    else:
        _beliefs(filters, key, result._has_regimes, time, np.asarray(result.beliefs))
    for k in range(len(result.names)):
        key.plot(rates, k, time, np.asarray(result.rate)[:, k], lw=1)
        for axes, own, twap in (
            (held, result.inventory, result.twap_inventory),
            (profits, result.profit, result.twap_profit),
        ):
            key.plot(axes, k, time, np.asarray(own)[:, k])
            key.plot(axes, k, time, np.asarray(twap)[:, k], "TWAP", ls="--", lw=1)
    _targets(held, key, time, result.target)
    _liquidity(rates, time, result.liquidity)
    finish(rates, "rate")
    finish(held, "inventory", "time")
    finish(profits, "profit", "time")
    for axes in figure.axes:
        legend_above(axes)
    key.draw(figure)
    return figure
