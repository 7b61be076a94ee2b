"""The wait for a first answer, and for the next ones. Each case runs in a new process.

    python benchmarks/first_answers.py --against ../a-checkout-of-another-release [SECTION ...]

also runs that release, case by case, and gives the ratios. The cases use only names that every
release offers.
"""

import argparse
import contextlib
import functools
import gc
import hashlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).parent.parent
SECTIONS = "waits", "other_sizes", "live_steps", "warm"
WARM_SECONDS, WARM_ROUNDS = 0.3, 7


def _start():
    """Only a child imports these, from the checkout that it is given."""
    global jax, np, mfgjax
    import jax
    import numpy as np

    import mfgjax

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mfgjax.AccuracyWarning)
    return mfgjax.load("market")


def _timed(call):
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - began, result


def _prices(count):
    return np.linspace(0, 1, count), 5 + np.random.default_rng(count).normal(
        0, 3e-3, count
    ).cumsum()


def _replay(eq, count):
    return mfgjax.replay(eq, *_prices(count)).rate


def _fit(count):
    return mfgjax.fit(_prices(count)[1], time=np.arange(count)).log_likelihood


def _tutorial():
    game = _start()
    solve = functools.cache(lambda: mfgjax.solve(game))
    calls = {
        "solve and a rate": lambda: solve().rate(0.0, game.state(), game.inventory_mean),
        "statistics": lambda: mfgjax.statistics(solve(), key=0).value,
        "simulate": lambda: mfgjax.simulate(solve(), key=0).inventory,
        "plot": lambda: mfgjax.plot(solve()).axes[0].lines[0].get_ydata(),
        "to_frame": lambda: mfgjax.to_frame(solve()).g1.to_numpy(),
        "sensitivity": lambda: _sensitivity(game),
    }
    seconds, digest = {}, hashlib.sha256()
    for name, call in calls.items():
        seconds[name], result = _timed(call)
        digest.update(b"".join(np.asarray(x).tobytes() for x in jax.tree.leaves(result)))
    return seconds | {"all": sum(seconds.values())}, digest.hexdigest()


def _sensitivity(game):
    return mfgjax.sensitivity(game, ["priors", "permanent_impact"], key=0).derivative


def _other_sizes():
    game = _start()
    eq = mfgjax.solve(game)
    cases = {
        "8 replays": (
            functools.partial(_replay, eq),
            390,
            (361, 375, 384, 391, 402, 420, 450, 480),
        ),
        "3 fits": (_fit, 1500, (900, 2100, 3000)),
        "20 kappas": (lambda x: mfgjax.solve(game.replace(kappa=x)), 5.4, np.linspace(1, 50, 20)),
    }
    seconds = {}
    for name, (call, first, others) in cases.items():
        call(first)
        seconds[name] = sum(_timed(functools.partial(call, x))[0] for x in others)
    return seconds


def _live():
    game = _start()
    eq, found = mfgjax.solve(game), {}
    for name, terms in {"no limits": {}, "a cap and fills": {"max_rate": 400}}.items():
        live = mfgjax.start_trading(eq, 5.0, population="sellers", **terms)
        longest, arrays = 0.0, []
        for i, (t, price) in enumerate(np.transpose(_prices(602))[1:-1]):
            fills = {"filled": 100 * t} if terms else {}
            step = functools.partial(live.step, t, price, **fills)
            seconds, live = _timed(step)
            longest = max(longest, seconds)
            if i in (9, 599):
                gc.collect()
                arrays.append(len(jax.live_arrays()))
        found |= {
            f"{name}: longest step, s": longest,
            f"{name}: arrays gained": np.ptp(arrays).item(),
        }
    return found


def _warm_calls(game):
    def rate(impact, priors):
        changed = game.replace(permanent_impact=impact, priors=priors)
        return mfgjax.solve(changed).rate(0.0, changed.state(), changed.inventory_mean)[0]

    gradient, batch = jax.jit(jax.grad(rate, (0, 1))), jax.jit(jax.vmap(rate, (0, None)))
    signal = {"signal": 0.5, "signal_sigma": 6.0, "signal_decay": 18.0, "loading": 0.3}
    traders = [mfgjax.Population(name, 10, 1e-4, 2e-3, 10, 50) for name in "ab"]
    one_signal = mfgjax.Game(
        1.0, mfgjax.ObservedSignal(price=5.0, sigma=0.185, **signal), traders, 2e-3
    )
    fast, decay, tracking = (
        game.replace(kappa=30).repaced(),
        *map(mfgjax.load, ("decay", "tracking")),
    )
    eq = mfgjax.solve(game)
    live = functools.cache(lambda: mfgjax.start_trading(eq, 5.0).step(0.01, 5.0))
    return {
        "solve": lambda: mfgjax.solve(game),
        "solve, one signal": lambda: mfgjax.solve(one_signal),
        "solve, kappa 30": lambda: mfgjax.solve(fast),
        "solve, decay": lambda: mfgjax.solve(decay),
        "solve, targets": lambda: mfgjax.solve(tracking),
        "solve, tolerance 1e-5": lambda: mfgjax.solve(game, tolerance=1e-5),
        "rate": lambda: eq.rate(0.0, game.state(), game.inventory_mean),
        "gradient": lambda: gradient(game.permanent_impact, game.priors),
        "256 lambdas": lambda: batch(np.linspace(5e-4, 2e-3, 256), game.priors),
        "simulate": lambda: mfgjax.simulate(eq, key=0),
        "statistics": lambda: mfgjax.statistics(eq, key=0),
        "sensitivity": lambda: _sensitivity(game),
        "nash_gap": lambda: mfgjax.nash_gap(eq, key=0),
        "simulate_players": lambda: mfgjax.simulate_players(eq, key=0),
        "replay": lambda: _replay(eq, 390),
        "live step": lambda: live().step(0.02, 5.01).now,
        "fit": lambda: _fit(1500),
    }


def _serve():
    """Name the cases, and then time each one that is asked for."""
    calls = _warm_calls(_start())
    print(json.dumps(list(calls)), flush=True)
    for line in sys.stdin:
        call = calls[line.strip()]
        seconds = [_timed(call)[0]]
        while sum(seconds) < WARM_SECONDS:
            seconds.append(_timed(call)[0])
        print(statistics.mean(seconds), flush=True)


@contextlib.contextmanager
def _child(function, checkout, home=None):
    """It keeps its programs in `home`, which by default is empty."""
    with tempfile.TemporaryDirectory() as empty:
        usual = {name: x for name, x in os.environ.items() if "CACHE" not in name}
        env = usual | {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": home or empty}
        command = [sys.executable, __file__, "--child", function.__name__]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        with subprocess.Popen(command, env=env, **pipes) as process:
            yield process


def _result(*arguments):
    with _child(*arguments) as process:
        return json.loads(process.stdout.readline())


def waits(quick, against=None):
    """The tutorial's first calls, with nothing kept and then in a later process."""
    with tempfile.TemporaryDirectory() as home:
        (first, bits), (later, later_bits) = (_result(_tutorial, ROOT, home) for _ in range(2))
    other = against and _result(_tutorial, against)[0]
    for case in first:
        row = {"case": case, "first s": first[case], "later s": later[case]}
        if other:
            gains = {
                "first gain": other[case] / first[case],
                "later gain": other[case] / later[case],
            }
            row |= {"other s": other[case]} | gains
        yield row | {"same bits": bits == later_bits}


def other_sizes(quick, against=None):
    """Calls of other sizes, after one call."""
    own, other = _result(_other_sizes, ROOT), against and _result(_other_sizes, against)
    for case, seconds in own.items():
        beside = {"other s": other[case], "gain": other[case] / seconds} if other else {}
        yield {"case": case, "s": seconds} | beside


def live_steps(quick, against=None):
    """Over 600 steps."""
    own, other = _result(_live, ROOT), against and _result(_live, against)
    for case, value in own.items():
        yield {"case": case, "value": value} | ({"other": other[case]} if other else {})


def warm(quick, against=None, only=()):
    """The two releases take turns, so that both meet the same noise."""

    def seconds(process, case):
        print(case, file=process.stdin)
        return float(process.stdout.readline())

    with contextlib.ExitStack() as stack:
        both = [stack.enter_context(_child(_serve, x)) for x in (ROOT, against) if x]
        cases, *_ = [json.loads(process.stdout.readline()) for process in both]
        for case in only or cases[: 3 if quick else None]:
            _, *rounds = ([seconds(x, case) for x in both] for _ in range(1 + WARM_ROUNDS))
            row = {"case": case, "ms": 1e3 * statistics.median(x[0] for x in rounds)}
            yield row | ({"gain": statistics.median(y / x for x, y in rounds)} if against else {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=SECTIONS, help=f"of {', '.join(SECTIONS)}")
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        if (result := globals()[options.child]()) is not None:
            print(json.dumps(result))
    else:
        from mfgjax.foundations.tables import as_text, from_rows

        for name in options.sections:
            rows = list(globals()[name](False, options.against))
            print(f"\n{name}\n{as_text(from_rows(rows))}", flush=True)
