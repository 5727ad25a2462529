"""Data stand out from guides, and notes keep clear of both, in every kind of figure."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm
from csmodels.results.diagnostics import plots
from csmodels.results.reports import plotting
from csmodels.results.reports.drawing import mark_null

X = pd.Series([0.0, 1, 2])
VALUES = pd.DataFrame({"mean": X, "lower": X - 1, "upper": X + 1})
DATA = confounded()


@pytest.fixture
def new_axes():
    return lambda: Figure().add_subplot()


@pytest.fixture(scope="module")
def analysis():
    results = csm.CSGFormula("Y ~ A + L", DATA, me_cov={"A": 0.2}, exposures="L").fit()
    with pytest.warns(csm.CSModelsWarning, match="no solution"):
        return results.sensitivity([0, 0.3, 0.75, 0.99], [0, 1], variables="A")


def test_a_figure_grows_with_its_panels_and_has_open_frames():
    for count, size in ((1, (6, 4)), (5, (12.4, 6))):
        figure, axes = plotting.panels(None, count)
        assert_allclose(figure.get_size_inches(), size)
        assert [axes[-1].spines[s].get_visible() for s in ("top", "left")] == [False, True]
    assert_allclose(plots.draw([("a", id)] * 2, None, None).get_size_inches(), [7.4, 3.2])


def test_the_panels_of_readings_come_three_to_a_row():
    pairs = {"A": ("A", "A_true"), "B": ("A_true", "A_true2")}
    data = DATA.assign(A_true2=DATA.A_true + DATA.w / 9 - DATA.w.mean() / 9)
    found = csm.ErrorCovariance.from_validation(data, pairs, diagonal=True).diagnostics()
    assert found.plot().axes[0].get_subplotspec().get_geometry()[:2] == (2, 3)


def test_bands_are_faint_and_outlined_only_among_others(new_axes):
    axes = new_axes()
    plotting.draw_estimates(axes, X, VALUES, "", (0, 2), False, "band")
    band, outline = axes.collections
    assert (band.get_alpha(), *band.get_linewidth(), *outline.get_linewidth()) == (0.12, 0, 0.5)


def test_bars_are_thin_and_staggered_within_each_sixth(new_axes):
    axes = new_axes()
    plotting.draw_estimates(axes, 3 * X + 1, VALUES, "", (1, 2), False, "bars")
    (bars,) = axes.collections
    assert_allclose([bar[0, 0] for bar in bars.get_segments()], 1.625 + np.arange(6))
    assert_allclose(bars.get_linewidth(), 1)


@pytest.mark.parametrize(("total", "margin"), [(1, 0.05), (3, 0.17)])
def test_points_leave_room_for_each_line_of_the_legend(new_axes, total, margin):
    axes = new_axes()
    plotting.draw_estimates(axes, X, VALUES, "", (0, total), True, None)
    assert axes.margins()[1] == pytest.approx(margin)


def test_a_histogram_lies_behind_the_curves_and_leaves_the_axis_free(new_axes):
    axes = new_axes()
    axes.plot([0, 0.5])
    plotting.draw_histogram(axes, np.array([1, 2]), np.arange(3), "Measured")
    (steps,), (label,) = axes.patches, axes.texts
    assert (steps.get_linewidth(), steps.get_zorder(), label.get_position()) == (0, 0, (0.99, 0.1))
    assert axes.get_autoscaley_on()
    assert_allclose(axes.get_ylim(), [-0.11, 0.525])


@pytest.mark.parametrize(
    ("high", "across", "up"),
    [(7, 3, 3), (9, 5, 5), (50, 5, 5), (70, None, 5), (250, None, 5), (350, None, None)],
)
def test_a_log_axis_has_fewer_ticks_across_than_up(new_axes, high, across, up):
    axes = new_axes()
    axes.set(xscale="log", yscale="log", xlim=(2, 2 * high), ylim=(2, 2 * high))
    for axis, expected in ((axes.xaxis, across), (axes.yaxis, up)):
        plotting.label_log_axis(axis)
        ticks = axis.get_majorticklocs().round(6).tolist()
        assert (4 in ticks or 12 in ticks, 50 in ticks) == (expected == 3, expected == 5)


def test_a_null_line_is_a_thin_guide_behind_the_data(new_axes):
    axes = new_axes()
    mark_null(axes, "difference")
    assert (axes.lines[0].get_linewidth(), axes.lines[0].get_zorder()) == (0.8, 0)


def test_points_are_small_and_translucent_beside_thin_limits(new_axes):
    axes = new_axes()
    plots.bland_altman("A", pd.DataFrame({"second": X**2, "first": X}), axes)
    points, *limits = axes.lines
    assert (points.get_ms(), points.get_mew(), points.get_alpha()) == (2.5, 0, 0.6)
    assert [(line.get_lw(), line.get_ls()) for line in limits] == [(1, "-"), (1, "--"), (1, "--")]


def test_a_love_plot_joins_its_points_under_a_framed_legend(new_axes):
    axes = new_axes()
    plots.love(pd.DataFrame({"before": X, "after": X / 9}), "Correlation", axes)
    (joins,) = axes.collections
    assert (*joins.get_linewidth(), joins.get_zorder()) == (1, 1)
    assert_allclose(axes.get_ylim(), [-0.7, 2.7])
    assert axes.get_legend().get_frame_on()


def test_the_readings_panel_has_touching_bars_and_room_for_its_legend(new_axes):
    axes = new_axes()
    columns = {"observed": [1.0, 2, 1], "fitted": [1.0, 3, 1], "true": [0.0, 4, 0]}
    plots.readings(pd.DataFrame(columns, pd.Index([2, 2.5, 3], name="A")), axes)
    bars = [(bar.get_x(), bar.get_width(), bar.get_height()) for bar in axes.patches]
    assert_allclose(bars, [(1.75, 0.5, 1), (2.25, 0.5, 2), (2.75, 0.5, 1)])
    assert_allclose([line.get_ydata() for line in axes.lines], [[1, 3, 1], [0, 4, 0]])
    assert_allclose(axes.get_ylim(), [0, 5.8])
    assert not axes.get_legend().get_frame_on()


def test_the_hazards_panel_has_a_faint_band_and_whole_times_from_100(new_axes):
    axes = new_axes()
    times = [1.234, 12.34, 99.44, 150.4, 1234.5678]
    plots.schoenfeld(pd.Series([0.1, 0.11, 0.1, 0.11, 0.1], times, name="A"), 0.1, axes)
    (band,) = axes.collections
    assert (band.get_alpha(), *band.get_linewidth(), axes.lines[-1].get_lw()) == (0.15, 0, 1)
    assert [t.get_text() for t in axes.get_xticklabels()] == ["1.23", "12.3", "99.4", "150", "1235"]
    assert np.mean(axes.get_ylim()) == pytest.approx(0.1)


def test_weights_are_counted_on_two_log_scales_without_zeros(new_axes):
    axes = new_axes()
    plots.weights(pd.Series([0, 0.5, 2]), 2, axes)
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert sum(bar.get_height() for bar in axes.patches) == 2


def test_marks_of_a_contrast_are_written_up_from_the_top_beside_their_lines(analysis, new_axes):
    axes = new_axes()
    analysis.plot_contrast(ax=axes)
    assert axes.margins()[1] == 0.12
    assert [(line.get_ls(), line.get_lw()) for line in axes.lines[-2:]] == [(":", 1)] * 2
    found = [(text.xy[1], *text.xyann, text.get_rotation()) for text in axes.texts]
    assert found == [(0.98, -3, 0, 90), (0.98, 3, 0, 90)]


def test_sensitivity_panels_share_their_axes_and_centre_a_failure(analysis):
    first, *_, last = analysis.plot().axes
    assert first.get_shared_x_axes().joined(first, last)
    assert first.get_shared_y_axes().joined(first, last)
    assert last.texts[0].get_position() == (0.5, 0.5)
    assert first.get_legend() is not None and not first.get_legend().get_frame_on()


def test_the_users_own_axes_get_common_limits_and_one_label(analysis):
    axes = pyplot.subplots(1, 5)[1][1:]
    analysis.plot(axes)
    assert len({(panel.get_xlim(), panel.get_ylim()) for panel in axes}) == 1
    assert [bool(panel.get_ylabel()) for panel in axes] == [True, False, False, False]
