"""A clean cohort for the input tests to spoil, and ways to compare what comes of it."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import csmodels as csm

ERROR = {"A": 0.1}
DOSES = {"A": [2.5, 3.0, 4.0]}
ESTIMATORS = ("g-formula", "ipw", "dr")


def cohort(n=240, seed=1):
    """A and B are positive. The integer columns fit in int8, but not their products."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "L": rng.uniform(0.5, 3, n),
            "M": rng.normal(size=n),
            "age": rng.integers(20, 90, n),
            "k": rng.integers(1, 4, n),
            "g": rng.choice(list("abc"), n),
            "flag": rng.random(n) < 0.5,
            "t": rng.uniform(0.5, 2, n),
            "w": rng.uniform(0.5, 2, n),
            "site": rng.integers(30, size=n),
        }
    )
    data["A"] = np.abs(2.8 + 0.2 * data.L + 0.1 * data.flag + rng.normal(0, 0.8, n))
    data["B"] = 5 + 0.2 * data.M + rng.normal(size=n)
    eta = 0.3 * (data.A - 3) + 0.2 * data.L + 0.01 * (data.age - 50) + 0.3 * (data.g == "b")
    data["Y"] = 2 + eta + rng.normal(size=n)
    data["count"] = rng.poisson(data.t * np.exp(eta))
    data["event"] = rng.binomial(1, 1 / (1 + np.exp(0.5 - eta)))
    return data


def analyse(estimator, data, covariates="L + age + g + flag", outcome="Y", **options):
    """Fit one of the three estimators, adjusting for `covariates` wherever it adjusts."""
    options.setdefault("me_cov", ERROR)
    if estimator == "g-formula":
        return csm.CSGFormula(f"{outcome} ~ A + {covariates}", data, **options).fit()
    options["propensity"] = f"A ~ {covariates}"
    if estimator == "ipw":
        return csm.CSIPW(f"{outcome} ~ A", data, **options).fit()
    return csm.CSDR(f"{outcome} ~ A + {covariates}", data, **options).fit()


def curve(results, at=DOSES):
    return results.dose_response(at).summary_frame()[["mean", "mean_se"]].to_numpy()


def assert_same(found, expected, at=DOSES, rtol=1e-8):
    """The same numbers, whatever the coefficients are called."""
    assert found.nobs == expected.nobs
    assert_allclose(found.params, expected.params, rtol=rtol)
    assert_allclose(found.bse, expected.bse, rtol=rtol)
    assert_allclose(curve(found, at), curve(expected, at), rtol=rtol)


def assert_is_ols(results, formula, data):
    """Compare a fit with no error against statsmodels, column for column."""
    expected = smf.ols(formula, data).fit(cov_type="HC0")
    assert_allclose(results.params, expected.params, rtol=1e-7)
    assert_allclose(results.bse, expected.bse, rtol=1e-7)
    return expected


def corrected_least_squares(design, y, a, variance):
    """Solve the corrected normal equations on complex nodes; `design` maps a to its columns."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    products = cross = 0
    for node, weight in zip(nodes, weights, strict=True):
        x = np.column_stack([np.ones(len(y)), *design(a + 1j * node * np.sqrt(variance))])
        products, cross = products + weight * (x.T @ x).real, cross + weight * (x.T @ y).real
    return np.linalg.solve(products, cross)


@contextmanager
def refused(*phrases):
    """Expect a CSModelsError whose message has every one of `phrases`."""
    with pytest.raises(csm.CSModelsError) as caught:
        yield caught
    for phrase in phrases:
        assert phrase in str(caught.value)
