"""Readings that refute classical normal error are named, and valid ones are left in peace."""

import numpy as np
import pytest
import statsmodels.api as sm
from samples import ESTIMATORS, READINGS, fit, with_readings

import csmodels as csm

Error, DATA = csm.ErrorCovariance, with_readings()
RNG = np.random.default_rng(5)
NOISE = DATA[READINGS].sub(DATA.A_true, axis=0)


def told(pattern):
    return pytest.warns(csm.CSModelsWarning, match=pattern)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("n", [200, 4000])
def test_valid_readings_give_no_warning(estimator, n):
    data = with_readings(n, sd=0.4)
    replicates = Error.from_replicates(data, {"A": READINGS})
    for error in (replicates, Error.from_validation(data, {"A": ("r1", "gold")})):
        assert "[1]" not in str(fit(estimator, data, error, cov_type="jackknife").summary())


@pytest.mark.parametrize(
    ("changes", "pattern"),
    [
        ({"r3": DATA.r3 - 0.6}, r"'r3' reads 0\.[56]\d* lower"),
        ({"r2": DATA.r2.mask(DATA.index % 200 == 0, 999)}, "'r2' of 'A' is 999 in 20 rows"),
        ({"r2": DATA.r2.mask(DATA.index % 2 == 0, DATA.r1)}, "identical in 2,000"),
        ({"r2": 1.5 * DATA.r2}, "not alike"),
        ({r: np.exp(DATA[r] / 3) for r in READINGS}, "Take the log"),
    ],
)
def test_faulty_replicates(changes, pattern):
    with told(pattern):
        Error.from_replicates(DATA.assign(**changes), {"A": READINGS})


@pytest.mark.parametrize(
    ("changes", "pattern"),
    [
        ({"r1": DATA.r1 + 0.5}, "differs from the true one by 0.[45]"),
        ({"r1": DATA.r1 - 0.3 * (DATA.A_true - DATA.gold.mean())}, "rises by 0.[67]"),
        ({"r1": DATA.A_true, "gold": DATA.gold + NOISE.r1}, "Berkson"),
    ],
)
def test_faulty_validation_data(changes, pattern):
    with told(pattern):
        Error.from_validation(DATA.assign(**changes), {"A": ("r1", "gold")})


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_error_that_follows_a_covariate(estimator):
    data = DATA.assign(A=DATA.r1 + 0.8 * (DATA.V - 0.5) - 0.04 * DATA.A_true)
    with told("error in 'A' depends on 'V'"):
        error = Error.from_validation(data, {"A": ("A", "gold")})
        options = {} if estimator is csm.CSGFormula else {"propensity": "A ~ L + V"}
        estimator("Y ~ A + V", data, me_cov=error, **options)


def test_skew_is_named_only_where_it_biases():
    data = with_readings(8000)
    data[READINGS] = data.A_true.to_numpy()[:, None] + RNG.gamma(1, 0.7, (8000, 3)) - 0.7
    data = data.assign(A=data.r1, count=RNG.poisson(np.exp(0.6 * data.A_true)))
    error = Error.from_replicates(data, {"A": READINGS})
    assert fit(csm.CSGFormula, data, error).params["A"] == pytest.approx(0.5, abs=0.04)
    with told("skewed"):
        csm.CSGFormula("count ~ A", data, me_cov=error, family=sm.families.Poisson()).fit()


def test_a_pooled_summary_repeats_the_warning():
    data = DATA.assign(r2=DATA.r2 + 1)
    with told("shift"):
        error = Error.from_replicates(data, {"A": READINGS})
    pooled = csm.pool([fit(csm.CSGFormula, data.assign(Y=data.Y + k), error) for k in (0, 0.1)])
    assert "shift between visits" in " ".join(str(pooled.summary()).split())
