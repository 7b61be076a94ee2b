"""Targets. Nearly all games here have the shapes of `tracking`, so that they share its programs."""

import re

import jax
import numpy as np
import pytest
from games import load, same, same_when_reopened
from reference import forced
from reference.spec import Spec

import mfgjax
from mfgjax.execution.agent import in_numpy
from mfgjax.game import leaves
from mfgjax.linear import riccati
from mfgjax.linear.almgren_chriss import AlmgrenChriss
from mfgjax.linear.costs import costs_of
from mfgjax.studies import parameters

SIZES = {"paths": 200, "steps": 120}


@pytest.fixture(scope="module")
def game():
    """Knots fall between the edges, and the first population must end at its final target."""
    aims = {"target": [[100, 68, 54, 44, 20], [0, -15, 10, 5]], "final_target": [15, -4]}
    return load("tracking").replace(terminal_penalty=[np.inf, 0.05], **aims)


@pytest.fixture(scope="module")
def eq(game):
    return mfgjax.solve(game)


@pytest.fixture(scope="module")
def calm(game):
    return mfgjax.solve(game.replace(kappa=0))


def exact(game, steps=960):
    """The inventories and rates with no signal, at the times of `SIZES`."""
    found = forced.tracking(Spec.of(game), game.target, np.asarray(game.final_target), steps)
    return found[:, :: steps // SIZES["steps"]]


def opening_rates(eq):
    return eq.rate(0.0, eq.game.state(), eq.game.inventory_mean)


def test_the_published_values(game, key):
    """The bundled game's knots are repeated here, in the shapes of the others."""
    bundled = load("tracking")
    assert [x.tolist() for x in bundled.target] == [[100, 68, 54, 44, 20], [0]]
    assert bundled.final_target.tolist() == [20, 0]
    aims = {"target": [bundled.target[0], [0] * 4], "final_target": bundled.final_target}
    eq = mfgjax.solve(bundled.replace(kappa=0, **aims))
    np.testing.assert_allclose(opening_rates(eq), [-218.96684, -107.08696], rtol=1e-7)
    held = mfgjax.simulate(eq, key=key, **SIZES).inventory[0, [30, 120], :]
    np.testing.assert_allclose(held, [[68.964662, -5.392264], [20.002087, -0.093393]], atol=1e-6)
    np.testing.assert_allclose(eq.g1(1.0, game.state()), [2 * 10 * 20, 0], atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_seeded_games_in_any_units(game, key, seed):
    rng = np.random.default_rng(seed)
    shares, time = 10 ** rng.uniform(0, 5), 10 ** rng.uniform(-1, 3)

    def around(value):
        return np.asarray(value) * rng.uniform(0.3, 2, np.shape(value))

    drawn = game.replace(
        kappa=0,
        horizon=time,
        generator=game.generator / time,
        temporary_impact=around(game.temporary_impact) * time / shares,
        running_penalty=around([0.02, 0.005]) / time / shares,
        terminal_penalty=rng.choice([0.01, 1, np.inf], 2) / shares,
        permanent_impact=around([[2e-3] * 2] * 2) / shares,
        transient_impact=around(game.transient_impact) / shares,
        resilience=around(game.resilience) / time,
        liquidity=around(game.liquidity),
        inventory_mean=rng.normal(0, 50, 2) * shares,
        target=[rng.normal(0, 50, len(knots)) * shares for knots in game.target],
        final_target=rng.normal(0, 50, 2) * shares,
    )
    eq, (held, rates) = mfgjax.solve(drawn), exact(drawn)
    paths = mfgjax.simulate(eq, key=key, **SIZES)
    np.testing.assert_allclose(paths.inventory[0], held, atol=1e-5 * np.abs(held).max())
    np.testing.assert_allclose(paths.rate[0, :-1], rates[:-1], atol=1e-5 * np.abs(rates[0]).max())
    np.testing.assert_allclose(opening_rates(eq), rates[0], rtol=1e-5)


def test_a_hidden_regime_adds_what_it_adds_without_targets(eq, game, key):
    aimless = game.replace(target=[[0] * 5, [0] * 4], final_target=0)
    solved = eq, mfgjax.solve(game.replace(kappa=0, inventory_mean=0)), mfgjax.solve(aimless)
    both, targets, signal = (mfgjax.simulate(x, key=key, **SIZES).inventory for x in solved)
    np.testing.assert_allclose(both, targets + signal, atol=1e-8)
    assert np.std(signal[:, 60, 1]) > 1 and np.all(both[:, -1, 0] == 15)


def test_the_rule_the_simulation_and_a_replay_agree(eq, key):
    paths = jax.device_get(mfgjax.simulate(eq, key=key, **SIZES))
    for n in (7, 30, 40, 119):  # The second is on an edge, and the third on a knot.
        state = mfgjax.State(paths.unimpacted_price[0, n], paths.beliefs[0, n])
        rate = eq.rate(paths.time[n], state, paths.inventory[0, n], paths.displacement[0, n])
        np.testing.assert_allclose(paths.rate[0, n], rate, rtol=1e-8)
    replayed = mfgjax.replay(eq, paths.time, paths.unimpacted_price[0])
    np.testing.assert_allclose(replayed.inventory, paths.inventory[0], atol=1e-8)
    np.testing.assert_allclose(replayed.twap_inventory[60], [57.5, -2])
    np.testing.assert_allclose(replayed.target[20], [100 - 32 * 2 / 3, -7.5])
    for result in (paths, replayed):
        labels = [line.get_label() for axes in mfgjax.plot(result).axes for line in axes.lines]
        assert "sellers: target" in labels


def objectives(game, held):
    """With no signal, by sums over fine steps."""
    game, steps = in_numpy(game), len(held) - 1
    h, middles = game.horizon / steps, (np.arange(steps) + 0.5) / steps
    aims = np.stack([np.interp(middles, np.linspace(0, 1, len(x)), x) for x in game.target], 1)
    trades, middle = np.diff(held, axis=0), (held[1:] + held[:-1]) / 2
    flow, displaced = trades @ game.shares, [0.0]
    for bought in flow:
        kept = np.exp(-game.resilience[0] * h / 2)
        displaced.append(kept * (kept * displaced[-1] + game.transient_impact[0] * bought))
    gain = (game.true_permanent_impact[0] * flow + np.diff(displaced)) @ middle
    liquidity = np.repeat(game.liquidity, steps // len(game.liquidity))
    cost = game.temporary_impact * (1 / liquidity @ trades**2) / h
    running = game.running_penalty * h * np.sum((middle - aims) ** 2, axis=0)
    psi = np.where(np.isinf(game.terminal_penalty), 0, game.terminal_penalty)
    return held[0] * game.price + gain - cost - running - psi * (held[-1] - game.final_target) ** 2


def test_every_objective_is_measured_from_the_target(calm, game, key):
    held, _ = forced.tracking(Spec.of(game), game.target, np.asarray(game.final_target), 1920)
    wanted = objectives(game, held)
    found = mfgjax.statistics(calm, key=key, paths=16, names=["true_objective"])
    np.testing.assert_allclose(found.value["true_objective"], wanted, atol=2e-4)
    np.testing.assert_allclose(
        mfgjax.nash_gap(calm, key=key, paths=16).objective, wanted, atol=2e-4
    )
    for k in range(2):
        plan = mfgjax.schedule(calm, k, key=key, **SIZES)
        assert plan.shortfall.objective == pytest.approx(wanted[k], abs=5e-3)
        assert plan.order == [85, 4][k] and plan.target[-1] == [20, 5][k]


def test_a_finite_game_has_no_nash_gap(eq, key):
    assert np.all(mfgjax.nash_gap(eq, key=key, paths=16).relative_gap < 1e-12)


def test_no_deviation_gains(eq, key, optimised):
    def nudged(weights, eq, t, state, own, crowd, displacement):
        nudge = weights @ jax.numpy.stack([30 * jax.numpy.sin(5 * t), 200 * (state.price - 5), own])
        return eq.agent_rate(t, state, crowd, own, displacement)[0] + nudge * (1 - t)

    for weights in np.vstack([np.eye(3), -np.eye(3)]):
        policies = {"nudged": jax.tree_util.Partial(nudged, weights, eq)}
        result = mfgjax.score(eq, 0, policies, key=key, paths=256, steps=192)["nudged"]
        assert result.advantage < -result.standard_error, weights


def test_limits_hold_on_the_way_to_the_final_target(eq, key):
    plan = mfgjax.schedule(eq, 0, key=key, max_rate=120, one_way=True, lot=1, **SIZES)
    trades = np.diff(plan.paths)
    assert trades.max() <= 1e-9 and trades.min() >= -1 - 1e-9 and plan.trades.sum() == -85
    np.testing.assert_allclose(plan.paths[:, [0, -1]], [[100, 15]] * 200)
    np.testing.assert_allclose(plan.benchmarks["twap"], np.linspace(100, 15, 121))
    leads = [plan.costs["belief"][name].plan_advantage for name in ("twap", "almgren-chriss")]
    assert min(leads) > 0 and plan.shortfall.notional == 85 * 5
    with pytest.raises(mfgjax.InputError, match="80 of the 85 shares"):
        mfgjax.schedule(eq, 0, key=key, max_rate=80, **SIZES)


@pytest.mark.parametrize("psi", [0.003, np.inf])
def test_almgren_chriss_follows_a_target(game, psi):
    off = {"permanent_impact": 0, "transient_impact": 0, "liquidity": [1] * 4}
    alone = in_numpy(game.replace(terminal_penalty=psi, **off))
    held, rates = exact(alone)[..., 0]
    form, time = AlmgrenChriss.of(alone, 0), np.linspace(0, 1, 121)
    target = alone._targets.above_final(0)
    found = 15 + 85 * form.holding(1.0, time)[0] + form.led(1.0, time, target)
    np.testing.assert_allclose(found, held, atol=1e-4)
    for n in (0, 30, 77):
        rate = form.feedback(1 - time[n]) * (held[n] - 15) + form.pull(1.0, time[n], target)
        assert rate == pytest.approx(rates[n], rel=1e-5)


def test_a_step_with_many_knots_keeps_their_moments(game):
    knots = np.random.default_rng(0).normal(size=41)
    targets = in_numpy(game.replace(target={"sellers": knots}))._targets
    line = targets.over(np.array([0.013, 0.5]), np.array([0.61, 0.51]), np.ones(2))
    x = (np.arange(100_000) + 0.5) / 100_000
    values = np.interp(0.013 + x * 0.597, np.linspace(0, 1, 41), knots)
    (rise, start), (missed,), *_ = np.polyfit(x, values, 1, full=True)
    np.testing.assert_allclose([x[0, 0] for x in line], [start, start + rise, missed / 1e5], 1e-6)
    assert line.missed[1, 0] < 1e-25


def test_derivatives_in_the_knots(game):
    """The rates are linear in them, so one difference is exact. In reverse mode, an infinite
    penalty could leave NaN."""
    calm = game.replace(kappa=0, final_target={"speculators": None})

    @jax.jit
    @jax.grad
    def gradient(game):
        flows = costs_of(leaves.parameters(game)).flows
        g1 = riccati.targeted(flows.system, riccati.at(flows, 0.0), 0.0)
        return flows.system.rates[1] @ g1 * game.liquidity[0]

    slopes = gradient(calm)
    usual = exact(calm, 480)[1, 0, 1]
    for text, slope in {
        "target[sellers,1]": slopes.target[0][1],
        "target[1,3]": slopes.target[1][3],
        "final_target[sellers]": slopes.final_target[0],
        "final_target[speculators]": slopes.final_target[1],
    }.items():
        chosen = parameters.one(calm, text)
        moved = parameters.moved(calm, {chosen.name: 10 * chosen.direction(calm)})
        assert slope == pytest.approx((exact(moved, 480)[1, 0, 1] - usual) / 10, rel=1e-4), text


def test_targets_are_replaced_and_saved(eq, game, tmp_path):
    market = load("market")
    assert market.target is None and "target" not in market.parameter_names()
    same(game.replace(final_target=None, target=None)._targets, None)
    following = market.replace(target={"speculators": [0, 30]})
    assert following.replace(target=[7, [1, 2, 3]]).final_target.tolist() == [7, 3]
    assert following.replace(final_target={"sellers": 9}, target=4).final_target.tolist() == [9, 4]
    for one in (game, following):
        mfgjax.save(one, tmp_path / "game.toml")
        same(mfgjax.load(tmp_path / "game.toml")._targets, one._targets)
    mfgjax.save_equilibrium(eq, tmp_path / "eq.npz")
    same_when_reopened(mfgjax.load_equilibrium(tmp_path / "eq.npz"), eq)
    assert re.search(r"target +\[100, 68, 54, 44, 20\] +\[0, -15, 10, 5\]", repr(game))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"target": [100, 60, 0]}, "one for each of the 2 populations"),
        ({"target": {"seller": 1}}, "did you mean 'sellers'"),
        ({"target": [[], 0]}, "'sellers': the number of knots"),
        ({"target": [0, [1, np.nan]]}, "'speculators': target = .* must be finite"),
        ({"target": [[[1, 2]], 0]}, "a number or a list"),
        ({"target": "vwap"}, "must be a number"),
        ({"final_target": [[1, 2], 0]}, "one number"),
    ],
)
def test_a_bad_target_is_refused(game, changes, cause):
    with pytest.raises(mfgjax.InputError, match=cause):
        game.replace(**changes)


def test_a_users_model_cannot_have_a_parameter_that_is_called_target():
    class Aimed(mfgjax.RegimeOU):
        target: jax.Array

    model = Aimed(**load("market").market.parameters(), target=5.1)
    with pytest.raises(mfgjax.InputError, match="target is a population's parameter"):
        mfgjax.Game(1.0, model, [mfgjax.Population("a", 1, 1e-4, 0, 1)])
