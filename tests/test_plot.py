import numpy as np
import pytest
from matplotlib.figure import Figure

import gsopt
from gsopt import losses, penalties, plot

LOSS = losses.LeastSquares(np.eye(3), [3.0, 4.0, 1.0])
LABELS = ["$\\a$", "$\\a$", "_b"]


@pytest.fixture
def ax():
    ax = Figure().subplots()
    yield ax
    ax.figure.draw_without_rendering()


def test_path_draws_each_groups_norm(ax):
    fits = gsopt.path(LOSS, LABELS, penalties.GroupLasso(), lams=[2, 0.5])
    lines = plot.path(fits, LABELS, ax).lines
    np.testing.assert_allclose(
        [line.get_ydata() for line in lines], [[4.5, 3], [0.5, 0]], atol=0.02
    )
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == LABELS[1:]


def test_history_draws_the_certificate(ax):
    fit = gsopt.penalized(LOSS, LABELS, penalties.GroupLasso(), history=True, max_steps=50)
    assert np.nanmin(plot.history(fit, ax=ax).lines[0].get_ydata()) == fit.optimality


def test_signal_draws_nonzero_entries(ax):
    truth, found = plot.signal([0, 2.0, 0], [1.0, 2.0, 0], ax).lines[:2]
    assert (truth.get_xdata().tolist(), found.get_xdata().tolist()) == ([0, 1], [1])


def test_the_legend_of_a_path_covers_no_curve():
    ax = Figure(layout="constrained").subplots()
    plot.path(gsopt.path(LOSS, LABELS, penalties.GroupLasso(), lams=[2, 0.5]), LABELS, ax)
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert ax.get_window_extent().x1 <= legend.x0 < legend.x1 <= ax.figure.bbox.x1
