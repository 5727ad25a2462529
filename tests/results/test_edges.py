"""Inputs in which only one entry is unusual, and tables at the edges of their rules."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from exact import heard
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from samples import confounded, followed
from scipy import stats

import csmodels as csm
from csmodels.core.estimates import Tabulated
from csmodels.results.diagnostics import plots
from csmodels.results.hypotheses import orthonormal
from csmodels.results.intervals import e_values, simultaneous_alpha
from csmodels.results.reports import plotting
from csmodels.results.reports.summary import Report, Summary, Summary2, as_text, number
from csmodels.results.subgroups import subgroups

DATA = confounded()


def fit(formula="Y ~ A + L + V", data=DATA, error=0.2, **options):
    return csm.CSGFormula(formula, data, me_cov={"A": error}, **options).fit()


@pytest.fixture(scope="module")
def results():
    return fit()


@pytest.fixture(scope="module")
def exact():
    return fit(error=0)


def new_axes():
    return Figure().add_subplot()


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda r: r.dose_response([0, np.nan]), "missing or infinite"),
        (lambda r: r.dose_response([0, np.inf]), "missing or infinite"),
        (lambda r: r.t_test([[0, 1, np.nan, 0]]), "finite numbers"),
        (lambda r: r.t_test((np.eye(4)[:2], [0, np.inf])), "finite numbers"),
        (lambda r: r.wald_test("L = 0, A = 1, A = 2"), "contradict"),
        (lambda r: r.cov_params(cov_p=np.diag([1, 1, 1, np.nan])), "finite matrix"),
        (lambda r: r.contrast(1, 0, by=[]), "by is empty"),
        (lambda r: r.contrast(1, 0, by={}), "only to the covariates"),
        (lambda r: r.contrast(1, 0, by={"w": 1}), "only to the covariates"),
        (lambda r: r.contrast(1, 0, among="V + (L > 0)"), "true or false"),
        (lambda r: r.shift({}), "lacks 'A'"),
        (lambda r: r.dose_response().plot([new_axes(), None]), "matplotlib axes"),
    ],
)
def test_one_bad_entry_is_refused(results, ask, words):
    with pytest.raises(csm.CSModelsError, match=words):
        ask(results)


def test_one_bad_time_is_refused():
    with pytest.raises(csm.CSModelsError, match="time must be a number"):
        fit("Surv(time, event) ~ A", followed(100)).dose_response([0], time=[1, -1])


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (lambda a: np.where(a > 2, np.nan, a), "missing or infinite"),
        (lambda a: np.where(a > 2, np.inf, a), "missing or infinite"),
        (lambda a: a > 0, "True and False"),
        (lambda a: np.minimum(a, a.max() - 1e-3), "depends on the others"),
        (lambda a: np.maximum(a, a.min() + 1e-3), "depends on the others"),
        (lambda a: a * (1 + 1.5e-9 * (len(a) == 2)), "depends on the others"),
        (lambda a: a + (len(a) == 5), "depends on the others"),
    ],
)
def test_a_policy_gives_each_person_a_finite_dose_of_their_own(exact, rule, words):
    with pytest.raises(csm.CSModelsError, match=words):
        exact.policy({"A": rule})


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("share", "is_told"), [(0.04, False), (0.07, True)])
def test_a_policy_may_move_a_twentieth_far_out(exact, sign, share, is_told):
    edge = np.quantile(sign * DATA.A, 1 - share)
    found = heard(exact.policy, {"A": lambda a: np.where(sign * a > edge, sign * 50, a)})
    assert ("extrapolation" in found) == is_told


def test_a_policy_may_edit_its_doses_in_place(exact):
    def raised(doses):
        doses += 0.5
        return doses

    for _ in range(2):
        assert_allclose(exact.policy({"A": raised})["estimate"], exact.params["A"] / 2)


def test_a_spline_beside_a_plain_term_has_no_range_to_spare():
    results = fit("Y ~ 0 + cr(A, df=3) + A:V", error=0)
    with pytest.warns(csm.CSModelsWarning, match="past the knots"):
        results.dose_response(DATA.A.max() + 0.01)


def test_rows_outside_the_selection_are_in_no_subgroup(results):
    found = subgroups(results._spec, "V", "L > 0")
    assert found.codes.tolist() == DATA.V.where(DATA.L > 0, -1).tolist()
    assert_allclose(found.members, [DATA.V.eq(v) & (DATA.L > 0) for v in (0, 1)])


@pytest.mark.parametrize("among", [{"V": [1, 7]}, "V %in% c(1, 7)"])
def test_a_selected_value_that_never_occurs_is_reported(results, among):
    assert "7" in heard(results.contrast, 1, 0, among=among)["absent-level"]


@pytest.mark.parametrize("level", [0, 2])
def test_a_first_or_last_band_of_the_outcome_is_no_subgroup(results, level):
    bands = pd.Series(np.where(DATA.Y > 2, level, np.where(DATA.V == 1, 1, 2 - level)), name="b")
    with pytest.raises(csm.CSModelsError, match="by cannot be 'Y'"):
        results.contrast(1, 0, by=bands)


@pytest.mark.parametrize(("at_edge", "is_told"), [(15, True), (14, False)])
def test_a_sharp_edge_has_fifteen_rows_within_a_quarter_of_the_errors_spread(at_edge, is_told):
    picked = np.r_[np.linspace(2, 2.09, at_edge), 2.11, np.linspace(3, 9, 12)]
    doses = np.r_[picked, np.linspace(0.1, 1.9, 16), np.linspace(2.5, 9.5, 40)]
    data = pd.DataFrame({"A": doses, "Y": DATA.Y[: len(doses)]})
    among = pd.Series(data.index < len(picked))
    found = heard(subgroups, fit("Y ~ A", data, 0.16)._spec, None, among)
    assert ("stop sharply at A = 2." in found.get("picked-by-reading", "")) == is_told


def test_a_hypothesis_is_restated_in_orthonormal_rows_with_the_same_solutions():
    coefs, truth = np.array([[1.0, 2, 3], [0, 0, 50]]), np.array([0.0, 1, -2])
    rows, null = orthonormal(coefs, np.eye(3), coefs @ truth)
    assert_allclose(rows, [[0, 0, 1], np.array([1, 2, 0]) / np.sqrt(5)], atol=1e-12)
    assert_allclose(rows @ truth, null)


def test_each_of_two_t_tests_has_its_own_degrees_of_freedom(results):
    jackknife = results.get_robustcov_results("jackknife")
    assert_allclose(jackknife.t_test("A, L").pvalue, jackknife.pvalues[["A", "L"]])
    assert np.shape(jackknife.t_test("A").df_denom) == ()


def test_an_f_test_and_one_covariance_are_those_of_statsmodels(exact):
    theirs = smf.ols("Y ~ A + L + V", DATA).fit(cov_type="HC0")
    assert_allclose(exact.f_test("A, L").fvalue, theirs.f_test("A, L").fvalue)
    assert_allclose(exact.cov_params(column="A"), theirs.bse["A"] ** 2)
    assert exact._results.scale == 1


def test_only_a_factor_alone_has_pairwise_tests_and_only_a_polynomial_a_test_of_shape():
    results = fit("Y ~ A + g * C(V) + g:L + I(w ** 2) + np.log(w)")
    for term in ("g:C(V)", "g:L"):
        with pytest.raises(csm.CSModelsError, match="term_name"):
            results.t_test_pairwise(term)
    with pytest.raises(csm.CSModelsError, match="nothing to test"):
        results.nonlinearity_test()


def test_a_factor_times_a_variable_gives_ratios_even_without_an_intercept():
    results = fit("count ~ 0 + g:A", family=sm.families.Poisson())
    assert "not ratios" not in " ".join(str(results.summary(eform=True)).split())


def test_an_e_value_is_that_of_the_ratio_or_of_its_inverse():
    table = {"estimate": [3, 1 / 3, 3], "ci_lower": [1.5, 0.1, 0.9], "ci_upper": [9, 1 / 1.5, 9]}
    found = e_values({name: np.array(values) for name, values in table.items()})
    assert_allclose(found["e_value"], 3 + np.sqrt(6))
    assert_allclose(found["e_value_ci"], [1.5 + np.sqrt(0.75)] * 2 + [1])


def test_a_band_over_repeated_estimates_counts_each_once():
    cov = np.zeros((4, 4))
    cov[:3, :3] = cov[3, 3] = 1
    estimates = Tabulated(np.zeros(4), cov, np.inf)
    assert simultaneous_alpha(estimates, 0.05) == pytest.approx(1 - 0.95**0.5, rel=0.01)
    assert simultaneous_alpha(estimates, 0.8) == pytest.approx(1 - 0.2**0.5, rel=0.01)


def test_a_prediction_is_missing_if_any_variable_is_and_has_the_fewest_degrees_of_freedom(results):
    jackknife = results.get_robustcov_results("jackknife")
    found = jackknife.get_prediction({"A": [1, 1], "L": [0, np.nan], "V": [0, 0]}).summary_frame()
    assert found["mean"].isna().tolist() == [False, True]
    t = stats.t.isf(0.025, jackknife.df_inference.min())
    assert_allclose(found.mean_ci_upper - found["mean"], t * found.mean_se)


def test_the_effective_size_takes_both_kinds_of_weight():
    results = csm.CSIPW("Y ~ A", DATA, propensity="A ~ V", me_cov={"A": 0}, weights="w").fit()
    total = DATA.w * results.ip_weights
    found = dict(results.summary().tables[0].data)["Effective sample size"]
    assert found == f"{total.sum() ** 2 / (total**2).sum():.1f}"


def test_a_finding_of_the_original_fit_is_noted_once_among_its_refits():
    data = DATA.assign(rare=1 * (DATA.index < 2))
    with pytest.warns(csm.CSModelsWarning, match="only 2 of 300"):
        results = fit("Y ~ A + rare", data)
    text = " ".join(str(results.sensitivity([0, 0.1], [0, 1]).summary()).split())
    assert text.count("only 2 of 300") == 1
    assert "effective degrees" not in text


def test_a_refit_with_no_solution_keeps_only_its_labels(results):
    with pytest.warns(csm.CSModelsWarning, match="no solution"):
        found = results.sensitivity([0, 0.99], [0, 1])
    table = found.contrast(1, 0)
    assert table[["estimate", "ci_lower", "pvalue"]].isna().sum().tolist() == [1] * 3
    header, *_, last = found.summary().tables[1].data
    assert (header[-1], last[0], last[-1]) == ("status", "0.99", "no solution")


def test_a_fit_is_placed_by_the_variable_whose_error_is_varied():
    results = csm.CSGFormula("Y ~ A + L", DATA, me_cov={"A": 0.2, "L": 0.1}, exposures="A").fit()
    found = results.sensitivity([0, 0.3], [0, 1], variables="L")
    assert f"at error fraction {0.1 / DATA.L.var():.3g}" in " ".join(str(found).split())
    axes = found.plot_contrast(ax=new_axes()).axes[0]
    assert axes.get_xlabel() == "Error variance of L"
    (fitted,) = (line for line in axes.lines if line.get_label() == "As fitted")
    assert_allclose(fitted.get_xdata(), [0.1])


def test_a_naive_fit_has_no_place_among_the_levels():
    found = csm.CSGFormula("Y ~ A", DATA, me_cov=0.2).fit(correction="naive").sensitivity([0.1])
    assert dict(found.summary().tables[0].data)["As fitted"].endswith(")")


def test_a_comparison_has_the_pointwise_band_of_its_own_correction(results):
    axes = results.compare([0, 1, 2], n_draws=2, rng=0).plot(new_axes()).axes[0]
    limits = results.dose_response([0, 1, 2]).summary_frame().iloc[:, -2:]
    assert_allclose(np.unique(axes.collections[0].get_paths()[0].vertices[:, 1]), np.unique(limits))


def test_lines_keep_the_order_of_their_doses_and_take_the_styles_in_turn():
    results = fit("Y ~ A + V", exposures=["A", "V"])
    curve = results.dose_response({"A": [0, 1, 2] * 2, "V": [1] * 3 + [0] * 3})
    axes = curve.plot(new_axes()).axes[0]
    assert legend(axes) == ["V = 1", "V = 0"]
    assert [line.get_linestyle() for line in axes.lines] == ["-", "--"]
    assert axes.get_xlabel() == "A"


def test_two_times_are_enough_for_an_axis():
    curve = fit("Surv(time, event) ~ A", followed(100)).dose_response([0], time=[0.5, 1])
    assert curve.plot(new_axes()).axes[0].get_xlabel() == "time (with A = 0)"


def test_levels_keep_their_places_until_the_axes_are_cleared():
    axes = new_axes()
    axes.plot(plotting.level_places(axes, pd.Series(["a", "b"])))
    assert plotting.level_places(axes, pd.Series(["c", "b"])).tolist() == [2, 1]
    axes.clear()
    assert plotting.level_places(axes, pd.Series(["c", "b"])).tolist() == [0, 1]


def test_bands_of_unequal_lengths_are_never_said_to_smear():
    band = pd.DataFrame({"mean": [0.0] * 3, "lower": -1.0, "upper": 1.0})
    assert plotting.would_smear([band] * 3)
    assert not plotting.would_smear([band, band, band[:2]])


def test_panels_with_long_tick_labels_have_few_ticks():
    axes, table = new_axes(), pd.DataFrame({"leverage": [0.0, 1], "residual": 0, "distance": 1})
    plots.influence(table, axes)
    assert_allclose(np.diff(axes.get_xticks()), 0.5)
    axes = new_axes()
    dict(plots.of_propensity("A", table))["leverage"](axes)
    assert_allclose(np.diff(axes.get_xticks()), 0.25)


def test_small_and_large_numbers_keep_four_digits():
    assert [number(0.15), number(0.099), number(1500.4)] == ["0.1500", "0.09900", "1500"]
    assert as_text(pd.DataFrame({"x" * 80: [1.0]}, ["a"])).splitlines()[1] == "a" + "1.0000".rjust(
        82
    )


def test_each_table_keeps_the_name_of_its_index_and_an_edited_one_its_title():
    tables = {
        name: pd.DataFrame({"x": [1.0]}, pd.Index(["a"], name=name.lower())) for name in "PQR"
    }
    report = Report("T", {"a": "b"}, tables, [])
    assert [table.data[0][0] for table in Summary(report).tables[1:]] == list("pqr")
    summary = Summary2(report)
    summary.tables[2] = summary.tables[2].reset_index(drop=True)
    lines = summary.as_text().splitlines()
    assert [line for line in lines if line in tables] == list("PQR")
    assert lines[lines.index("Q") + 2].split() == ["x"]


def test_balance_is_given_the_numerator_and_leaves_its_terms_out():
    options = {"propensity": "A ~ L + V", "numerator": "~ V", "me_cov": {"A": 0}}
    found = csm.CSIPW("Y ~ A + V", DATA, **options).fit().diagnostics().balance
    within = DATA[["A", "L"]] - DATA.groupby("V")[["A", "L"]].transform("mean")
    assert found["covariate"].tolist() == ["L"]
    assert_allclose(found["before"], within.A.corr(within.L))


def test_a_fit_panel_needs_two_groups_and_a_blank_before_weighting_is_explained(exact):
    found = exact.diagnostics()
    assert len(replace(found, groups=found.groups[:2]).plot(new_axes(), which="fit").axes) == 1
    with pytest.raises(csm.CSModelsError, match="which"):
        replace(found, groups=found.groups[:1]).plot(which="fit")
    blank = replace(found, balance=found.balance.assign(before=[np.nan, 0.01]))
    assert "A blank correlation" in str(blank)
    labels = blank.plot(new_axes(), which="balance").axes[0].get_yticklabels()
    assert labels[0].get_text() == "A with L"


def test_checks_of_a_naive_fit_say_that_they_ignore_the_error(results):
    naive = results.model.fit(correction="naive")
    assert ["values as true" in str(r.diagnostics()) for r in (naive, results)] == [True, False]


def test_a_ratios_standard_error_follows_the_delta_method(results):
    curve = results.dose_response([1, 0])
    means = curve.summary_frame()["mean"].to_numpy()
    gradient = np.array([1 / means[1], -means[0] / means[1] ** 2])
    found = results.contrast(1, 0, "ratio")["std_err"]
    assert_allclose(found, np.sqrt(gradient @ curve.cov().to_numpy() @ gradient))


def test_a_correction_with_no_solution_keeps_the_names_of_its_terms():
    naive = csm.CSGFormula("Y ~ A + L", DATA, me_cov={"A": 0.95 * DATA.A.var()}).fit(
        correction="naive"
    )
    with pytest.warns(csm.CSModelsWarning, match="no solution"):
        table = naive.compare([0], n_draws=2, rng=0).summary_frame().tail(3)
    assert table["term"].tolist() == ["Intercept", "A", "L"]
    assert table["estimate"].isna().all()


def test_a_curve_at_one_dose_over_another_stays_at_its_dose(results):
    axes = new_axes()
    for dose in (2, 3):
        results.dose_response(dose).plot(axes)
    assert [line.get_xdata()[0] for line in axes.lines] == [2, 2, 3, 3]


def test_subgroups_along_a_path_keep_their_order():
    results = fit(exposures=["A", "L"])
    curve = results.dose_response({"A": [0, 1], "L": [0, 1]}, by={"V": [1, 0]})
    assert legend(curve.plot(new_axes()).axes[0]) == ["V = 1", "V = 0"]


def test_an_edge_is_sharp_only_if_more_rows_lie_beyond_it():
    doses = np.r_[np.linspace(2, 2.09, 15), 9, np.linspace(1, 1.9, 15), np.linspace(3, 8, 40)]
    data = pd.DataFrame({"A": doses, "Y": DATA.Y[: len(doses)]})
    assert not heard(subgroups, fit("Y ~ A", data, 0.16)._spec, None, pd.Series(data.index < 16))
