"""Error covariances, weights and families that cannot be right, and problems with no answer."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from messy import ESTIMATORS, analyse, assert_same, cohort, refused

import csmodels as csm

each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS)
families, links = sm.families, sm.families.links


@pytest.fixture
def data():
    return cohort()


def matrix(rows, names=("A", "B")):
    return pd.DataFrame(rows, index=list(names), columns=list(names))


@pytest.mark.parametrize(
    ("me_cov", "phrases"),
    [
        ({"A": -0.1}, ["'A'", "not negative"]),
        ({"A": np.nan}, ["'A'", "finite"]),
        ({"A": np.inf}, ["'A'", "finite"]),
        ({"A": None}, ["'A'", "finite number"]),
        ({"A": True}, ["'A'", "finite number"]),
        ({"A": "0.1"}, ["me_cov['A']", "not a column"]),
        ({"A": "M"}, ["me_cov['A']", "negative"]),
        ({"A": [0.1, 0.2]}, ["me_cov['A']", "240 rows"]),
        (matrix([[-0.1, 0], [0, 0.1]]), ["'A'", "not negative"]),
        (matrix([[0.1, np.nan], [np.nan, 0.1]]), ["NaN"]),
        (matrix([[0.1, 0.05], [0, 0.1]]), ["not symmetric"]),
        (matrix([[0.1, 0.2], [0.2, 0.1]]), ["not positive semi-definite"]),
        (matrix([[0.1, 0.01], [0.01, 0]]), ["not positive semi-definite"]),
        (pd.DataFrame(np.eye(2), columns=["A", "B"]), ["both axes"]),
        (np.eye(2) / 10, ["must name the variables"]),
        (0.1, ["bare number", "'A', 'B', 'L'"]),
        ({}, ["no exposure"]),
    ],
)
def test_an_impossible_me_cov_is_refused(data, me_cov, phrases):
    with refused(*phrases):
        csm.CSGFormula("Y ~ A + B + L", data, me_cov=me_cov)


@each_estimator
def test_a_bare_number_is_taken_when_one_variable_can_be_meant(data, estimator):
    assert_same(analyse(estimator, data, me_cov=0.1, exposures="A"), analyse(estimator, data))


def test_a_matrix_is_read_by_its_labels(data):
    stated = matrix([[0.1, 0.05], [0.05, 0.2]])
    x = sm.add_constant(data[["A", "B"]])
    products = x.T @ x / len(x) - stated.reindex(index=x.columns, columns=x.columns, fill_value=0)
    expected = np.linalg.solve(products, x.T @ data.Y / len(x))
    for me_cov in (stated, stated[::-1], stated[["B", "A"]], stated.to_dict()):
        results = csm.CSGFormula("Y ~ A + B", data, me_cov=me_cov).fit()
        np.testing.assert_allclose(results.params, expected)


@each_estimator
@pytest.mark.parametrize("multiple", [1, 1.01, 100])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_too_much_error_is_refused_with_the_most_allowed(data, estimator, multiple, unit):
    data["A"] *= unit
    fitted = smf.wls("A ~ L + g", data, weights=data.w).fit()
    most = np.average(fitted.resid**2, weights=data.w)
    with refused("'A'", "given the covariates") as caught:
        analyse(estimator, data, "L + g", weights="w", me_cov={"A": multiple * most})
    stated = re.search(r"must be below ([-+.e\d]+)\.$", str(caught.value))
    assert float(stated[1]) == pytest.approx(most, rel=1e-5, abs=0)


def test_error_just_below_the_most_allowed_is_fitted(data):
    a, y = (smf.ols(f"{name} ~ L", data).fit().resid for name in "AY")
    results = analyse("g-formula", data, "L", me_cov={"A": 0.99 * np.mean(a**2)})
    assert results.params["A"] == pytest.approx(100 * (a @ y) / (a @ a))


@pytest.mark.parametrize("name", ["event", "flag", "g", "coded", "graded"])
@pytest.mark.parametrize("exposures", [None, "A"])
def test_error_on_a_discrete_variable_is_misclassification(data, name, exposures):
    data = data.assign(coded=data.event + 1.0, graded=pd.Categorical(data.k, ordered=True))
    with refused(repr(name), "misclassification"):
        csm.CSGFormula(f"Y ~ A + {name}", data, me_cov={"A": 0, name: 0.01}, exposures=exposures)


@each_estimator
def test_negative_weights_are_refused(data, estimator):
    with refused("'w' is negative in 2 rows", "-9"):
        analyse(estimator, data.assign(w=data.w.mask(data.index < 2, -9)), weights="w")


@each_estimator
def test_rows_of_weight_zero_may_hold_anything(data, estimator):
    expected = analyse(estimator, data[40:], weights="w")
    data.loc[:39, ["w", "A", "L", "Y"]] = [0, np.nan, np.inf, np.nan]
    assert_same(analyse(estimator, data, weights="w", missing="raise"), expected)


@pytest.mark.parametrize(
    ("family", "outcome", "allowed"),
    [
        (families.Binomial(), "I(event + 1)", "between 0 and 1"),
        (families.Binomial(links.Log()), "count", "between 0 and 1"),
        (families.Poisson(), "M", "0 or more"),
        (families.NegativeBinomial(alpha=1), "M", "0 or more"),
        (families.Gamma(links.Log()), "count", "positive"),
        (families.Gaussian(links.Log()), "I(M - 5)", "log link"),
        (families.Gaussian(links.Logit(), check_link=False), "Y", "logit link"),
    ],
)
def test_an_outcome_outside_the_familys_range_is_refused(data, family, outcome, allowed):
    with refused(repr(outcome), "outside the range", allowed):
        analyse("ipw", data, outcome=outcome, family=family)


@pytest.mark.parametrize(
    ("family", "cause"),
    [
        ("binomial", "sm.families.Binomial()"),
        (families.Poisson, "sm.families.Poisson()"),
        (families.Gamma(), "Gamma(sm.families.links.Log())"),
        (families.Binomial(links.CLogLog()), "CLogLog link is not supported"),
        (families.Tweedie(), "Use the Poisson family"),
    ],
)
def test_an_unsupported_family_is_refused_with_one_that_works(data, family, cause):
    with refused(cause):
        analyse("g-formula", data, outcome="event", family=family)


def test_equations_with_no_root_are_refused():
    # With A = ±1 or 0, the corrected Poisson equation is tilted mean(β) − σ²β = Σya / Σy.
    data = pd.DataFrame({"A": np.tile([-1.0, 0, 1], 20), "Y": np.tile([0, 1, 9], 20)})
    slopes = np.linspace(0, 50, 5001)
    rising = 2 * np.sinh(slopes) / (1 + 2 * np.cosh(slopes))
    assert (rising - 0.2 * slopes).max() < 0.9
    model = csm.CSGFormula("Y ~ A", data, me_cov={"A": 0.2}, family=families.Poisson())
    with refused("no root") as caught:
        model.fit()
    share = int(re.search(r"about (\d+)%", str(caught.value))[1])
    assert share == pytest.approx(100 * np.max((rising[1:] - 0.9) / slopes[1:]) / 0.2, abs=1)


def test_a_root_with_indefinite_information_is_refused(data):
    a, variance = data.A - data.A.mean(), 0.45
    hermite = [np.polynomial.hermite_e.HermiteE.basis(k)(a / variance**0.5) for k in range(7)]
    information = [[hermite[i + j].mean() for i in range(4)] for j in range(4)]
    assert variance < a.var(ddof=0)
    assert np.linalg.eigvalsh(information)[0] < 0
    with refused("positive definite"):
        csm.CSGFormula("Y ~ poly(A, 3)", data, me_cov={"A": variance}).fit()


def test_too_few_iterations_are_refused(data):
    model = analyse("g-formula", data, outcome="event", family=families.Binomial()).model
    with refused("did not converge", "maxiter=1"):
        model.fit(maxiter=1)


@pytest.mark.parametrize(
    ("model", "formula"), [(csm.CSIPW, "Y ~ A1 + A2"), (csm.CSDR, "Y ~ A1 + A2 + L")]
)
def test_extreme_weights_warn_with_the_effective_sample_size(model, formula):
    study = csm.datasets.Study2(near_positivity="linear")
    data = study.sample(800, rng=0)
    with pytest.warns(csm.CSModelsWarning, match="weights are extreme") as caught:
        results = model(formula, data, propensity="A1 + A2 ~ L", me_cov=study.me_cov).fit()
    weights = results.ip_weights
    assert f"size is {weights.sum() ** 2 / (weights**2).sum():.1f} of 800" in str(caught[0].message)
    assert np.isfinite([results.params, results.bse]).all()
