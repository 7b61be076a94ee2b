"""A study's questions, each beside the `statistics` that it needs, and in a process of its own."""

import jax
from measure import alone, timed

import mfgjax

ONE_NUMBER = {"own": lambda path: path.inventory[-1]}
CURVE = {"own": lambda path: path.inventory}
ACCOUNTS = {"own": lambda path: path.payoff.objective}
#: Each case's arguments, and the case that it is measured against.
CASES = {
    "statistics": ({}, "statistics"),
    "compare": ({}, "statistics"),
    "under a belief": ({"under": "sellers"}, "statistics"),
    "given regimes": ({"regimes": [[0, 1], [0.5, 0]]}, "statistics"),
    "a function": ({"functions": ONE_NUMBER}, "a function"),
    "a curve": ({"functions": CURVE}, "a function"),
    "the accounts": ({"functions": ACCOUNTS}, "a function"),
    "a curve, ten times the paths": ({"functions": CURVE, "paths": 10_000}, "a curve"),
    "unconstrained, and a game": ({}, "statistics"),
}


def _times(case):
    game = mfgjax.load("market")
    other = game.replace(priors=[[0.3, 0.7], [0.9, 0.1]])
    both = jax.block_until_ready([mfgjax.solve(game), mfgjax.solve(other)])
    given = {"key": 0, "progress": False} | CASES[case][0]

    def call():
        if case == "compare":
            return mfgjax.compare(*both, **given)
        if case.startswith("unconstrained"):
            start, build = mfgjax.unconstrained(game, ["priors", "generator", "running_penalty"])
            return build(start)
        return mfgjax.statistics(both[0], **given)

    return timed(call, repeats=5)[1:]


def questions(quick):
    found = {case: alone(_times, case) for case in CASES}
    for case, ((warm, wait), peak) in found.items():
        baseline = CASES[case][1]
        row = {"case": case, "first s": wait + warm, "warm s": warm, "peak MB": peak}
        yield row | {"baseline": baseline, "warm / baseline": warm / found[baseline][0][0]}
