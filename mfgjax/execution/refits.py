"""A back-test's game, estimated afresh from days that are already over."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mfgjax.fitting.fit import MODELS, fitted
from mfgjax.foundations import checks
from mfgjax.game import Game
from mfgjax.game.editing import with_market
from mfgjax.game.order import VWAP, Order, targets
from mfgjax.prices.days import Day
from mfgjax.prices.usual_day import mean_volume
from mfgjax.prices.windows import Window, usable, volume_curve
from mfgjax.solver import Equilibrium, solve


class Block(NamedTuple):
    """Days that are traded on one model."""

    eq: Equilibrium
    terms: Order
    model: str
    windows: list[Window]


def refitted(
    game: Game, terms: Order, days: list[Day], windows: list[Window | str], count: int
) -> Iterator[Block]:
    """Each block of `count` days, on a model of as many before it."""
    several = len(game.market.opening()) > 1 and game.market.name in MODELS
    settings = {"model": game.market.name, "regimes": len(game.market.opening())} if several else {}
    price, unit = float(game.market.price), str(terms.time_unit)
    for start in range(count, len(days), count):
        if block := usable(windows[start : start + count]):
            known = [day for day in days[:start] if day.can_be_fitted][-count:]
            with checks.naming(f"the fit to the days before {days[start].start}"):
                found = fitted(known, price, unit, **settings)
            later, own = with_market(game, found.preferred), terms
            earlier = usable(windows[:start])[-count:]
            if earlier and earlier[0].volume is not None and terms.expected_volume:
                later, own = _with_volume(later, terms, earlier)
            yield Block(solve(later), own, found.finding, block)


def _with_volume(game: Game, terms: Order, earlier: list[Window]) -> tuple[Game, Order]:
    """With these days' volume, and its shape for the liquidity. Impact and a cap that is a share
    stay the same for each share of the volume."""
    old, volume = np.asarray(game.liquidity, float), mean_volume(earlier)[0]
    new = old.mean() * volume_curve(earlier, len(old))
    if share := terms._share(game.horizon, old):
        terms = terms.replace(max_share_of_volume=min(share, 1))
    if game.order and game.order.benchmark == VWAP:
        knots = targets(VWAP, float(game.inventory_mean[0]), new)["target"]
        game = game.replace(target={game.names[0]: knots})

    thinner = (terms.expected_volume or volume) / volume
    lasting = "permanent_impact", "true_permanent_impact", "transient_impact"
    passing = "temporary_impact", "crowd_impact", "running_penalty"  # So the urgency stays too.
    scaled = {name: np.asarray(getattr(game, name)) * thinner for name in lasting}
    scaled |= {name: np.asarray(getattr(game, name)) * thinner**terms.exponent for name in passing}
    return game.replace(liquidity=new, **scaled), terms.replace(expected_volume=volume)
