import json
import re

import numpy as np
import pandas as pd
import pytest
from games import DATA, load, reference_error, same

import mfgjax
from mfgjax.foundations.files import atomically
from mfgjax.foundations.modules import with_fields
from mfgjax.io.flows import read_flows
from mfgjax.io.scenario import bundled, parse, read_scenario
from mfgjax.io.tables import write_csv

TEXT = (DATA / "market.toml").read_text()


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_newlines(tmp_path, encoding, newline):
    path = tmp_path / "scenario.toml"
    path.write_bytes(
        TEXT.replace("sellers", "vendeurs pressés €").replace("\n", newline).encode(encoding)
    )
    game = mfgjax.load(path)
    assert game.names[0] == "vendeurs pressés €"
    same(with_fields(game, names=("sellers", "speculators")), load("market"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("kappa", "kapa", "unknown key 'kapa' in [market]: did you mean 'kappa'"),
        ("horizon = 1.0", "", "lacks the key 'horizon'"),
        ("horizon = 1.0", "horizon = -1", "horizon = -1.0 must be positive"),
        ("regime-ou", "regime_ou", "did you mean 'regime-ou'"),
        (
            "prior = [0.5, 0.5]",
            "prior = [0.5, 0.6]",
            "prior = [0.5, 0.6] must be probabilities that sum to 1",
        ),
        (
            "prior = [0.1, 0.9]",
            "prior = [0.1, 0.2, 0.7]",
            "population 'sellers': prior has shape (3,)",
        ),
        ("prior = [0.1, 0.9]", "sigma = 0.3", "not an equivalent measure"),
        ("prior = [0.1, 0.9]", "priors = [0.1, 0.9]", "did you mean 'prior'"),
        ("[2, -2]", "[2, -1]", "each row sums to 0"),
        ("[2, -2]", "[-2, 2]", "off its diagonal"),
        ("[2, -2]", "[2]", "lists of numbers of equal length"),
        ("sigma = 0.185", "sigma = nan", "sigma = nan must be finite"),
        ("sigma = 0.185", "sigma = '0.185'", "sigma = '0.185' must be a number, not text: remove"),
        ("sigma = 0.185", "sigma = 'high'", "must be a number, or lists"),
        ("[4.95, 5.05]", "[4.95, '5.05']", "remove the quotes"),
        ("[4.95, 5.05]", "'[4.95, 5.05]'", "remove the quotes"),
        ("terminal_penalty = 10", "terminal_penalty = 'inf'", "remove the quotes"),
        ("horizon = 1.0", "horizon = 1.0\nsimulation = { paths = '100' }", "remove the quotes"),
        ("horizon = 1.0", "horizon = 1.0\nformat = '1'", "remove the quotes"),
        pytest.param(TEXT, "", "it is empty", id="empty"),
        pytest.param(TEXT, "\n# To do\n", "it is empty", id="comments"),
        pytest.param(TEXT, f"Here:\n```toml\n{TEXT}```", "line 2 is a code fence", id="fence"),
        ("sigma = 0.185", "sigma = true", "must be a number"),
        ("sigma = 0.185", "sigma = 2024-01-01", "must be a number"),
        ("sigma = 0.185", "sigma = 0,185", "not valid TOML"),
        ("levels = [4.95, 5.05]", "levels = 5", "levels must be a list"),
        (
            "temporary_impact = 0.0001",
            "temporary_impact = 0",
            "temporary_impact = 0.0 must be positive",
        ),
        (
            "permanent_impact = 0.001",
            "permanent_impact = [1, 2, 3]",
            "permanent_impact has shape (3,)",
        ),
        ("speculators", "sellers", "used only once"),
        ("horizon = 1.0", "horizon = 1.0\nsolver = { paths = 1e3 }", "must be a whole number"),
        (
            "horizon = 1.0",
            "horizon = 1.0\nsolver = { steps = 100000000 }",
            "between 1 and 1,000,000",
        ),
        ("horizon = 1.0", "horizon = 1.0\nformat = 2", "upgrade"),
        ("horizon = 1.0", "horizon = 1.0\nplayers = 'finit'", "did you mean 'finite'"),
        ("sigma = 0.185", "sigma = 0.185\nresilience = [1]", "transient_impact has length 0 and"),
        (
            "sigma = 0.185",
            "sigma = 0.185\nliquidity = [1, 0]",
            "liquidity = [1.0, 0.0] must be pos",
        ),
        (
            "terminal_penalty = 10",
            "terminal_penalty = -inf",
            "terminal_penalty = -inf must be zero",
        ),
    ],
)
def test_bad_scenarios_are_refused_by_name(tmp_path, old, new, message):
    path = tmp_path / "scenario.toml"
    path.write_text(TEXT.replace(old, new))
    with pytest.raises(mfgjax.InputError, match=re.escape(message)):
        mfgjax.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kapa": 1}, "did you mean 'kappa'"),
        ({"priors": [[0.5, 0.6], [0.5, 0.5]]}, "population 'sellers': prior"),
        ({"permanent_impact": np.ones((3, 3))}, "has shape"),
        ({"temporary_impact": [1e-4, -1]}, "must be positive"),
        ({"levels": [np.nan, 5]}, "finite"),
        ({"believed_sigma": [1, 2]}, "equivalent measure"),
    ],
)
def test_bad_replacements_are_refused_by_name(changes, message):
    with pytest.raises(mfgjax.InputError, match=message):
        load("market").replace(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"resilience": [1.0]}, "transient_impact has length 2 and resilience has length 1"),
        ({"resilience": [0, 1]}, "resilience = [0.0, 1.0] must be positive"),
        ({"transient_impact": [-1, 1]}, "transient_impact = [-1.0, 1.0] must be zero or positive"),
        ({"liquidity": []}, "the length of liquidity = 0"),
        ({"liquidity": [[1, 2]]}, "liquidity has shape (1, 2)"),
        ({"agents": [2.5, 1]}, "agents = [2.5, 1.0] must be whole numbers"),
        ({"temporary_impact": 0, "crowd_impact": 0}, "'sellers': temporary_impact = 0.0 must be"),
        ({"temporary_impact": 0, "players": "mean-field"}, "zero if players = 'finite'"),
        ({"running_penalty": np.inf}, "running_penalty = inf must be finite"),
    ],
)
def test_bad_values_of_the_wider_game_are_refused_in_one_line(changes, message):
    with pytest.raises(mfgjax.InputError, match=re.escape(message)) as caught:
        load("three-players").replace(**changes)
    assert "\n" not in str(caught.value)


def test_a_market_key_moves_only_the_beliefs_that_follow_it():
    game = load("asymmetric").replace(permanent_impact=0.5, prior=[0.2, 0.8], kappa=3.0)
    np.testing.assert_array_equal(game.permanent_impact, [[0.03, 0.005], [0.5, 0.5]])
    np.testing.assert_array_equal(game.priors, [[0.3, 0.7], [0.8, 0.2]])
    np.testing.assert_array_equal(game.believed_kappa, [3, 3])


def test_sizes_past_the_memory_at_hand_are_refused(solved, key):
    with pytest.raises(mfgjax.InputError, match="GB of memory"):
        mfgjax.solve(load("market"), method=mfgjax.LSMC(paths=10**7, steps=10**6))
    with pytest.raises(mfgjax.InputError, match="basis functions"):
        mfgjax.solve(load("market"), method=mfgjax.Algorithm1(degree=40))
    with pytest.raises(mfgjax.InputError, match="GB of memory"):
        mfgjax.simulate(solved("market"), key=key, paths=10**7, steps=10**5)


def test_bundled_scenarios_are_the_reference_games():
    for name in ("consensus", "market", "disagreement", "gaussian"):
        same(mfgjax.load(name), mfgjax.load(DATA / f"{name}.toml"))
    games = [read_scenario(name).game for name in bundled()]
    assert {x.market.name for x in games if not x.basket} == set(mfgjax.models.BUNDLED)


def test_order_flow_is_read_by_population(tmp_path):
    rows = ["0,5,1,-2", "0.5,5.1,3,-4.5", "0,5,1,-2", "0.5,4.9,7,8"]
    (tmp_path / "flow.csv").write_text("\n".join(["time,price,rate[b],rate[a]", *rows]))
    flows = read_flows(tmp_path / "flow.csv", ["a", "b"])
    assert flows["impacted"]
    np.testing.assert_array_equal(flows["price"], [[5, 5.1], [5, 4.9]])
    np.testing.assert_array_equal(flows["order_flow"][:, 1], [[-4.5, 3], [8, 7]])
    with pytest.raises(mfgjax.InputError, match=r"rate\[c\]"):
        read_flows(tmp_path / "flow.csv", ["a", "c"])


def test_format_version_1_still_opens():
    """The file is never regenerated: it stands for those that users have saved."""
    assert reference_error(mfgjax.load_equilibrium(DATA / "market-v1.npz"), "market") <= 4e-4


def test_damaged_and_future_files_are_refused(tmp_path):
    path, saved = tmp_path / "eq.npz", (DATA / "market-v1.npz").read_bytes()
    for content in (b"", b"text", saved[: len(saved) // 2]):
        path.write_bytes(content)
        with pytest.raises(mfgjax.InputError, match="damaged"):
            mfgjax.load_equilibrium(path)
    np.savez(path, header=json.dumps({"format": "mfgjax-equilibrium", "version": 99}))
    with pytest.raises(mfgjax.InputError, match="version 99"):
        mfgjax.load_equilibrium(path)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "kept"
    path.write_text("old")
    with pytest.raises(ZeroDivisionError), atomically(path) as file:
        file.write(b"new" * (1 // 0))
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("kept", "old")]


def test_text_in_a_csv_is_not_a_formula(tmp_path):
    write_csv(tmp_path / "table.csv", {"name": ["=1+1", 'a,"b"'], "value": [-1.5, 2.0]})
    assert (tmp_path / "table.csv").read_text() == 'name,value\n\'=1+1,-1.5\n"a,""b""",2.0\n'


def test_a_line_break_in_a_name_stays_in_its_cell(tmp_path):
    names = ["a\rb", "a\nb", "a\r\n", "\r"]
    write_csv(tmp_path / "table.csv", {"na\rme": names, "value": [1, 2, 3, 4]})
    table = pd.read_csv(tmp_path / "table.csv")
    assert table.to_dict("list") == {"na\rme": names, "value": [1, 2, 3, 4]}
    write_csv(tmp_path / "flow.csv", {"time": [0, 1], "price": [5, 6], "rate[a\rb]": [7, 8]})
    assert read_flows(tmp_path / "flow.csv", ["a\rb"])["order_flow"].ravel().tolist() == [7, 8]


@pytest.mark.parametrize(
    ("symbol", "key"),
    [
        ("lambda", "permanent_impact"),
        ("\u03bb", "permanent_impact"),
        ("phi", "running_penalty"),
        ("\u03d5", "running_penalty"),
        ("Psi", "terminal_penalty"),
        ("\u03a8", "terminal_penalty"),
        ("a", "temporary_impact"),
        ("T", "horizon"),
    ],
)
def test_the_papers_symbols_name_their_keys(symbol, key):
    for attempt in (
        lambda: parse(TEXT.replace(key, f'"{symbol}"'), "a.toml"),
        lambda: load("market").replace(**{symbol: 1}),
        lambda: mfgjax.sweep(load("market"), {symbol: [1]}, key=0),
        lambda: mfgjax.sensitivity(load("market"), parameters=[f"{symbol}[0]"], key=0),
    ):
        with pytest.raises(mfgjax.InputError, match=f"did you mean '{key}'"):
            attempt()
    with pytest.raises(mfgjax.InputError, match=f"stands for '{key}', which is not set here"):
        parse(f'{TEXT}\n[solver]\n"{symbol}" = 1', "a.toml")
    with pytest.raises(mfgjax.InputError, match="choose from sellers, speculators"):
        load("market").index(symbol)


def test_a_game_in_place_of_its_equilibrium_is_told_to_be_solved():
    for call in (mfgjax.simulate, mfgjax.statistics, mfgjax.simulate_players, mfgjax.nash_gap):
        with pytest.raises(mfgjax.InputError, match=r"\A.*solve the game first.*\Z"):
            call(load("market"), key=0)
