"""Curves and refits are drawn where their tables put them, under the right labels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from matplotlib.ticker import ScalarFormatter
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm
from csmodels.results.reports import plotting

DATA, DOSES = confounded(), [-1.0, 0.0, 2.0]
LIMITS = ["mean_ci_lower", "mean_ci_upper"]


def fit(formula="Y ~ A * g + L", error=0.2, **options):
    return csm.CSGFormula(formula, DATA, me_cov={"A": error}, **options).fit()


@pytest.fixture(scope="module")
def results():
    return fit()


@pytest.fixture(scope="module")
def risks():
    return fit("event ~ A + L", family=sm.families.Binomial())


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def assert_band(band, table):
    edges = np.unique(band.get_paths()[0].vertices[:, 1])
    assert_allclose(edges, np.unique(table.iloc[:, -2:]))


@pytest.mark.parametrize(
    ("options", "title"),
    [({}, "95% pointwise"), ({"alpha": 0.2, "simultaneous": True}, "80% simultaneous")],
)
def test_a_curve_is_drawn_in_order_of_dose_within_its_band(results, options, title):
    curve = results.dose_response([2, -1, 0])
    axes, table = curve.plot(**options).axes[0], curve.summary_frame(**options).sort_values("A")
    (line,), (band,) = axes.lines, axes.collections
    assert_allclose(line.get_xydata(), table[["A", "mean"]])
    assert_band(band, table)
    assert axes.get_title("right") == f"{title} intervals"
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("A", "Mean Y\nif everyone had the dose")
    assert [text.get_text() for text in axes.texts] == ["Measured A"]
    assert axes.get_legend() is None


def test_three_overlapping_bands_become_bars_on_their_curves():
    curve = fit("Y ~ A + g").dose_response(DOSES, by="g")
    axes = curve.plot().axes[0]
    assert legend(axes) == ["g = a", "g = b", "g = c"]
    places = []
    for bars, (_, rows) in zip(axes.collections, curve.summary_frame().groupby("g"), strict=True):
        x, y = np.array(bars.get_segments()).T
        assert_allclose(y, [np.interp(x[0], rows.A, rows[limit]) for limit in LIMITS])
        places.append(x[0])
    in_turn = np.ravel(places, order="F")
    assert len(in_turn) == 18 and np.all(np.diff([-1, *in_turn, 2]) > 0)


@pytest.mark.parametrize(
    ("starts", "smears"), [([0, 0.3, 0.6], True), ([0, 0.6, 1.2], False), ([0, 0], False)]
)
@pytest.mark.parametrize("together", [2, 3])
def test_bands_smear_if_three_overlap_along_over_a_quarter(starts, smears, together):
    lowers = [np.where(np.arange(10) < together, start, 5 * j) for j, start in enumerate(starts)]
    curves = [pd.DataFrame({"mean": low + 0.5, "low": low, "high": low + 1}) for low in lowers]
    assert plotting.would_smear(curves) == (smears and together == 3)


def test_estimates_at_one_dose_stand_side_by_side(results):
    curve = results.dose_response(1, by="g")
    axes, table = curve.plot().axes[0], curve.summary_frame()
    assert_allclose([bar.get_ydata() for bar in axes.lines[::2]], table[LIMITS])
    points = np.array([point.get_xydata()[0] for point in axes.lines[1::2]])
    assert_allclose(points.T, [[-0.4 / 3, 0, 0.4 / 3], table["mean"]], atol=1e-12)
    assert axes.get_xlim() == (-0.5, 0.5)
    alone = results.dose_response(1).plot().axes[0]
    assert_allclose(alone.lines[1].get_xdata(), 1)


def test_other_exposures_are_lines_or_are_named_under_the_axis():
    results = fit("Y ~ A + L", exposures=["A", "L"])
    fixed = results.dose_response({"A": DOSES, "L": 0.5}).plot().axes[0]
    assert fixed.get_xlabel() == "A (with L = 0.5)"
    path = results.dose_response({"A": DOSES, "L": DOSES}).plot().axes[0]
    assert (path.get_xlabel(), len(path.lines)) == ("A (with L varying too)", 1)
    grid = results.dose_response({"A": DOSES * 2, "L": [0] * 3 + [1] * 3})
    assert legend(grid.plot().axes[0]) == ["L = 0", "L = 1"]
    assert legend(grid.plot(x="L", label="x").axes[0]) == ["x, A = -1", "x, A = 0", "x, A = 2"]
    with pytest.raises(csm.CSModelsError, match="limit of 12"):
        results.dose_response({"A": np.repeat(np.arange(13) / 9, 2), "L": [0, 1] * 13}).plot(x="L")


@pytest.mark.parametrize(
    ("scale", "label", "null", "axis"),
    [
        ("difference", "Risk difference of event", 0, "linear"),
        ("ratio", "Risk ratio of event", 1, "log"),
        ("odds-ratio", "Odds ratio of event", 1, "log"),
    ],
)
def test_a_contrast_has_its_null_line_and_covariance(risks, scale, label, null, axis):
    curve = risks.dose_response(DOSES, reference=0.5, scale=scale)
    axes, table = curve.plot().axes[0], curve.summary_frame()
    assert_allclose(axes.lines[0].get_ydata(), table["estimate"])
    assert_band(axes.collections[0], table)
    assert_allclose(axes.lines[1].get_ydata(), null)
    assert (axes.get_ylabel(), axes.get_yscale()) == (f"{label}\nagainst A = 0.5", axis)
    assert_allclose(np.diag(curve.cov()), table["std_err"] ** 2)


def test_a_risk_axis_labels_no_negative_risk_under_its_histogram(risks):
    axes = risks.dose_response().plot().axes[0]
    assert [axes.yaxis.get_major_formatter()(value, 0) for value in (-0.1, 0, 0.2)] == [
        "",
        "0",
        "0.2",
    ]
    low, high = axes.dataLim.intervaly
    assert_allclose(axes.get_ylim(), [low - 0.22 * (high - low), high + 0.05 * (high - low)])


@pytest.mark.parametrize(
    ("span", "kept"),
    [((-3, 4), (-0.1, 1.1)), ((0.2, 1.5), (0.2, 1.1)), ((-0.15, 1), (-0.1, 1)), ((2, 3), (2, 3))],
)
def test_the_limits_of_a_risk_axis(span, kept):
    axes = pyplot.subplots()[1]
    axes.plot(span)
    plotting.keep_to_risks(axes)
    assert_allclose(axes.dataLim.intervaly, kept)


@pytest.mark.parametrize(
    ("high", "ticks"), [(3, [1, 1.5, 2, 2.5, 3]), (10, [1, 2, 5, 10]), (400, [1, 10, 100])]
)
def test_a_log_axis_has_round_ticks(high, ticks):
    axes = pyplot.subplots()[1]
    axes.set(xscale="log", yscale="log", xlim=(1, high), ylim=(1, high))
    for axis in (axes.xaxis, axes.yaxis):
        plotting.label_log_axis(axis)
        assert [t for t in axis.get_majorticklocs() if 1 <= t <= high] == pytest.approx(ticks)


@pytest.mark.parametrize(
    ("value", "text"),
    [(1 / 3, "0.3333"), (1e4 / 7, "1429"), (1e6 / 3, "333333"), (1e3 / 3, "333.3"), ("$1", r"\$1")],
)
def test_a_computed_label_has_about_four_digits(value, text):
    assert plotting.plain(value) == text
    assert plotting.settings({"A": value}) == f"A = {text}"


def test_panels_fill_rows_of_four():
    figure, axes = plotting.panels(None, 5)
    assert figure.axes == axes
    assert [a.get_subplotspec().get_geometry()[:3] for a in axes] == [(2, 4, j) for j in range(5)]
    with pytest.raises(csm.CSModelsError, match="needs 6 matplotlib axes"):
        plotting.panels(axes, 6)


def test_each_sensitivity_panel_has_its_curve_and_the_fitted_one(results):
    found = results.sensitivity([0, 0.3], DOSES)
    panels, fitted = found.plot().axes, results.dose_response(DOSES).summary_frame()["mean"]
    for axes, refit in zip(panels, found.results, strict=True):
        table = refit.dose_response(DOSES).summary_frame()
        assert_allclose([line.get_ydata() for line in axes.lines], [table["mean"], fitted])
        assert_allclose(axes.lines[1].get_xdata(), DOSES)
        assert_band(axes.collections[0], table)
        assert axes.get_ylim()[0] < table.mean_ci_lower.min()
        assert axes.get_ylim()[1] > table.mean_ci_upper.max()
        assert "fitted" not in axes.get_title()
    assert legend(panels[0]) == [f"As fitted, error fraction {0.2 / DATA.A.var():.3g}"]
    assert [bool(axes.get_ylabel()) for axes in panels] == [True, False]


def test_the_fitted_guide_stands_over_each_level():
    results = fit("Y ~ g + A", exposures="g")
    axes = results.sensitivity([0.3], variables="A").plot().axes[0]
    expected = results.dose_response().summary_frame()["mean"]
    assert_allclose(axes.lines[-1].get_xydata().T, [[0, 1, 2], expected])
    assert axes.lines[-1].get_linestyle() == "None"


def test_a_contrast_is_drawn_against_the_error_with_its_crossing():
    results = fit("Y ~ A + L", exposures="L")
    with pytest.warns(csm.CSModelsWarning, match="no solution"):
        found = results.sensitivity([0, 0.3, 0.75, 0.99], [0, 1], variables="A")
    axes, table, crossing = found.plot_contrast().axes[0], found.contrast(), found.null_crossing()
    *bars, points, own_bar, own, null, unsolved, crossed = axes.lines
    variances, fitted = (
        np.array([0, 0.3, 0.75, 0.99]) * DATA.A.var(),
        results.contrast(1, 0).iloc[0],
    )
    assert_allclose(points.get_xydata().T, [variances, table["estimate"]])
    assert_allclose([bar.get_ydata() for bar in bars], table[["ci_lower", "ci_upper"]])
    assert_allclose(own.get_xydata(), [[0.2, fitted["estimate"]]])
    assert_allclose(own_bar.get_xydata().T, [[0.2, 0.2], fitted[["ci_lower", "ci_upper"]]])
    assert_allclose(null.get_ydata(), 0)
    assert_allclose(unsolved.get_xdata(), variances[-1])
    assert_allclose(crossed.get_xdata(), crossing * DATA.A.var())
    marks = [(text.get_text(), text.get_ha()) for text in axes.texts]
    assert marks == [("no solution", "right"), ("interval crosses the null", "left")]
    assert axes.get_title() == "L = 1 against L = 0"
    touching = fit("Y ~ A + L", crossing * DATA.A.var(), exposures="L")
    assert touching.conf_int().loc["L", 0] == pytest.approx(0, abs=1e-5)
    assert found.null_crossing(0, 1) == pytest.approx(crossing, abs=1e-5)
    text = " ".join(str(found).split())
    assert "The 95% interval excludes the null at the least error" in text
    assert f"at an error fraction of {crossing:.3g}." in text


@pytest.mark.parametrize(
    ("levels", "label", "places"),
    [
        ({"reliability": [1, 0.7]}, "Reliability", [1, 0.7]),
        ({"slope": [0.8, 1.2]}, "Bias slope", [0.8, 1.2]),
        ({"error_fraction": [0, 0.1], "variables": ["A", "L"]}, "Error variance, as a", [0, 0.1]),
    ],
)
def test_a_contrast_is_drawn_against_whatever_varies(levels, label, places):
    results = csm.CSGFormula("Y ~ A + L", DATA, me_cov={"A": 0.2, "L": 0}, exposures="A").fit()
    axes = results.sensitivity(at=DOSES, **levels).plot_contrast().axes[0]
    assert axes.get_xlabel().startswith(label)
    assert_allclose(axes.lines[2].get_xdata(), places)
    (fitted,) = (line for line in axes.lines if line.get_label() == "As fitted")
    assert_allclose(fitted.get_ydata(), results.contrast(2, -1)["estimate"].item())


def test_a_sensitivity_summary_marks_the_fitted_level(results):
    fraction = 0.2 / DATA.A.var()
    found = results.sensitivity([0, fraction], DOSES)
    (facts, table), own = (
        found.summary(alpha=0.1).tables,
        results.contrast(2, -1, alpha=0.1).iloc[0],
    )
    assert dict(facts.data) == {
        "Model": "Y ~ A * g + L",
        "Contrast": "difference, A = 2 against A = -1",
        "Null crossing": "The 90% interval excludes the null at every level with a solution.",
        "As fitted": f"{own.estimate:.4f} ({own.ci_lower:.4f} to {own.ci_upper:.4f}), at error "
        f"fraction {fraction:.3g}",
    }
    assert [row[0] for row in table.data] == ["error_fraction", "0", f"{fraction:.4g} (fitted)"]
    assert table.data[0][1:3] == ["error_variance", "estimate"] and "status" not in table.data[0]
    assert_allclose(
        found.summary_frame()[LIMITS][3:], results.dose_response(DOSES).summary_frame()[LIMITS]
    )
    assert_allclose(found.contrast()["ci_lower"][1], results.contrast(2, -1)["ci_lower"])


def test_a_comparison_shows_each_corrections_own_fit(results):
    found = results.compare(DOSES, n_draws=5, rng=0)
    fits = found.results
    assert list(fits) == ["naive", "regression-calibration", "simex", "corrected-score"]
    assert_allclose(fits["naive"].params, fit(error=0).params)
    assert_allclose(
        fits["simex"].params, results.model.fit(correction="simex", n_draws=5, rng=0).params
    )
    curves = [own.dose_response(DOSES).summary_frame() for own in fits.values()]
    assert_allclose(found.curve_frame()[list(curves[0])], pd.concat(curves))
    tables = pd.concat([own.summary_frame() for own in fits.values()])
    assert_allclose(found.summary_frame()[list(tables)], tables)
    contrasts = pd.concat([own.contrast(1, 0) for own in fits.values()])
    assert_allclose(found.contrast(1, 0)[list(contrasts)], contrasts)
    (row,) = (row for row in found.summary().tables[1].data if row[0] == "L")
    assert row[1:] == [f"{own.params['L']:.4f} ({own.bse['L']:#.4g})" for own in fits.values()]
    axes = found.plot().axes[0]
    assert_allclose([line.get_ydata() for line in axes.lines], [c["mean"] for c in curves[::-1]])
    assert_band(axes.collections[0], curves[-1])
    assert [name.endswith("(95% interval)") for name in legend(axes)] == [True, False, False, False]


def test_overlaid_curves_differ_in_style_and_share_one_histogram(results, risks):
    axes = pyplot.subplots()[1]
    for number in range(3):
        results.dose_response(np.add(DOSES, number / 4)).plot(axes, label=f"fit {number}")
    assert legend(axes) == ["fit 0", "fit 1", "fit 2"]
    assert len({line.get_linestyle() for line in axes.lines}) == 3
    assert len({line.get_color() for line in axes.lines}) == 3
    # The later bands have outlines too.
    assert len(axes.collections) == 5
    (histogram,) = axes.patches
    heights, edges, _ = histogram.get_data()
    counts = np.histogram(DATA.A, edges)[0]
    assert_allclose(heights, 0.1 * counts / counts.max())
    assert not risks.dose_response(DOSES).plot(histogram=False).axes[0].patches


def test_a_curve_is_named_for_a_set_or_a_conditioned_modifier(results):
    assert "with L set for everyone" in repr(results.dose_response(0, by={"L": 1}))
    weighted = csm.CSIPW("Y ~ A * V", DATA, propensity="A ~ L + V", me_cov={"A": 0.2}).fit()
    assert "among people with each V" in repr(weighted.dose_response(0, by={"V": 1}))
    for scale, words in (("difference", "Difference in mean Y"), ("ratio", "Ratio of mean Y")):
        assert repr(results.dose_response(1, reference=0, scale=scale)).startswith(words)


def test_listed_errors_are_named_along_the_axis():
    errors = [{"A": 0.1, "L": 0.1}, {"A": 0.2, "L": 0.05}]
    results = csm.CSGFormula("Y ~ A + L", DATA, me_cov=errors[0], exposures="A").fit()
    found = results.sensitivity(me_cov=errors, at=DOSES)
    axes, panels = found.plot_contrast().axes[0], found.plot().axes
    assert_allclose(axes.lines[2].get_xydata().T, [axes.get_xticks(), found.contrast()["estimate"]])
    assert ["(fitted)" in panel.get_title() for panel in panels] == [True, False]
    assert [len(panel.lines) for panel in panels] == [1, 1]


@pytest.mark.parametrize("simultaneous", [False, True])
def test_refits_take_the_level_and_the_kind_of_band(results, simultaneous):
    options = {"alpha": 0.2, "simultaneous": simultaneous}
    expected = results.dose_response(DOSES).summary_frame(**options)
    found = results.sensitivity(me_cov=[{"A": 0.2}], at=DOSES)
    assert_allclose(found.summary_frame(**options)[LIMITS], expected[LIMITS])
    assert_band(found.plot(**options).axes[0].collections[0], expected)
    compared = results.compare(DOSES, n_draws=2, rng=0)
    assert_allclose(compared.curve_frame(**options)[LIMITS].tail(3), expected[LIMITS])


def test_a_mean_or_a_contrast_keeps_its_negative_ticks(results, risks):
    positive = results.dose_response([-1.5, 3])
    for curve in (positive, risks.dose_response([0, 3], reference=0)):
        axes = curve.plot().axes[0]
        assert axes.get_ylim()[0] < 0 <= curve.summary_frame().filter(like="lower").min(axis=None)
        assert isinstance(axes.yaxis.get_major_formatter(), ScalarFormatter)


def test_the_corrections_stand_side_by_side_at_each_level():
    found = fit("Y ~ g + A", exposures="g").compare(n_draws=2, rng=0)
    points = [line for line in found.plot().axes[0].lines if line.get_gid() == "labelled"]
    places = np.add.outer([-0.15, -0.05, 0.05, 0.15], [0, 1, 2])
    assert_allclose([line.get_xdata() for line in points], places)
    means = found.curve_frame()["mean"].to_numpy().reshape(4, 3)[::-1]
    assert_allclose([line.get_ydata() for line in points], means)
    assert len({line.get_marker() for line in points}) == 4


def test_a_guide_is_drawn_for_each_line_and_labelled_once():
    results = fit("Y ~ A + V", exposures=["A", "V"])
    at = {"A": DOSES * 2, "V": [0] * 3 + [1] * 3}
    axes = results.sensitivity([0.3], at).plot().axes[0]
    expected = results.dose_response(at).summary_frame()["mean"].to_numpy().reshape(2, 3)
    assert_allclose([line.get_ydata() for line in axes.lines[2:]], expected)
    assert [name.partition(",")[0] for name in legend(axes)] == ["V = 0", "V = 1", "As fitted"]


def test_a_guide_at_one_dose_is_a_mark_at_that_dose(results):
    guide = results.sensitivity([0.3], [2]).plot().axes[0].lines[-1]
    assert_allclose(guide.get_xydata(), results.dose_response(2).summary_frame()[["A", "mean"]])
    assert guide.get_marker() == "_"


def test_a_dollar_sign_is_escaped_in_a_figure_but_not_in_text():
    data = DATA.assign(g="$" + DATA.g)
    results = csm.CSGFormula("Y ~ g + A", data, me_cov={"A": 0.2}, exposures="g").fit()
    curve = results.dose_response(reference="$a")
    assert "against g = $a," in repr(curve)
    assert curve.plot().axes[0].get_ylabel().endswith(r"against g = \$a")
    assert "g = $c against g = $a" in str(results.sensitivity([0.1], variables="A"))
