"""What a curve's figure shows: its range, units, panels, legend and numbers at risk."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import followed

import csmodels as csm

DATA = followed(600).assign(site=lambda d: d.index % 5)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def fit(formula="Y ~ A + L", data=DATA, **options):
    return csm.CSGFormula(formula, data, me_cov={"A": 0.1}, **options).fit()


def curves(axes):
    return [line for line in axes.lines if line.get_gid() in ("curve", "labelled")]


@pytest.mark.parametrize("far", [4, 60])
def test_the_default_view_leaves_out_the_tails_and_the_table_keeps_them(far):
    data = DATA.assign(A=DATA.A.where(DATA.index > 0, far))
    results = fit(data=data)
    curve = pickle.loads(pickle.dumps(results.dose_response()))
    x, y = curves(curve.plot().axes[0])[0].get_data()
    low, high = data.A.quantile([0.01, 0.99], "nearest")
    assert low <= x.min() < low + 0.2
    assert high - 0.2 < x.max() <= high
    assert_allclose(y, results.dose_response(x).summary_frame()["mean"])
    assert curve.summary_frame()["A"].max() == far
    asked = results.dose_response(curve.summary_frame()[["A"]])
    assert curves(asked.plot().axes[0])[0].get_xdata().max() == far
    for figure in (results.compare(n_draws=2).plot(), results.sensitivity([0, 0.02]).plot()):
        assert max(line.get_xdata().max() for line in figure.axes[0].lines) <= high


@pytest.mark.parametrize(("shift", "scale"), [(0, "log"), (50, "linear")])
def test_a_logged_exposure_is_drawn_in_its_own_units(shift, scale):
    curve = fit().dose_response([-1, 0, 1], reference=np.log(2))
    axes = curve.plot(transform=lambda a: np.exp(a) + shift, xlabel="Dose").axes[0]
    expected = [np.exp([-1, 0, 1]) + shift, curve.summary_frame()["estimate"]]
    assert_allclose(curves(axes)[0].get_data(), expected)
    assert (axes.get_xscale(), axes.get_xlabel()) == (scale, "Dose")
    assert axes.get_ylabel().endswith(f"against Dose = {2 + shift}")
    heights, edges, _ = next(p for p in axes.patches if p.get_gid() == "histogram").get_data()
    counts = np.histogram(np.exp(DATA.A) + shift, edges, density=scale == "linear")[0]
    assert_allclose(heights / heights.max(), counts / counts.max())


@pytest.mark.parametrize(("transform", "message"), [(np.square, "steadily"), (np.log, "finite")])
def test_a_transform_that_cannot_be_drawn_is_refused(transform, message):
    with pytest.raises(csm.CSModelsError, match=message):
        fit().dose_response([-1, 0, 1]).plot(transform=transform)


def test_four_or_more_subgroups_get_panels_that_hold_their_curves():
    results = fit("Y ~ A + C(site)", DATA.assign(Y=DATA.Y + 5 * DATA.site))
    curve = results.dose_response([-1, 0, 1], by="site")
    panels = curve.plot().axes
    assert [panel.get_title() for panel in panels] == [f"site = {k}" for k in range(5)]
    for panel, (_, rows) in zip(panels, curve.summary_frame().groupby("site"), strict=True):
        (line,) = curves(panel)
        assert_allclose(line.get_ydata(), rows["mean"])
        assert (
            panel.get_ylim()[0]
            < rows.mean_ci_lower.min()
            < rows.mean_ci_upper.max()
            < panel.get_ylim()[1]
        )
    assert len(curves(curve.plot(plt.subplots()[1]).axes[0])) == 5
    assert len(results.dose_response([0, 1], by="site", among="site < 3").plot().axes) == 1
    assert len(results.dose_response([0, 1], by="site", among="site < 4").plot().axes) == 4


@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_legend_covers_no_curve_or_band(is_fixed):
    data = DATA.assign(Y=DATA.Y + DATA.A**2 + 3 * DATA.V * np.cos(DATA.A))
    results = fit("Y ~ poly(A, 2) * V", data)
    figure, axes = plt.subplots(figsize=(4, 3))
    if is_fixed:
        axes.set_ylim(0, 4)
    results.dose_response(np.linspace(-2, 2, 200), by="V").plot(axes, label="A rather long name")
    figure.draw_without_rendering()
    box = axes.get_legend().get_window_extent()
    for band in axes.collections:
        points = axes.transData.transform(band.get_paths()[0].vertices)
        assert not any(box.contains(*point) and axes.bbox.contains(*point) for point in points)
    assert axes.bbox.contains(box.x1, box.y0) != is_fixed
    assert (axes.get_ylim() == (0, 4)) == is_fixed


def at_risk(axes):
    return [text.get_text() for text in axes.texts if text.get_gid() == "at risk"]


@pytest.mark.filterwarnings("ignore::csmodels.CSModelsWarning")
@pytest.mark.parametrize("entry", ["", "entry, "])
def test_risks_over_time_are_steps_with_the_numbers_at_risk(entry):
    data = DATA.assign(entry=DATA.entry.where(DATA.index % 2 == 0, 0))
    results = fit(f"Surv({entry}time, event) ~ A + V + C(site)", data, groups="cluster")
    times = np.linspace(0.1, 2, 12)

    def counts(rows):
        entered = [(rows.entry < t) | (rows.entry == 0) | (not entry) for t in ticks]
        return [str(sum(e & (rows.time >= t))) for e, t in zip(entered, ticks, strict=True)]

    axes = results.dose_response([0, 1], time=times).plot().axes[0]
    ticks = axes.get_xticks()
    assert list(ticks) == [0, 0.5, 1, 1.5, 2]
    assert {line.get_drawstyle() for line in curves(axes)} == {"steps-post"}
    assert at_risk(axes) == ["At risk", *counts(data)]
    axes = results.dose_response([0], by="V", time=times).plot().axes[0]
    by_level = [[f"V = {v}", *counts(data[v == data.V])] for v in (0, 1)]
    assert at_risk(axes) == ["At risk", *by_level[0], *by_level[1]]
    panel = results.dose_response([0], by="site", time=times).plot().axes[3]
    assert at_risk(panel) == ["At risk", *counts(data[data.site == 3])]
    arms = fit(f"Surv({entry}time, event) ~ A + V", data, exposures=["A", "V"])
    axes = arms.dose_response({"A": 0, "V": [0, 1]}, time=times).plot().axes[0]
    assert at_risk(axes) == ["At risk", *by_level[0], *by_level[1]]
    axes = arms.dose_response({"A": 0, "V": [0, 1]}, time=times, among={"site": 3}).plot().axes[0]
    in_site = [[f"V = {v}", *counts(data[(v == data.V) & (data.site == 3)])] for v in (0, 1)]
    assert at_risk(axes) == ["At risk", *in_site[0], *in_site[1]]
    means = results.dose_response([0], time=times, measure="rmst").plot(histogram=False).axes[0]
    assert (curves(means)[0].get_drawstyle(), at_risk(means)) == ("default", [])


def test_overlaid_risks_keep_each_curves_numbers_and_no_false_note():
    results = fit("Surv(time, event) ~ A + V")
    axes, times = plt.subplots()[1], np.linspace(0.1, 2, 12)
    for level in (0, 1):
        results.dose_response([level], time=times, among={"V": level}).plot(axes, label=f"V{level}")
    texts = at_risk(axes)
    assert texts[1:3] + texts[7:9] == ["V0", str(sum(DATA.V == 0)), "V1", str(sum(DATA.V == 1))]
    assert axes.get_xlabel() == "time"


def test_hazard_ratios_of_a_skewed_dose_are_plotted_against_its_median():
    data = DATA.assign(A=DATA.A.where(DATA.index != DATA.time.idxmin(), 12))
    results = fit("Surv(time, event) ~ A", data)
    x, y = curves(results.dose_response(measure="hazard").plot().axes[0])[0].get_data()
    assert_allclose(y, np.exp(results.params["A"] * (x - data.A.quantile(0.5, "nearest"))))


def test_the_axis_is_raised_for_a_legend_over_a_flat_curve():
    figure = fit("L ~ A").dose_response(np.linspace(-2, 2, 200)).plot(label="Flat" * 18)
    figure.draw_without_rendering()
    (axes,) = figure.axes
    top = axes.transData.transform(axes.collections[0].get_paths()[0].vertices)[:, 1].max()
    assert top < axes.get_legend().get_window_extent().y0 < axes.bbox.y1
