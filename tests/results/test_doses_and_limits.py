"""Default doses and levels, and the limits past which a question is refused or warned of."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from exact import heard
from numpy.testing import assert_allclose
from samples import confounded
from scipy import stats

import csmodels as csm
from csmodels.results.doses import dose_frame
from csmodels.results.people import histograms

DATA = confounded()
LOW, HIGH = DATA.A.min(), DATA.A.max()


def fit(formula="Y ~ A * V + L + g", data=DATA, error=0.2, **options):
    return csm.CSGFormula(formula, data, me_cov={"A": error}, **options).fit()


@pytest.fixture(scope="module")
def results():
    return fit()


def test_the_default_grid_spans_the_first_dose_at_typical_values_of_the_others():
    table = fit(exposures=["A", "L", "V"]).dose_response().summary_frame()
    assert_allclose(table.A, np.tile(np.linspace(LOW, HIGH, 50), 6))
    assert_allclose(table.L.unique(), DATA.L.quantile([0.25, 0.5, 0.75]))
    assert table.V.unique().tolist() == [0, 1]
    table = fit("Y ~ A + L + w", exposures=["A", "L", "w"]).dose_response().summary_frame()
    assert_allclose(table[["L", "w"]], [DATA[["L", "w"]].median()] * 50)
    with pytest.raises(csm.CSModelsError, match="limit of 1,000 doses"):
        fit(
            "Y ~ A + s", DATA.assign(s=[f"s{j % 21}" for j in DATA.index]), exposures=["A", "s"]
        ).dose_response()


@pytest.mark.parametrize("error", [0, 0.2])
def test_a_splines_doses_end_at_tweedies_means(error):
    results = fit("Y ~ smooth(A)", error=error)
    ends = np.sort(DATA.A)[[3, 296]]
    if error:
        # The kernel adds half the error variance again.
        density = stats.gaussian_kde(DATA.A, np.sqrt(error / 2) / DATA.A.std())
        ends += 1.5 * error * (density.logpdf(ends + 1e-5) - density.logpdf(ends - 1e-5)) / 2e-5
    assert_allclose(results.dose_response().summary_frame().A.iloc[[0, -1]], ends, rtol=1e-6)


def test_a_spline_with_outer_knots_has_no_range_to_spare():
    results = fit("Y ~ cr(A, df=3) - 1", error=0)
    assert "past the knots" in heard(results.dose_response, HIGH + 0.01)["extrapolation"]
    assert not heard(results.dose_response, [LOW, HIGH])


@pytest.mark.parametrize(("share", "is_told"), [(0.49, False), (0.51, True)])
def test_a_dose_or_a_shift_may_reach_half_the_range_further(results, share, is_told):
    reach = share * (HIGH - LOW)
    for dose in (LOW - reach, HIGH + reach):
        found = heard(results.dose_response, [0, dose])
        assert (f"A = {dose:g} is far outside" in found.get("extrapolation", "")) == is_told
    found = heard(results.shift, [0.1, -reach])
    assert (f"by {reach:g} is over half" in found.get("extrapolation", "")) == is_told


@pytest.mark.parametrize(("unit", "width"), [(0.5, 0.5), (0.04, 0.12)])
def test_the_bins_of_a_rounded_dose_hold_whole_steps(unit, width):
    data = DATA.assign(A=(DATA.A / unit).round() * unit)
    counts, edges = histograms(fit(data=data)._spec, {"A": np.array([-2, 2])})["A"]
    assert_allclose(np.diff(edges), width)
    assert_allclose(edges / unit % 1, 0.5)
    assert edges[0] <= -2 < edges[1] and edges[-2] < 2 <= edges[-1]
    assert_allclose(counts, np.histogram(data.A, edges)[0])


def test_every_interval_is_at_95_percent_by_default(results):
    z = stats.norm.isf(0.025)
    for table in (
        results.shift(1),
        results.slope(),
        results.contrast(1, 0),
        results.summary_frame(),
    ):
        assert_allclose(table.ci_upper - table.estimate, z * table.std_err)
        assert_allclose(table.pvalue, 2 * stats.norm.sf(abs(table.estimate / table.std_err)))
    prediction = results.get_prediction(DATA.head(2))
    assert_allclose(np.diff(prediction.conf_int())[:, 0], 2 * z * prediction.se)
    for table in (prediction.summary_frame(), results.dose_response([0]).summary_frame()):
        assert_allclose(table["mean"] - table.mean_ci_lower, z * table.mean_se)
    fraction = results.attributable_fraction(-1).iloc[0]
    ratio = 1 - fraction.estimate
    assert 1 - fraction.ci_lower == pytest.approx(ratio * np.exp(z * fraction.std_err / ratio))


@pytest.mark.parametrize("use_t", [None, True])
def test_tests_of_coefficients_are_those_of_statsmodels(use_t):
    ours, theirs = fit(error=0), smf.ols("Y ~ A * V + L + g", DATA).fit(cov_type="HC0")
    assert (ours.df_model, ours.df_resid, ours.scale) == (theirs.df_model, theirs.df_resid, 1)
    assert (ours.converged, ours.n_failed_replicates) == (True, 0)
    for text in ("A = 0.3", "A = 0.3, L + V = 1"):
        found, expected = (r.t_test(text, use_t=use_t) for r in (ours, theirs))
        assert_allclose(found.summary_frame(), expected.summary_frame())
        found, expected = (r.wald_test(text, use_f=use_t, scalar=True) for r in (ours, theirs))
        assert_allclose([found.statistic, found.pvalue], [expected.statistic, expected.pvalue])
        assert np.shape(ours.wald_test(text).statistic) == ()
        assert np.shape(ours.wald_test(text, scalar=False).statistic) == (1, 1)
    assert_allclose(ours.cov_params(scale=3).loc["A", "L"], 3 * theirs.cov_params().loc["A", "L"])
    assert_allclose(ours.cov_params("A", other="L"), theirs.cov_params().loc["A", "L"])
    assert ours.wald_test_terms(skip_single=True).table.index.tolist() == ["g"]


def test_a_subgroup_is_named_when_it_has_two_rows_or_fewer():
    data = DATA.assign(site=np.select([DATA.index < 3, DATA.index < 5], ["a", "b"], "c"))
    found = heard(fit(data=data).dose_response, [0], by="site")
    assert found["scarce-level"].startswith("The subgroup site = b occurs in only 2 of 300 rows")
    found = heard(fit().dose_response, [0], among=pd.Series(DATA.index == 0))
    assert found["single-unit-level"].startswith("The selection in among occurs in only 1 of")
    assert not heard(fit().dose_response, [0], among=pd.Series(DATA.index > 0))


def test_fifty_subgroups_are_the_most(results):
    assert len(results.contrast(1, 0, by={"L": np.arange(25) / 25, "V": [0, 1]})) == 50
    assert len(results.contrast(1, 0, by={"V": 1})) == 1
    with pytest.raises(csm.CSModelsError, match="from 1 to 50"):
        results.contrast(1, 0, by={"L": np.arange(51) / 51})
    with pytest.raises(csm.CSModelsError, match=r"300 subgroups, and the limit is 50.*'L': \["):
        results.contrast(1, 0, by="L")


@pytest.mark.parametrize("sign", [1, -1])
def test_rows_picked_by_their_reading_are_refused_or_reported(sign):
    data = confounded(2000)
    results, picked = fit(data=data), sign * data.A > 0.5
    with pytest.raises(csm.CSModelsError, match="among cannot be 'A'"):
        results.contrast(1, 0, among=picked)
    picked &= data.V == 1
    edge = sign * (sign * data.A[picked]).min()
    found = heard(results.contrast, 1, 0, among=picked)
    assert f"stop sharply at A = {edge:g}." in found["picked-by-reading"]
    assert not heard(results.contrast, 1, 0, among=(sign * data.A_true > 0.5) & (data.V == 1))


def test_editing_a_returned_series_leaves_the_results_alone():
    results = csm.CSIPW("Y ~ A", DATA, propensity="A ~ L", me_cov=0.2).fit()
    for name in ("params", "bse", "nuisance_params", "nuisance_bse"):
        series = getattr(results, name)
        before = series.tolist()
        series.iloc[0] = 99.0
        assert getattr(results, name).tolist() == before


def test_a_curve_needs_a_dose_of_every_exposure_and_a_shift_does_not():
    results = fit("Y ~ A + L", exposures=["A", "L"])
    for own in (results, csm.pool([results, results])):
        with pytest.raises(csm.CSModelsError, match="at must set every exposure, but lacks 'L'"):
            own.dose_response({"A": 1})
        assert_allclose(own.shift({"A": 2})["estimate"], 2 * results.params["A"])


def test_a_histogram_of_many_rows_counts_every_other_one():
    data = confounded(60_000)
    counts, edges = histograms(fit("Y ~ A", data)._spec, {"A": np.array([-2, 2])})["A"]
    assert_allclose(np.diff(edges), 0.1, rtol=1e-4)
    assert_allclose(counts, np.histogram(data.A[::2], edges)[0])


def test_doses_may_be_a_series_a_frame_or_its_dictionary():
    results = fit("Y ~ A + L", exposures=["A", "L"])
    frame, spec = pd.DataFrame({"L": [0.5], "A": [1.0]}), results._spec
    for at in (frame, frame.iloc[0], frame.to_dict()):
        assert dose_frame(spec, at).to_dict("records") == [{"A": 1, "L": 0.5}]
    for at, words in (
        ({"A": 1}, "lacks 'L'"),
        ([1, 2], "must map each"),
        ({"A": [0, 1], "L": [0, 1, 2]}, r"lengths \[2, 3\]"),
        ({"A": [], "L": []}, "has no doses"),
    ):
        with pytest.raises(csm.CSModelsError, match=words):
            dose_frame(spec, at)


def test_a_band_over_too_many_rows_is_refused():
    results = csm.CSGFormula("Y ~ A + L", confounded(100), me_cov={"A": 0.1}).fit()
    curve = results.dose_response(np.linspace(-1, 1, 5001))
    with pytest.raises(csm.CSModelsError, match="5,001 rows is past the limit of 5,000"):
        curve.summary_frame(simultaneous=True)
    assert len(curve.summary_frame()) == 5001
