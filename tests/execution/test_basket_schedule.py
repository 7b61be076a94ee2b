"""A basket's plan, against SciPy's optimum, the single order and the equilibrium."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from books import Book

import mfgjax
from mfgjax.cli import main

BOOK = Book.of(3)
ALPHAS = BOOK.orders.assign(alpha_bp=[40, 25, -30])
RIVAL = "[[rival]]\nmultiple = 0.8\nurgency = 4\n"
SIGNAL = '[signal]\nfactor = "Market"\nlevels_bp = [-10, 10]\nhalf_life_minutes = 120\n'
LOOSE = {"max_share_of_volume": 1, "one_way": False, "spread": 0}


def planned(book, folder, more="", **terms):
    return mfgjax.schedule(mfgjax.load(book.write(folder, more)), "desk", key=0, **terms)


def in_bp(plan, amount):
    return 1e4 * amount / plan.shortfall.notional


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"urgency": 0, "exponent": 0.5},
        {"urgency": 9},
        {"urgency": 6, "exponent": 0.2},
        {"urgency": 4, "exponent": 2.5},
        {"benchmark": "close", "exponent": 0.6},
        {"benchmark": "vwap", "orders": ALPHAS},
        {"permanent": 20, "decay": (60, 20), "exponent": 0.6},
        {"one_way": False, "cap": 1, "urgency": 8, "orders": ALPHAS},
        {"cap": 1.0001 * BOOK.size.max(), "urgency": 5},
        {"cap": BOOK.size.max()},
    ],
    ids=lambda x: "-".join(x),
)
def test_the_trades_keep_the_limits_and_are_as_near_the_optimum_as_it_says(settings, tmp_path):
    book = BOOK._replace(**settings)
    plan, least = planned(book, tmp_path), book.least()
    done = -plan.trades.T / book.to_sell[:, None]
    assert plan.completes and np.array_equal(plan.trades.sum(axis=0), -book.to_sell)
    assert np.all(np.abs(plan.trades.T) < book.most * np.abs(book.to_sell)[:, None] + 1)
    assert (done.min() >= 0) == book.one_way
    above, gap = book.loss(done) - least, in_bp(plan, plan.gap)
    assert abs(above) < 1e-5 * abs(least) and above - 1e-8 <= gap < 1e-5 * abs(least)


def test_its_costs_risk_and_hedge_are_those_of_its_trades(tmp_path):
    book = BOOK._replace(permanent=20, decay=(60, 20), exponent=0.6)
    plan = planned(book, tmp_path)
    done, cost = -plan.trades.T / book.to_sell[:, None], plan.shortfall.basis_points
    risk = book.loss(done) - book._replace(urgency=0).loss(done)
    assert cost.mean == pytest.approx(book.loss(done) - risk, rel=1e-5)
    spread = book.orders.spread_bp * np.abs(book.weights) / 2
    assert in_bp(plan, plan.cost_by_name["spread"]) == pytest.approx(spread.to_numpy())
    assert cost.parts["spread"] == pytest.approx(spread.sum()) and not cost.parts["timing"]
    assert mfgjax.to_frame(plan, "names").cost.sum() == pytest.approx(plan.shortfall.mean)

    aversion = (book.risks[1][0] / book.exposures.iloc[0, -1] / book.weights[0]) ** 2
    assert cost.std == pytest.approx(1e4 * np.sqrt(risk / aversion), rel=1e-4)
    assert plan.risk["plan"][[0, -1]] == pytest.approx([plan.shortfall.std, 0])

    each = [Book(*(x.iloc[[i]] for x in book[:3]), *book[3:]) for i in range(3)]
    alone = np.array([-planned(x, tmp_path).trades[:, 0] / x.to_sell for x in each])
    gain = book.loss(alone) - book.loss(done)
    assert gain > 0.01 and in_bp(plan, plan.hedge_gain[0]) == pytest.approx(gain, rel=5e-3)


@pytest.mark.parametrize("benchmark", ["arrival", pytest.param("close", marks=pytest.mark.slow)])
def test_a_basket_of_one_name_is_the_single_order(benchmark, tmp_path):
    book = Book.of(1, exponent=0.6, urgency=5, minutes=5, benchmark=benchmark, permanent=20)
    plan = planned(book, tmp_path)
    single = mfgjax.schedule(mfgjax.load(book.write_single(tmp_path)), "desk", key=0)
    assert np.abs(np.cumsum(plan.trades[:, 0] - single.trades)).max() < 5e-4 * single.order
    for name in ("plan", "twap", "vwap", "almgren-chriss"):
        found, wanted = (x.costs["belief"][name] for x in (plan, single))
        assert found.mean == pytest.approx(wanted.mean, rel=5e-3)
        assert found.std == pytest.approx(wanted.std, rel=0.07)


def test_it_is_solved_only_if_another_trader_is_felt(tmp_path, monkeypatch):
    alone = planned(BOOK, tmp_path)
    monkeypatch.setattr("mfgjax.execution.given.solve", None)
    assert np.array_equal(planned(BOOK, tmp_path, RIVAL).trades, alone.trades)


def test_with_a_signal_and_a_rival_loose_limits_leave_the_equilibrium(tmp_path):
    game = mfgjax.load(BOOK._replace(permanent=40).write(tmp_path, SIGNAL + RIVAL))
    eq, sizes = mfgjax.solve(game), {"key": 0, "paths": 100, "steps": 104}
    plan = mfgjax.schedule(eq, "desk", **sizes, **LOOSE)
    wanted = np.asarray(mfgjax.simulate(eq, **sizes).inventory)[:, :, 0]
    assert plan.reacts and plan.gap is None
    assert np.abs((plan.paths - wanted) / BOOK.to_sell).max() < 2e-3

    tight = mfgjax.schedule(eq, "desk", **sizes)
    done = -np.diff(tight.paths, axis=1).mT / BOOK.to_sell[:, None]
    assert done.min() > -1e-9 and np.all(done <= np.repeat(BOOK.most, 8, axis=1) / 8 + 1e-9)
    assert np.abs(tight.paths[:, -1]).max() < 1e-3 and tight.cost_of_limits[0] > 0
    assert tight.shortfall.parts["timing"] < 0 < tight.shortfall.parts["others_lasting_impact"]

    # A live trader who sees one of those paths does the same.
    paths = mfgjax.simulate(eq, **sizes)
    quotes = [
        dict(zip(game.assets, game.price.tolist(), strict=True), market=x)
        for x in paths.factors["market"][0].tolist()
    ]
    live = mfgjax.start_trading(eq, quotes[0], **LOOSE)
    for t, quote in zip(paths.time[1:27], quotes[1:], strict=False):
        live = live.step(t, quote)
    assert np.abs((live.now.inventory - paths.inventory[0, 26]) / BOOK.to_sell).max() < 2e-3


def test_cross_impact_and_a_finite_penalty_are_planned_exactly():
    """The loss is integrated on a fine grid, with no part of the planner."""
    from scipy.optimize import minimize

    a, phi = np.array([[3, 1.5], [1.5, 2]]) * 1e-4, np.array([[4, -2], [-2, 3]]) * 1e-4
    lam, gamma = np.array([[2, 1], [1, 2]]) * 2e-4, np.array([[3, -1], [-1, 2]]) * 3e-4
    psi, start, liquidity = np.array([2e-3, 3e-3]), np.array([100.0, 40]), [[2, 1], [0.5, 1.5]]
    fund = mfgjax.Population("fund", 1, a, phi, psi, start)
    given = {"transient_impact": [gamma], "resilience": [5.0], "liquidity": liquidity}
    game = mfgjax.Game(
        1.0, mfgjax.Basket(["x", "y"], 10, 1), [fund], lam, players="finite", **given
    )

    def loss(trades):
        v, h = np.repeat(trades.reshape(-1, 2) * 20, 20, axis=0), 1 / 400
        q, t = start + np.cumsum(v * h, axis=0), h * np.arange(400)
        scaled, middle = v / np.sqrt(np.repeat(liquidity, 200, axis=0)), q - v * h / 2
        pushes = np.tril(np.exp(-5 * (t[:, None] - t))) - np.eye(400) / 2
        moved = (middle - start) @ lam + h * pushes @ v @ gamma
        last = (q[-1] - start) @ lam + h * np.exp(-5 * (1 - t - h / 2)) @ v @ gamma
        paid = h * np.sum(scaled @ a * scaled + middle @ phi * middle + moved * v)
        return paid + psi @ q[-1] ** 2 - q[-1] @ last

    plan = mfgjax.schedule(game, "fund", key=0, max_rate=[[90, 60]], intervals=20, lot=1e-4)
    bounds = [(-4.5, 4.5), (-3, 3)] * 20
    best = minimize(loss, np.zeros(40), bounds=bounds, options={"ftol": 1e-13, "gtol": 1e-9})
    assert plan.trades[0, 0] == pytest.approx(-4.5) and not plan.completes
    assert loss(plan.trades) == pytest.approx(best.fun, rel=1e-4)
    assert 1400 - plan.shortfall.objective == pytest.approx(best.fun, rel=1e-3)


def test_a_name_too_large_for_its_cap_is_named(tmp_path):
    with pytest.raises(
        mfgjax.InputError, match=f"'N{BOOK.size.argmax()}' is too large for its cap"
    ):
        planned(BOOK._replace(cap=0.999 * BOOK.size.max()), tmp_path)
    with pytest.raises(mfgjax.InputError, match="one for each of the 3 assets"):
        planned(BOOK, tmp_path, spread=[0.1, 0.2])


def test_lots_and_terms_go_by_name_in_either_precision(tmp_path):
    with jax.enable_x64(False):
        plan = planned(BOOK, tmp_path, lot=[100, 1, 500], alpha={"N1": 0.05})
    assert np.array_equal(plan.trades.sum(axis=0), -BOOK.to_sell)
    assert np.all(np.sum(plan.trades % [100, 1, 500] != 0, axis=0) <= [1, 0, 1])
    assert plan.cost_by_name["timing"][1] > 0 and not plan.cost_by_name["timing"][0]
    assert (
        plan.trades[:8, 1].sum() > planned(BOOK, tmp_path).trades[:8, 1].sum()
    )  # Before the rise.


def test_the_command_writes_a_long_schedule_around_a_break(tmp_path, capsys):
    symbols = pd.Index(["NA", "0005", "=1+1"], name="symbol")
    book = Book(*(x.set_axis(symbols) for x in BOOK[:3]))
    path = book._replace(curves=book.curves.assign(**{"12:00": 0})).write(tmp_path)
    assert main(["schedule", str(path), "--json", "--out", str(tmp_path / "out")]) == 0
    said = json.loads(capsys.readouterr().out)
    table = pd.read_csv(tmp_path / "out/schedule.csv", dtype={"symbol": str}, keep_default_na=False)
    trades = table.pivot(index="start", columns="symbol", values="trade")[["NA", "0005", "'=1+1"]]
    assert np.array_equal(trades.sum(), -book.to_sell) and not trades.loc["12:00:00"].any()
    assert said["hedge_gain"] > 0 and [x["symbol"] for x in said["names"]] == list(symbols)
    assert said["risk"][0]["gross"] == pytest.approx(book.orders.shares @ book.orders.price)
    assert (tmp_path / "out/schedule.png").stat().st_size
