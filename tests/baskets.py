"""Baskets that the tests and benchmarks share."""

import json

import numpy as np
from games import DATA

from mfgjax.io.scenario import _parse

#: Scenarios with answers from a PDE for each factor and matrix exponentials, with no regression.
STORED = json.loads((DATA / "baskets.json").read_text())


def game_of(scenario):
    return _parse(scenario).game


def rotated(scenarios, angle, **basket):
    """Two games of one asset, as a basket whose assets are those two turned by an angle. Returns
    its scenario, and the matrix that takes their holdings to its own."""
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    markets = [dict(scenario["market"]) for scenario in scenarios]

    def matrix(values):
        return (turn @ np.diag(values) @ turn.T).tolist()

    impact = matrix([market.pop("permanent_impact") for market in markets])
    populations = []
    for pair in zip(*(scenario["population"] for scenario in scenarios), strict=True):
        own = {key: pair[0][key] for key in ("name", "agents", "terminal_penalty")}
        own |= {
            key: matrix([x[key] for x in pair]) for key in ("temporary_impact", "running_penalty")
        }
        own["inventory_mean"] = (turn @ [x.get("inventory_mean", 0) for x in pair]).tolist()
        beliefs = [dict(x.get("belief", {})) for x in pair]
        views = [x.pop("permanent_impact") for x in beliefs if "permanent_impact" in x]
        own["belief"] = dict(zip("xy", beliefs, strict=True))
        populations.append(
            own | {"belief": own["belief"] | ({"permanent_impact": matrix(views)} if views else {})}
        )
    price = (turn @ [market["price"] for market in markets]).tolist()
    return {
        "horizon": scenarios[0]["horizon"],
        "basket": {
            "assets": ["a", "b"],
            "price": price,
            "covariance": 0,
            "permanent_impact": impact,
        }
        | basket,
        "factor": [
            {"name": name, "exposure": exposure.tolist()} | market
            for name, exposure, market in zip("xy", turn.T, markets, strict=True)
        ],
        "population": populations,
    }, turn


def book(assets, factors=1):
    """A fund unwinds so many names among dealers, and they disagree on every factor."""
    rng = np.random.default_rng(assets)
    thin, beta = np.exp(rng.uniform(-1, 1, assets)), rng.uniform(0.6, 1.4, assets)
    related = np.equal.outer(*[rng.integers(6, size=assets)] * 2)
    impact = 1e-3 * (np.eye(assets) + related / assets) * np.sqrt(np.outer(thin, thin))
    risk = (0.2 * np.outer(beta, beta) + np.diag(rng.uniform(0.05, 0.15, assets))) / assets**0.5
    model = {"model": "regime-ou", "price": 100, "kappa": 4, "sigma": 0.5, "levels": [99.8, 100.2]}
    model |= {"generator": [[-2, 2], [2, -2]], "prior": [0.5, 0.5]}
    names = [f"factor {f}" for f in range(factors)]
    exposures = [beta, *rng.normal(0, 0.3, (factors - 1, assets))]

    def population(name, agents, cost, aversion, held, high):
        own = {"name": name, "agents": agents, "terminal_penalty": 10, "inventory_mean": held}
        own |= {"temporary_impact": cost * thin, "running_penalty": aversion * risk}
        return own | {"belief": {factor: {"prior": [1 - high, high]} for factor in names}}

    market = {"assets": [f"N{i}" for i in range(assets)], "price": 50, "covariance": 0.1}
    return {
        "horizon": 1,
        "basket": market | {"permanent_impact": impact},
        "factor": [
            {"name": x, "exposure": y} | model for x, y in zip(names, exposures, strict=True)
        ],
        "population": [
            population("fund", 20, 2e-4, 1e-2, rng.normal(50, 100, assets), 0.8),
            population("dealers", 10, 1e-4, 1e-3, 0, 0.2),
        ],
    }
