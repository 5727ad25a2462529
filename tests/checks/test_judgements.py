"""Corrected products, doubts about the outcome model, and scarce information, by hand."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from exact import heard, uncorrelated
from numpy.testing import assert_allclose
from samples import confounded
from scipy import stats

import csmodels as csm
from csmodels.checks import association, context, information, score_tests
from csmodels.checks.confounding import moves, related_features
from csmodels.checks.rows import CheckedRows
from csmodels.core.units import SamplingUnits
from csmodels.fitting.solve import Controls, solve
from csmodels.frames.columns import Column
from csmodels.parts.weighting import Weighting

DATA = confounded(120)


def problem_of(formula, data=DATA, error=0.2, **options):
    return csm.CSGFormula(formula, data, me_cov={"A": error}, **options)._spec.problem


def test_mean_products_are_weighted_and_free_of_the_error():
    problem = problem_of("Y ~ A * L", weights="w")
    table = problem.table
    a, b = table.variable("A"), table.variable("L")
    features = association.design_features(problem.cohort, [(), (a,), (b,), (a, b)])
    dose, covariate, one = table.values[a], table.values[b], np.ones(120)
    values, noisy = np.array([one, dose, covariate, dose * covariate]), [0, 1, 0, 1]
    factors = np.array([one, one, covariate, covariate]) * np.c_[noisy]
    variance, shares = 0.2 * dose.var() / DATA.A.var(ddof=0), DATA.w.to_numpy() / DATA.w.sum()
    expected = values * shares @ values.T - variance * factors * shares @ factors.T
    assert_allclose(association.mean_products(Weighting(problem.cohort), features), expected)


def test_an_exact_feature_is_standardised_and_its_square_doubles_the_powers():
    cohort = problem_of("Y ~ A + L").cohort
    for values, expected in ((DATA.w, stats.zscore(DATA.w)), (0 * DATA.w + 2, 0)):
        (feature,) = association.features_of(cohort, Column.read("x", values))
        assert_allclose(feature.exact, expected)
    square = association.Feature("A", "A", np.array([3.0]), (0, 1)).squared()
    assert (square.label, square.exact.item(), sorted(square.powers)) == ("A²", 9, [0, 0, 1, 1])


@pytest.mark.parametrize(("share", "is_left"), [(1.5e-9, True), (0.7e-9, False)])
def test_a_feature_needs_a_billionth_of_its_square_left(share, is_left):
    found = association.correlations(np.array([[100.0]]), np.sqrt([[share]]))
    assert_allclose(found, 1 if is_left else np.nan)


@pytest.mark.parametrize("is_in_square", [False, True])
def test_a_square_is_related_to_a_covariate_only_beyond_its_variable(is_in_square):
    u, v, y = uncorrelated(3, 400)
    data = {
        "A": np.exp(u),
        "L": v / 9 + (np.exp(u) - 3 * is_in_square) ** (1 + is_in_square),
        "Y": y,
    }
    solution = solve(problem_of("Y ~ A + L", data, 0), Controls())
    cohort = solution.cohort
    dose, other = (association.features_of(cohort, cohort.table.columns[n]) for n in "AL")
    rows = SimpleNamespace(**vars(CheckedRows(cohort)))
    rows.of, rows.computed = CheckedRows(cohort).of, CheckedRows(cohort).computed
    rows.are_clear = lambda terms: np.ones(len(terms), bool)
    found = related_features(solution, rows, dose, other, [], 0.3, is_squared=True)
    assert list(found) == ["A"] * is_in_square


@pytest.mark.parametrize("name", ["g[T.b]", "A"])
def test_one_coefficient_of_one_exposure_is_enough_to_move(name):
    problem = problem_of("Y ~ g + A", exposures=["A", "g"])
    change = problem.design.basis.to_working[:, list(problem.design.names).index(name)]
    assert moves(problem, change, change, np.full(4, 0.5))


@pytest.fixture(scope="module")
def solved():
    model = csm.CSDR("Y ~ A + L", DATA, propensity="A ~ L + V", me_cov={"A": 0})
    solution = solve(model._spec.problem, Controls())
    weighted = model._spec.problem.design.basis.to_user @ solution.function.coefficients
    plain = np.linalg.lstsq(np.c_[np.ones(120), DATA[["A", "L"]]], DATA.Y, rcond=None)[0]
    return model._spec, solution, abs(weighted - plain)[1]


@pytest.mark.parametrize(
    ("errors", "pvalue", "is_doubtful"), [(2.6, 0.5, True), (2.4, 0.011, False), (1, 0.009, True)]
)
def test_an_outcome_model_is_doubted_by_a_test_or_by_what_the_weights_move(
    solved, monkeypatch, errors, pvalue, is_doubtful
):
    spec, solution, change = solved
    monkeypatch.setattr(context, "score_test", lambda *_: SimpleNamespace(pvalue=pvalue))
    monkeypatch.setattr("csmodels.checks.confounding.MATERIAL", 0)
    found = context.SolvedContext(spec, None, None, np.full(3, change / errors), solution)
    assert found.is_outcome_doubtful == is_doubtful


def test_an_outcome_model_that_needs_the_weights_to_be_solved_is_doubted(solved, monkeypatch):
    def unsolved(*_):
        raise csm.CSModelsError("No root.")

    monkeypatch.setattr(context, "solve", unsolved)
    assert context.SolvedContext(solved[0], None, None, np.ones(3), solved[1]).is_outcome_doubtful


def test_a_factor_is_crossed_with_a_variable_but_not_squared():
    problem = problem_of("Y ~ A + C(V)")
    found = score_tests.second_order(problem.table, list(problem.design.basis.monomials))
    assert sorted(len(set(monomial)) for monomial in found) == [1, 2]


def test_a_level_is_counted_once_in_each_of_its_clusters():
    codes = np.r_[[1, 1, 0], [2, 0, 0], [2, 2, 0], [0] * 27]
    found = information.scarcities(SamplingUnits(36, np.arange(0, 36, 3)), codes)
    assert [(s.level, s.count, s.total) for s in found] == [(1, 1, 12), (2, 2, 12)]


def test_a_scarce_factor_is_reported_once_among_its_interactions():
    problem = problem_of("Y ~ A + rare * V", DATA.assign(rare=1 * (DATA.index < 2)))
    (found,) = information.scarce_levels(problem.design, problem.recorded)
    assert "In the term rare, rare = 1" in found.found


@pytest.mark.parametrize(("strata", "is_told"), [([0, 1, 0, 1], True), ([0, 0, 1, 1], False)])
def test_a_domain_needs_two_clusters_in_some_stratum(strata, is_told):
    units = SamplingUnits(6, np.array([0, 3]), 2, np.array(strata), True)
    found = [finding.found[:35] for finding in information.scarce_domain(units)]
    assert found == ["The analysed rows lie in 2 clusters"] * is_told


def test_the_exposure_coefficient_with_the_fewest_degrees_of_freedom_is_quoted():
    problem = problem_of("Y ~ g + A + L", exposures=["A", "g"])
    estimates = SimpleNamespace(effective_df=lambda _: np.array([2.0, 90, 12, 50, 3]))
    (found,) = information.few_degrees_of_freedom(problem, estimates)
    assert "only about 12 effective" in found.found


def test_the_remedy_for_an_unweighted_exposure_names_its_first_confounder():
    dose, first, second, other, outcome = uncorrelated(5, 200)
    data = pd.DataFrame({"A": dose, "L": first, "M": second, "B": first + second + other})
    options = {"propensity": "A ~ L + M", "exposures": ["A", "B"], "me_cov": {"A": 0}}
    found = heard(csm.CSIPW("Y ~ A + B", data.assign(Y=outcome), **options).fit)
    told, _, remedy = found["unweighted-exposure"].partition("confounded.")
    assert "related to 'L', 'M'" in told
    assert "L" in remedy and "M" not in remedy


def test_a_square_is_centred_on_the_mean_of_its_variable():
    values = np.array([np.ones(120), DATA.w, DATA.w**2])
    products = values @ values.T / 120
    maps = association.centre_squares(association.residual_maps(products, [0]), products, {2: 1})
    assert_allclose(maps[2] @ values, (DATA.w - DATA.w.mean()) ** 2 - DATA.w.var(ddof=0))


def test_a_sample_of_a_copied_cohort_keeps_each_persons_copies_together():
    units = SamplingUnits(80_000)
    cohort = SimpleNamespace(units=units, n_rows=80_000, copies=2, sampling_weights=np.ones(1))
    first, second = CheckedRows(cohort).positions.reshape(-1, 2).T
    assert (first // 4).tolist() == list(range(20_000))
    assert set(first % 2) == {0} and set(second - first) == {1}
