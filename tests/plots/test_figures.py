"""Figures of made-up results, which need no solve."""

import io
import itertools
from types import SimpleNamespace

import matplotlib.style
import numpy as np
import pytest
from games import crowd
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.legend import Legend

import mfgjax
from mfgjax import Status
from mfgjax.foundations.checks import LIMITS
from mfgjax.foundations.modules import with_fields
from mfgjax.plots import market, studies
from mfgjax.plots.style import colour
from mfgjax.studies.sweep import Sweep

TIME = np.linspace(0, 1, 9)


def noise(*shape):
    return np.random.default_rng(0).random(shape)


def path_figure(game):
    each = {name: noise(1, 9, game.size) for name in ("inventory", "likelihood_ratio")}
    each |= {name: noise(1, 9) for name in ("price", "unimpacted_price")}
    each |= {"beliefs": noise(1, 9, game.size, 3), "displacement": noise(1, 9, 0)}
    paths = SimpleNamespace(game=game, time=TIME, regime=np.zeros((1, 9), int), **each)
    return market.market(paths, noise(game.size, 9, 5))


def replay_figure(game):
    own = "rate", "inventory", "profit", "twap_inventory", "twap_profit", "target"
    each = {name: noise(9, game.size) for name in own}
    each |= {name: noise(9) for name in ("price", "unimpacted_price", "liquidity")}
    each |= {"beliefs": noise(9, game.size, 3), "displacement": (), "unfamiliar": TIME < 0}
    private = {"_signal": None, "_has_regimes": True}
    return market.replay(SimpleNamespace(time=TIME, names=game.names, **each, **private))


def nash_figure(game):
    each = {name: noise(game.size) for name in ("gap", "least_agents", "agents")}
    return studies.nash([SimpleNamespace(names=game.names, standard_error=0 * each["gap"], **each)])


@pytest.mark.parametrize(("size", "letters"), [(2, 8), (3, 60), (16, 12)])
@pytest.mark.parametrize("draw", [path_figure, replay_figure, nash_figure])
def test_every_population_is_named_and_no_legend_covers_a_plot(draw, size, letters):
    names = tuple(str(k).ljust(letters, "N") for k in range(size))
    game = with_fields(crowd([[0.2, 0.3, 0.5]] * size), names=names)
    figure = draw(game)
    figure.draw_without_rendering()
    legends = figure.findobj(Legend)
    assert set(game.names) <= {x.get_text().split(":")[0] for one in legends for x in one.texts}
    for legend, axes in itertools.product(legends, figure.axes):
        box = legend.get_window_extent()
        assert not box.fully_overlaps(axes.bbox)
        assert all(figure.bbox.contains(*corner) for corner in box.corners())


@pytest.mark.parametrize("style", ["default", "ggplot"])
def test_no_two_populations_share_a_colour(style):
    with matplotlib.style.context(style):
        colours = [to_hex(colour(k)) for k in range(LIMITS["populations"])]
        assert len(set(colours)) == len(colours) and colours[1] == to_hex("C1")


def sweep(status, **axes):
    status = np.array(status)
    value = np.where(status < Status.POLE, 7.0, np.nan)[..., None]
    axes = {name: np.array(values) for name, values in axes.items()}
    return Sweep(axes, ["volume"], value, 0 * value, 0 * value[..., 0], status, 0 * value)


def marks(result, ax=None):
    figure = mfgjax.plot(result, ax)
    (legend,) = figure.findobj(Legend)
    lines = {line.get_label(): line.get_xydata().tolist() for line in figure.axes[0].lines}
    return {text.get_text(): lines[text.get_text()] for text in legend.texts}


def test_a_sweep_marks_the_points_that_it_does_not_stand_behind():
    good, rough, pole = Status.SOLVED, Status.INACCURATE, Status.POLE
    plane = sweep([[good, rough, good], [good, good, pole]], kappa=[5, 4], sigma=[1, 2, 3])
    assert marks(plane) == {"inaccurate": [[5, 2]], "no equilibrium": [[4, 3]]}
    found = marks(sweep([pole, rough, good], kappa=[6, 5, 4]), Figure().subplots())
    assert found["inaccurate"] == [[5, 7]] and found["no equilibrium"][0][0] == 6
    assert not mfgjax.plot(sweep([good, good], kappa=[4, 5])).findobj(Legend)


def test_a_pdf_has_no_type_3_font():
    figure = mfgjax.plot(sweep([0, 0], kappa=[4, 5]))
    for kind, mark in (("pdf", b"/Subtype /Type3"), ("eps", b"/FontType 3 ")):
        figure.savefig(file := io.BytesIO(), format=kind)
        Figure.savefig(figure, usual := io.BytesIO(), format=kind)
        assert mark in usual.getvalue() and mark not in file.getvalue()


def test_a_page_of_a_users_own_pdf_is_written_as_any_other():
    def written(save):
        with PdfPages(file := io.BytesIO(), metadata={"CreationDate": None}) as pages:
            save(mfgjax.plot(sweep([0, 0], kappa=[4, 5])), pages, format="pdf")
        return file.getvalue()

    assert written(lambda figure, *x, **y: figure.savefig(*x, **y)) == written(Figure.savefig)
