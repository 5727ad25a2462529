"""Contrasts that the model fixes at 0 are exactly 0, whatever the rounding of their two means."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import csmodels as csm
from csmodels.core.estimates import Tabulated
from csmodels.results.intervals import contrast_columns, contrasted


def hinged(n, **options):
    rng = np.random.default_rng(n)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["A", "L"])
    data["Y"] = (rng.logistic(data["A"] + data["L"]) > 0) * 1
    family = sm.families.Binomial()
    model = csm.CSGFormula("Y ~ pmax(A, 0) + L", data, me_cov={}, exposures="A", family=family)
    return model.fit(**options)


def assert_null(table, null=0):
    assert (table[["estimate", "ci_lower", "ci_upper"]] == null).all(axis=None)
    assert (table["std_err"] == 0).all() and (table["pvalue"] == 1).all()


@pytest.mark.parametrize("n", range(300, 312))
def test_a_flat_stretch_has_no_effect_and_no_evidence(n):
    results, doses = hinged(n), np.linspace(-2, -0.5, 2 + n % 7)
    assert_null(results.dose_response(doses, reference=-0.1).summary_frame())
    assert_null(results.contrast(doses, -0.1, "odds-ratio"), 1)
    assert_null(results.shift({"A": [0, 1, 2]}).iloc[:1])
    assert_null(results.policy({"A": lambda dose: np.maximum(dose, -0.5)}))


def test_so_it_has_under_the_bootstrap_and_in_a_pool():
    fits = [hinged(n, cov_type="bootstrap", n_boot=20, rng=0) for n in (300, 301)]
    for results in (*fits, csm.pool(fits)):
        assert_null(results.contrast(np.linspace(-2, -0.5, 5), -0.1))


def test_a_last_digit_is_no_effect():
    means = Tabulated(np.array([0.3, 0.1 + 0.2]), np.array([[1, 1], [1, 1 + 1e-15]]), np.inf)
    found = contrasted(means, np.array([1]), np.array([0]), "difference")
    assert_null(pd.DataFrame(contrast_columns(found, "difference", 0.05)))


def test_a_small_effect_on_a_large_mean_is_kept():
    means = Tabulated(np.array([1e9, 1e9 + 0.125]), np.eye(2), np.inf)
    assert contrasted(means, np.array([1]), np.array([0]), "difference").values == [0.125]


def test_arms_that_are_equal_by_chance_keep_their_error():
    data = pd.DataFrame({"T": np.repeat([0, 1], 100), "Y": np.tile([0, 0, 0, 1], 50)})
    table = csm.CSGFormula("Y ~ T", data, me_cov={}, exposures="T").fit().contrast(1, 0)
    assert table["estimate"].item() == 0
    assert_allclose(table["std_err"], np.sqrt(2 * 0.25 * 0.75 / 100))


def counts(formula, seed=0, **options):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(400, 2)), columns=["A", "V"])
    data["Y"] = rng.poisson(np.exp(0.3 * data["A"] + 0.1 * data["A"] * data["V"]))
    return csm.CSGFormula(formula, data, me_cov={"A": 0.1}, family=sm.families.Poisson()).fit(
        **options
    )


RESAMPLED = [{"cov_type": "jackknife"}, {"cov_type": "bootstrap", "n_boot": 100, "rng": 0}]
ASKED = {"a1": 1, "a0": 0, "scale": "ratio", "by": {"V": [-1, 0, 0.5, 1, 2]}}


@pytest.mark.parametrize("options", RESAMPLED, ids=lambda options: options["cov_type"])
def test_subgroups_that_one_coefficient_ties_have_one_degree_of_freedom(options):
    fits = [counts("Y ~ A * V", seed, **options) for seed in (0, 1)]
    for results in (*fits, csm.pool(fits)):
        found = results.heterogeneity_test(**ASKED)
        assert getattr(found, "df_num", found.df_denom) == 1
        # The two differ at second order, as one resamples means and the other a coefficient.
        assert_allclose(found.statistic, results.tvalues["A:V"] ** 2, rtol=0.1)


@pytest.mark.parametrize("options", RESAMPLED, ids=lambda options: options["cov_type"])
def test_and_none_without_that_coefficient(options):
    with pytest.raises(csm.CSModelsError, match="nothing to test"):
        counts("Y ~ A + V", **options).heterogeneity_test(**ASKED)
