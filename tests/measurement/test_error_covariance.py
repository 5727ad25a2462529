import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm
from csmodels import CSModelsError, ErrorCovariance

READINGS = {"A": ["a1", "a2", "a3"]}


@pytest.fixture
def data():
    data = confounded(200)
    noise = np.random.default_rng(5).normal(0, 0.5, (200, 6))
    data[["a1", "a2", "a3"]] = data[["A_true"]].to_numpy() + noise[:, :3]
    data[["l1", "l2", "l3"]] = data[["L"]].to_numpy() + noise[:, 3:] + 0.3 * noise[:, :3]
    data.loc[::3, "a3"] = data.loc[::4, "a2"] = np.nan
    return data.assign(A=data.a1)


def fit(data, me_cov, **options):
    return csm.CSGFormula("Y ~ A + L", data, me_cov=me_cov, **options).fit()


def test_the_ways_to_state_a_known_error_agree(data):
    variance = 0.2 * data.A.var()
    expected = fit(data, {"A": variance}).params
    for me_cov in (
        ErrorCovariance.from_sd({"A": np.sqrt(variance)}),
        ErrorCovariance.from_reliability({"A": 0.8}),
        ErrorCovariance({"A": 3 * variance}).for_mean(3),
        pd.DataFrame([[variance]], ["A"], ["A"]),
        pd.Series({"A": variance}),
        {"A": np.full(200, variance)},
    ):
        assert_allclose(fit(data, me_cov).params, expected)


def test_ragged_replicates_of_two_variables(data):
    lists = {**READINGS, "L": ["l1", "l2", "l3"]}
    products = degrees = 0
    for a, c in zip(data[lists["A"]].to_numpy(), data[lists["L"]].to_numpy(), strict=True):
        if (seen := ~np.isnan(a)).sum() > 1:
            products += np.cov(a[seen], c[seen]) * (seen.sum() - 1)
            degrees += seen.sum() - 1
    cov = ErrorCovariance.from_replicates(data, lists).cov
    assert_allclose(cov["A"], products[0] / degrees)
    assert cov.loc["L", "L"] == pytest.approx(data[lists["L"]].var(axis=1).mean())
    assert_allclose(
        ErrorCovariance.from_replicates(data, lists, diagonal=True).cov, np.diag(np.diag(cov))
    )


def test_propagation_changes_only_the_standard_errors(data):
    pilot = data.iloc[:8].set_axis(range(900, 908))
    estimated = ErrorCovariance.from_replicates(pilot, READINGS)
    on, known = fit(data, estimated), fit(data, estimated.cov)
    off = fit(data, ErrorCovariance.from_replicates(pilot, READINGS, propagate=False))
    assert_allclose(on.params, known.params)
    assert_allclose(off.bse, known.bse)
    assert on.bse["A"] > known.bse["A"]


@pytest.mark.parametrize("keeps_columns", [True, False])
def test_the_mean_of_replicates_is_recognised(data, keeps_columns):
    error, counts = (
        ErrorCovariance.from_replicates(data, READINGS),
        data[READINGS["A"]].count(axis=1),
    )
    data["A"] = data[READINGS["A"]].mean(axis=1)
    found = fit(data if keeps_columns else data[["Y", "A", "L"]], error)
    assert_allclose(found.params, fit(data, {"A": error.cov.iloc[0, 0] / counts}).params)
    assert_allclose(found.bse, fit(data, error.for_mean(counts)).bse)
    assert "in the study, for a mean of readings" in " ".join(str(found.summary()).split())


def test_study_rows_are_matched_by_index_and_readings(data):
    def bse(readings, **options):
        return fit(data, ErrorCovariance.from_replicates(readings, READINGS, **options)).bse["A"]

    part = data.iloc[:60]
    assert bse(part) == pytest.approx(bse(part.iloc[::-1], source="study"))
    assert bse(part) != pytest.approx(bse(part, source="pilot"))
    assert bse(part[READINGS["A"]] + 5) == pytest.approx(bse(part, source="pilot"))


def test_replicates_of_people_who_are_not_analysed_still_count(data):
    error, analysed = ErrorCovariance.from_replicates(data, READINGS), data.index < 120
    by_subset = fit(data, error, subset=analysed, groups=np.arange(200)).bse
    assert_allclose(by_subset, fit(data[analysed], error).bse * np.sqrt(200 / 199))


def test_validation_pairs(data):
    error = ErrorCovariance.from_validation(data, {"A": ("a3", "A_true")})
    assert error.cov.iloc[0, 0] == pytest.approx(((data.a3 - data.A_true) ** 2).mean())
    with pytest.warns(csm.CSModelsWarning, match="mean 0"):
        ErrorCovariance.from_validation(data.assign(A=data.A + 1), {"A": ("A", "A_true")})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: ErrorCovariance.from_sd({"A": -1}), "not negative"),
        (lambda d: ErrorCovariance.from_reliability({"A": 80}), "at most 1"),
        (lambda d: ErrorCovariance.from_reliability({"A": 0.8}).cov, "model.me_cov"),
        (lambda d: ErrorCovariance.from_replicates(d, {"A": ["a1"]}), "two or more"),
        (lambda d: ErrorCovariance.from_replicates(d, {"A": ["a1", "a1"]}), "distinct"),
        (lambda d: ErrorCovariance.from_replicates(d, {"A": ["a1", "a22"]}), "Did you mean 'a2'"),
        (lambda d: ErrorCovariance.from_replicates(d.iloc[:2], READINGS), "at least 2"),
        (
            lambda d: ErrorCovariance.from_replicates(d, {**READINGS, "L": ["l1", "l2"]}),
            "diagonal=True",
        ),
        (lambda d: ErrorCovariance({"A": 1}).for_mean(0), "at least 1"),
        (lambda d: fit(d, ErrorCovariance({"A": 1}).for_mean("V")), "at least 1"),
        (lambda d: fit(d, {"A": "L"}), "negative"),
    ],
)
def test_refusals(data, make, message):
    with pytest.raises(CSModelsError, match=message):
        make(data)


def test_a_rounded_mean_is_recognised_and_another_average_warns(data):
    error, mean = ErrorCovariance.from_replicates(data, READINGS), data[READINGS["A"]].mean(axis=1)
    exact, rounded = (fit(data.assign(A=a), error).model.me_cov for a in (mean, mean.round(1)))
    assert_allclose(rounded, exact)
    with pytest.warns(csm.CSModelsWarning, match="looks like an average"):
        fit(data.assign(A=data[["a1", "a2"]].mean(axis=1)), error)
