"""What DAQP refuses is an error, at each of its stages."""

from types import SimpleNamespace

import daqp
import numpy as np
import pytest

import mfgjax
from mfgjax.execution.program import Program

LIMITS = SimpleNamespace(finishes=True, one_way=False, order=1.0, sides=lambda room: (-room, room))


def trades(hessian):
    program = Program(hessian, np.zeros((2, 2)), np.ones(2), tariff=None)
    return program._searched(LIMITS, held=np.array([1.0, 0.5]), capacity=np.ones(2), size=1.0)


def test_a_program_that_cannot_be_set_up():
    np.testing.assert_allclose(trades(np.eye(2)), [[-0.5, -0.5], [-0.25, -0.25]])
    with pytest.raises(mfgjax.SolverError, match="status is -5"):
        trades(-np.eye(2))


def test_a_path_that_is_refused_does_not_get_the_last_ones_plan(monkeypatch):
    class Refusing(daqp.Model):
        def update(self, **_):
            return -1

    monkeypatch.setattr(daqp, "Model", Refusing)
    with pytest.raises(mfgjax.SolverError, match="status is -1"):
        trades(np.eye(2))
