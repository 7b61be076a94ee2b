"""Matrices that are kept as a diagonal and a few columns."""

import jax
import numpy as np
import pytest

import mfgjax
from mfgjax.game.factored import Factored

DIAGONAL, LOADINGS = [1e-3, 2e-3, 0.0], [[0.03], [-0.01], [0.02]]
WHOLE = np.diag(DIAGONAL) + np.outer(LOADINGS, LOADINGS)


def game_with(phi):
    market = mfgjax.Basket(list("abc"), 10.0, phi)
    return mfgjax.Game(1.0, market, [mfgjax.Population("fund", 1, 1e-5, phi, np.inf, [9, -4, 2])])


FACTORED = {"diagonal": DIAGONAL, "loadings": LOADINGS}


def test_it_reads_and_prints_as_its_matrix():
    game = game_with(FACTORED)
    assert isinstance(game.running_penalty, Factored) and game.running_penalty.shape == (1, 3, 3)
    np.testing.assert_allclose(2 * game.running_penalty[0], 2 * WHOLE)
    np.testing.assert_allclose(game.covariance @ np.ones((3, 2)), WHOLE @ np.ones((3, 2)))
    assert str(game) == str(game_with(WHOLE))
    assert mfgjax.to_frame(game).equals(mfgjax.to_frame(game_with(np.asarray(game.covariance))))


def test_it_stays_factored_until_a_matrix_is_replaced(tmp_path):
    game = game_with(FACTORED).replace(horizon=2.0)
    mfgjax.save(game, tmp_path / "game.toml")
    again = mfgjax.load(tmp_path / "game.toml")
    assert isinstance(again.covariance, Factored)
    assert jax.tree.all(jax.tree.map(np.array_equal, again, game))
    changed = game.replace(temporary_impact=1e-6)
    np.testing.assert_allclose(changed.running_penalty[0], WHOLE)
    assert changed.pace == game_with(WHOLE).replace(horizon=2.0).repaced().pace


@pytest.mark.parametrize("matrix", [WHOLE, np.outer(LOADINGS, LOADINGS), np.diag(DIAGONAL)])
def test_any_semidefinite_matrix_can_be_factored(matrix):
    np.testing.assert_allclose(Factored.of(matrix), matrix, atol=1e-16)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"diagonal": [1, -1, 0]}, "of 'b' = -1"), ({"loadings": [[1], [2]]}, "row for each asset")],
)
def test_bad_parts_are_named(change, cause):
    with pytest.raises(mfgjax.InputError, match=cause):
        game_with(FACTORED | change)
