"""What earlier releases wrote and offered. The files in data/released are never regenerated."""

import json

import jax
import numpy as np
import pytest
from games import DATA

import mfgjax
from mfgjax.cli import main
from mfgjax.foundations.modules import with_fields

RELEASED = DATA / "released"
RATES = json.loads((RELEASED / "rates.json").read_text())


@pytest.mark.parametrize("name", RATES)
@pytest.mark.filterwarnings("ignore:this state is far")
def test_saved_equilibria_give_the_rates_that_they_gave(name):
    eq = mfgjax.load_equilibrium(RELEASED / name)
    for row in RATES[name]:
        state = eq.game.state(row["price"], row["beliefs"])
        found = eq.rate(row["t"], state, eq.game.inventory_mean)
        np.testing.assert_allclose(found, row["rate"], rtol=1e-8)


def test_a_released_desk_scenario_gives_the_game_that_it_gave():
    saved = mfgjax.load_equilibrium(RELEASED / "v2-desk.npz").game
    loaded = with_fields(mfgjax.load(RELEASED / "v2-desk.toml"), order=saved.order)
    jax.tree.map(np.testing.assert_allclose, loaded, saved)  # That release saved no hours.


SWEEPS = {
    "0e9ded5": "--vary kappa=4,5 --steps 40",
    "d1cfc9e": "--vary kappa=4,5,6 --steps 64 --statistic price_variance",
}


@pytest.mark.parametrize("release", SWEEPS)
def test_a_released_journal_resumes_and_keeps_its_points(release, tmp_path, capsys):
    def sweep(options):
        words = f"sweep market --paths 64 --json --statistic opening_rate {options}".split()
        return main([*words, "--out", str(tmp_path)]), capsys.readouterr()

    def refuses(options, cause):
        before = journal.read_bytes()
        status, said = sweep(options)
        return status == 2 and cause in said.err and journal.read_bytes() == before

    header, *points = (RELEASED / f"sweep-{release}.jsonl").read_text().splitlines()
    (journal := tmp_path / "sweep.jsonl").write_text("\n".join([header, *points[:2], ""]))
    assert refuses(SWEEPS[release].replace("4,5", "4,7"), "whose points have other values")
    journal.write_text(f"{header}\n{points[0]}\n")
    assert refuses(SWEEPS[release].replace("4,5", "5,4"), "whose points have other values")

    status, said = sweep(SWEEPS[release])
    rows, old = json.loads(said.out)["rows"], [json.loads(point) for point in points]
    assert status == 0 and rows[0]["opening_rate[sellers]"] == old[0][0]
    assert (rows[0]["opening_rate[sellers] step error"] is None) == (release == "0e9ded5")
    for row, point in zip(rows[1:], old[1:], strict=True):
        assert row["opening_rate[sellers]"] == pytest.approx(point[0], rel=1e-4)
        if release == "d1cfc9e":
            assert row["price_variance"] == pytest.approx(point[2], abs=4 * point[5])

    text = journal.read_text()
    assert "NaN" not in text and json.loads(text.split("\n")[0])["sweep"]["grid"]["kappa"][0] == 4
    assert sweep(SWEEPS[release])[1].out == said.out
    assert refuses(f"{SWEEPS[release]} --seed 1", "differs in its key")
