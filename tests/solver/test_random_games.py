"""The default solve on seeded random games, against a PDE solver that uses no regression."""

import pytest
from games import random_games, wider_games

import mfgjax


def one_of_each_kind(cases):
    """Each shape compiles for seconds. The `random` benchmark runs them all."""
    return list({case.label.split(": ")[1]: case for case in cases}.values())


CASES = one_of_each_kind(random_games()) + wider_games()[::2]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.label)
def test_the_default_is_accurate_and_knows_its_error(case):
    eq = mfgjax.solve(case.game)
    error = case.error(eq)
    assert error <= (5e-4 if case.label.startswith("36:") else 1.5e-4)  # Its g1 starts near zero.
    assert error <= 3 * eq.error_estimate + case.doubt
