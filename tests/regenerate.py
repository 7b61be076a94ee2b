"""Compute the answers in tests/data again, from the PDE solver in tests/reference.

    python tests/regenerate.py [--write | --rough] [FILE ...]

The games and states in each file are its inputs, and stay as they are. To add a game, add its entry
and write. Each line of output says how far a new answer is from the stored one, as a part of its
largest entry. A `doubt` is an answer's change on a coarser grid. All the files take some hours.
"""

import argparse
import functools
import json

import jax
import numpy as np
from games import DATA, load, relative_error
from reference import outcomes, pde
from reference.spaces import Collocation, Gaussian, Line
from reference.spec import Spec

from mfgjax.io.scenario import _parse
from mfgjax.studies.experiments import with_gap

FINE, COARSE = 1.0, 0.75  # Multiples of the sizes below.
ROUGH = 0.6  # A further multiple, with --rough.
STEPS = 400
DEGREES = {2: 30, 3: 14, 4: 8}  # Of each filter, by the number of coordinates.
PRICE_DEGREE = 8  # If beliefs differ on kappa.
NUDGE = 1e-3  # For central differences.
scale = 1.0


def spec_of(row):
    return Spec.of(_parse(row["scenario"]).game)


def solved(spec, size=FINE, times=(), on_a_line=None):
    size *= scale
    beliefs = spec.beliefs[: spec.size]
    is_affine = len({float(belief.kappa) for belief in beliefs}) == 1
    if on_a_line is None:
        on_a_line = is_affine and not spec.tick and not any(x.generator.any() for x in beliefs)
    nodes = pde.nodes(spec, round(STEPS * size), times)
    if on_a_line:
        return pde.solve(spec, Line(spec, np.diff(nodes).min() / 2), nodes)
    coordinates = spec.size * (len(spec.priors[0]) - 1) + (not is_affine)
    price_degree = int(beliefs[0].kappa > 0) if is_affine else round(PRICE_DEGREE * size)
    return pde.solve(
        spec, Collocation(spec, round(DEGREES[coordinates] * size), price_degree), nodes
    )


def nudged(function, x, steps):
    """Its derivative in each entry of x, on a new last axis."""
    moves = np.diag(np.ravel(steps * np.ones_like(x))).reshape(-1, *np.shape(x))
    slopes = [(function(x + move) - function(x - move)) / (2 * move.sum()) for move in moves]
    return np.stack(slopes, axis=-1).reshape(*slopes[0].shape, *np.shape(x))


def by_complex_step(spec, k, direction):
    """The opening rates' derivative in belief k's prior, which may be at an edge."""
    priors = spec.priors.astype(complex)
    priors[k] += 1e-150j * np.asarray(direction)
    return solved(spec.with_beliefs(prior=priors)).opening_rates().imag * 1e150


def two_regimes(high):
    return np.column_stack([1 - np.asarray(high), high])


def on_states(spec, quantity, times, prices, beliefs, size=FINE):
    """g1, or the rates with no inventory."""
    found = solved(spec, size, times)
    at = found.g1_at if quantity == "g1" else functools.partial(found.rates, inventory=0 * spec.a)
    return np.array(list(map(at, times, prices, beliefs)))


def cases(quantity, stored):
    games = json.loads(str(stored["games"]))
    for row in games:
        states = [stored[f"{row['seed']}.{name}"] for name in ("times", "prices", "beliefs")]
        fine, coarse = (on_states(spec_of(row), quantity, *states, size) for size in (FINE, COARSE))
        row["doubt"] = relative_error(coarse, fine)
        yield stored, f"{row['seed']}.{quantity}", fine
    stored["games"] = json.dumps(games)


def solution_rows(name, rows):
    found = solved(Spec.of(load(name)), times=[row["t"] for row in rows])
    for row in rows:
        yield row, "g2", found.g2[found.node(row["t"])]
        yield row, "g1", found.g1_at(row["t"], np.array(row["price"]), np.array(row["beliefs"]))


def opening_rate(name, row):
    spec = Spec.of(load(name))
    found, high = solved(spec), spec.priors[:-1, 1]

    def with_impact(impact):
        return solved(spec._replace(impact=np.vstack([impact, spec.impact[-1]]))).opening_rates()

    yield row, "rate", found.opening_rates()
    yield (
        row,
        "by_permanent_impact",
        nudged(with_impact, spec.impact[:-1], 1e-4 * spec.impact.max()),
    )
    if isinstance(found.space, Line):
        yield row, "by_prior", np.transpose([by_complex_step(spec, k, [-1, 1]) for k in range(2)])
    else:
        yield row, "by_prior", nudged(lambda x: found.opening_rates(two_regimes(x)), high, NUDGE)


def without_regression(stored):
    """The entries whose games have no hidden regime that matters."""
    game = load("gaussian")
    found = pde.solve(Spec.of(game), Gaussian(game), pde.nodes(Spec.of(game), STEPS))
    yield stored, "gaussian_g1_at_start", found.g1_at(0.0, None, np.asarray(game.priors)[None])[0]

    game = load("no-signal")
    spec, spreads = Spec.of(game), np.asarray(game.inventory_std)
    held = outcomes.inventories(spec, pde.nodes(spec, 10), spec.inventory)
    yield stored, "no_signal_inventory_each_tenth", held
    for row in stored["no_signal_nash_gap"]:
        for name, spread in {"gap": spreads, "gap_if_inventory_std_is_0": 0 * spreads}.items():
            yield row, name, outcomes.nash_gaps(spec, row["agents"], spread, 100 * STEPS)


def values(stored):
    for name, rows in stored["solution"].items():
        yield from solution_rows(name, rows)
    for name, row in stored["opening_rate"].items():
        yield from opening_rate(name, row)
    yield from without_regression(stored)
    for row in stored["disagreement_sweep"]:
        found = solved(Spec.of(with_gap(load("disagreement"), row["gap"])), size=4)
        yield from ((row, *pair) for pair in outcomes.trends(found, 20_000).items())


def switching_slopes(spec, points):
    @functools.cache
    def solution(factor, size):
        return solved(spec._replace(impact=factor * spec.impact), size)

    def first(x, size):
        return nudged(
            lambda x: solution(round(x[2], 9), size).opening_rates(two_regimes(x[:2])), x, NUDGE
        )

    for point in points:
        x = np.array([*point["high"], 1.0])
        fine, coarse = (nudged(functools.partial(first, size=s), x, NUDGE) for s in (FINE, COARSE))
        yield point, "first", first(x, FINE)
        yield point, "second", fine
        point["doubt"] = np.abs(fine - coarse).max() / np.abs(first(x, FINE)[:, :2]).max()


def zero_rate_slopes(spec, points):
    @functools.cache
    def solution(rate, size):
        generators = [x.generator + rate * np.array([[-1, 1], [0, 0]]) for x in spec.beliefs]
        return solved(spec.with_beliefs(generator=generators), size, on_a_line=False)

    def slope(high, size):
        return nudged(
            lambda x: solution(x[0], size).opening_rates(two_regimes(high)), np.zeros(1), 1e-6
        )

    for point in points:
        fine, coarse = (slope(point["high"], size)[:, 0] for size in (FINE, COARSE))
        yield point, "slope", fine
        point["doubt"] = np.abs(fine - coarse).max() / np.abs(fine).max()


def no_switching_slopes(spec, points):
    for point in points:
        here = spec.with_beliefs(prior=np.array(point["priors"], float))
        regimes = np.eye(len(here.priors[0]))
        slopes = [[by_complex_step(here, k, way) for way in regimes] for k in range(spec.size)]
        yield point, "first", np.moveaxis(slopes, -1, 0)


def slopes(stored):
    kinds = {"switching": switching_slopes, "zero rate": zero_rate_slopes}
    for kind, rows in stored.items():
        for row in rows:
            yield from kinds.get(kind, no_switching_slopes)(spec_of(row), row["points"])


def statistics(spec, size=FINE):
    size *= scale
    return outcomes.statistics(spec, round(14 * size), round(STEPS / 2 * size))


def moved(spec, label, by):
    """The two parameters in which statistics are differentiated."""
    if label == "permanent_impact[1,0]":
        return spec._replace(impact=spec.impact + by * np.outer([0, 1, 0], [1, 0]))
    assert label == "priors[0,1]"
    return spec.with_beliefs(prior=spec.priors + by * np.outer([1, 0, 0], [-1, 1]))


def moments(stored):
    for row in stored:
        spec = spec_of(row)
        fine, coarse = statistics(spec), statistics(spec, COARSE)
        yield from ((row["value"], *pair) for pair in fine.items())
        row["doubt"] = {name: np.abs(fine[name] - coarse[name]).tolist() for name in fine}
        for label, entry in row.get("derivative", {}).items():
            step = NUDGE * (spec.impact.max() if "impact" in label else 1)
            up, down = (statistics(moved(spec, label, by)) for by in (step, -step))
            yield from ((entry, name, (up[name] - down[name]) / (2 * step)) for name in up)


#: For each file, what yields every answer as (the table that holds it, its key, its new value).
FILES = {
    "values.json": values,
    "slopes.json": slopes,
    "moments.json": moments,
    "random-games.npz": functools.partial(cases, "g1"),
    "wider-games.npz": functools.partial(cases, "rates"),
}


def read(name):
    if name.endswith(".json"):
        return json.loads((DATA / name).read_text())
    with np.load(DATA / name) as archive:
        return dict(archive)


def distance(table, key, value):
    return np.abs(value - np.array(table.get(key, 0))).max() / np.abs(value).max()


def regenerate(name, write):
    stored = read(name)
    for table, key, value in FILES[name](stored):
        print(f"{name}  {key:32} {distance(table, key, value):.1e}", flush=True)
        table[key] = value.tolist()
    if write and name.endswith(".json"):
        (DATA / name).write_text(json.dumps(stored))
    elif write:
        np.savez_compressed(DATA / name, **stored)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", metavar="FILE", help=f"of {', '.join(FILES)}")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--write", action="store_true", help="replace the stored answers")
    mode.add_argument("--rough", action="store_true", help="compare sooner, on small grids")
    options = parser.parse_args()
    scale = ROUGH if options.rough else 1.0
    jax.config.update("jax_enable_x64", True)
    for name in options.files or FILES:
        regenerate(name, options.write)
