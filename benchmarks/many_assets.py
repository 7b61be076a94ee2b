"""How a basket's time and memory grow with its assets and factors.

    python benchmarks/many_assets.py FOLDER

also times a hundred assets beside the NumPy solver `basket.py` in that folder.
"""

import sys

import jax
import numpy as np
from measure import alone, timed

from baskets import book, game_of  # isort: skip (`measure` puts it on the path.)

import mfgjax
from mfgjax.foundations.tables import as_text, from_rows


def _opening_rates(game):
    return mfgjax.solve(game).rate(0.0, game.state(), game.inventory_mean)


def _timed(call, assets, factors):
    game = game_of(book(assets, factors))
    if call == "statistics":
        eq = mfgjax.solve(game)
        return timed(lambda: mfgjax.statistics(eq, key=0, progress=False), 1)[1:]
    if call == "gradient":
        slope = jax.jit(jax.grad(lambda x: _opening_rates(game.replace(permanent_impact=x))[0, 0]))
        return timed(lambda: slope(game.true_permanent_impact), 1 if assets > 100 else 3)[1:]
    return timed(lambda: _opening_rates(game), 1 if assets > 100 else 5)[1:]


def baskets(quick):
    """Each call has a process of its own. The gradient is that of one opening rate, in lambda."""
    sizes = [(3, 1), (10, 1), (100, 1), (100, 3), (100, 10)] + [(500, 1)] * (not quick)
    for assets, factors in sizes:
        row = {"assets": assets, "factors": factors}
        for call in ("solve", "statistics", "gradient"):
            (warm, more), peak = alone(_timed, call, assets, factors)
            row |= {f"{call}: first": warm + more, f"{call}: warm": warm, f"{call}: MB": peak}
        yield row


def _beside(folder):
    sys.path.insert(0, folder)
    import basket

    scenario = basket.made_up(100)
    game, theirs = game_of(scenario), basket.load(scenario)
    exact = basket.opening_rates(theirs, 100, 14)
    calls = {"mfgjax": lambda: _opening_rates(game)}
    for sizes in ((12, 8), (16, 6), (25, 10)):
        calls[f"NumPy, steps and nodes {sizes}"] = lambda x=sizes: basket.opening_rates(theirs, *x)
    found = {name: timed(call) for name, call in calls.items()}
    return [
        {"solver": name, "seconds": warm, "ratio": warm / found["mfgjax"][1]}
        | {"error": float(np.abs(rates - exact).max() / np.abs(exact).max())}
        for name, (rates, warm, _) in found.items()
    ]


if __name__ == "__main__":
    for threads in ("1", "2"):
        rows, _ = alone(_beside, sys.argv[1], OPENBLAS_NUM_THREADS=threads)
        print(f"BLAS threads: {threads}", as_text(from_rows(rows)), sep="\n")
