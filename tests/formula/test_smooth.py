import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm
from csmodels.parts.weighting import Weighting

DATA, KNOTS = (
    confounded(600).assign(Y=lambda d: d.Y + np.tanh(2 * d.A_true)),
    [-1.5, -0.4, 0.3, 1.6],
)
DOSES = np.linspace(-1.5, 1.6, 7)


def fit(terms="smooth(A) + L", me_cov=0.2, data=DATA, **options):
    return csm.CSGFormula(f"Y ~ {terms}", data, me_cov=me_cov, exposures="A", **options).fit()


def test_with_no_error_it_is_the_natural_spline():
    found = fit(f"smooth(A, knots={KNOTS}, bandwidth=0) * V + L", 0)
    natural = f"cr(A, knots={KNOTS[1:-1]}, lower_bound=-1.5, upper_bound=1.6, constraints='center')"
    expected = smf.ols(f"Y ~ {natural} * V + L", DATA).fit(cov_type="HC0")
    means = [expected.predict(DATA.assign(A=dose)).mean() for dose in DOSES]
    assert_allclose(found.dose_response(DOSES).summary_frame()["mean"], means)
    line = smf.ols("Y ~ A * V + L", DATA).fit()
    restriction = np.linalg.svd(
        np.linalg.lstsq(expected.model.exog, line.model.exog, rcond=None)[0]
    )[0][:, 5:].T
    test = expected.wald_test(restriction, scalar=True)
    assert_allclose(
        found.nonlinearity_test().table.iloc[0, :2], [test.statistic, test.pvalue], rtol=1e-6
    )


@pytest.mark.parametrize("bandwidth", [1.45, 1.6, 3])
def test_the_correction_is_unbiased_for_columns_and_their_products(bandwidth):
    """Rows on a fine grid of errors around one true value, weighted by the errors' density."""
    errors, true = np.linspace(-12, 12, 2401), 0.2
    data = {"A": true + 0.5 * errors, "Y": np.sin(errors)}
    model = csm.CSGFormula(
        f"Y ~ smooth(A, knots={KNOTS}, bandwidth={bandwidth / 2})", data, me_cov=0.25
    )
    problem, rows = model._spec.problem, slice(0, len(errors))
    (function,) = problem.outcome.functions(Weighting(problem.cohort), None)
    products = -function.moments(np.zeros(4), rows)[0][0].curvature()
    at_truth = (np.array([[true]]) - np.mean(data["A"])) / np.std(data["A"])
    shapes = function.expansion.shape_values(at_truth, slice(0, 1))[:, 0]
    assert_allclose(
        np.average(products, 2, np.exp(-(errors**2) / 2)), np.outer(shapes, shapes), atol=1e-9
    )


@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [
        (csm.CSGFormula, "Y ~ smooth(A, df=3) + smooth(L, df=2)", {}),
        (csm.CSGFormula, "Y ~ smooth(A, df=3) + L", {}),
        (csm.CSIPW, "Y ~ smooth(A, df=3)", {"propensity": "A ~ L"}),
    ],
)
def test_a_curve_in_the_basis_is_recovered_with_two_errors(estimator, formula, options):
    rng, n = np.random.default_rng(0), 1500 if "smooth(L" in formula else 12_000
    covariate = rng.normal(size=n)
    true = rng.normal(0.3 * covariate)
    noise = rng.multivariate_normal([0, 0], cov := [[0.16, 0.04], [0.04, 0.09]], n)
    data = {
        "A": true + noise[:, 0],
        "L": covariate + noise[:, 1],
        "Y": rng.normal(np.tanh(true) + covariate, 0.3),
    }
    me_cov = {a: dict(zip("AL", row, strict=True)) for a, row in zip("AL", cov, strict=True)}
    results = estimator(formula, data, me_cov=me_cov, exposures="A", **options).fit()
    curve = results.dose_response([-1, 0, 1]).summary_frame()
    assert np.all(np.abs(curve["mean"] - np.tanh([-1, 0, 1])) < 3 * curve["mean_se"] + 0.02)


def test_levels_of_a_sensitivity_analysis_share_one_basis():
    results = pickle.loads(pickle.dumps(fit(me_cov=0.1)))
    levels = results.sensitivity(me_cov=[0, 0.1, 0.25], at=[-1, 1]).results
    expected = fit("smooth(A, bandwidth=0.8) + L", 0.1)
    assert_allclose([levels[1].params, levels[1].bse], [expected.params, expected.bse])
    assert all("bandwidth 0.8" in " ".join(str(level.summary()).split()) for level in levels)


def test_the_default_grid_stays_where_the_truth_has_support():
    rng = np.random.default_rng(0)
    true = rng.exponential(size=4000)
    doses = (
        fit("smooth(A)", 0.25, {"A": rng.normal(true, 0.5), "Y": rng.normal(true)})
        .dose_response()
        .summary_frame()["A"]
    )
    assert 0 < doses.min() < 0.5 and np.quantile(true, 0.95) < doses.max() < true.max()


def test_an_exact_variable_takes_any_link_and_the_users_own_comes_first():
    ours = csm.CSGFormula(
        "count ~ A + smooth(L)", DATA, me_cov={"A": 0.2}, family=sm.families.Poisson()
    )
    assert len(ours.fit().params) == 6

    def smooth(values):
        return values**2

    own = csm.CSGFormula("Y ~ smooth(A)", DATA, me_cov=0.2).fit()
    assert_allclose(own.params, fit("I(A^2)").params)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("bs(A, df=4)", {}, r"smooth\(A, df=4\)"),
        ("smooth(A, bandwidth=0.6)", {}, "too narrow.*about 0.64"),
        ("smooth(A, bandwidth=0)", {}, "too narrow.*about 0.64"),
        ("smooth(A, df=16)", {}, "Lower df"),
        ("smooth(A)", {"family": sm.families.Gaussian(sm.families.links.Log())}, "identity link"),
        ("smooth(A, knots=[0, 1])", {}, "three or more"),
        ("smooth(A, df=1)", {}, "at least 2"),
        ("smooth(A * L)", {}, "cannot be corrected"),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(csm.CSModelsError, match=message):
        fit(terms, {"A": 0.2}, **options)


def test_methods_that_cannot_bear_it_are_refused_by_name():
    with pytest.raises(csm.CSModelsError, match="monte-carlo"):
        fit().model.fit(method="monte-carlo")
    with pytest.raises(csm.CSModelsError, match="KnownWeights"):
        csm.CSIPW(
            "Y ~ smooth(A)", DATA, propensity=csm.KnownWeights(lambda d: d.w), me_cov=0.2
        ).fit()


def correlated(correlation):
    shared = correlation * 0.1
    return pd.DataFrame([[0.2, shared], [shared, 0.05]], ["A", "L"], ["A", "L"])


@pytest.mark.parametrize(
    ("terms", "error", "propensity"),
    [
        ("smooth(A) * V", {"A": 0.2}, "A ~ L"),
        ("smooth(A, bandwidth=0.66)", {"A": 0.2}, None),
        ("smooth(A, df=2) + smooth(L, df=2) + A:L", {"A": 0.2, "L": 0.05}, None),
        ("smooth(A, df=2) * L", {"A": "w", "L": 0.05}, None),
        ("smooth(A, df=2) + smooth(L, df=2)", correlated(-0.2), None),
        ("smooth(A, df=2) + smooth(L, df=2)", correlated(0.7), None),
    ],
)
def test_tables_of_one_variable_agree_with_the_grid_of_nodes(terms, error, propensity, monkeypatch):
    data = confounded(300).assign(w=lambda d: d.w / 10)

    def numbers():
        options = {"propensity": propensity} if propensity else {}
        kind = csm.CSIPW if propensity else csm.CSGFormula
        results = kind(f"Y ~ {terms}", data, me_cov=error, exposures="A", **options).fit()
        curve = results.dose_response([-1, 1]).summary_frame()
        return np.r_[results.params, results.bse, curve["mean"], curve["mean_se"]]

    found = numbers()
    monkeypatch.setattr("csmodels.parts.spline_nodes.is_separable", lambda *_: False)
    assert_allclose(found, numbers(), rtol=2e-7)
