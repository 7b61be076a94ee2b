import csv
import json
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from games import REFERENCE

import mfgjax
from mfgjax.cli import COMMANDS, main
from mfgjax.foundations.tables import measured
from mfgjax.studies.journal import Journal

SMALL = "--paths", "200", "--steps", "80"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a command in a scratch folder, and returns its JSON."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([*map(str, arguments), "--json", "--out", "out"])
        captured = capsys.readouterr()
        assert status == 0, captured.err
        return json.loads(captured.out)

    return run


def is_png(path):
    with open(path, "rb") as file:
        return file.read(4) == b"\x89PNG"


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (131.5042, 0.0412, "131.50 +/- 0.04"),
        (-62.1749, 0.134, "-62.17 +/- 0.13"),
        (-0.004, 0.5, "0.0 +/- 0.5"),
        (89450867.1, 51234.0, "89450000 +/- 50000"),
        (3.14159e-9, 4e-11, "3.14e-9 +/- 0.04e-9"),
        (-1171.6518, 1e-13, "-1171.7"),
        (2.5, np.inf, "2.5 +/- inf"),
        (np.inf, 0.0, "inf"),
    ],
)
def test_a_figure_has_the_digits_that_its_error_supports(value, error, text):
    assert measured(value, error) == text


def test_run_states_the_errors_of_means_over_paths_that_it_does_not_store(command, capsys, solved):
    rows = command("run", "market")["populations"]
    paths = mfgjax.simulate(
        solved("market"), key=jax.random.key(0), paths=200, regimes=[[0, 1], [0.5, 0]]
    )
    volume = np.trapezoid(np.abs(paths.rate), paths.time, axis=1)
    each = {"half_time_inventory": paths.inventory[:, 200], "volume": volume}
    for name, values in each.items():
        np.testing.assert_allclose([row[name] for row in rows], values.mean(0))
        errors = [row[f"{name}_error"] for row in rows]
        np.testing.assert_allclose(errors, values.std(0, ddof=1) / 200**0.5)
    np.testing.assert_allclose(pd.read_csv("out/paths.csv")["price"], paths.price[0])
    assert main(["run", "market"]) == 0
    assert measured(rows[0]["volume"], rows[0]["volume_error"]) in capsys.readouterr().out


def test_help_imports_nothing_heavy():
    script = (
        "import sys, mfgjax.cli\n"
        "try: mfgjax.cli.main(['--help'])\n"
        "except SystemExit: assert not {'jax', 'numpy', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert all(name in done.stdout for name in COMMANDS)


def test_init_then_run_with_awkward_names(command, tmp_path, capsys):
    assert main(["init"]) == 0
    assert main(["init"]) == 2
    capsys.readouterr()
    path = tmp_path / "scenario.toml"
    path.write_text(path.read_text().replace('"sellers"', r"'=$\frac{1$, ü'"))
    first, again = command("run", path), command("run", path)
    assert first == again
    rates = [row["opening_rate"] for row in first["populations"]]
    np.testing.assert_allclose(rates, REFERENCE["opening_rate"]["market"]["rate"], rtol=3e-5)
    assert is_png("out/market.png")
    assert len(pd.read_csv("out/paths.csv")[r"rate[=$\frac{1$, ü]"]) == 401
    assert mfgjax.load_equilibrium("out/equilibrium.npz").error_estimate == first["error_estimate"]


def test_run_on_a_model_without_regimes(command):
    result = command("run", "gaussian", *SMALL)
    assert result["error_estimate"] < 1e-3
    assert abs(result["populations"][0]["final_inventory"]) < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "markte"], "did you mean 'market'"),
        (["run", "missing.toml"], "cannot read"),
        (["run", "market", "--paths", "0"], "paths = 0"),
        (["run", "market", "--tolerance", "-1"], "tolerance"),
        (["run", "market", "--out", __file__], "cannot be a folder"),
        (["sweep", "market", "--vary", "kappa"], "NAME=A,B,C"),
        (["replay", "market", "prices.csv"], "time_unit"),
    ],
)
def test_bad_input_exits_with_2(capsys, arguments, message):
    assert main(arguments) == 2
    captured = capsys.readouterr()
    assert message in captured.err
    assert not captured.out


def test_an_absent_gpu_is_an_error(capsys):
    assert main(["devices", "--json"]) == 0
    if json.loads(capsys.readouterr().out)["backend"] != "cpu":
        pytest.skip("this machine has a GPU")
    assert main(["run", "market", "--device", "gpu"]) == 2
    assert "finds no GPU" in capsys.readouterr().err


def test_sweep_resumes_and_agrees_with_sensitivity(command, tmp_path, capsys):
    sweep = (
        "sweep",
        "market",
        "--vary",
        "priors[sellers,1]=0.899:0.901:3",
        "--vary",
        "kappa=5.4,5.5",
        *SMALL,
    )
    rows = command(*sweep)["rows"]
    journal = tmp_path / "out/sweep.jsonl"
    lines = journal.read_text().splitlines(keepends=True)
    journal.write_text("".join(lines[:3]) + lines[3][:20])  # As a kill would leave it.
    assert command(*sweep)["rows"] == rows
    assert journal.read_text() == "".join(lines)
    assert main([*sweep, "--seed", "1", "--out", "out"]) == 2
    assert "another sweep" in capsys.readouterr().err

    table = command("sensitivity", "market", "--parameter", "priors[sellers,1]", *SMALL)["rows"]
    assert len(table) == 11
    for row in table:
        difference = (rows[4][row["statistic"]] - rows[0][row["statistic"]]) / 0.002
        noise = 1e-6 + row["solver_error"]
        assert row["derivative"] == pytest.approx(difference, rel=0.02, abs=noise), row
    errors = {row["statistic"]: row["standard_error"] for row in table}
    assert errors["opening_rate[sellers]"] < 1e-9 < 1e-3 < errors["volume"]
    assert is_png("out/sweep.png") and is_png("out/sensitivity.png")
    with open("out/sensitivity.csv") as file:
        assert [float(row["solver_error"]) > 0 for row in csv.DictReader(file)] == [True] * 11

    mfgjax.save(mfgjax.load("market").replace(priors=[[0, 1], [0.9, 0.1]]), "certain.toml")
    journal.unlink()
    from_certainty = command("sweep", "certain.toml", *sweep[2:])["rows"]
    assert from_certainty[0]["volume"] == pytest.approx(rows[0]["volume"])


def test_a_second_sweep_in_one_folder_says_why_it_cannot_run(tmp_path, capsys):
    (journal := tmp_path / "sweep.jsonl").write_text("the first one's")
    with Journal(journal, True).held():
        assert main(["sweep", "market", "--vary", "kappa=4,5", "--out", str(tmp_path)]) == 2
    assert "another sweep is writing" in capsys.readouterr().err
    assert journal.read_text() == "the first one's"


def test_calibrate_to_targets(command):
    expected = REFERENCE["opening_rate"]["market"]
    targets = np.array(expected["rate"]) + 0.05 * np.array(expected["by_prior"])[:, 1]
    given = [
        f"--target=opening_rate[{name}]={x}:0.1"
        for name, x in zip(("sellers", "speculators"), targets, strict=True)
    ]
    result = command("calibrate", "market", "--parameter", "priors", *given, *SMALL)
    assert result["converged"]
    np.testing.assert_allclose(
        [row["estimate"] for row in result["parameters"]], [0.9, 0.15], atol=5e-3
    )


def test_nash_explains_an_infinite_gap(tmp_path, capsys):
    assert (
        main(
            [
                "nash",
                "disagreement",
                "--agents",
                "60",
                "200",
                "--paths",
                "50",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    assert "infinite below N = 153" in capsys.readouterr().out
    assert list(np.isinf(pd.read_csv(tmp_path / "nash.csv")["gap"])) == [True, True, False, False]


def test_reproduce(command, monkeypatch, optimised):
    monkeypatch.setattr("mfgjax.studies.experiments.GAPS", (0.0, 0.45))
    result = command("reproduce", "--paths", "200", "--steps", "100")
    paper, default = result["experiment1"]
    assert default["largest_error"] < 1e-4 < 1e-2 < paper["median_error"]
    assert result["experiment3"][1]["trading_rate"] > 1.8 * result["experiment3"][0]["trading_rate"]
    assert all(
        0 < x["trading_rate_step_error"] < 0.02 * x["trading_rate"] for x in result["experiment3"]
    )
    assert sum(name.startswith("agent") for name in pd.read_csv("out/experiment2.csv")) == 30
    assert all(is_png(f"out/experiment{n}.png") for n in (1, 2, 3))


def test_from_prices_to_a_schedule(command, tmp_path):
    rng, level, price = np.random.default_rng(0), 1, [100.0]
    days = [pd.date_range(f"2024-03-{day} 09:30", periods=300, freq="min") for day in (11, 12, 13)]
    for _ in range(899):
        level *= -1 if rng.random() < 0.02 else 1
        price.append(price[-1] + 0.15 * (100 + level / 2 - price[-1]) + 0.1 * rng.standard_normal())
    pd.DataFrame({"Time": np.concatenate(days), "Close": price}).to_csv("prices.csv", index=False)
    assert command("fit", "prices.csv", "--starts", "2")["has_regimes"]
    assert "EDIT" in (tmp_path / "out/scenario.toml").read_text()
    result = command("replay", "out/scenario.toml", "prices.csv", "--start", "2024-03-12")
    assert result["start"] == "2024-03-12 09:30:00"
    table = pd.read_csv("out/replay.csv")
    np.testing.assert_allclose(table["unimpacted_price"], price[300 : 300 + len(table)])
    assert table["inventory[sellers]"].iloc[0] == 1000
    assert is_png("out/fit.png") and is_png("out/replay.png")
