"""Errors on the reference games, on games unlike them, and of the paper's own methods."""

import itertools

import jax
import numpy as np
from games import (
    REFERENCE,
    REFERENCE_GAMES,
    g1_at,
    load,
    opening_rates,
    random_games,
    reference_error,
    reference_states,
    relative_error,
    slope_games,
    two_regimes,
    wider_games,
)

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


def random(quick):
    """Seeded random games, against a PDE solution."""
    return _against_the_pde(random_games()[: 5 if quick else None])


def wider(quick):
    """The same with finite players, decays and liquidity curves. Errors are those of the rates."""
    return _against_the_pde(wider_games()[: 3 if quick else None])


def _against_the_pde(cases):
    for case in cases:

        def judged(seed, case=case):
            eq = mfgjax.solve(case.game, key=jax.random.key(seed), throw=False)
            error = case.error(eq)
            return error, error / float(eq.error_estimate)

        errors, ratios = np.array([judged(seed) for seed in range(10)]).T
        with jax.enable_x64(False):
            single = judged(0)[0]
        yield {
            "game": case.label,
            "error": errors[0],
            "worst of 10 keys": errors.max(),
            "error / estimate, worst": ratios.max(),
            "float32": single,
            "the reference's own error": case.doubt,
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


def edges(quick):
    """Derivatives of the opening rates at priors of 0, 1e-7 and 1, and second derivatives inside,
    as fractions of the largest first derivative in a prior. The keys are the first five."""

    def rates(x, game, key):
        impact = x[2] * game.true_permanent_impact
        return opening_rates(
            game.replace(priors=two_regimes(x[:2]), permanent_impact=impact), key=key
        )

    def by_priors(priors, game, key):
        return opening_rates(game.replace(priors=priors), key=key)

    def row(case, errors):
        return {"case": case, "median": float(np.median(errors)), "worst": float(np.max(errors))}

    first, second = jax.jit(jax.jacfwd(rates)), jax.jit(jax.jacfwd(jax.jacfwd(rates)))
    found = {"first, at an edge": [], "second, inside": [], "second, at an edge": []}
    for game, points in list(slope_games("switching").values())[: 3 if quick else None]:
        for point, key in itertools.product(points, range(5)):
            x, exact = np.array([*point["high"], 1.0]), np.array(point["first"])[:, :2]
            largest, inside = np.abs(exact).max(), x[:2].min() > 1e-3 and x[:2].max() < 1
            if not inside:
                error = np.abs(first(x, game, key)[:, :2] - exact).max()
                found["first, at an edge"].append(error / largest)
            if point["doubt"] < 1e-3:
                error = np.abs(second(x, game, key) - np.array(point["second"])).max()
                found["second, inside" if inside else "second, at an edge"].append(error / largest)
    yield from (row(case, errors) for case, errors in found.items())

    slopes = jax.jit(jax.jacfwd(by_priors))
    for name, (game, points) in list(slope_games("no switching").items())[: 1 if quick else None]:
        errors = []
        for point, key in itertools.product(points, range(5)):
            exact = np.array(point["first"])
            error = np.abs(slopes(np.array(point["priors"], float), game, key) - exact).max()
            errors.append(error / np.abs(exact).max())
        yield row(f"first, no switching: {name}", errors)
