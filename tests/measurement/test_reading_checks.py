"""The separate checks of readings, each just either side of its threshold."""

import numpy as np
import pandas as pd
import pytest
from exact import uncorrelated
from numpy.testing import assert_allclose
from scipy import optimize, stats

from csmodels.frames.columns import Column
from csmodels.measurement.linear_system import LinearSystem
from csmodels.measurement.readings import refutation
from csmodels.measurement.readings.dependence import (
    _features,
    covariate_departures,
    shape_departures,
)
from csmodels.measurement.readings.refutation import (
    VariableReadings,
    _bias,
    _copies,
    _flattening,
    _is_code,
    _ranks,
    _uneven_error,
    cumulants,
    damage,
    has_chosen_people,
    refutations,
    shift_between_visits,
)
from csmodels.measurement.readings.sampling import _standardised, change_under, chosen_by_reading

N, NAN = 600, np.nan
TRUE, U, V, W, Z = uncorrelated(5, N)
ROW = np.arange(N)
SIGNS = (-1.0) ** ROW


def series(*readings, is_validation=False, variance=0.25):
    columns = tuple(f"r{j + 1}" for j in range(len(readings)))
    return VariableReadings("A", columns, np.array(readings, float), is_validation, variance)


def validated(measured, true=TRUE, variance=0.25):
    return series(measured, true, is_validation=True, variance=variance)


def codes(findings):
    return [finding.code for finding in findings]


def column(values, name="G"):
    return Column.read(name, pd.Series(values))


@pytest.mark.parametrize(
    ("floor", "count", "nearest", "others", "is_floor"),
    [
        (3, 5, 2, 6, True),
        (3, 5, 2, 5, False),
        (3, 6, 3, 9, False),
        (3, 7, 3, 9, True),
        (0, 6, 3, 9, True),
        (1, 6, 3, 9, False),
    ],
)
def test_a_floor_is_at_0_or_holds_twice_as_many_as_the_next_value(
    floor, count, nearest, others, is_floor
):
    values = floor + np.r_[[0] * count, [1] * nearest, 2 + np.arange(others)]
    own = validated(values, np.full(len(values), NAN))
    assert own.bounds() == ({"floor": floor} if is_floor else {})


def test_errors_are_those_of_people_with_two_values_less_any_shift():
    first, second = 5 + TRUE[:9], 8 + TRUE[:9] + U[:9]
    gaps, padded = U[:9] - U[:9].mean(), (np.r_[first, 1, NAN], np.r_[second, NAN, NAN])
    people, errors, level = series(*padded).errors()
    assert people.tolist() == list(range(9))
    assert_allclose([errors, level], [gaps / 2**0.5, first + gaps / 2])
    people, errors, level = validated(*padded).errors()
    assert people.tolist() == list(range(9))
    assert_allclose([errors, level], [-gaps, second])


def test_a_code_is_told_before_copies_and_alone():
    own = series(TRUE + U, np.where(ROW < 3, 99, TRUE + np.where(ROW < 300, U, V)), variance=1)
    assert codes(damage(own, own)) == ["odd-reading"]


@pytest.mark.parametrize("value", [-40, 40])
@pytest.mark.parametrize("position", [0, 1])
def test_a_slip_is_found_at_either_end_of_either_column(position, value):
    readings = (TRUE + np.array([U, V]) / 2).round(1) + np.array([[0], [5.05]])
    readings[position, 7] = value
    own = series(*readings)
    assert f"'r{position + 1}' of 'A' is {value} in 1 row" in damage(own, own)[0].found


def test_a_slip_is_judged_by_differences_about_their_median():
    own = series(TRUE + U / 10, np.where(ROW == 7, 108, 100 + TRUE + V / 10))
    assert "'r2' of 'A' is 108 in 1 row" in damage(own, own)[0].found


def test_of_two_codes_the_further_from_its_column_is_told():
    own = series(np.where(ROW < 2, 10, 100 + TRUE + U), np.where(ROW > 597, 150, 100 + TRUE + V))
    assert "'r1' of 'A' is 10 in 2 rows" in damage(own, own)[0].found


@pytest.mark.parametrize(
    ("zeros", "value", "is_told"), [(200, 0.29, False), (200, 0.31, True), (100, 0.29, True)]
)
def test_a_slip_among_rare_amounts_must_be_thrice_the_next(zeros, value, is_told):
    amounts = np.r_[np.zeros(zeros), np.linspace(0.002, 0.1, N - zeros)]
    other = amounts * (1 + SIGNS / 100)
    own = series(np.where(ROW == 300, value, amounts), other, variance=1e-6)
    assert codes(damage(own, own)) == ["odd-reading"] * is_told


@pytest.mark.parametrize(("gap", "is_code"), [(0.51, True), (0.49, False)])
def test_a_codes_distance_is_in_the_others_standard_deviations(gap, is_code):
    values = np.r_[[20.1 + gap] * 2, 20 + SIGNS[:10] / 10]
    assert _is_code(values[0], ROW[:12] < 2, values, np.ones(12)) == is_code


@pytest.mark.parametrize(("pvalue", "is_code"), [(0.8e-5, True), (1.2e-5, False)])
def test_discord_in_three_rows_must_pass_an_f_test(pvalue, is_code):
    rows = ROW[:43] < 3
    squares = np.where(rows, stats.f.isf(pvalue, 3, 40), 1)
    assert _is_code(0, rows, SIGNS[:43] * ~rows, squares) == is_code


@pytest.mark.parametrize(("variance", "is_code"), [(24, True), (26, False)])
def test_discord_must_add_a_twenty_fifth_of_the_variance(variance, is_code):
    rows = ROW[:100] < 10
    values = np.sqrt(variance) * SIGNS[:100] * ~rows
    assert _is_code(0, rows, values, np.where(rows, 11.0, 1.0)) == is_code


@pytest.mark.parametrize(("pvalue", "is_told"), [(0.8e-5, True), (1.2e-5, False)])
def test_ties_must_be_beyond_what_the_finest_gap_explains(pvalue, is_told):
    """Of 40 rows above the floor, 10 tie. The other gaps have a root mean square of 3."""
    chance = optimize.brentq(lambda p: stats.binom.sf(9, 40, p) - pvalue, 0, 1)
    finest = 3 * chance
    gaps = np.r_[np.zeros(11), finest, [np.sqrt((30 * 9 - finest**2) / 29)] * 29]
    found = list(_copies(validated(5 + ROW[:41] / 9 + gaps, 5 + ROW[:41] / 9)))
    assert codes(found) == ["copied-readings"] * is_told
    assert not is_told or "identical in 10 of 41 rows" in found[0].found


@pytest.mark.parametrize(
    ("ties", "sd", "is_told"), [(150, 0.42, True), (150, 0.38, False), (20, 5, False)]
)
def test_ties_must_be_common_and_hide_a_material_variance(ties, sd, is_told):
    errors = sd * np.r_[np.zeros(ties), uncorrelated(1, N - ties)[0]]
    assert codes(_copies(validated(TRUE + errors))) == ["copied-readings"] * is_told


def test_only_the_lowest_value_of_both_columns_gives_honest_ties():
    base = np.r_[[1.0] * 3, 2 + ROW[:4]]
    assert not list(_copies(series(base, base)))
    pair = np.r_[base, 0.5], np.r_[base, 1.01]
    for readings in (pair, pair[::-1]):
        own = series(
            *(np.r_[values, ROW[2:99], 200 + j / 1e9] for j, values in enumerate(readings))
        )
        own.values[0, 50:-1] += 40
        assert "identical in 49 of 106 rows" in next(_copies(own)).found


@pytest.mark.parametrize("share", [0.9999, 1.0001])
def test_a_constant_bias_is_measured_in_sample_standard_deviations(share):
    bias = share * 0.2 * np.std(U, ddof=1)
    assert codes(_bias(validated(TRUE + U + bias))) == ["constant-bias"] * (share > 1)


def test_a_steep_slope_is_never_berkson_error():
    true, error = uncorrelated(2, 400)
    found = _flattening(validated(1.1 * true + error / 100 * (true > 0), true))
    assert codes(found) == ["flattened-readings"]


@pytest.mark.parametrize(("t", "is_told"), [(3.7, True), (3.4, False)])
def test_a_shift_must_be_clear_among_all_the_pairs(t, is_told):
    """Two t tests on 99 degrees of freedom at one in a thousand need 3.6."""
    true, u, v = uncorrelated(3, 100)
    gap = t * 2 / np.sqrt(99)
    found = list(
        shift_between_visits(series(9 + true, 9 + true + 2 * u + gap, 9 + true + v, variance=2))
    )
    assert codes(found) == ["visit-shift"] * is_told
    assert not is_told or f"'r2' reads {gap:.3g} higher than 'r1'. The" in found[0].found


@pytest.mark.parametrize(
    ("chosen", "expected"),
    [(TRUE > 0, True), (abs(TRUE) > 1, True), (ROW < 300, False), (ROW < 0, False)],
)
def test_people_are_chosen_if_any_further_reading_follows_the_first(chosen, expected):
    first = np.r_[TRUE[:300], TRUE[:300]] if not expected else TRUE
    own = series(first, np.where(chosen, U, NAN), np.full(N, NAN))
    assert has_chosen_people(own) == expected


def test_a_constant_first_reading_chose_nobody_but_one_at_its_mean_hides_nothing():
    first = np.tile([-1.0, 0, 1], 200)
    further = np.where(first > 0, U, NAN)
    assert has_chosen_people(series(first, further))
    assert not has_chosen_people(series(0 * first, further))
    assert not has_chosen_people(series(first, U))


def test_signs_that_choice_could_explain_are_told_as_one():
    first = TRUE + U / 2
    own = series(first, np.where(first > 0, 3 * (TRUE + V / 2), NAN))
    found = refutations(own, own)
    assert found[0].code == "visit-shift"
    assert "were chosen by their first reading" in found[0].remedy
    assert "unequal-readings" not in codes(found)


@pytest.mark.parametrize(("least", "remedy"), [(0.5, "Take the log"), (-0.5, "Use a scale")])
def test_a_log_is_advised_only_for_positive_readings(least, remedy):
    true = np.linspace(0, 1, N) + least
    own = validated(true + SIGNS * np.linspace(0, 0.5, N), true, variance=0.08)
    assert refutations(own, own)[-1].remedy.startswith(remedy)


def test_an_uneven_error_is_measured_about_its_median():
    errors = np.where(ROW % 3 == 0, 3.0, 0) * np.where(ROW < 200, 1, np.where(ROW < 400, 2, 3))
    errors += SIGNS * ROW / 2000
    low, _, high = np.sqrt(np.mean((errors - np.median(errors)).reshape(3, -1) ** 2, axis=1))
    (found,) = _uneven_error(validated(ROW / 100 + errors, ROW / 100, variance=9), False)
    assert f"{low:.3g} in the lowest third and {high:.3g} in the highest" in found.found


def test_one_large_error_is_no_trend():
    errors = np.where(ROW == N - 1, 50, np.tile(U[:200], 3))
    assert not list(_uneven_error(validated(ROW / 100 + errors, ROW / 100, variance=5), False))


@pytest.mark.parametrize(("count", "is_used"), [(301, True), (299, False)])
def test_a_third_reading_gives_the_level_if_most_people_have_one(count, is_used):
    errors = U * np.where(Z > 0, 1, 0.2)
    own = series(TRUE + errors, TRUE - errors, np.where(count > ROW, Z, NAN), variance=1)
    assert codes(_uneven_error(own, False)) == ["uneven-error"] * is_used


def test_ties_share_their_mean_rank():
    values = np.array([3, 1, 3, 3, 7, 1, 5])
    assert_allclose(_ranks(values), stats.rankdata(values) - 4)


@pytest.mark.parametrize(
    ("kind", "triples"), [("validation", 0), ("pairs", 0), ("pairs", 150), ("triples", 151)]
)
def test_each_cumulant_is_judged_in_its_standard_errors_under_normality(monkeypatch, kind, triples):
    judged = {}

    def record(order, z, n):
        judged[order] = z, n
        return True

    monkeypatch.setattr(refutation, "is_clearly_not_normal", record)
    first, second, third = 3 * TRUE + 2 * np.array([U, V, W]) ** 2
    own = series(first, second, np.where(triples > ROW, third, NAN))
    gaps = (second - first - np.mean(second - first)) / np.sqrt(2)
    level = (first + second - np.mean(first + second)) / 2
    # A mean of two errors and their squared difference covary by half the third cumulant.
    skew = 2 * np.mean(level * gaps**2)
    z, n = skew / np.sqrt(8 * gaps.var() ** 2 * level.var() / N), N
    if kind == "validation":
        own, gaps = validated(first, 3 * TRUE), first - 3 * TRUE
        skew, z = stats.moment(gaps, 3), stats.skew(gaps) * np.sqrt(N / 6)
    if kind == "triples":
        shifts = [0, np.mean(second - first), np.mean((third - first)[:triples])]
        people = np.array([first, second, third]).T[:triples] - shifts
        skew, n = np.mean([stats.kstat(person, 3) for person in people]), triples
        z = skew / np.sqrt(9 * gaps.var() ** 3 / n)
    fourth = stats.kurtosis(gaps) * gaps.var() ** 2 * (1 if kind == "validation" else 2)
    assert cumulants(own) == pytest.approx({3: skew, 4: fourth})
    assert_allclose([judged[3], judged[4]], [(z, n), (stats.kurtosis(gaps) * np.sqrt(N / 24), N)])


@pytest.mark.parametrize(("n", "is_judged"), [(20, True), (19, False)])
def test_twenty_people_are_needed_to_show_a_shape(monkeypatch, n, is_judged):
    errors = 1.0 * (ROW[:n] == 0)
    monkeypatch.setattr(refutation, "is_clearly_not_normal", lambda *_: True)
    assert (4 in cumulants(validated(errors, 0 * errors))) == is_judged
    assert cumulants(validated(TRUE)) == {}


def test_a_log_is_advised_for_the_shape_of_small_positive_readings():
    true = np.linspace(0.1, 0.5, N)
    assert "such as the log" in next(shape_departures(validated(true + U**2, true), 1, 1)).remedy


def departures(own, **variables):
    columns = {name: column(values, name) for name, values in variables.items()}
    return list(covariate_departures(own, columns, columns, (), (), np.ones(1)))


def test_a_covariate_with_a_gap_among_these_people_is_passed_over():
    own, group = validated(TRUE + U / 2 + (Z > 0)), np.where(Z > 0, "a", "b").astype(object)
    assert codes(departures(own, G=group)) == ["error-follows-variable"]
    group[0] = None
    assert departures(own, G=group) == []


@pytest.mark.parametrize(("slope", "is_told"), [(0.65, True), (0.55, False)])
def test_an_error_follows_a_covariate_given_the_truth_and_against_its_variance(slope, is_told):
    own = validated(3 * TRUE + U / 2 + slope * Z, 3 * TRUE)
    found = departures(own, G=TRUE + Z)
    assert codes(f for f in found if hasattr(f, "code")) == ["error-follows-variable"] * is_told
    assert not is_told or f"explains {slope**2 / (slope**2 + 0.25):.0%} of" in found[0].found


@pytest.mark.parametrize(("n", "is_told"), [(24, True), (20, False)])
def test_few_people_are_judged_by_the_variance_of_unrelated_errors(n, is_told):
    """The t statistic is then the correlation times the root of their number."""
    true, z, u = uncorrelated(3, n)
    own = validated(true + 3 * (0.82 * z + np.sqrt(1 - 0.82**2) * u), true)
    assert (0.82 * np.sqrt(n) > stats.t.isf(0.0005, n - 1)) == is_told
    found = [f for f in departures(own, G=true + z) if hasattr(f, "code")]
    assert codes(found) == ["error-follows-variable"] * is_told


def test_exact_zeros_among_the_errors_and_the_levels_change_nothing():
    true, z = np.tile([-1.0, 0, 1], 200), np.repeat([-1.0, 0, 1], 200)
    assert codes(departures(validated(true + z, true), G=z)) == ["error-follows-variable"]
    assert departures(validated(true / 2, true), G=true + z / 9) == []


def test_a_shift_between_replicates_is_not_adjusted_for_their_level():
    own = series(TRUE + U / 9 - TRUE / 2, TRUE + V / 9 + TRUE / 2)
    assert "Replicates cannot say" in departures(own, G=TRUE)[0].remedy


@pytest.mark.parametrize(("levels", "tested"), [("ab", "b"), ("abc", "abc"), ("abcd", "abcd")])
def test_each_level_is_tested_unless_there_are_only_two(levels, tested):
    values = np.array(list(levels * 3))
    found = [own for own, _ in _features(column(values), column(values))]
    assert_allclose(found, [stats.zscore(1.0 * (values == level)) for level in tested])


def test_a_variable_of_two_kinds_or_with_an_infinite_value_is_not_tested():
    assert not list(_features(column(list("abab")), column([1.0, 2, 3, 4])))
    assert not list(_features(column([1, np.inf, 3]), column([1.0, 2, 3])))


def chosen(first, further, weights=1.0, exact=()):
    own = series(first, np.where(further, 0.0, NAN))
    return codes(chosen_by_reading(own, first, False, None, np.atleast_1d(weights), exact))


@pytest.mark.parametrize(("count", "is_told"), [(20, True), (19, False)])
def test_twenty_people_are_needed_with_further_readings_and_without(count, is_told):
    first = np.linspace(0, 1, 60)
    for further in (ROW[:60] < count, ROW[:60] >= count):
        assert chosen(first, further) == ["chosen-by-reading"] * is_told


@pytest.mark.parametrize(("shift", "is_told"), [(0.5, True), (0.35, False)])
def test_a_gap_is_measured_in_what_the_exact_variables_leave(shift, is_told):
    further = np.arange(2 * N) < N
    covariate = np.r_[V, V]
    first = 3 * covariate + np.r_[U, U] + shift * further
    assert chosen(first, further, exact=[column(covariate)]) == ["chosen-by-reading"] * is_told


def test_a_spread_is_compared_in_what_the_exact_variables_leave():
    first = 3 * np.r_[V, V] + np.r_[1.5 * U, U]
    assert chosen(first, np.arange(2 * N) < N, exact=[column(np.r_[V, V])]) == ["chosen-by-reading"]


def test_exact_variables_are_allowed_for_under_the_sampling_weights():
    """The reading rises with the covariate only among people who count for almost nothing."""
    covariate, is_heavy = np.r_[V, V], np.arange(2 * N) < N
    first = np.r_[U, 5 * V]
    weights = np.where(is_heavy, 1, 1e-6)
    assert chosen(first, covariate > 0, weights, [column(covariate)]) == []
    assert chosen(first, covariate > 0, 1 / weights, [column(covariate)]) == []


@pytest.mark.parametrize(("n", "step"), [(30_000, 1), (50_000, 3)])
def test_over_20_000_people_with_further_readings_are_thinned(n, step):
    """Only the rows that thinning passes over were chosen by their reading."""
    row = np.arange(n)
    further = row % 2 == 0
    first = np.sin(row) + 3 * (further & (row % 3 > 0))
    assert chosen(first, further) == ["chosen-by-reading"] * (step == 1)


def test_a_variable_is_standardised_and_a_constant_becomes_0():
    assert_allclose(_standardised(7 + 3 * U), U)
    assert _standardised(np.ones(3)).tolist() == [0] * 3


@pytest.mark.parametrize("share", [0.97, 1.03])
def test_weights_move_a_mean_only_if_they_clearly_follow_its_terms(share):
    t = share * stats.t.isf(0.0005, 99)
    signs, other = SIGNS[:100], np.where(ROW[:100] % 4 < 2, 1.0, -1.0)
    values, weights = 5 + other + t / np.sqrt(99) * signs, np.r_[4 + 3 * signs, 0]
    system = LinearSystem(ROW[:101], np.r_[values, 99][None], np.ones((1, 1, 101)))
    change = np.average(values, weights=weights[:100]) - 5
    assert_allclose(change_under(system, weights), [change * (share > 1)])


def test_of_two_visits_of_unequal_spread_only_the_first_is_told():
    own = series(TRUE + U / 2, TRUE + V, TRUE + W, variance=0.75)
    assert codes(refutations(own, own)) == ["unequal-readings"]


def test_a_spread_that_differs_among_the_chosen_is_judged_by_squares():
    """Fourth powers would be swamped by one reading far out."""
    first = np.r_[SIGNS[:300] * 3, SIGNS[:298], 12, -12]
    assert has_chosen_people(series(first, np.where(ROW < 300, 0, NAN)))
