"""How time and memory grow: with sizes, with gradients, in batches, and with agents."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from games import crowd, five_by_three, load
from measure import alone, timed, working_memory

import mfgjax

VARIED = (
    *("priors", "kappa", "levels", "generator", "sigma", "horizon"),
    *("permanent_impact", "temporary_impact", "running_penalty", "terminal_penalty"),
    *("inventory_mean", "shares"),
)


def _solver(method):
    def solve(game):
        eq = mfgjax.solve(game, method=method)
        return eq.tables[0], eq.error_estimate

    return jax.jit(solve)


def _cost(function, game, repeats=7):
    return timed(lambda: function(game), repeats)[1], working_memory(function, game)


def sizes(quick):
    game = load("market")
    base = mfgjax.solve(game).method
    seconds, memory = _cost(_solver(base), game)
    cases = {"default": (game, base)}
    for name, paths, steps in (("paths x 10", 10, 1), ("steps x 10", 1, 10)):
        cases[name] = game, mfgjax.LSMC(paths * base.paths, steps * base.steps, base.centres)
    rng = np.random.default_rng(0)
    for size, regimes in [(4, 2), (2, 4)] + [(8, 2)] * (not quick):
        cases[f"K = {size}, J = {regimes}"] = crowd(rng.dirichlet(np.ones(regimes), size)), None
    cases["K = 5, J = 3"] = five_by_three(), None
    for name, (game, method) in cases.items():
        took, held = (seconds, memory) if name == "default" else _cost(_solver(method), game)
        yield {
            "case": name,
            "seconds": took,
            "time ratio": took / seconds,
            "MB": held,
            "memory ratio": held / memory,
        }


def _on_signals(size, count):
    """Every population has its own loadings and decays. The fastest is 30 in a horizon."""
    rng = np.random.default_rng(0)

    def view():
        decay = rng.permutation(np.geomspace(30, 0.5, count))
        return {"loading": rng.normal(0, 0.3, count), "signal_decay": decay}

    market = mfgjax.ObservedSignal(5.0, 0.2, signal=0.0, signal_sigma=2.0, **view())
    populations = [
        mfgjax.Population(
            f"group {k}", 10, 1e-4 * (1 + k % 3), 1e-2, 10, 50 - 10 * k, belief=view()
        )
        for k in range(size)
    ]
    return mfgjax.Game(1.0, market, populations, 2e-3)


def signals_and_targets(quick):
    """Each solve alternates with one of `market`, so that both meet the same noise."""
    market = load("market")
    mfgjax.solve(market)
    cases = {f"8 populations, signals: {n}": _on_signals(8, n) for n in (1, 10, 100)}
    for knots in (5, 1001):
        cases[f"market, {knots} knots"] = market.replace(target=[np.linspace(100, 0, knots), 0])
    for name, game in cases.items():
        solves = [functools.partial(mfgjax.solve, x) for x in (game, market)]
        first = timed(solves[0], 1)[2]
        own, usual = np.median([[timed(x, 3)[1] for x in solves] for _ in range(7)], axis=0)
        yield {"case": name, "first call": first, "seconds": own, "time / market's": own / usual}


def _opening_rate(game, method=None):
    return mfgjax.solve(game, method=method).rate(0.0, game.state(), game.inventory_mean)[0]


def _large_gradient():
    game = load("market")
    base = mfgjax.solve(game).method
    method = mfgjax.LSMC(10 * base.paths, 10 * base.steps, base.centres)
    gradient = jax.jit(jax.grad(lambda game: _opening_rate(game, method)))
    return timed(lambda: gradient(game), 1)[1:]


def gradients(quick):
    """In coordinates in which each nudge leaves a possible game."""
    game = load("market")
    solve = timed(lambda: mfgjax.solve(game), 21)[1]
    start, build = mfgjax.unconstrained(game, VARIED)

    def rate(x):
        return _opening_rate(build(x))

    value, gradient = jax.jit(rate), jax.jit(jax.grad(rate))
    slopes, seconds, compiling = timed(lambda: gradient(start), 21)

    def row(case, seconds, compiling=np.nan, peak=np.nan, gap=np.nan):
        return {
            "case": case,
            "seconds": seconds,
            "solves": seconds / solve,
            "compile": compiling,
            "peak_MB": peak,
            "difference": gap,
        }

    yield row(f"reverse mode, {len(start)} parameters", seconds, compiling)
    nudges = 1e-5 * np.eye(len(start))
    differences, seconds, _ = timed(
        lambda: np.array([value(x) - value(-x) for x in nudges]) / 2e-5, 1
    )
    gap = np.max(np.abs(differences - slopes)) / np.max(np.abs(slopes))
    yield row("central differences in them", seconds, gap=float(gap))
    (seconds, compiling), peak = alone(_large_gradient)
    yield row("reverse mode, paths x 10 and steps x 10", seconds, compiling, peak)


def batches(quick):
    game, solve = load("market"), _solver(None)
    single = timed(lambda: solve(game))[1]
    for name, values in (
        ("permanent_impact", jnp.linspace(1e-4, 2e-3, 256)),
        ("kappa", jnp.linspace(3, 6, 32)),
    ):
        many = jax.jit(jax.vmap(lambda value, name=name: solve(game.replace(**{name: value}))))
        each = timed(lambda many=many, values=values: many(values), 3)[1] / len(values)
        yield {
            "games": len(values),
            "differ in": name,
            "seconds each": each,
            "speed-up on one at a time": single / each,
        }


def _players():
    eq = mfgjax.solve(load("disagreement"))
    run = timed(
        lambda: mfgjax.simulate_players(
            eq, key=jax.random.key(0), paths=10_000, agents=10_000, keep=0
        ),
        1,
    )
    return run[1]


def players(quick):
    seconds, peak = alone(_players)
    yield {
        "case": "disagreement: 10,000 paths of 10,000 agents",
        "seconds": seconds,
        "peak_MB": peak,
    }
