"""The error follows the analysed column, whatever was done to the readings to make it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import ESTIMATORS, READINGS, fit, with_readings

import csmodels as csm

Error = csm.ErrorCovariance
DATA = with_readings().assign(A=lambda d: d[READINGS].mean(axis=1))
REPLICATES = Error.from_replicates(DATA, {"A": READINGS})


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("origin", "unit"), [(-7, 1), (0, 10), (100, 0.03), (2, -1)])
def test_a_centred_or_rescaled_mean(estimator, origin, unit):
    plain = fit(estimator, DATA, REPLICATES)
    moved = fit(estimator, DATA.assign(A=origin + unit * DATA.A), REPLICATES)
    assert_allclose(moved.params["A"] * unit, plain.params["A"], rtol=1e-7)
    assert_allclose(moved.bse["A"] * abs(unit), plain.bse["A"], rtol=1e-7)
    assert_allclose(moved.model.me_cov, REPLICATES.cov / 3 * unit**2)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("dropped", [[], READINGS])
def test_rows_that_were_sorted_and_renumbered(estimator, dropped):
    shuffled = DATA.drop(columns=dropped).sort_values("Y", ignore_index=True)
    found, plain = (fit(estimator, data, REPLICATES) for data in (shuffled, DATA))
    assert_allclose(found.params, plain.params, rtol=1e-8)
    assert_allclose(found.bse, plain.bse, rtol=1e-8)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_true_values_have_no_error(estimator):
    mixed = DATA.assign(A=DATA.gold.fillna(DATA.r1))
    error = Error.from_validation(mixed, {"A": ("r1", "gold")})
    by_row = {"A": mixed.gold.isna() * error.cov.iloc[0, 0]}
    assert_allclose(fit(estimator, mixed, error).params, fit(estimator, mixed, by_row).params)


@pytest.mark.parametrize("transform", [lambda a: np.log(a + 9), lambda a: (a + 9) ** 2])
def test_a_transformed_column_warns(transform):
    with pytest.warns(csm.CSModelsWarning, match="'A' is a transform of its readings"):
        csm.CSGFormula("Y ~ A", DATA.assign(A=transform(DATA.r1)), me_cov=REPLICATES)


def test_for_mean_of_one_variable_leaves_the_other_to_be_counted():
    rng = np.random.default_rng(1)
    data = DATA.assign(l1=rng.normal(DATA.L, 0.4), l2=rng.normal(DATA.L, 0.4))
    data["L"] = (data.l1 + data.l2) / 2
    error = Error.from_replicates(data, {"A": READINGS, "L": ["l1", "l2"]}, diagonal=True)
    model = csm.CSGFormula("Y ~ A + L", data, me_cov=error.for_mean({"A": 3}))
    assert_allclose(np.diag(model.me_cov), np.diag(error.cov) / [3, 2])


def test_a_wrong_count_warns():
    with pytest.warns(csm.CSModelsWarning, match="averages 2 readings"):
        csm.CSGFormula("Y ~ A", DATA, me_cov=REPLICATES.for_mean(2))


def test_a_reliability_scales_the_naive_slope_and_its_error():
    """In a simple regression, the corrected slope is the naive one over a known constant."""
    naive = csm.CSGFormula("Y ~ A", DATA, me_cov=0).fit()
    found = csm.CSGFormula("Y ~ A", DATA, me_cov=Error.from_reliability({"A": 0.6})).fit()
    assert_allclose(found.params["A"], naive.params["A"] / 0.6, rtol=1e-3)
    assert_allclose(found.bse["A"], naive.bse["A"] / 0.6, rtol=1e-3)
