"""Refusals quote the right values, and unusual arguments give the right numbers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from exact import heard
from numpy.testing import assert_allclose
from samples import confounded, followed
from scipy import stats

import csmodels as csm
from csmodels.core.estimates import Tabulated
from csmodels.core.links import LOGIT
from csmodels.errors import NoSolutionError
from csmodels.results.intervals import limits, simultaneous_alpha, t_statistics
from csmodels.results.refits import sensitivity
from csmodels.results.reports.summary import Report, Summary

DATA = confounded()


def fit(formula="Y ~ A + L", data=DATA, error=0.2, **options):
    return csm.CSGFormula(formula, data, me_cov={"A": error}, **options).fit()


@pytest.fixture(scope="module")
def results():
    return fit()


def test_a_mean_out_of_range_is_quoted(results):
    low, high = results.dose_response([-3, 1]).summary_frame()["mean"]
    with pytest.raises(
        csm.CSModelsError, match=f"positive, but they run from {low:.4g} to {high:.4g}"
    ):
        results.contrast(-3, 1, "ratio")
    with pytest.raises(csm.CSModelsError, match="between 0 and 1"):
        results.contrast(-3, 1, "odds-ratio")
    with pytest.raises(csm.CSModelsError, match=f"but one is {low:.4g}"):
        results.attributable_fraction(-3)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda r: r.contrast([0, 1], [0, 1, 2]), "a1 has 2 doses and a0 has 3"),
        (lambda r: r.contrast(1, None), "needs two doses"),
        (lambda r: r.dose_response(reference=[0, 1]), "must be one dose, but has 2"),
        (lambda r: r.dose_response(time=1), "only to a Surv"),
        (lambda r: r.dose_response(measure="risk"), "only to a Surv"),
        (lambda r: r.dose_response([np.inf]), "missing or infinite"),
        (lambda r: r.heterogeneity_test(1, 0, by={"L": 0}), "two or more subgroups"),
        (lambda r: r.heterogeneity_test(1, 0, by={"L": [0, 1]}), "nothing to test"),
        (lambda r: r.contrast(1, 0, e_value=True), "so pass scale='ratio'"),
        (lambda r: r.contrast(1, 0, among="L > 99"), "no analysed row. Check its values"),
        (lambda r: r.contrast(1, 0, among="L"), "true or false"),
        (lambda r: r.cov_params("A", column="L"), "either column"),
        (lambda r: r.cov_params(other="L"), "either column"),
        (lambda r: r.cov_params(cov_p=np.eye(2)), "all 3 coefficients"),
        (lambda r: r.cov_params(cov_p=np.full((3, 3), np.nan)), "finite matrix"),
        (lambda r: r.wald_test("A", df_constraints=1), "not supported"),
        (lambda r: r.t_test([[0, 1, 0], [0, 0, 0]]), "not all 0"),
        (lambda r: r.t_test(pd.Series({"B": 1.0, "A": 1.0})), "has the labels 'B'. Label"),
        (lambda r: r.summary(xname="abc"), "must list 3 names"),
        (lambda r: r.summary(xname=["a"]), "must list 3 names"),
        (lambda r: r.sensitivity([0]).contrast(1), "both a1 and a0"),
        (lambda r: r.sensitivity([0]).contrast([1, 2], 0), "each be one dose"),
        (lambda r: r.sensitivity([0]).contrast(0, [1, 2]), "each be one dose"),
        (lambda r: r.sensitivity([0.99]), "No fit has a solution. The first: "),
        (lambda r: r.get_robustcov_results("bootstrap", n_boot=1), "at least 2"),
        (lambda r: r.compare(n_draws=1), "at least 2"),
    ],
)
def test_a_refusal_says_what_is_wrong(results, ask, words):
    with pytest.raises(csm.CSModelsError, match=words):
        ask(results)


def test_an_unknown_coefficient_is_answered_with_the_first_twelve():
    results = fit("Y ~ A + C(k)", DATA.assign(k=DATA.index % 20))
    for ask in (
        lambda: results.conf_int(cols="B"),
        lambda: results.t_test("B = 0"),
        lambda: results.t_test(pd.Series({"B": 1.0})),
    ):
        with pytest.raises(csm.CSModelsError, match="and 9 more"):
            ask()


@pytest.mark.parametrize("time", [-0.5, np.inf, [], "soon"])
def test_a_time_must_be_a_finite_number_of_0_or_more(time):
    with pytest.raises(csm.CSModelsError, match="time must be a number of 0 or more"):
        fit("Surv(time, event) ~ A", followed()).dose_response([0], time=time)


def test_an_estimate_on_the_edge_of_its_range_has_a_plain_interval():
    estimates = Tabulated(np.array([0.0, 1.0, 0.5]), np.diag([0.01, 0.01, 0]), np.inf)
    reach = 0.1 * stats.norm.isf(0.025)
    assert_allclose(limits(estimates, 0.05, LOGIT), [[0, 1 - reach, 0.5], [reach, 1, 0.5]])
    assert t_statistics(Tabulated(np.array([0.0, 2.0]), np.zeros((2, 2)), 9)).tolist() == [
        0,
        np.inf,
    ]


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_band_over_independent_estimates_is_sidaks(count):
    estimates = Tabulated(np.zeros(count + 1), np.diag(np.arange(count + 1.0)), np.inf)
    assert simultaneous_alpha(estimates, 0.05) == pytest.approx(1 - 0.95 ** (1 / count), rel=0.01)


def test_an_offset_is_taken_from_the_argument_the_column_or_else_is_0():
    results = fit("count ~ A", family=sm.families.Poisson(), offset="w")
    rows = pd.DataFrame({"A": [1.0, 2.0], "w": [0.5, np.nan]})
    eta = results.params["Intercept"] + results.params["A"] * rows.A
    assert_allclose(results.predict(rows), np.exp(eta + rows.w))
    assert np.isnan(results.get_prediction(rows).se).tolist() == [False, True]
    assert_allclose(results.predict(rows, offset=2, which="linear"), eta + 2)
    assert_allclose(results.predict(rows, offset=0, which="linear"), eta)
    with pytest.warns(csm.CSModelsWarning, match="at an offset of 0"):
        assert_allclose(results.predict(rows[["A"]]), np.exp(eta))


def test_a_long_table_shows_twelve_rows(results):
    assert results.dose_response()._repr_html_().count("<tr>") == 12 + 1


def test_a_note_is_never_broken_at_a_hyphen():
    summary = Summary(Report("T", {"a": "b"}, {}, ["x" * 66 + " well-known"]))
    assert summary.as_text().splitlines()[-1] == "    well-known"


def test_a_crossing_among_listed_errors_is_the_first_level_that_differs():
    results = fit(exposures="L")
    errors = [{"A": share * DATA.A.var()} for share in (0, 0.3, 0.75)]
    found = results.sensitivity(me_cov=errors, at=[0, 1])
    table = found.contrast()
    assert (table["ci_lower"] > 0).tolist() == [True, True, False]
    assert found.null_crossing() == table["level"][2]
    assert f"first crosses it at level {table['level'][2]}." in " ".join(str(found).split())
    text = " ".join(str(results.sensitivity([0.75], [0, 1], variables="A")).split())
    assert "includes the null at every level with a solution, but not as fitted." in text


def test_a_naive_fit_is_a_level_line_beside_corrected_ones(results):
    naive = results.model.fit(correction="naive")
    found = naive.sensitivity([0.1, 0.2], [0, 1])
    expected = [fit(error=share * DATA.A.var()).params["A"] for share in (0.1, 0.2)]
    assert_allclose(found.contrast()["estimate"], expected)
    assert_allclose(found.plot_contrast().axes[0].lines[3].get_ydata(), [naive.params["A"]] * 2)


def test_a_comparison_names_the_corrections_that_it_lacks():
    known = {"V": csm.Misclassification(sensitivity=0.9, specificity=0.9)}
    found = csm.CSGFormula("Y ~ V", DATA, misclassified=known).fit().compare()
    facts = dict(found.summary().tables[0].data)
    assert facts["Not available"].startswith("Regression calibration and SIMEX, with ")
    assert list(found.results) == ["naive", "corrected-score"]


def test_balance_mixes_differences_for_a_treatment_with_correlations_for_a_dose():
    found = fit("Y ~ A + V + L", error=0, exposures=["A", "V"]).diagnostics()
    axes = found.plot(which="balance").axes[0]
    labels = [label.get_text() for label in axes.get_yticklabels()]
    expected = {
        "A with L": DATA.A.corr(DATA.L),
        "A² with L": DATA.L.corr((DATA.A - DATA.A.mean()) ** 2),
        "V with L": DATA.groupby("V").L.mean().diff()[1] / DATA.L.std(ddof=0),
    }
    assert dict(zip(labels, axes.lines[0].get_xdata(), strict=True)) == pytest.approx(expected)
    assert axes.get_xlabel() == "Standardised difference,\nor correlation for a dose"
    assert "standardised differences for categories" in str(found)


def test_an_e_value_needs_no_warning_for_an_outcome_that_reaches_0():
    assert not heard(fit("count ~ A").contrast, 1, 0, "ratio", e_value=True)


def test_labelled_targets_and_covariances_are_read_by_label(results):
    rows = pd.DataFrame({"L": [0, 1], "A": [1, 0]}, ["dose", "covariate"])
    expected = (results.params[["A", "L"]] - [0.1, 0.7]) / results.bse[["A", "L"]]
    for null in (pd.Series({"covariate": 0.7, "dose": 0.1}), pd.Series([0.1, 0.7]), [0.1, 0.7]):
        assert_allclose(results.t_test((rows, null)).tvalue, expected)
    cov = 4 * results.cov_params()
    for given in (cov.iloc[::-1, ::-1], cov.to_numpy(), pd.DataFrame(cov.to_numpy())):
        assert_allclose(results.t_test("A", cov_p=given).sd, 2 * results.bse["A"])
        assert_allclose(results.cov_params(cov_p=given, scale=9), cov)
    for cols in (["L", "A"], [2, 1]):
        assert_allclose(results.conf_int(cols=cols), results.conf_int().loc[["L", "A"]])


def test_a_subgroup_of_one_row_has_no_jackknife(results):
    jackknife = results.get_robustcov_results("jackknife")
    with pytest.raises(csm.CSModelsError, match="is a single row or cluster"):
        jackknife.contrast(1, 0, among=pd.Series(DATA.index < 1))
    assert not heard(jackknife.contrast, 1, 0, among=pd.Series(DATA.index < 2))


def test_simex_is_compared_on_a_hundred_draws_by_default(results):
    expected = results.model.fit(correction="simex", n_draws=100, rng=1).params
    assert_allclose(results.compare([0], rng=1).results["simex"].params, expected)


def test_a_search_that_meets_no_solution_gives_the_nearest_level_past_the_crossing(monkeypatch):
    found = fit(exposures="L").sensitivity([0, 0.3, 0.75, 0.78], [0, 1], variables="A")
    assert (found.contrast()["ci_lower"] > 0).tolist() == [True, True, False, False]

    def unsolved(*_):
        raise NoSolutionError("No root.")

    monkeypatch.setattr(sensitivity, "_corrected", unsolved)
    assert found.null_crossing() == 0.75


def test_pairwise_tests_are_those_of_statsmodels_under_any_labels():
    data = DATA.assign(Y=DATA.Y + 0.3 * (DATA.g == "b"))
    found = fit("Y ~ A + g", data, 0).t_test_pairwise("g")
    expected = smf.ols("Y ~ A + g", data).fit(cov_type="HC0").t_test_pairwise("g")
    pd.testing.assert_frame_equal(found.result_frame, expected.result_frame)
    table = (
        fit("Y ~ A + g", data, 0)
        .t_test_pairwise("g", "bonferroni", factor_labels="xyz")
        .result_frame
    )
    assert table.index.tolist() == ["y-x", "z-x", "z-y"]


@pytest.mark.parametrize(("pvalue", "is_rejected"), [(0.045, True), (0.055, False)])
def test_a_pair_is_rejected_just_under_five_percent(pvalue, is_rejected):
    first = fit("Y ~ A + C(V)", error=0)
    change = stats.norm.isf(pvalue / 2) * first.bse["C(V)[T.1]"] - first.params["C(V)[T.1]"]
    results = fit("Y ~ A + C(V)", DATA.assign(Y=DATA.Y + change * DATA.V), 0)
    assert results.t_test_pairwise("C(V)").result_frame["reject-hs"].item() == is_rejected


def test_terms_are_tested_alone_together_and_for_curvature():
    formula = "Y ~ A + I(A ** 2) + A:V + L"
    ours, theirs = fit(formula, error=0), smf.ols(formula, DATA).fit(cov_type="HC0")
    found, expected = (r.wald_test_terms(combine_terms=["A"], scalar=True) for r in (ours, theirs))
    assert_allclose(found.table.astype(float), expected.table.astype(float))
    rows = ours.nonlinearity_test().table
    assert_allclose(rows.astype(float), found.table.iloc[[2, -1]].astype(float))
    with pytest.raises(csm.CSModelsError, match="No term contains 'B'"):
        ours.wald_test_terms(combine_terms="B")


def test_a_variable_without_error_has_a_reliability_of_one():
    model = csm.CSGFormula("Y ~ A + L + V", DATA, me_cov={"A": 0.2, "L": 0, "V": 0})
    assert_allclose(model.fit().summary2().tables[-1]["reliability"][["L", "V"]], 1)


@pytest.mark.parametrize(("count", "is_refused"), [(6, True), (5, False)])
def test_six_rows_are_enough_to_show_a_cut_by_the_outcome(results, count, is_refused):
    picked = DATA.Y.rank() <= count
    if is_refused:
        with pytest.raises(csm.CSModelsError, match="among cannot be 'Y'"):
            results.contrast(1, 0, among=picked)
    else:
        assert_allclose(results.contrast(1, 0, among=picked)["estimate"], results.params["A"])


@pytest.mark.parametrize("column", [DATA.Y > 0, DATA.Y > 2, 2 * DATA.Y, pd.qcut(DATA.Y, 4)])
def test_a_copy_or_bands_of_the_outcome_are_no_subgroups(results, column):
    with pytest.raises(csm.CSModelsError, match="by cannot be 'Y'"):
        results.contrast(1, 0, by=column.rename("copy"))


def test_errors_are_compared_whichever_fit_of_a_pool_comes_first(results):
    other = fit(error=0.1)
    for fits in ([results, other], [other, results], [results, results, other]):
        assert "'A' error variances from 0.1 to 0.2" in heard(csm.pool, fits)["pooled-errors"]


def test_diagnostics_cannot_be_reassigned_and_show_as_their_summaries(results):
    error = csm.ErrorCovariance.from_validation(DATA, {"A": ("A", "A_true")})
    for found, name in ((results.diagnostics(), "groups"), (error.diagnostics(), "checks")):
        assert repr(found) == str(found.summary())
        assert found in {found}
        with pytest.raises(AttributeError):
            setattr(found, name, None)
