"""Ragged, weighted and shifted readings, against least squares and sums by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from exact import uncorrelated
from numpy.testing import assert_allclose

from csmodels import CSModelsError
from csmodels.measurement.readings.diagnosis import _checks, _estimates, diagnose
from csmodels.measurement.readings.refutation import VariableReadings
from csmodels.measurement.readings.tables import replicate_readings, validation_readings

N, NAN = 40, np.nan
TRUE, U, V, W, Z = uncorrelated(5, N)
ROW, VISITS = np.arange(N), ["a", "b", "c"]
RAGGED = pd.DataFrame(
    {
        "a": np.where(ROW < 5, NAN, TRUE + U / 2),
        "b": np.where(ROW % 4 == 0, NAN, 1 + TRUE + V / 2),
        "c": np.where(ROW > 30, NAN, TRUE + W / 2 - 2),
        "w": 1.0 + ROW % 3,
    }
)
GOLD = pd.DataFrame({"m": 2 + 3 * TRUE + Z + U, "t": TRUE, "z": Z, "w": RAGGED.w})


def replicates(data=RAGGED, columns=None, diagonal=False, shift=False, weights=None, **long):
    columns = columns or {"A": VISITS}
    key, visit = long.get("key"), long.get("visit")
    return replicate_readings(data, columns, diagonal, shift, key, visit, weights)


def validation(data=GOLD, bias=None, weights=None, columns=None, diagonal=False):
    return validation_readings(data, columns or {"A": ("m", "t")}, diagonal, bias, weights)


def estimates(readings):
    return dict(_estimates(readings, 0, readings.by_variable(True)[0], 0.05))


@pytest.mark.parametrize("weights", [None, "w"])
def test_shifts_are_those_of_least_squares_with_a_term_for_each_person(weights):
    person, visit = np.nonzero(RAGGED[VISITS].notna().to_numpy())
    design = np.hstack([np.eye(N)[person], np.eye(3)[visit, 1:]])
    w = RAGGED.w.to_numpy()[person] if weights else 1.0
    theirs = sm.WLS(RAGGED[VISITS].to_numpy()[person, visit], design, w).fit()
    found = replicates(shift=True, weights=weights)
    assert_allclose(found.biases["A"].coefficients, theirs.params[-2:])
    assert_allclose(found.adjusted[0].T, RAGGED[VISITS] - np.r_[0, theirs.params[-2:]])
    if not weights:
        assert_allclose(
            [found.covariance().item(), found.by_variable(True)[0].variance], theirs.scale
        )


def test_a_weighted_error_variance_pools_the_squares_within_people():
    values = RAGGED[VISITS]
    df = values.count(axis=1) - 1
    found = replicates(weights="w")
    expected = (RAGGED.w * df * values.var(axis=1)).sum() / (RAGGED.w @ df)
    assert_allclose(found.covariance(), expected)
    assert found.n_people == (df > 0).sum()


def test_independent_errors_may_have_different_visits_and_people():
    columns = {"A": VISITS, "B": ["a", "b"]}
    found, df = replicates(columns=columns, diagonal=True), RAGGED[VISITS].count(axis=1) - 1
    pooled = (df * RAGGED[VISITS].var(axis=1)).sum() / df.sum()
    assert_allclose(found.covariance(), np.diag([pooled, ((RAGGED.a - RAGGED.b) ** 2).mean() / 2]))
    assert found.n_people == (df > 0).sum()
    with pytest.raises(CSModelsError, match="different numbers of replicate columns"):
        replicates(columns=columns)


def test_people_are_counted_if_they_show_the_error_of_any_variable():
    data = GOLD.assign(m=GOLD.m.where(ROW < 10), z=GOLD.z.where(ROW >= 25))
    found = validation(data, columns={"A": ("m", "t"), "B": ("z", "t")}, diagonal=True)
    assert found.n_people == 25
    squares = [((data[name] - data.t) ** 2).mean() for name in "mz"]
    assert_allclose(found.covariance(), np.diag(squares))
    assert validation().counts.tolist() == [[[1] * N]]


@pytest.mark.parametrize("is_validation", [False, True])
def test_only_people_who_show_some_error_need_a_weight(is_validation):
    data = pd.DataFrame({"a": U, "b": np.where(ROW < 30, V, NAN), "c": np.where(ROW < 20, W, NAN)})

    def read(missing):
        weights = np.where(missing == ROW, NAN, 1 + ROW % 2)
        columns = {"A": ("a", "b"), "B": ("a", "c")}
        return (validation if is_validation else replicates)(data, columns=columns, weights=weights)

    assert_allclose(read(35).covariance(), read(-1).covariance())
    assert len(read(35).representative().weights) == N
    with pytest.raises(CSModelsError, match="weights"):
        read(25)


def test_a_sample_that_follows_the_weights_keeps_the_values_as_they_are():
    readings = replicates(shift=True, weights="w")
    sample = readings.representative()
    kept = ~np.isnan(sample.values)
    assert kept[0][:, RAGGED.w > 1].sum() == RAGGED[VISITS][RAGGED.w > 1].count().sum()
    assert_allclose(sample.values[kept], readings.values[kept])
    assert_allclose(sample.adjusted[kept], readings.adjusted[kept])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"data": RAGGED.assign(a=np.where(ROW == 3, np.inf, U))}, "'a' has infinite values"),
        ({"columns": {"A": VISITS, "B": ["a"]}}, "two or more distinct"),
        ({"columns": {"A": "a", "B": VISITS}, "key": "w"}, "With id=, columns must"),
        ({"columns": VISITS, "key": "w"}, "With id=, columns must"),
        (
            {"columns": {"A": "a"}, "key": "w", "weights": 1 + (ROW == 0)},
            "differs between a person",
        ),
    ],
)
def test_one_bad_entry_is_enough_to_refuse_readings(options, words):
    with pytest.raises(CSModelsError, match=words):
        replicates(**options)


def test_long_readings_are_put_in_order_of_visit():
    long = {"id": list("ppqq"), "visit": [2, 1, 1, 2], "x": [5.0, 4, 7, 9]}
    found = replicates(long, {"A": "x"}, key="id", visit="visit")
    assert found.columns == {"A": ("x[1]", "x[2]")}
    assert found.values[0].tolist() == [[4, 7], [5, 9]]


def test_a_bias_is_taken_out_and_the_error_put_on_the_scale_of_the_truth():
    readings = validation(bias="~ z")
    adjusted, recorded = readings.by_variable(True)[0], readings.by_variable()[0]
    assert_allclose(adjusted.values, [TRUE + U / 3, TRUE])
    assert_allclose([adjusted.variance, recorded.variance], [1 / 9, 1])
    assert readings.refutations() == []
    found = diagnose(readings, [], 0.05)
    assert_allclose(found.pairs["A"]["measured"], TRUE + U / 3)
    assert_allclose(found.checks.loc[("A", "skewness of differences"), "estimate"], np.mean(U**3))


def test_a_variable_without_a_bias_keeps_its_scale():
    found = validation(bias={"A": "~ z"}, columns={"A": ("m", "t"), "B": ("w", "t")})
    assert_allclose(found.by_variable(True)[1].variance, np.mean((GOLD.w - TRUE) ** 2))


def test_a_code_is_judged_once_the_bias_is_taken_out():
    data = GOLD.assign(m=TRUE + U / 10 + 50 * (ROW == 0), z=1.0 * (ROW == 0))
    assert [f.code for f in validation(data).refutations()] == ["odd-reading"]
    assert validation(data, "~ z").refutations() == []


@pytest.mark.parametrize("bias", [None, "~ z"])
def test_the_size_of_the_weights_does_not_change_the_reliability(bias):
    plain, weighted = (estimates(validation(bias=bias, weights=w)) for w in (None, np.full(N, 2.0)))
    assert_allclose(list(plain.values()), list(weighted.values()))


def test_a_weighted_reliability_is_that_of_weighted_variances():
    found = estimates(validation(GOLD.assign(m=TRUE + U / 2), weights="w"))["reliability"][0]
    total = np.cov(TRUE + U / 2, aweights=GOLD.w, ddof=0) * N / (N - 1)
    assert found == pytest.approx(1 - np.average(U**2 / 4, weights=GOLD.w) / total)


def test_the_reliability_of_shifted_readings_is_among_those_taken():
    readings = replicates(shift=True)
    found = estimates(readings)
    total = np.nanvar(readings.adjusted, ddof=1)
    assert list(found) == ["error variance", "reliability"]
    assert found["reliability"][0] == pytest.approx(1 - readings.covariance().item() / total)


def test_a_slope_given_covariates_has_the_sandwich_error_of_least_squares():
    theirs = sm.OLS(GOLD.m, sm.add_constant(GOLD[["z", "t"]])).fit(cov_type="HC0")
    found = estimates(validation(bias="~ z"))["bias slope"]
    assert_allclose(found[:2], [theirs.params["t"], theirs.bse["t"]])


def test_a_difference_of_exactly_0_has_a_p_value_of_1_only_if_all_are():
    def first_check(gaps):
        own = VariableReadings("A", ("m", "t"), np.array([ROW[:5] + gaps, ROW[:5]]), True, 1.0)
        return next(_checks(own, False))[1:]

    assert first_check(np.zeros(5)) == (0, 1)
    gaps = np.array([0.0, 1, 2, 1, 3])
    assert first_check(gaps) == pytest.approx((1.4, sm.OLS(gaps, np.ones(5)).fit().pvalues[0]))


@pytest.mark.parametrize("name", ["m", "t"])
@pytest.mark.parametrize(("share", "is_usable"), [(1.4e-9, True), (0.7e-9, False)])
def test_a_column_that_is_constant_to_nine_digits_gives_no_slope(name, share, is_usable):
    """Most of the column is one covariate, whose largest value is 1,000."""
    z = 1000.0 * (ROW < 20)
    true = TRUE - np.repeat([TRUE[:20].mean(), TRUE[20:].mean()], 20)
    data = pd.DataFrame({"m": true, "t": true, "z": z})
    data[name] = z + 1000 * share * true / np.linalg.norm(true)
    try:
        validation(data, "~ z")
        message = ""
    except CSModelsError as error:
        message = str(error)
    assert ("correlation of 0.00 in 40 rows" not in message) == is_usable


@pytest.mark.parametrize(("share", "is_exact"), [(0.7e-11, True), (1.5e-11, False)])
def test_residuals_of_the_size_of_rounding_are_no_error(share, is_exact):
    measured = 1000 * TRUE
    measured = measured + share * np.abs(measured).max() * U / np.abs(U).max()
    assert (validation(GOLD.assign(m=measured), "~ 1").covariance().item() == 0) == is_exact
