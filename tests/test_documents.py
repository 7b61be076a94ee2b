"""The manual and the notebooks, executed; then all that they made is printed, listed and drawn."""

import contextlib
import doctest
import functools
import io
import pickle
import re

import equinox as eqx
import jax
import matplotlib
import nbformat
import numpy as np
import pages
import pytest
import signatures
from matplotlib.figure import Figure
from pages import PAGES, ROOT

import mfgjax
from mfgjax.cli import COMMANDS, _parser
from mfgjax.execution.result import Schedule
from mfgjax.foundations.modules import with_fields
from mfgjax.io.results import single
from mfgjax.market.players import Players

STUDY = ROOT / "notebooks/study.ipynb"  # It compiles for a minute, and so is among the slow tests.
NOTEBOOKS = sorted(set(ROOT.glob("notebooks/*.ipynb")) - {STUDY})
NUMBER = re.compile(r"-?\d[\d,]*(?:\.(\d*))?(?:e([-+]?\d+))?")
RESULTS = [
    *("Game", "Equilibrium", "Paths", "Statistics", "Players", "Outcome", "Gaps", "Scores"),
    *("Replay", "Trading", "Schedule", "Shortfall", "Backtest", "Sensitivity", "Sweep"),
    *("Calibration", "Fit", "MethodErrors", "MarketPath", "Trends"),
    *("BasketSchedule", "BasketTrading", "BasketBacktest"),
]
page_run = functools.cache(pages.run)


@functools.cache
def notebook_run(path):
    """In this process, so that it shares compiled programs. The notebooks assert their findings."""
    matplotlib.use("agg")
    cells, names = [x for x in nbformat.read(path, 4).cells if x.cell_type == "code"], {}
    assert all(cell.execution_count for cell in cells), "the notebook was saved without being run"
    assert all(x.get("name") != "stderr" for cell in cells for x in cell.outputs), "it has warnings"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MFGJAX_QUICK", "1")
        patch.setattr("mfgjax.studies.experiments.GAPS", (0.0, 0.45))
        for cell in cells:
            exec(cell.source, names)
    return names


def printed(text):
    """The words of a page's output; and its numbers, each with the size of its last digit."""
    text = " ".join(output for _, _, output in pages.BLOCK.findall(text))
    numbers = [
        (float(x[0].replace(",", "")), 10.0 ** (int(x[2] or 0) - len(x[1] or "")))
        for x in NUMBER.finditer(text)
    ]
    return NUMBER.sub(" ", text).split(), numbers


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_runs_and_prints_what_it_shows(page):
    (words, numbers), (said, shown) = printed(page_run(page)[0]), printed(page.read_text())
    assert words == said
    for (found, digit), (wanted, other) in zip(numbers, shown, strict=True):
        assert abs(found - wanted) <= 0.01 * abs(wanted) + max(digit, other), (found, wanted)


@pytest.mark.parametrize("name", mfgjax.__all__)
def test_the_examples_in_help_run(name):
    """They are here so that they share the pages' compiled programs."""
    for example in doctest.DocTestFinder().find(getattr(mfgjax, name), name):
        assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize(
    "path", [*NOTEBOOKS, pytest.param(STUDY, marks=pytest.mark.slow)], ids=lambda path: path.stem
)
def test_notebook(path, optimised):
    assert "mfgjax" in notebook_run(path)


def test_every_command_is_shown_and_parses():
    shown = [words for page in PAGES for words in pages.commands(page.read_text())]
    assert {_parser().parse_args(words).command for words in shown} == set(COMMANDS)


def test_the_reference_is_what_the_docstrings_say():
    assert signatures.PAGE.read_text() == signatures.page(), "run python tests/signatures.py"


def test_the_overview_has_every_public_name():
    listed = set(re.findall(r"`(\w+)[`(]", (ROOT / "docs/api.md").read_text()))
    assert set(mfgjax.__all__) <= listed


def test_links_lead_somewhere():
    def anchors(page):
        titles = re.findall(r"(?m)^#+ (.*)", page.read_text())
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}

    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists() and (not anchor or anchor in anchors(path)), (page, target, anchor)


@pytest.fixture(scope="module")
def results():
    """One of each kind, from the examples."""
    runs = [page_run(page)[1] for page in PAGES] + [notebook_run(path) for path in NOTEBOOKS]
    made = [x for names in runs for x in names.values()]
    made += [x.true for x in made if isinstance(x, Players)]
    made += [x.shortfall for x in made if isinstance(x, Schedule)]
    kinds = {}
    for thing in made:
        with contextlib.suppress(mfgjax.InputError):
            kinds.setdefault(type(single(thing, "the test")).__name__, thing)
    assert set(kinds) == set(RESULTS)
    return kinds


@pytest.mark.parametrize("kind", RESULTS)
def test_every_result_prints_lists_and_draws(kind, results):
    result, settings = results[kind], dict(matplotlib.rcParams)
    for one in result if isinstance(result, list) else [result]:
        assert not re.search(r"f64\[|Array\(|array\(|traced", repr(one))
        assert len(repr(one).splitlines()) < 70 and "<table>" in one._repr_html_()
    for table in single(result, "the test")._tables():
        frame = mfgjax.to_frame(result, table)
        assert len(frame) and not frame.isna().all().any()
        if "population" in frame:
            assert all(isinstance(name, str) for name in frame["population"].unique())
    if kind != "Game":
        figure = mfgjax.plot(result)
        figure.savefig(io.BytesIO(), format="raw", dpi=30)
        assert all(
            x.get_xlabel() or x.get_ylabel() for x in figure.axes if x.get_label() != "<colorbar>"
        )
    assert settings == dict(matplotlib.rcParams)


def test_a_frame_of_paths_has_each_value_in_its_row(results):
    paths = results["Paths"]
    frame = mfgjax.to_frame(paths).set_index(["path", "time", "population"])
    row = frame.loc[7, float(paths.time[9]), "speculators"]
    assert len(frame) == paths.inventory.size and row["price"] == paths.price[7, 9]
    assert row["rate"] == paths.rate[7, 9, 1] and row["belief[0]"] == paths.beliefs[7, 9, 1, 0]


def test_one_panel_is_drawn_on_given_axes(results):
    figure, plan = Figure(), page_run(ROOT / "docs/schedules.md")[1]["plan"]
    axes = figure.subplots()
    assert mfgjax.plot(plan.shortfall, axes) is figure and axes.lines
    with pytest.raises(mfgjax.InputError, match="panels"):
        mfgjax.plot(plan, axes)
    for call in (mfgjax.plot, mfgjax.to_frame):
        with pytest.raises(mfgjax.InputError, match="not a str"):
            call("market")


def test_traced_values_and_batches_print(results):
    trees = [
        x for x in results.values() if not jax.tree_util.all_leaves([x]) and not isinstance(x, list)
    ]
    game = mfgjax.load("market")
    for tree in [*trees, game.state(), game.market, mfgjax.Population("a", 1, 1.0, 0.0, 1.0)]:
        batch, texts = jax.tree.map(lambda x: np.stack([x, x]), tree), []
        jax.eval_shape(lambda x, texts=texts: texts.append(repr(x) + x._repr_html_()), tree)
        assert "traced" in texts[0] and "f64[" not in texts[0] + repr(batch) + batch._repr_html_()
        assert repr(jax.tree.map(lambda x: None, tree)) and repr(jax.tree.map(lambda x: 0, tree))
    for tree in trees:
        with pytest.raises(mfgjax.InputError, match="batch"):
            mfgjax.to_frame(jax.tree.map(lambda x: np.stack([x, x]), tree))
    jax.grad(lambda kappa: texts.append(repr(game.replace(kappa=kappa))) or kappa)(2.5)
    assert re.search(r"kappa +2.5\n", texts[-1]) and re.search(r"kappa +5.4\n", repr(game))


def test_names_stay_text():
    game = with_fields(mfgjax.load("market"), names=("<b>a&b</b>", "$x$\n"))
    assert "&lt;b&gt;a&amp;b" in game._repr_html_()
    assert not re.search(r"<b>|\$x\$", game._repr_html_()) and "$x$\\n" in repr(game)


def test_a_tree_with_some_leaves_missing_or_reduced_prints_its_fields(results):
    for tree in (results["Game"], results["Equilibrium"], results["Statistics"]):
        scalars, arrays = eqx.partition(tree, lambda x: np.ndim(x) == 0)
        for changed in (scalars, arrays, jax.tree.map(np.sum, tree)):
            assert "Status:" not in repr(changed) and "game of" not in repr(changed)


def test_a_fault_in_a_summary_is_not_hidden(results):
    with pytest.raises(ValueError, match="not a valid Status"):
        repr(with_fields(results["Statistics"], status=np.array(9)))


def test_scores_are_a_dictionary_and_a_tree(results):
    scores = results["Scores"]
    assert isinstance(scores, dict) and scores == dict(scores) and "equilibrium" in repr(scores)
    for copy in (jax.jit(lambda x: x)(scores), pickle.loads(pickle.dumps(scores))):
        assert list(copy) == list(scores) and repr(copy) == repr(scores)
    assert mfgjax.to_frame(dict(scores)).equals(mfgjax.to_frame(scores))
