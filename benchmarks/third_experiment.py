"""Does any variation of the third experiment give the paper's rising trends?"""

import jax
import measure  # noqa: F401
import numpy as np
from games import load

import mfgjax
from mfgjax.studies.experiments import TRENDS, with_gap


def _readings(paths):
    S, F, rate = (np.asarray(x) for x in (paths.price, paths.unimpacted_price, paths.rate))
    agents = np.asarray(paths.agents(0, 50 * np.array([-1.28, -0.52, 0, 0.52, 1.28]))[1])
    return {
        "std of S(T) across paths": S[:, -1].std(),
        "std of S along a path": S.std(axis=1).mean(),
        "realised volatility of S, 100 samples": np.sqrt(
            np.sum(np.diff(S[:, ::20]) ** 2, axis=1).mean()
        ),
        "mean |S - F| at T": np.abs(S - F)[:, -1].mean(),
        "largest |S - F| on a path": np.abs(S - F).max(axis=1).mean(),
        "mean |net order flow|": np.abs(rate.mean(-1)).mean(),
        "mean |rate| of single agents": np.abs(agents).mean(),
    }


def variations(quick):
    """The change from a gap of 0 to one of 0.45, on the same noise."""
    games, key = [with_gap(load("disagreement"), gap) for gap in (0.0, 0.45)], jax.random.key(1)
    paths, default = 2000 if quick else 10_000, [mfgjax.solve(game) for game in games]

    def rows(variation, before, after):
        for name in before:
            yield {
                "variation": variation,
                "statistic": name,
                "at 0": float(before[name]),
                "at 0.45": float(after[name]),
                "change": f"{after[name] / before[name] - 1:+.1%}",
            }

    def trends(solutions, agents=None):
        return [
            mfgjax.statistics(eq, key=key, paths=paths, agents=agents, names=TRENDS).value
            for eq in solutions
        ]

    yield from rows("mean field", *trends(default))
    yield from rows("60 agents", *trends(default, 60))
    for degree, seed in [(2, 0)] + [(2, 1), (5, 0)] * (not quick):
        method = mfgjax.Algorithm1(degree=degree)
        noisy = [
            mfgjax.solve(game, key=jax.random.key(seed), method=method, throw=False)
            for game in games
        ]
        yield from rows(f"Algorithm 1, degree {degree}, seed {seed}", *trends(noisy))
    yield from rows(
        "other readings", *(_readings(mfgjax.simulate(eq, key=key, paths=2000)) for eq in default)
    )
