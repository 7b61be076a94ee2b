"""Stating, editing and saving a basket. Nothing here is solved."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from baskets import STORED, book, game_of
from games import same

import mfgjax
from mfgjax.foundations import memory
from mfgjax.studies import parameters

CROSS = np.array([[2.0, 1.0, 0.0], [1.0, 2.0, 0.5], [0.0, 0.5, 1.0]]) * 1e-3
SYMBOLS = ["carmaker", "driller", "utility"]


@pytest.fixture(scope="module")
def game():
    return mfgjax.load("basket")


def test_labels_are_matched_by_symbol_and_not_by_position(game):
    frame = pd.DataFrame(CROSS, SYMBOLS, SYMBOLS).iloc[[2, 0, 1], [1, 2, 0]]
    held = pd.Series({"utility": 3, "carmaker": 1})
    changed = game.replace(permanent_impact=frame, inventory_mean={"dealers": held})
    np.testing.assert_array_equal(changed.permanent_impact, [CROSS, CROSS])
    np.testing.assert_array_equal(changed.inventory_mean, [[80, -30, 40], [1, 0, 3]])
    same(game.replace(permanent_impact=frame.to_dict()), game.replace(permanent_impact=CROSS))
    same(game.replace(price=pd.Series([1, 2, 3])), game.replace(price=[1, 2, 3]))


def test_with_as_many_assets_as_populations_the_axes_are_still_the_assets():
    square, matrix = game_of(book(2)), CROSS[:2, :2]
    changed = square.replace(
        inventory_mean=[1, 2], temporary_impact=matrix, permanent_impact=matrix
    )
    np.testing.assert_array_equal(changed.inventory_mean, [[1, 2], [1, 2]])
    np.testing.assert_array_equal(changed.temporary_impact, [matrix, matrix])
    np.testing.assert_array_equal(changed.true_permanent_impact, matrix)


def test_beliefs_follow_the_truth_unless_they_are_restated(game):
    changed = game.replace(believed_permanent_impact=[CROSS, 2 * CROSS])
    changed = changed.replace(**{"index.levels": [39, 41], "oil.loading": 1, "permanent_impact": 0})
    np.testing.assert_array_equal(changed.permanent_impact, [CROSS, 2 * CROSS])
    np.testing.assert_array_equal(getattr(changed, "index.believed_levels"), [[39, 41]] * 2)
    np.testing.assert_array_equal(getattr(changed, "oil.believed_loading"), [[0], [1]])
    assert not changed.true_permanent_impact.any() and changed.belief(1)["index"].prior[0] == 0.8


def test_one_population_can_restate_lambda_while_the_other_follows(game):
    changed = game.replace(believed_permanent_impact={"dealers": CROSS}).replace(
        permanent_impact=2 * CROSS
    )
    np.testing.assert_array_equal(changed.permanent_impact, [2 * CROSS, CROSS])


def test_a_list_of_targets_has_an_entry_for_each_population(game):
    assert game.replace(target=[[1, 2, 3], [4, 5, 6]]).final_target.tolist() == [
        [1, 2, 3],
        [4, 5, 6],
    ]


def test_every_parameter_is_an_attribute_that_replace_takes_back(game):
    game = game.replace(
        target={"fund": [[80, 0, 0], [0, 0, 5]]}, transient_impact=[CROSS], resilience=5
    )
    for name in game.parameter_names():
        again = game.replace(**{name: getattr(game, name)})
        jax.tree.map(np.testing.assert_allclose, getattr(again, name), getattr(game, name))
    assert game.final_target.tolist() == [[0, 0, 5], [0, 0, 0]]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"permanent_impact": np.eye(2)}, "permanent_impact has shape (2, 2)"),
        ({"permanent_impact": np.triu(CROSS)}, "symmetric, but has 0.001 for (carmaker, driller)"),
        ({"covariance": [[1, 0, 2], [0, 1, 0], [2, 0, 1]]}, "those of 'carmaker' and 'utility'"),
        ({"covariance": [[0, 1e-3, 0], [1e-3, 1, 0], [0, 0, 1]]}, "positive semidefinite"),
        ({"transient_impact": [[1, -1, 1]], "resilience": 1}, "of 'driller' = -1 must be zero or"),
        (
            {"temporary_impact": np.ones((3, 3))},
            "'fund': temporary_impact must be positive definite",
        ),
        ({"temporary_impact": {"carmaker": 1, "driller": 1}}, "of 'utility' = 0 must be positive"),
        ({"inventory_mean": [1, 2]}, "one for each of the 3 assets"),
        ({"inventory_mean": {"fund": {"driler": 1}}}, "did you mean 'driller'"),
        ({"liquidity": [[1, 1, 1], [1, 0, 1]]}, "liquidity of 'driller' = 0"),
        ({"index.exposure": {"bank": 1}}, "unknown asset 'bank' in index.exposure"),
        ({"index.priors": [[0.5, 0.6]] * 2}, "population 'fund': factor 'index': prior"),
        ({"index.believed_sigma": [1, 1]}, "cannot restate sigma"),
        ({"indx.kappa": 1}, "did you mean 'index.kappa'"),
        ({"crowd_impact": 1}, "unknown parameter 'crowd_impact'"),
    ],
)
def test_a_bad_value_is_named(game, changes, words):
    with pytest.raises(mfgjax.InputError, match=re.escape(words)):
        game.replace(**changes)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"utility"]', '"driller"]', "'driller' in assets must be text, and used only once"),
        ('name = "oil"', 'name = "index"', "'index' in the factors' names"),
        ("oil = {", "gas = {", "unknown key 'gas' in its belief"),
        ("{ loading = [0.0] }", "{ prior = [1.0] }", "its belief about 'oil'"),
        ("exposure = [1.1, 0.7, 0.0]", "", "[[factor]] number 1 lacks the key 'exposure'"),
        ("[basket]", "[market]", "not both"),
    ],
)
def test_a_fault_in_a_scenario_is_named(game, tmp_path, old, new, words):
    text = mfgjax.io.scenario.bundled()["basket"].read_text()
    (tmp_path / "basket.toml").write_text(text.replace(old, new))
    with pytest.raises(mfgjax.InputError, match=re.escape(words)):
        mfgjax.load(tmp_path / "basket.toml")


@pytest.mark.parametrize("name", STORED["opening_rates"])
def test_a_saved_basket_reads_back_exactly(name, tmp_path):
    game = game_of(STORED["opening_rates"][name]["scenario"])
    game = game.replace(
        target=[[np.arange(len(game.assets)), 1], 0], final_target={game.names[0]: 2}
    )
    mfgjax.save(game, tmp_path / "game.toml")
    same(mfgjax.load(tmp_path / "game.toml"), game)


def test_parameters_go_by_factor_and_symbol(game):
    cross = parameters.one(game, "permanent_impact[utility, carmaker]")
    assert cross.label == "permanent_impact[carmaker,utility]" and cross.value(game) == 2e-4
    moved = parameters.moved(game, {cross.name: cross.shift(game, 1e-4)})
    assert moved.permanent_impact[1, 0, 2] == moved.true_permanent_impact[2, 0] == 1e-4
    prior = parameters.one(game, "index.priors[fund,1]")
    assert prior.value(game) == 0.8 and prior.direction(game).tolist() == [[-1, 1], [0, 0]]
    assert len(parameters.expand(game, ["running_penalty", "oil.exposure"])) == 2 * 6 + 3
    with pytest.raises(mfgjax.InputError, match="unknown asset 'bank'"):
        parameters.one(game, "inventory_mean[fund,bank]")


def test_a_hundred_assets_print_in_a_page():
    game = game_of(book(100))
    lines = repr(game).splitlines()
    assert len(lines) < 30 and max(map(len, lines)) < 140 and len(parameters.usual(game)) < 20
    assert mfgjax.to_frame(game)["asset"].tolist() == 2 * list(game.assets)


def test_a_size_that_will_not_fit_is_refused_before_anything_is_compiled(monkeypatch):
    game = game_of(book(300))
    monkeypatch.setattr(memory, "_on_the_host", lambda: (10**9, "under ulimit"))
    monkeypatch.setattr(mfgjax.foundations.programs, "_program", None)
    with pytest.raises(mfgjax.InputError, match="a solve of 300 assets needs about"):
        mfgjax.solve(game)
    market = mfgjax.Basket([f"N{i}" for i in range(4000)], 1, 1)
    with pytest.raises(mfgjax.InputError, match="a game of 4,000 assets needs about"):
        mfgjax.Game(1, market, [mfgjax.Population("fund", 1, 1, 1, 1)])
