"""The PDE solver that regenerates tests/data gives the stored answers."""

import numpy as np
import regenerate
from games import REFERENCE, load, relative_error, wider_games
from reference import outcomes
from reference.spec import Spec


def test_the_nash_gap_with_no_signal():
    game, row = load("no-signal"), REFERENCE["no_signal_nash_gap"][0]
    gaps = outcomes.nash_gaps(Spec.of(game), row["agents"], np.asarray(game.inventory_std), 20_000)
    np.testing.assert_allclose(gaps, row["gap"], rtol=1e-3)


def test_rates_in_the_wider_game():
    case = wider_games()[2]
    rates = regenerate.on_states(Spec.of(case.game), "rates", *case.states, regenerate.COARSE)
    assert relative_error(rates, case.exact) < 1e-6
