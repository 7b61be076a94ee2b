"""A desk's basket of 78 rows: its plan beside cvxpy's, a live step, the commands, and memory.

cvxpy is no dependency of the package: `pip install cvxpy` first.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measure import alone, timed

from books import Book  # isort: skip (`measure` puts it on the path.)

import mfgjax

CASES = {"linear": {}, "linear, urgent": {"urgency": 8}, "square root": {"exponent": 0.5}}
SIGNAL = '[signal]\nfactor = "market"\nlevels_bp = [-20, 20]\nhalf_life_minutes = 120\n'


def _book(names, **settings):
    return Book.of(names, factors=10, minutes=5, **settings)


def _loaded(book, more=""):
    with tempfile.TemporaryDirectory() as folder:
        return mfgjax.load(book.write(folder, more))


def _by_cvxpy(book, solver):
    """The factors' exposures are variables of their own, which keeps the program sparse."""
    import cvxpy as cp

    (names, rows), (loadings, specific) = book.parts.shape, book.risks
    left = cp.hstack([np.ones((names, 1)), cp.Variable((names, rows - 1)), np.zeros((names, 1))])
    exposed, done = cp.Variable((len(loadings), rows + 1)), -cp.diff(left, axis=1)
    pace = cp.power(cp.multiply(done, 1 / book.parts), 1 + book.exponent)
    loss = cp.sum(cp.multiply(book.steady[:, None] * book.parts, pace))
    for x in (exposed, cp.multiply(specific[:, None], left)):
        loss += cp.sum_squares(x[:, 1:] + x[:, :-1]) / (4 * rows)
        loss += cp.sum_squares(cp.diff(x, axis=1)) / (12 * rows)
    rules = [done >= 0, done <= book.most, exposed == loadings @ left]
    cp.Problem(cp.Minimize(loss), rules).solve(solver=solver)
    return done.value


def basket_plans(quick):
    """All of `schedule`, beside the quickest of cvxpy's solvers that takes the cost."""
    for case, settings in CASES.items():
        book = _book(100 if quick else 500, **settings)
        game = _loaded(book)
        plan, warm, more = timed(lambda game=game: mfgjax.schedule(game, "desk", key=0))
        peers = {}
        for solver in ("OSQP", "CLARABEL") if book.exponent == 1 else ("CLARABEL",):
            began = time.perf_counter()
            done = _by_cvxpy(book, solver)
            peers[solver] = time.perf_counter() - began
        best = min(peers, key=peers.get)
        own = book.loss(-plan.trades.T / book.to_sell[:, None])
        row = {"case": case, "first": warm + more, "warm": warm, "peer": best}
        row |= {"peer's seconds": peers[best], "gain": peers[best] / warm}
        yield row | {"loss over Clarabel's": own / book.loss(done) - 1}


def _sized(names, more):
    book = _book(names, exponent=0.5)
    game, load, _ = timed(lambda: _loaded(book, more), 1)
    _, warm, first = timed(lambda: mfgjax.schedule(game, "desk", key=0), 1 if more else 3)
    live, steps = mfgjax.start_trading(game, game.price), []
    for t in np.arange(1, 79) / 12:
        held, began = live.now.inventory[0] + live.now.rate[0] / 12, time.perf_counter()
        live = live.step(t, game.price, inventory=held)
        steps.append(time.perf_counter() - began)
    row = {"load": load, "first": warm + first, "warm": warm}
    return row | {"live step": np.median(steps), "longest": max(steps)}


def basket_sizes(quick):
    """Under the square root, each in a process of its own."""
    sizes = [(5, ""), (50, ""), (500, ""), (5000, ""), (5, SIGNAL), (50, SIGNAL)]
    for names, more in sizes[:3] if quick else sizes:
        row, peak = alone(_sized, names, more)
        yield {"names": names, "signal": bool(more)} | row | {"peak MB": peak}


def basket_commands(quick):
    """On the wall clock, with no kept programs and then with them. There are four days of bars."""
    book = _book(50 if quick else 500, exponent=0.5)
    commands = [
        "schedule book.toml --out out",
        "init --desk --force --prices bars.csv --orders orders.csv",
        "backtest book.toml bars.csv --fit-days 2 --out out",
    ]
    with tempfile.TemporaryDirectory() as folder:
        book.write(folder)
        book.bars(pd.bdate_range("2025-03-03", periods=4).date).to_csv(Path(folder, "bars.csv"))
        given = {"cwd": folder, "env": os.environ | {"MFGJAX_CACHE_DIR": f"{folder}/kept"}}
        for command in commands:
            row, words = {"command": command.split()[0]}, ["-m", "mfgjax", *command.split()]
            for run in ("first", "later"):
                began = time.perf_counter()
                subprocess.run([sys.executable, *words], check=True, capture_output=True, **given)
                row[run] = time.perf_counter() - began
            yield row


def one_name(quick):
    """The single order's planners beside the basket's, on a basket of that one name."""
    book = _book(1, exponent=0.6)
    with tempfile.TemporaryDirectory() as folder:
        games = [mfgjax.load(write(folder, SIGNAL)) for write in (book.write_single, book.write)]
    for planner, game in zip(("single", "basket"), games, strict=True):
        eq = mfgjax.solve(game)
        live = mfgjax.start_trading(eq, game.price, population="desk")
        _, plan, _ = timed(functools.partial(mfgjax.schedule, eq, "desk", key=0), 1 if quick else 3)
        _, step, _ = timed(functools.partial(live.step, 0.1, game.price, filled=100), 100)
        yield {"planner": planner, "schedule": plan, "live step": step}
