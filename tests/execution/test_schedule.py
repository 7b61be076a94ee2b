"""Plans within limits, against closed forms and a quadratic program written from the objective."""

import functools
from decimal import Decimal

import jax
import numpy as np
import pytest
from desks import flat, lone
from games import load
from hypothesis import given, strategies as st
from scipy.optimize import brentq, lsq_linear

import mfgjax
from mfgjax.execution.limits import Limits
from mfgjax.execution.lots import in_lots

ORDER, DAY = 500_000, 23_400


@pytest.fixture(scope="module")
def planned(solved, key):
    return functools.cache(
        lambda **terms: mfgjax.schedule(solved("desk"), "desk", key=key, **terms)
    )


@pytest.mark.parametrize(
    ("a", "drift", "order", "psi"),
    [(0.07, -0.7, 1, np.inf), (0.07, -0.7, 1, 1e6), (1e-3, -2, 1, np.inf), (2e-4, 0.9, -300, 1e3)],
)
def test_a_trader_who_may_only_trade_one_way_stops_early(a, drift, order, psi, key):
    """Almgren and Lorenz. Without the limit, each would overshoot and come back."""
    plan = mfgjax.schedule(lone(a, 0, drift, psi, order), 0, key=key, one_way=True)
    end = np.sqrt(-4 * a * order / drift)
    exact = order * np.maximum(1 - plan.time / end, 0) ** 2
    np.testing.assert_allclose(plan.inventory, exact, atol=1e-4 * abs(order))
    assert plan.completes and plan.cost_of_limits[0] > 0 and not plan.reacts


@pytest.mark.parametrize(("a", "phi", "cap"), [(0.1, 1, 1.5), (0.1, 1, 1.05), (0.01, 2, 4)])
def test_a_capped_trader_leaves_the_cap_smoothly(a, phi, cap, key):
    gamma = np.sqrt(phi / a)
    until = brentq(lambda t: gamma * (1 - cap * t) / np.tanh(gamma * (1 - t)) - cap, 0, 1 / cap)
    plan = mfgjax.schedule(lone(a, phi), 0, key=key, max_rate=cap)
    later = (1 - cap * until) * np.sinh(gamma * (1 - plan.time)) / np.sinh(gamma * (1 - until))
    exact = np.where(plan.time < until, 1 - cap * plan.time, later)
    np.testing.assert_allclose(plan.inventory, exact, atol=1e-4)
    if cap == 1.5:
        assert until == pytest.approx(0.361387, abs=1e-6)
        assert np.interp(0.75, plan.time, plan.inventory) == pytest.approx(0.108334, abs=1e-5)


def test_a_later_cap_is_foreseen(key):
    plan = mfgjax.schedule(lone(0.1, 0), 0, key=key, max_rate=[np.inf, 0.4, 0])
    exact = np.interp(plan.time, [0, 1 / 3, 2 / 3, 1], [1, 0.4 / 3, 0, 0])
    np.testing.assert_allclose(plan.inventory, exact, atol=1e-8)


def cash_costs(game, others, time):
    """For the first population's agent, a function from its trades to the parts of its shortfall:
    each trade pays the price at its step's middle, and what is left is marked at the last price."""
    g, h = jax.device_get(game), time[1]
    middle, agents = time[:-1] + h / 2, g.agents.sum()
    liquidity = g.liquidity[(middle * len(g.liquidity)).astype(int)]
    theirs = np.diff(others, axis=0) * (g.agents - [1, 0]) / agents

    lag = np.append(middle, 1.0)[:, None] - middle
    lasting = np.heaviside(lag, 0.5)
    fading = lasting * g.transient_impact[0] * np.exp(-g.resilience[0] * np.abs(lag))

    def moved_by(flow):
        return lasting @ flow @ g.permanent_impact[0] + fading @ flow.sum(1)

    def parts(x):
        own = np.outer(x, [1 / agents, 0])
        bought = np.append(x, -g.inventory_mean[0] - x.sum())
        premium = (g.temporary_impact[0] * x + (own + theirs) @ g.crowd_impact) / (h * liquidity)
        return {
            "temporary_impact": x @ premium,
            "own_lasting_impact": bought @ moved_by(own),
            "others_lasting_impact": bought @ moved_by(theirs),
            "timing": bought @ np.append(middle, 1.0) * g.drifts[0],
        }

    return parts


def best_response(game, parts, time, cap):
    """By bounded least squares on the objective's definition."""
    g, h, n = jax.device_get(game), time[1], len(time) - 1
    cap = np.repeat(cap, n // len(cap))

    def loss(x):
        held = g.inventory_mean[0] + np.cumsum(x)
        holding = g.running_penalty[0] * h * np.sum((held - x / 2) ** 2)
        return sum(parts(x).values()) + holding + g.terminal_penalty[0] * held[-1] ** 2

    units, zero = np.eye(n), loss(np.zeros(n))
    single = np.array([loss(x) for x in units])
    hessian = (
        np.array([[loss(x + y) for y in units] for x in units]) - single - single[:, None] + zero
    )
    root, slope = np.linalg.cholesky(hessian), single - zero - np.diag(hessian) / 2
    trades = lsq_linear(root.T, -np.linalg.solve(root, slope), (-cap * h, cap * h), "bvls").x
    return g.inventory_mean[0] + np.cumulative_sum(trades, include_initial=True)


def test_with_no_signal_the_plan_is_the_best_response_in_the_wider_game(key):
    game = mfgjax.Game(
        1.0,
        flat(-0.5),
        [
            mfgjax.Population("a", 1, 2e-3, 4e-3, 0.05, 40),
            mfgjax.Population("b", 2, 1e-3, 0, 1, 15),
        ],
        [0.02, 0.03],
        [2e-3, 1e-3],
        players="finite",
        transient_impact=0.04,
        resilience=3.0,
        liquidity=[1.5, 0.6, 0.8, 2.0],
    )
    eq, cap, sizes = mfgjax.solve(game), [60, 70, 5], {"key": key, "paths": 4, "steps": 84}
    plan, paths = mfgjax.schedule(eq, "a", max_rate=cap, **sizes), mfgjax.simulate(eq, **sizes)
    parts = cash_costs(game, np.asarray(paths.inventory[0]), plan.time)
    exact = best_response(game, parts, plan.time, cap)
    np.testing.assert_allclose(plan.inventory, exact, atol=40 * 5e-4)
    assert np.abs(exact - plan.benchmarks["clipped"]).max() > 1
    assert not plan.completes and "terminal penalty" in plan.notes[0]

    cost, paid = plan.costs["belief"]["plan"], parts(np.diff(plan.inventory))
    assert cost.parts == pytest.approx(paid | {"spread": 0}, rel=2e-3)
    assert cost.mean == pytest.approx(sum(paid.values()), rel=2e-3)


@pytest.mark.parametrize(("terms", "within"), [({}, 1e-12), ({"max_rate": 1e4}, 1e-3)])
def test_limits_that_never_bind_leave_the_equilibrium(terms, within, planned, solved, key):
    free = mfgjax.simulate(solved("desk"), key=key, under="desk").inventory[..., 0]
    np.testing.assert_allclose(planned(**terms).paths, free, atol=within * ORDER)
    assert abs(planned(**terms).cost_of_limits[0]) < 1e-7 * ORDER * 180


@pytest.mark.parametrize("cap", [28, (60, 60, 10, 10), ORDER / DAY])
def test_every_path_keeps_the_limits_and_the_plan_does_best(cap, planned):
    plan = planned(max_rate=cap, one_way=True)
    sold = -np.diff(plan.paths) / np.diff(plan.time)
    assert np.all(sold >= 0) and np.all(sold <= np.repeat(cap, 400 // np.size(cap)) * (1 + 1e-9))
    assert np.abs(plan.paths[:, -1]).max() < 1e-6
    assert plan.trades.sum() == -ORDER and np.all(plan.trades == np.round(plan.trades))
    for name, cost in plan.costs["belief"].items():
        least = -cost.plan_advantage_error - 1e-6
        assert (cost.plan_advantage >= least) != (name == "free"), name


@pytest.mark.slow
def test_objectives_agree_with_score(solved, key, optimised):
    """`score` keeps its own books, on other paths."""
    eq = solved("three-players")
    plan = mfgjax.schedule(eq, 0, key=key)
    twap = {"twap": lambda t, state, own, crowd: -own / (eq.game.horizon - t)}
    for measure, costs in plan.costs.items():
        scores = mfgjax.score(
            eq, 0, twap, key=key, paths=512, steps=240, believed=measure == "belief"
        )
        found, cost = scores["twap"], costs["twap"]
        error = np.hypot(found.standard_error, cost.plan_advantage_error)
        assert abs(found.advantage + cost.plan_advantage) < 3 * error < 0.1 * cost.plan_advantage
        assert abs(found.payoff.objective - cost.objective) < 4 * found.objective_error


def test_the_shortfall_of_twap_has_its_closed_form(key):
    eq = lone(0.02, 0.1, drift=-0.4, order=50, horizon=2.0, impact=0.03)
    cost = mfgjax.schedule(eq, 0, key=key, spread=0.1).costs["truth"]["twap"]
    parts = [0.02 * 50**2 / 2, 0.05 * 50, 0.03 * 50**2 / 2, 0, 0.4 * 50]
    np.testing.assert_allclose(list(cost.parts.values()), parts, rtol=1e-9)
    assert cost.mean == pytest.approx(sum(parts)) and cost.standard_error < 1e-9
    assert cost.basis_points.mean == pytest.approx(1e4 * sum(parts) / 5000)
    assert cost.std == pytest.approx(0.3 * 50 * np.sqrt(2 / 3), rel=0.07)
    assert cost.tail == pytest.approx(cost.mean + 1.645 * cost.std, abs=0.2 * cost.std)


def test_hours_and_cents_cost_the_same_basis_points(planned, key):
    game, hour, cent = load("desk"), 3600, 100
    factors = {"horizon": 1 / hour, "kappa": hour, "generator": hour, "sigma": cent * hour**0.5}
    factors |= dict.fromkeys(("price", "levels", "terminal_penalty"), cent)
    factors |= {"temporary_impact": cent / hour, "running_penalty": cent * hour}
    changes = {name: getattr(game, name) * factor for name, factor in factors.items()}
    eq = mfgjax.solve(game.replace(**changes, permanent_impact=7.2e-6 * cent))
    other = mfgjax.schedule(eq, 0, key=key, max_rate=28 * hour, one_way=True)
    usual = planned(max_rate=28, one_way=True)
    for name, cost in usual.costs["belief"].items():
        found = other.costs["belief"][name].basis_points
        assert found.parts == pytest.approx(cost.basis_points.parts, abs=1e-3)
        assert found.std == pytest.approx(cost.basis_points.std, rel=1e-4)


def test_an_order_that_cannot_be_completed_names_the_rate_that_would(planned, key):
    with pytest.raises(mfgjax.InputError, match=r"468,000 of the 500,000 .* rate of 21\.368 would"):
        planned(max_rate=20)
    with pytest.raises(mfgjax.InputError, match=r"this curve times 1\.4246"):
        planned(max_rate=(20, 10))
    with pytest.warns(mfgjax.AccuracyWarning, match="constant rate of 1 would"):
        plan = mfgjax.schedule(lone(0.1, 0, psi=1.0), 0, key=key, max_rate=0.5)
    assert not plan.completes and plan.inventory[-1] == pytest.approx(0.5)


@pytest.mark.parametrize(
    "terms",
    [
        {"max_rate": -1},
        {"max_rate": np.nan},
        {"max_rate": ()},
        {"max_rate": "fast"},
        {"one_way": "no"},
        {"lot": 0},
        {"spread": -1},
        {"intervals": 0},
        {"clock": ("9:30", "25:00")},
        {"clock": ()},
    ],
    ids=str,
)
def test_bad_terms_are_named(terms, planned):
    with pytest.raises(mfgjax.InputError, match=next(iter(terms))):
        planned(**terms)


@given(
    order=st.integers(-5000, 5000).filter(bool),
    lot=st.sampled_from([1, 7, 100]),
    room=st.floats(1, 3),
    count=st.integers(1, 30),
)
def test_lots_add_up_and_keep_the_cap_unless_they_say_so(order, lot, room, count):
    limits = Limits(order, 1.0, np.atleast_1d(abs(order) * room), True, finishes=True)
    time = np.linspace(0, 1, count + 1)
    trades, notes = in_lots(limits, time, order * np.maximum(1 - room * time, 0), lot)
    assert trades.sum() == pytest.approx(-order) and np.all(trades * order <= 0)
    assert np.sum(np.abs(trades / lot - np.round(trades / lot)) > 1e-9) == bool(order % lot)
    allowed = abs(order) * room / count + lot * any("do not fit" in note for note in notes)
    assert np.abs(trades).max() <= allowed * (1 + 1e-8)


@pytest.mark.parametrize(
    ("order", "end", "one_way", "finishes", "total"),
    [(250, 0, False, True, -250), (100, 620, False, False, 500), (350, 0, True, False, -350)],
)
def test_lots_without_a_cap(order, end, one_way, finishes, total):
    limits = Limits(order, 1.0, np.array([np.inf]), one_way, finishes)
    trades, _ = in_lots(limits, np.linspace(0, 1, 5), np.linspace(order, end, 5), 100)
    assert trades.sum() == total


@pytest.mark.parametrize(
    ("order", "lot"), [(5e10, 1), (-7e14 - 1, 1), (12_345, 100), (0.75, 0.001), (1e10 + 3, 100)]
)
def test_trades_are_exact_decimals_at_any_size(order, lot):
    limits = Limits(order, 1.0, np.array([np.inf]), True, finishes=True)
    time = np.linspace(0, 1, 79)
    trades, _ = in_lots(limits, time, order * (1 - time) ** 2, lot)
    written = [Decimal(str(x)) for x in trades]
    assert sum(written) == -Decimal(str(order))
    assert sum(x % Decimal(str(lot)) != 0 for x in written) <= 1
