"""Errors on the reference games, on games unlike them, and of the paper's own methods."""

import jax
import numpy as np
from games import (
    REFERENCE,
    REFERENCE_GAMES,
    crowd,
    five_by_three,
    g1_at,
    load,
    reference_error,
    reference_states,
    relative_error,
)
from measure import timed

import mfgjax


def reference(quick):
    for name in REFERENCE_GAMES:
        keys = [jax.random.key(seed) for seed in range(3 if quick else 10)]
        solutions = [mfgjax.solve(load(name), key=key) for key in keys]
        errors = np.array([reference_error(eq, name) for eq in solutions])
        ratios = np.array([eq.error_estimate for eq in solutions]) / errors
        with jax.enable_x64(False):
            single = max(
                reference_error(mfgjax.solve(load(name), key=key, throw=False), name)
                for key in keys
            )
        yield {
            "game": name,
            "error": errors[0],
            f"worst of {len(keys)} keys": errors.max(),
            "estimate / error": f"{ratios.min():.1f} to {ratios.max():.1f}",
            "float32, worst": single,
        }


def unlike(quick):
    """Against a solve with far larger sizes and another key, at states drawn from the truth."""
    pairs = [[p, 1 - p] for p in (0.05, 0.3, 0.6, 0.9)]
    games = {
        "four populations": crowd(pairs),
        "near-certain priors": crowd([[0.999, 0.001], [0.001, 0.999]]),
        "near-certain priors, no switching": crowd(
            [[0.999, 0.001], [0.001, 0.999]], generator=np.zeros((2, 2))
        ),
        "three populations, strong impact": crowd(
            pairs[:3], generator=np.zeros((2, 2)), permanent_impact=0.05
        ),
        "different kappas and levels": crowd(
            pairs[::3], beliefs=[{"kappa": 2.0}, {"kappa": 7.0, "levels": [4.9, 5.02]}]
        ),
        "five populations, three regimes": five_by_three(),
    }
    for name, game in list(games.items())[: 2 if quick else None]:
        eq, seconds, _ = timed(lambda game=game: mfgjax.solve(game), 3)
        sizes = eq.method
        larger = mfgjax.LSMC(4 * sizes.paths, 3 * sizes.steps, 2 * sizes.centres, nodes=4)
        fine = mfgjax.solve(game, key=jax.random.key(1), method=larger)
        paths, at = (
            mfgjax.simulate(fine, key=jax.random.key(2), paths=200, steps=200),
            np.array([0, 20, 50, 100, 150, 180, 198]),
        )
        states = paths.time[at], paths.unimpacted_price.T[at], np.swapaxes(paths.beliefs, 0, 1)[at]
        error = relative_error(g1_at(eq, *states), g1_at(fine, *states))
        yield {
            "game": name,
            "error": error,
            "estimate": float(eq.error_estimate),
            "seconds": seconds,
        }


def paper(quick):
    cases = [("consensus", mfgjax.Algorithm1())]
    for paths, steps in [(1000, 400), (10_000, 3600)] + [(40_000, 1800)] * (not quick):
        cases += [("market", mfgjax.Algorithm1(paths, steps, per_measure=True))]
    for name, method in cases:
        times, prices, beliefs, exact = reference_states(name)
        found = np.asarray(
            g1_at(mfgjax.solve(load(name), method=method, throw=False), times, prices, beliefs)
        )
        inside = [relative_error(found[[i]], exact[[i]]) for i in range(1, len(times) - 1)]
        yield {
            "game": name,
            "method": "per measure" if method.per_measure else "one measure",
            "paths": method.paths,
            "steps": method.steps,
            "error from t = 0.1 to 0.9": f"{min(inside):.2%} to {max(inside):.2%}",
            "at the ends": f"{relative_error(found[[0, -1]], exact[[0, -1]]):.2%}",
        }


def derivatives(quick):
    """The opening rates' derivatives, as a fraction of the largest entry of each table."""

    def rates(impact, priors, game):
        changed = game.replace(permanent_impact=impact, priors=priors)
        return mfgjax.solve(changed).rate(0.0, changed.state(), changed.inventory_mean)

    modes = {"forward": jax.jacfwd, "reverse": jax.jacrev}
    for mode, jacobian in modes.items():
        slopes = jax.jit(jacobian(rates, (0, 1)))
        for name, exact in REFERENCE["opening_rate"].items():
            game, row = load(name), {"game": name, "mode": mode}
            by_impact, by_prior = slopes(game.permanent_impact, game.priors, game)
            found = {"by_permanent_impact": by_impact, "by_prior": by_prior @ np.array([-1, 1])}
            for table, values in found.items():
                gap = np.abs(values - np.array(exact[table]))
                row[table] = float(gap.max() / np.max(np.abs(exact[table])))
            yield row
