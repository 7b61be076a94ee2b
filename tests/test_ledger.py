import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Polynomial

from mfgjax.market import ledger
from mfgjax.market.ledger import Ends, Track

H = 0.3


def ends(f, library):
    return Ends(library.asarray(f(0.0)), library.asarray(f(H)))


@pytest.mark.parametrize("library", [np, jnp], ids=["numpy", "jax"])
def test_even_trading_has_exact_accounts_in_either_library(library):
    q, drift, impact = Polynomial([5, -7]), Polynomial([0.4, 2]), Polynomial([1, 3, -4])
    own, crowd = Track.even(ends(q, library), H), Polynomial([0.2, 0.5])
    moving = Track(ends(impact, library), ends(impact.deriv(), library))
    pairs = [
        (ledger.impact_cost(0.1, ends(crowd, library), own.rate, H), -7 * (-0.7 + crowd)),
        (ledger.running_penalty(2.0, own, H), 2 * q**2),
        (ledger.impact_gain(own, moving, H), q * impact.deriv()),
        (ledger.expected_gain(own.level, ends(drift, library), H), q * drift),
    ]
    for found, integrand in pairs:
        assert float(found) == pytest.approx(integrand.integ()(H), rel=1e-12)
        assert found.__array_namespace__() is library
    profit = ledger.profit(own.level, 0.02, 0.1, 0.2, H)
    assert float(profit) == pytest.approx(5 * 0.02 + 7 * H * (0.2 - 0.7), rel=1e-12)
    assert ledger.terminal_penalty(library.asarray([3, np.inf]), 2.0).tolist() == [12, 0]
