"""Games written as scenarios, and read back."""

import jax
import numpy as np
import pytest
from games import DATA, crowd, random_games, same, wider_games
from hypothesis import example, given, strategies as st

import mfgjax
from mfgjax.foundations.modules import with_fields
from mfgjax.io.scenario import bundled


@pytest.fixture(scope="module")
def back(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "game.toml"

    def there_and_back(game):
        mfgjax.save(game, path)
        found = mfgjax.load(path)
        same(found, game.repaced())
        return found

    return there_and_back


def test_every_bundled_and_random_game_returns_whole(back):
    for game in [*map(mfgjax.load, bundled()), *(x.game for x in random_games() + wider_games())]:
        back(game)


@given(
    st.lists(st.text(min_size=1).filter(str.strip), min_size=2, max_size=2, unique=True),
    st.floats(1e-300, 1e-3),
)
@example(['"\\n\n# [[x]]', "Ã©\u00a0\x1b\x7f\x00\u2028 =1+1 \U0001f4c8"], 1 / 3)
def test_names_and_numbers_are_exact(back, names, cost):
    back(with_fields(mfgjax.load("market"), names=tuple(names)).replace(temporary_impact=cost))


def test_beliefs_that_followed_the_truth_still_do(back):
    beliefs = [{"kappa": 4.0}, {"levels": [4, 5, 6], "generator": np.zeros((3, 3))}]
    game = back(crowd([[0.5, 0.5], [0.2, 0.3, 0.5]], beliefs=beliefs))
    np.testing.assert_array_equal(game.replace(kappa=9.0).believed_kappa, [4, 9])
    game = back(game.replace(true_permanent_impact=[1e-3, 0], terminal_penalty=np.inf))
    assert np.all(game.replace(permanent_impact=0.5).permanent_impact == 0.5)


def test_float32_is_written_with_its_own_digits(back, tmp_path):
    with jax.enable_x64(False):
        mfgjax.save(back(mfgjax.load("market")), tmp_path / "game.toml")
    assert "kappa = 5.4\n" in (tmp_path / "game.toml").read_text()


def test_what_a_scenario_cannot_hold_is_refused(tmp_path):
    game, path = mfgjax.load("bull-bear"), tmp_path / "game.toml"
    coded = mfgjax.RegimeDrift(**game.market.parameters(), function=lambda t, price, x: x)
    refused = {
        "is code": lambda: mfgjax.save(with_fields(game, market=coded), path),
        "traced": lambda: jax.eval_shape(lambda x: mfgjax.save(x, path), game),
        "bundled scenario": lambda: mfgjax.save(game, "market"),
        "time_unit": lambda: mfgjax.save(game, path, time_unit="week"),
    }
    for cause, attempt in refused.items():
        with pytest.raises(mfgjax.InputError, match=cause):
            attempt()
    assert not path.exists()


def test_trading_hours_are_saved_with_a_game_and_with_its_equilibrium(tmp_path):
    trading = """
[trading]
calendar = "XHKG"
start = "13:00"
volume = 1e6
benchmark = "close"
"""
    (path := tmp_path / "game.toml").write_text(
        f'time_unit = "hour"\n{(DATA / "market.toml").read_text()}{trading}'
    )
    game = mfgjax.load(path)
    assert (game.order.delay, game.order.expected_volume, game.order.benchmark) == (
        2.5,
        1e6,
        "close",
    )
    mfgjax.save(game.replace(kappa=4), path)
    mfgjax.save_equilibrium(mfgjax.solve(game), tmp_path / "eq.npz")
    for back in (mfgjax.load(path), mfgjax.load_equilibrium(tmp_path / "eq.npz").game):
        assert back.order == game.order and back.clock == mfgjax.Clock(calendar="XHKG")
