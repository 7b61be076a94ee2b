"""The default solve on seeded random games, against a PDE solver that uses no regression."""

import numpy as np
import pytest
from games import g1_at, random_games, relative_error

import mfgjax

GAMES = random_games()


@pytest.mark.parametrize("case", GAMES, ids=lambda case: case.label)
def test_the_default_is_accurate_and_knows_its_error(case, unoptimised):
    eq = mfgjax.solve(case.game)
    error = relative_error(np.asarray(g1_at(eq, *case.states)), case.g1)
    assert error <= 1e-3
    assert error <= 10 * eq.error_estimate + case.doubt
