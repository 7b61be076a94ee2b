"""What a solution of `pde.py` leads to: statistics, inventories and Nash gaps."""

import itertools

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import spsolve

from reference import pde
from reference.spaces import Collocation

_OCTAVES = 24  # By which steps close in on the end of a slice.


def _closing_in(spec, steps):
    """Steps whose lengths halve towards the end of each slice, where g2 changes abruptly."""
    count = 8 * -(-steps // (8 * len(spec.liquidity)))  # In a slice, with its first half even.
    each = count // 4
    lengths = np.append(np.ones(count - 2 * each), np.repeat(0.5 ** np.arange(_OCTAVES), each))
    lengths = np.tile(lengths, len(spec.liquidity))
    return spec.horizon * np.cumulative_sum(lengths, include_initial=True) / lengths.sum()


def statistics(spec, degree, steps):
    """With no simulation, for beliefs that share kappa, and agents who start at their mean."""
    space = Collocation(spec, degree, price_degree=2, with_truth=True)
    solution = pde.solve(spec, space, _closing_in(spec, steps))
    *believed, truth = (_under(solution, k) for k in range(spec.size + 1))
    return {
        "half_time_inventory": truth["half_time_inventory"],
        "objective": np.array([each["objective"][k] for k, each in enumerate(believed)]),
        "true_objective": truth["objective"],
        "price_variance": truth["price_variance"],
    }


def _under(solution, measure):
    """Carry forward E[f] and E[x f] for every function f of the space, as rows that multiply its
    values; and E[x x'], and each population's earnings. x holds the states."""
    system, space, spec = solution.system, solution.space, solution.system.spec
    states, size = system.states, spec.size
    generator, drift = space.generator(measure).T.tocsr(), space.drifts(0.0)[measure]
    cuts = np.cumsum([(1 + states) * len(drift), states**2])

    def unpacked(y):
        rows, squares, earned = np.split(y, cuts)
        return rows.reshape(1 + states, -1), squares.reshape(states, states), earned

    def slope(t, y, g2, g1, liquidity):
        rows, squares, _ = unpacked(y)
        # The second moments of z = (x, g1, the drift).
        f = np.vstack([g1(t), drift])
        mixed = rows[1:] @ f.T
        moments = np.block([[squares, mixed], [mixed.T, rows[0] * f @ f.T]])
        x, signal, on_drift = np.split(np.eye(len(moments)), [states, -1])
        costates = signal + g2(t) @ x
        dx = system.motion(liquidity)[:states, :-size] @ np.vstack([x, costates])
        q, v = x[:size], dx[:size]

        def mean(one, other):
            return np.sum(one @ moments * other, axis=1)

        price_drift = on_drift + spec.impact[measure] * spec.shares @ v + dx[size:].sum(axis=0)
        paid = (spec.a[:, None] * v + spec.b * spec.shares @ v) / liquidity
        earning = mean(q, price_drift - spec.phi[:, None] * q) - mean(v, paid)
        moved = (generator @ rows.T).T
        moved[1:] += dx @ np.vstack([rows[1:], rows[0] * f])
        change = dx @ moments @ x.T
        return np.concatenate([moved.ravel(), (change + change.T).ravel(), earning])

    start = np.pad(spec.inventory, (0, states - size))
    law = space.at(0.0, np.array([spec.price]), spec.priors[None], np.eye(len(drift)))[0]
    y = np.hstack([np.outer([1, *start], law).ravel(), np.outer(start, start).ravel(), 0 * spec.a])
    for part in np.split(np.arange(len(solution.times) - 1), len(spec.liquidity)):
        part = np.append(part, part[-1] + 1)
        times = solution.times[part]
        splines = CubicSpline(times, solution.g2[part]), CubicSpline(times, solution.g1[part])
        given = *splines, system.liquidity(times[0])
        stops = np.unique([*times[[0, -1]], np.clip(spec.horizon / 2, times[0], times[-1])])
        for span in itertools.pairwise(stops):
            y = solve_ivp(slope, span, y, "DOP853", span[1:], args=given, rtol=1e-9, atol=1e-11).y[
                :, 0
            ]
            if np.isclose(span[1], spec.horizon / 2):
                half_time = unpacked(y)[0][1 : 1 + size].sum(axis=1)

    rows, squares, earned = unpacked(y)
    weights = np.append(spec.impact[measure] * spec.shares, np.ones(states - size))
    mean = rows[0] @ space.price + weights @ rows[1:].sum(axis=1)
    square = rows[0] @ space.price**2 + weights @ (2 * rows[1:] @ space.price + squares @ weights)
    return {
        "half_time_inventory": half_time,
        "objective": spec.inventory * spec.price + earned - spec.psi * np.diag(squares)[:size],
        "price_variance": square - mean**2,
    }


def inventories(spec, times, start):
    """With no signal, in a game of one liquidity and no decay."""
    system, size = pde.System(spec), spec.size
    g2 = [system.terminal]
    for h in np.diff(times)[::-1]:
        g2.append(system.back(1.0, h, g2[-1], np.zeros((size, 0)), np.zeros((size, 0)))[0])
    held = [start]
    for h, now in zip(np.diff(times), g2[::-1], strict=False):
        held.append(system.flow(1.0, h)[:size, : 2 * size] @ np.append(held[-1], now @ held[-1]))
    return np.array(held)


def nash_gaps(spec, agents, spreads, steps):
    """With no signal, from each population's deviator's quadratic program in its holdings.

    The gap is quadratic in the starting inventories, so that of their means adds to that of each
    independent scatter: the deviator's own, and the sum of each population's other agents'.
    """
    times = np.linspace(0, spec.horizon, steps + 1)
    means = inventories(spec, times, spec.inventory)
    left = inventories(spec._replace(impact=0 * spec.impact), times, np.ones(spec.size))
    differences = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(steps, steps + 1)).tocsr()
    middles, h = abs(differences) / 2, times[1]
    gaps = []
    for k, mine in enumerate(np.eye(spec.size)):
        others = agents * spec.shares - mine
        loss = spec.a[k] / h * differences.T @ differences + spec.phi[k] * h * middles.T @ middles
        loss[-1, -1] += spec.psi[k] - spec.impact[k, k] / (2 * agents)

        def gap(loyal, held_by_others, k=k, loss=loss):
            gain = middles.T @ np.diff(held_by_others @ spec.impact[k] / agents)
            slope = (gain - 2 * loss @ loyal)[1:]
            return slope @ spsolve(loss[1:, 1:].tocsr(), slope) / 4

        scatters = (gap(0 * times, left * row) for row in np.diag(spreads * np.sqrt(others)))
        own = gap(spreads[k] * left[:, k], 0 * left)
        gaps.append(gap(means[:, k], others * means) + own + sum(scatters))
    return np.array(gaps)


def trends(solution, paths):
    """Means over time of the price's standard deviation, |S - F| and |rate|, by simulation under
    the truth. The solution is on a `Line`, with equal steps."""
    system, space, spec = solution.system, solution.space, solution.system.spec
    random, truth = np.random.default_rng(0), spec.beliefs[-1]
    h = solution.times[1]
    pull = np.repeat(truth.pull, np.round(truth.prior * paths).astype(int))
    x, moved, held = 0 * pull, 0 * pull, np.tile(spec.inventory, (len(pull), 1))
    rows = []
    for t, g1, g2 in zip(solution.times[:-1], solution.g1, solution.g2, strict=False):
        costates = space.at_x(x, spec.price + moved, g1) + held @ g2.T
        impact = (held - spec.inventory) @ (spec.impact[-1] * spec.shares)
        pulls = np.array([space.filter(k, t, x) @ spec.beliefs[k].pull for k in range(spec.size)])
        now = np.column_stack([held, costates, (pulls - truth.kappa * moved).T])
        later = now @ system.flow(1.0, h)[: spec.size].T

        # The rate just after a whole step's news overstates the step's own.
        speed = np.abs(later - held) @ spec.shares / h
        rows.append([np.std(moved + impact), np.abs(impact).mean(), speed.mean()])
        held = later
        change = pull * h + spec.sigma * h**0.5 * random.standard_normal(len(pull))
        x, moved = x + change, moved + change - truth.kappa * moved * h
    return dict(
        zip(("price_std", "mean_abs_impact", "mean_abs_rate"), np.mean(rows, axis=0), strict=True)
    )
