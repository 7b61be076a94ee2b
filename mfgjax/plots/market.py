"""One path of the market, and one along observed prices."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from mfgjax.foundations.arrays import Either
from mfgjax.game import rules
from mfgjax.market.paths import Paths
from mfgjax.market.players import Players
from mfgjax.market.replay import Replay
from mfgjax.plots.style import colour, finish, legend_above, new_figure, panels, plain
from mfgjax.studies.experiments import MarketPath

_MOST_DRAWN = 40  # Agents of a population.
_LIGHTEST = 0.65  # Of the greys, where 1 is white.
_BAR = 0.15  # The height of the largest liquidity, as a fraction of its panel's.


def _beliefs(
    axes: Any, names: Sequence[str], regimes: bool, time: Any, beliefs: Float[np.ndarray, "T K D"]
) -> None:
    size = beliefs.shape[-1]
    shown = [size - 1, 0] if regimes and size > 2 else [size - 1] if regimes else [0]
    for k, name in enumerate(names):
        for j, style in zip(shown, ("-", ":"), strict=False):
            label = plain(name) + (f", regime {j}" if len(shown) > 1 else "")
            axes.plot(time, beliefs[:, k, j], style, color=colour(k), lw=1.1, label=label)
    if regimes:
        axes.set_ylim(-0.03, 1.03)
    finish(axes, "filter" if len(shown) > 1 or not regimes else f"P(regime {size - 1})")


def _signals(axes: Any, time: Any, signals: Float[np.ndarray, "T S"]) -> None:
    """In greys, since the colours are the populations'."""
    greys = np.linspace(0, _LIGHTEST, signals.shape[1])
    for j, (values, grey) in enumerate(zip(signals.T, greys, strict=True)):
        axes.plot(time, values, color=str(grey), lw=1, label=f"signal {j}")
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


def _targets(
    axes: Any, time: Any, targets: Float[Either, "T K"] | None, names: Sequence[str]
) -> None:
    """Those that are not simply zero."""
    for k, target in enumerate(() if targets is None else np.asarray(targets).T):
        if target.any():
            axes.plot(
                time, target, ":", color=colour(k), lw=1.8, label=f"{plain(names[k])}: target"
            )


def _inventories(axes: Any, paths: Paths, agents: Sequence[np.ndarray], realised: bool) -> None:
    game, time = paths.game, np.asarray(paths.time)
    kind = "mean" if game.players == rules.FINITE else "mean field"
    for k, (name, own) in enumerate(zip(game.names, agents, strict=True)):
        axes.plot(time, own, color=colour(k), lw=0.5, alpha=0.4)
        mean = np.asarray(paths.inventory)[0, :, k]
        axes.plot(time, mean, color=colour(k), lw=2.2, label=f"{plain(name)}: {kind}", zorder=3)
        if realised:
            label = None if k else "agents' means"
            axes.plot(time, own.mean(1), "--", color="k", lw=1, zorder=4, label=label)
    _targets(axes, time, game._targets and game._targets.at(time / time[-1]), game.names)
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
    figure = new_figure(11, 5.6)
    figure.set_layout_engine("none")  # Fixed margins halve the time that drawing takes.
    cells = figure.add_gridspec(
        3, 2, left=0.07, right=0.98, top=0.93, bottom=0.09, wspace=0.2, hspace=0.3
    )
    _inventories(figure.add_subplot(cells[:, 0]), paths, agents, realised)
    prices, filters, ratios = (figure.add_subplot(cells[row, 1]) for row in range(3))
    for k in range(min(game.size - 1, 1), game.size):
        label = f"{plain(game.names[k])} against {plain(game.names[0])}"
        ratio = np.asarray(paths.likelihood_ratio)[0, :, k]
        ratios.plot(time, ratio, color=colour(k), lw=1.1, label=label)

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
            cells.update(right=0.95)
    finish(prices, "price")
    beliefs = np.asarray(paths.beliefs)[0]
    if game.market._is_observed:
        _signals(filters, time, beliefs[:, 0])
    else:
        _beliefs(filters, game.names, game.market._regimes() > 0, time, beliefs)
    finish(ratios, "likelihood ratio Z", "time")
    for axes in (prices, filters):
        axes.tick_params(labelbottom=False)
    for axes in (prices, filters, ratios):
        legend_above(axes)
    return figure


def first_path(paths: Paths) -> Figure:
    """With some agents of each population, whose starting inventories are drawn here."""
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
    for k, name in enumerate(result.names):
        own = np.asarray(result.inventory)[0][:, population == k]
        if own.size:
            held.plot(time, own[:, :_MOST_DRAWN], color=colour(k), lw=0.5, alpha=0.4)
            held.plot(time, own.mean(1), color=colour(k), lw=2.2, label=f"{plain(name)}: mean")
    _targets(held, time, result._target, result.names)
    finish(held, "inventory", "time")
    _prices(prices, time, np.asarray(result.unimpacted_price)[0], np.asarray(result.price)[0], ())
    finish(prices, "price", "time")
    return figure


def replay(result: Replay) -> Figure:
    figure, time = new_figure(11, 7.5), np.asarray(result.time)
    cells = figure.add_gridspec(3, 2)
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
        _beliefs(filters, result.names, result._has_regimes, time, np.asarray(result.beliefs))
    for k, name in enumerate(result.names):
        rates.plot(time, np.asarray(result.rate)[:, k], color=colour(k), lw=1, label=plain(name))
        for axes, own, twap in (
            (held, result.inventory, result.twap_inventory),
            (profits, result.profit, result.twap_profit),
        ):
            axes.plot(time, np.asarray(own)[:, k], color=colour(k), label=plain(name))
            label = f"{plain(name)}: TWAP"
            axes.plot(time, np.asarray(twap)[:, k], "--", color=colour(k), lw=1, label=label)
    _targets(held, time, result.target, result.names)
    _liquidity(rates, time, result.liquidity)
    finish(rates, "rate")
    finish(held, "inventory", "time")
    finish(profits, "profit", "time")
    for axes in figure.axes:
        legend_above(axes)
    return figure
