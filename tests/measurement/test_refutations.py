"""Each warning about readings starts where it should, and quotes the right numbers."""

import numpy as np
import pandas as pd
import pytest
from exact import heard, uncorrelated
from numpy.testing import assert_allclose
from scipy import stats

import csmodels as csm
from csmodels.frames.columns import Column
from csmodels.measurement.readings.dependence import covariate_departures, shape_departures
from csmodels.measurement.readings.refutation import VariableReadings, _is_code, cumulants
from csmodels.measurement.readings.sampling import chosen_by_reading
from csmodels.measurement.readings.tables import replicate_readings

Error, N = csm.ErrorCovariance, 6000
TRUE, U, V, W, Z = uncorrelated(5, N)
ROW = np.arange(N)


def replicates(*readings):
    data = pd.DataFrame({f"r{j}": values for j, values in enumerate(readings, start=1)})
    return heard(Error.from_replicates, data, {"A": list(data)})


def validation(measured, true=TRUE, **options):
    data = pd.DataFrame({"m": measured, "t": true})
    return heard(Error.from_validation, data, {"A": ("m", "t")}, **options)


def series(*readings, is_validation=False, variance=0.25):
    columns = tuple(f"r{j + 1}" for j in range(len(readings)))
    return VariableReadings("A", columns, np.array(readings, float), is_validation, variance)


def test_readings_of_unequal_spread():
    found = replicates(TRUE + 0.3 * U, TRUE + np.sqrt(0.18) * V)
    assert list(found) == ["unequal-readings"]
    assert "'r2' has the variance 1.18 and 'r1' 1.09" in found["unequal-readings"]
    assert not replicates(TRUE + 0.3 * U, TRUE + 0.4 * V)
    assert not replicates((TRUE + 0.3 * U)[:30], (TRUE + 0.5 * V)[:30])


@pytest.mark.parametrize(("shift", "words"), [(0.3, "0.3 higher"), (-0.3, "0.3 lower")])
def test_a_shift_between_visits(shift, words):
    found = replicates(TRUE + U / 2, TRUE + V / 2 + shift)
    assert f"'r2' reads {words} than 'r1'" in found["visit-shift"]
    assert "chosen" not in found["visit-shift"]
    assert not replicates(TRUE + U / 2, TRUE + V / 2 + 0.9 * shift)


def test_a_constant_bias_of_a_fifth_of_the_errors_spread():
    assert "by -0.11 on average" in validation(TRUE + U / 2 - 0.11)["constant-bias"]
    assert not validation(TRUE + U / 2 - 0.09)


@pytest.mark.parametrize("slope", [0.95, 1.05])
def test_a_slope_four_percent_from_one(slope):
    assert f"rises by {slope}" in validation(slope * TRUE + U / 2)["flattened-readings"]
    assert not validation((0.4 + 0.6 * slope) * TRUE + U / 2)


@pytest.mark.parametrize(
    ("classical", "code"),
    [(0, "berkson-error"), (0.06, "berkson-error"), (0.1, "flattened-readings")],
)
def test_berkson_error_may_have_a_little_classical_error(classical, code):
    assert list(validation(TRUE + np.sqrt(classical) * V, TRUE + U / 2)) == [code]


@pytest.mark.parametrize(
    ("ratio", "origin", "remedy"),
    [(1.7, 20, "Take the log"), (1.7, 0, "Use a scale"), (1 / 1.7, 20, "Use a scale")],
)
def test_an_error_that_changes_with_the_level(ratio, origin, remedy):
    thirds = (stats.rankdata(TRUE) - 1) // (N // 3)
    errors = 0.4 * U * ratio ** (thirds / 2)
    low, high = (np.sqrt(np.mean((errors - np.median(errors))[thirds == j] ** 2)) for j in (0, 2))
    found = validation(origin + TRUE + errors, origin + TRUE)["uneven-error"]
    assert f"{low:.3g} in the lowest third and {high:.3g} in the highest" in found
    assert remedy in found
    assert not validation(TRUE + 0.4 * U * ratio ** (thirds / 4))
    assert not validation(TRUE + errors / 5)


def test_a_third_reading_gives_the_level_of_the_first_two():
    errors = np.array([U, V, W]) * np.where(TRUE > 0, 0.6, 0.2)
    first, second, third = TRUE + errors
    gaps = (second - first - np.median(second - first))[np.argsort(third)]
    low, _, high = np.sqrt(np.mean(gaps.reshape(3, -1) ** 2, axis=1) / 2)
    found = replicates(first, second, third)["uneven-error"]
    assert f"{low:.3g} in the lowest third and {high:.3g} in the highest" in found


def test_copies_are_reported_when_they_change_the_correction():
    def copied(count, sd):
        return replicates(TRUE + sd * U, TRUE + sd * np.where(count > ROW, U, V))

    assert "identical in 600 of 6,000 rows" in copied(600, 0.75)["copied-readings"]
    assert not copied(600, 0.55)
    assert not copied(200, 2)
    assert "copied-readings" in validation(TRUE + 0.75 * U * (ROW >= 600))
    assert not validation(TRUE + 0.55 * U * (ROW >= 600))
    assert not replicates(np.round(TRUE + U / 2), np.round(TRUE + V / 2))
    assert "in 5 of 6 rows" in replicates(ROW[:6], ROW[:6])["copied-readings"]


@pytest.mark.parametrize(
    ("count", "value", "words"),
    [(1, 99, "99 in 1 row,"), (2, -9, "-9 in 2 rows,"), (1, 9, "9 in 1 row,"), (1, 4, None)],
)
def test_a_slip_or_a_code_is_quoted_with_its_count(count, value, words):
    first, second = (TRUE + U / 2)[:200], (TRUE + V / 2)[:200]
    second[np.argsort(np.abs(first))[:count]] = value
    found = replicates(first, second)
    assert f"'r2' of 'A' is {words}" in found["odd-reading"] if words else not found


def test_a_code_among_the_real_values_shows_by_its_discord():
    second = np.where(ROW < 600, 1.5, TRUE + V / 4)
    assert "is 1.5 in 600 rows" in replicates(TRUE + U / 4, second)["odd-reading"]


@pytest.mark.parametrize(
    ("sign", "side", "example"), [(1, "floor", "a limit of detection"), (-1, "ceiling", "top code")]
)
def test_a_pile_is_quoted_with_its_share(sign, side, example):
    readings = 10 + sign * np.maximum(TRUE + np.array([U, V]) / 10, -0.5)
    found = replicates(*readings)["piled-readings"]
    share = np.mean(readings == 10 - sign / 2)
    assert found.startswith(
        f"{share:.0%} of the readings of 'A' lie on a {side} at {10 - sign / 2}"
    )
    assert example in found
    assert not replicates(*(10 + sign * np.maximum(TRUE + np.array([U, V]) / 10, -0.8)))


@pytest.mark.parametrize(
    ("value", "counts", "bounds"),
    [
        (19, (3, 2), {"floor": 19}),
        (19, (2, 2), {}),
        (19, (5, 0), {}),
        (15, (3, 2), {"floor": 15}),
        (14, (3, 2), {}),
        (7, (20, 20), {"floor": 7}),
        (5, (20, 20), {}),
        (30, (3, 2), {"ceiling": 30}),
        (31, (3, 2), {}),
    ],
)
def test_a_bound_is_shared_and_near_the_other_readings(value, counts, bounds):
    """The others run from 20 to 29, with a standard deviation of 2.6."""
    readings = np.linspace(20, 29, 100).reshape(2, 50)
    piles = [np.where(np.arange(20) < count, value, np.nan) for count in counts]
    assert series(*np.hstack([readings, piles])).bounds() == bounds


def test_a_negative_value_under_positive_readings_is_no_floor():
    readings = np.linspace(0, 9, 100).reshape(2, 50)
    readings[:, 1:4] = -1
    assert series(*readings).bounds() == {}
    assert series(*(readings - 0.5)).bounds() == {"floor": -1.5}


def test_the_true_variance_is_at_least_a_quarter_of_the_errors():
    assert series(TRUE + U / 2, TRUE + V / 2).true_variance == pytest.approx(1)
    assert series(TRUE + U / 2, TRUE, is_validation=True).true_variance == pytest.approx(1)
    assert series(U / 2, V / 2).true_variance == pytest.approx(1 / 16)


def test_a_pair_needs_five_people_and_is_against_the_fullest_column():
    readings = [np.where(count > ROW, U, np.nan) for count in (4, 5, 9)]
    assert [(a, b, len(own)) for a, b, own, _ in series(*readings).pairs()] == [("r2", "r3", 5)]


@pytest.mark.parametrize("count", [1, 2, 3])
def test_cumulants_are_those_of_one_readings_error(count):
    """An exponential error has a third cumulant of 2 and a fourth of 6."""
    rng = np.random.default_rng(0)
    true = rng.normal(size=200_000)
    readings = [
        *(true + (rng.exponential(size=(count, len(true))) - 1) / 2),
        *[true] * (count == 1),
    ]
    found = cumulants(series(*readings, is_validation=count == 1))
    assert found == pytest.approx({3: 2 / 2**3, 4: 6 / 2**4}, rel=0.1)


def test_normal_errors_have_no_cumulants():
    assert not cumulants(series(TRUE + U / 2, TRUE + V / 2))
    assert not cumulants(series(TRUE + U / 2, TRUE + V / 2, TRUE + W / 2))
    assert not cumulants(series(TRUE + U / 2, TRUE, is_validation=True))


@pytest.mark.parametrize(("origin", "remedy"), [(20, "such as the log"), (0, "Fit that")])
def test_a_departure_from_normality_scales_with_the_units_and_the_averaging(origin, remedy):
    errors = U**2 / 4
    own = series(origin + TRUE + errors, origin + TRUE, is_validation=True, variance=errors.var())
    fourth, third = shape_departures(own, 10, np.array([1, 1 / 3]))
    assert third.finding.endswith(f"skewed, with skewness {stats.skew(errors):.2g}")
    assert fourth.finding.endswith(f"excess kurtosis {stats.kurtosis(errors):.2g}")
    assert_allclose(third.amounts, stats.moment(10 * errors, 3) / np.array([1, 9]))
    cumulant = stats.kurtosis(errors) * np.var(10 * errors) ** 2
    assert_allclose(fourth.amounts, cumulant / np.array([1, 27]))
    assert remedy in third.remedy


def departures(errors, outcomes=(), **variables):
    columns = {name: Column.read(name, pd.Series(values)) for name, values in variables.items()}
    own = series(TRUE + errors, TRUE, is_validation=True, variance=errors.var())
    return list(covariate_departures(own, columns, columns, outcomes, (), np.array([0.5])))


@pytest.mark.parametrize(
    ("outcomes", "limit", "remedy"),
    [((), 0.2, "as in bias='~ Z'"), (["Z"], 0.04, "reference 'r2'")],
)
def test_an_error_may_follow_a_covariate_further_than_the_outcome(outcomes, limit, remedy):
    (found,) = departures(U / 2 + 1.1 * limit * Z, outcomes, W=W, Z=7 + 3 * Z)
    share = 1 / (1 + (0.5 / (1.1 * limit)) ** 2)
    assert f"depends on 'Z', which explains {share:.0%}" in found.found
    assert remedy in found.remedy
    assert not departures(U / 2 + 0.9 * limit * Z, outcomes, W=W, Z=7 + 3 * Z)


def test_a_covariate_is_not_blamed_for_flattening():
    assert not departures(U / 2 - 0.4 * TRUE, Z=TRUE + Z / 3)


@pytest.mark.parametrize("is_text", [False, True])
def test_an_error_variance_that_differs_between_groups(is_text):
    errors, group = U * np.where(Z > 1, 0.8, 0.4), Z > 1
    (found,) = departures(errors, W=W, G=np.where(group, "b", "a") if is_text else 5.0 * group)
    squares = pd.Series((errors - errors.mean()) ** 2)
    assert_allclose(found.amounts, (squares.groupby(group).transform("mean") - squares.mean()) / 2)
    assert (found.order, found.finding) == (2, "The error variance of 'A' depends on 'G'")


@pytest.mark.parametrize(
    ("shift", "ratio", "is_told"),
    [(0.5, 1, True), (0.35, 1, False), (0, 1.7, True), (0, 1.35, False)],
)
def test_people_with_further_readings_may_differ_by_a_fifth(shift, ratio, is_told):
    """Half are chosen, so they differ from everyone by half as much as from the rest."""
    first = 50 + 4 * np.r_[shift + np.sqrt(ratio) * U, U]
    own = series(first, np.r_[V, np.full(N, np.nan)])
    found = list(chosen_by_reading(own, first, False, None, np.ones(1), []))
    assert [finding.code for finding in found] == ["chosen-by-reading"] * is_told
    assert all("further readings" in f.found and "everyone's" not in f.remedy for f in found)


@pytest.mark.parametrize(("t", "is_usable"), [(2.9, False), (3.1, True)])
def test_a_bias_slope_must_be_three_standard_errors_from_zero(t, is_usable):
    true, error = uncorrelated(2, 11)
    measured = t / 3 * true + error
    assert stats.linregress(true, measured).stderr == pytest.approx(1 / 3)
    if is_usable:
        validation(measured, true, bias="~ 1")
    else:
        with pytest.raises(csm.CSModelsError, match=r"correlation of 0\.70 in 11 rows"):
            validation(measured, true, bias="~ 1")


def test_the_fewest_people_that_give_an_estimate():
    pair = {"A": ["a", "b"]}
    assert_allclose(Error.from_replicates({"a": [1, 5], "b": [2, 3]}, pair).cov, 1.25)
    with pytest.raises(csm.CSModelsError, match="Only 1 rows have two readings"):
        Error.from_replicates({"a": [1, 5], "b": [2, np.nan]}, pair)
    assert not validation([1, 2.1, 2.9, 4], [1, 2, 3, 4], bias="~ 1")
    with pytest.raises(csm.CSModelsError, match="Only 3 rows have both values"):
        validation([1, 2.1, 2.9], [1, 2, 3], bias="~ 1")


@pytest.mark.parametrize(("change", "is_told"), [(0.05, False), (0.08, True)])
def test_an_error_variance_is_judged_by_the_spread_of_normal_squares(change, is_told):
    """The standard error is √(2 / 6000) = 0.018, even for squares that do not vary at all."""
    group = np.where(ROW % 2, 1.0, -1.0)
    errors = np.where(ROW % 4 < 2, 0.5, -0.5) * np.sqrt(1 + change * group)
    assert len(departures(errors, G=group)) == is_told


def test_weighted_readings_are_checked_on_a_sample_that_follows_the_weights():
    def kept(weights):
        data = {"a": TRUE + U / 2, "b": TRUE + V / 2}
        readings = replicate_readings(data, {"A": ["a", "b"]}, False, False, None, None, weights)
        return ~np.isnan(readings.representative().values[0, 0])

    found = kept(np.where(ROW < 2000, 4.0, 1.0))
    assert found[:2000].all()
    assert found[2000:].sum() == pytest.approx(1000, abs=3 * np.sqrt(750))
    # One person holds a fifth of the weight, which leaves the rest four fifths of 50 places.
    assert kept(np.where(ROW == 0, 1500.0, 1.0))[1:].sum() == pytest.approx(40, abs=3 * np.sqrt(40))


@pytest.mark.parametrize(
    ("count", "ratio", "is_code"),
    [(1, 65, True), (2, 55, False), (30, 4.5, True), (30, 3.5, False)],
)
def test_a_value_among_the_others_is_a_code_if_its_differences_are_far_larger(
    count, ratio, is_code
):
    rows = ROW[:500] < count
    values, squares = np.where(rows, 0, TRUE[:500]), np.where(rows, ratio, 1.0)
    assert _is_code(0, rows, values, squares) == is_code
    assert not _is_code(0, rows, 5 * values, squares)


@pytest.mark.parametrize(
    ("count", "others", "value", "is_code"),
    [(2, 8, 6.5, True), (2, 8, 5.5, False), (1, 8, 6.5, False), (2, 7, 6.5, False)],
)
def test_a_repeated_value_is_a_code_five_deviations_from_eight_others(
    count, others, value, is_code
):
    values = np.r_[[value] * count, (-1.0) ** ROW[:others]]
    assert _is_code(value, values == value, values, np.ones(len(values))) == is_code


def test_the_first_four_shifts_are_listed():
    found = replicates(*(TRUE + uncorrelated(7, N)[1:] / 2 + np.arange(6)[:, None]))["visit-shift"]
    listed = ", and ".join(f"'r{j + 1}' reads {j} higher than 'r1'" for j in range(1, 5))
    assert f"on average {listed}. The shift" in found


def test_of_several_faults_of_one_kind_only_the_first_is_told():
    data = {"a": TRUE + U / 2, "b": TRUE + V, "c": TRUE + W}
    with pytest.warns(csm.CSModelsWarning, match="'b' has the variance 2 and 'a' 1.25") as caught:
        Error.from_replicates(data, {"A": list(data)})
    assert len(caught) == 1
    data = {"a": TRUE + U / 2, "b": np.where(ROW < 3, 99, TRUE + V / 2)}
    data["a"][5:8] = -50
    with pytest.warns(csm.CSModelsWarning, match="'b' of 'A' is 99 in 3 rows") as caught:
        Error.from_replicates(data, {"A": list(data)})
    assert len(caught) == 1


@pytest.mark.parametrize(("n", "is_judged"), [(15, True), (14, False)])
def test_fifteen_people_are_needed_to_show_an_uneven_error(n, is_judged):
    true = np.arange(n, dtype=float)
    errors = (-1) ** ROW[:n] * true**2 / 20
    assert ("uneven-error" in validation(true + errors, true)) == is_judged


def test_validation_data_need_exactly_two_columns():
    with pytest.raises(csm.CSModelsError, match="to two distinct column names"):
        Error.from_validation({"a": U, "b": V, "c": W}, {"A": ("a", "b", "c")})
