"""The steps by which a column is traced to its readings, on the smallest data that show them."""

import numpy as np
import pandas as pd
import pytest
from exact import uncorrelated
from numpy.testing import assert_allclose
from scipy import stats

from csmodels.frames.columns import Column
from csmodels.frames.row_index import RowIndex
from csmodels.measurement.readings.agreement import (
    MEAN,
    TRUE_WHERE_KNOWN,
    Form,
    _fitted,
    _fitted_to_most,
    _is_related,
    _is_rounded,
    disagreement,
    form_of,
    other_spread,
)
from csmodels.measurement.readings.matching import _by_value, _places, _wrong_count, match
from csmodels.measurement.readings.refutation import VariableReadings
from csmodels.measurement.readings.tables import replicate_readings

N, NAN = 200, np.nan
TRUE, U, V, W, Z = uncorrelated(5, N)
FIRST, SECOND, ROW = TRUE + U / 2, TRUE + V / 2, np.arange(N)
PAIRS = pd.DataFrame({"r1": FIRST, "r2": SECOND})


def series(*readings, is_validation=False, variance=0.25):
    columns = tuple(f"r{j + 1}" for j in range(len(readings)))
    return VariableReadings("A", columns, np.array(readings, float), is_validation, variance)


def validated(measured=FIRST, true=TRUE, variance=0.25):
    return series(measured, true, is_validation=True, variance=variance)


def codes(findings):
    return [finding.code for finding in findings]


def test_only_rows_that_hold_the_measured_value_have_its_error():
    own = validated([1, 2, 3, NAN], [1.5, 2.5, NAN, 4])
    column = 10 * np.array([1.5, 2, 3, 4]) - 7
    found = Form(TRUE_WHERE_KNOWN, 10, -7).shares(own, own.values, column)
    assert found.tolist() == [[0, 1, 1, 0], [0] * 4]
    assert Form(0, 10, -7).shares(own, own.values, column).tolist() == [[1] * 4, [0] * 4]


def test_a_mean_shares_its_error_among_the_readings_taken():
    own = series([1, NAN, NAN], [2, 3, NAN])
    assert Form(MEAN).shares(own, own.values, np.ones(3)).tolist() == [[0.5, 0, 1], [0.5, 1, 0]]


def test_rows_with_one_reading_say_nothing_of_the_form():
    own = series(FIRST, np.where(ROW < 50, SECOND, NAN))
    assert form_of(own, own.values, np.where(ROW < 50, (FIRST + SECOND) / 2, Z)) == Form(MEAN)


@pytest.mark.parametrize(("gap", "reading"), [(0.15, 1), (0.08, 0)])
def test_of_two_near_copies_the_one_with_fewer_slips_wins_and_then_the_closer(gap, reading):
    """A slip is over a fifth of the error's standard deviation of a half."""
    own = validated(TRUE + gap * (ROW < 6), TRUE + 0.01 * W)
    assert form_of(own, own.values, 5 * TRUE + 20 + 90 * (ROW >= 198)).reading == reading


def test_true_values_where_known_must_be_exact_and_not_rounded():
    own = validated()
    mixed = np.where(ROW < 100, TRUE, FIRST)
    assert form_of(own, own.values, mixed) == Form(TRUE_WHERE_KNOWN)
    assert form_of(own, own.values, np.round(mixed * 4) / 4) is None


@pytest.mark.parametrize(
    ("n", "steps", "unit", "gap", "variance", "is_rounded"),
    [
        (20, 6, 0.3, 0.15, 1, True),
        (19, 6, 0.3, 0.15, 1, False),
        (20, 5, 0.3, 0.15, 1, False),
        (20, 5, 0.3, 0, 1, False),
        (20, 6, 0.3, 0.16, 1, False),
        (20, 6, 0.3, 0.15 * (1 + 0.7e-6), 1, True),
        (20, 6, 0.3, 0.15 * (1 + 1.5e-6), 1, False),
        (20, 6, 0.3, 0.1, 0.11**2, True),
        (20, 6, 0.3, 0.1, 0.09**2, False),
        (20, 6, 0.6, 0.19, 1, True),
        (20, 6, 0.6, 0.21, 1, False),
    ],
)
def test_a_rounding_is_fine_and_to_the_nearest_unit(n, steps, unit, gap, variance, is_rounded):
    column = unit * (ROW[:n] % steps)
    assert _is_rounded(validated(variance=variance), column + gap, column, False) == is_rounded


def test_a_line_needs_eight_rows_and_two_columns_that_vary():
    x = ROW[:8] / 100
    distance, form = _fitted(1, x, 3 * x + 2, True)
    assert [distance, form.reading, form.scale, form.origin] == pytest.approx([0, 1, 3, 2])
    for candidate, column in ((x[:7], x[:7]), (0 * x, x), (x, 0 * x)):
        assert _fitted(1, candidate, column, True) == (np.inf, Form(1))
    assert _fitted(1, x * NAN, x, False) == (np.inf, Form(1))


def test_a_column_unrelated_to_a_reading_keeps_its_units():
    x = np.tile([-1.0, 1.0], 4)
    assert _fitted(0, x, np.repeat([4.0, 6.0], 4), True) == (np.sqrt(2), Form(0, 1, 5))


@pytest.mark.parametrize(("scale", "expected"), [(1.05, 1.05), (1.03, 1)])
def test_a_change_of_units_must_be_four_times_the_misfit(scale, expected):
    assert _fitted(0, 10 * U, 10 * scale * (U + V / 100), True)[1].scale == pytest.approx(expected)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.parametrize("is_in_column", [False, True])
def test_gross_slips_in_either_column_do_not_sway_the_line(unit, is_in_column):
    x = 50 + TRUE / 100
    slipped = np.where(ROW < 8, 0, x)
    candidate, column = (x, slipped) if is_in_column else (slipped, x)
    distance, form = _fitted_to_most(0, candidate, unit * (column + 3), True)
    assert [distance, form.scale / unit, form.origin / unit] == pytest.approx([0, 1, 3], abs=1e-5)


def test_small_slips_are_left_out_too():
    slipped = TRUE + 0.3 * (ROW < 8)
    assert _fitted_to_most(0, TRUE, slipped, False) == (0, Form(0))
    distance, form = _fitted_to_most(0, TRUE, 5 * slipped + 20, True)
    assert [distance, form.scale, form.origin] == pytest.approx([0, 5, 20], abs=1e-9)


def test_agreement_on_a_value_that_nearly_everyone_has_shows_nothing():
    rare = U * (ROW < 8)
    assert _fitted_to_most(0, rare, 2 * rare, False)[0] == np.inf


@pytest.mark.parametrize(("z", "is_related"), [(5.1, True), (4.9, False)])
def test_a_correlation_must_be_five_standard_errors_on_fishers_scale(z, is_related):
    x, other = uncorrelated(2, 12) / 100
    r = np.tanh(z / 3)
    assert _is_related(x, r * x + np.sqrt(1 - r**2) * other) == is_related


def test_a_constant_is_related_to_nothing_and_a_copy_to_its_original():
    assert not _is_related(0 * U, U)
    assert not _is_related(U, 0 * U)
    assert _is_related(U, 2 * U)


def test_a_near_copy_may_be_moved_if_it_keeps_its_spread():
    own = series(10 * FIRST, 10 * SECOND, variance=25)
    assert disagreement(own, own.values, 70 + 10 * FIRST + 0.9 * W, None) == []


def test_a_near_copy_of_the_true_value_is_no_further_reading():
    own = validated()
    assert codes(disagreement(own, own.values, TRUE + W / 20, None)) == ["unmatched-average"]


@pytest.mark.parametrize(("noise", "is_transform"), [(0.7e-6, True), (1.5e-6, False)])
def test_a_mean_of_logs_must_be_exact(noise, is_transform):
    own = series(np.exp(FIRST), np.exp(SECOND))
    found = disagreement(own, own.values, (FIRST + SECOND) / 2 + noise * W, None)
    assert ("transformed-column" in codes(found)) == is_transform


@pytest.mark.parametrize("share", [0.97, 1.03])
def test_a_columns_distance_is_judged_against_two_estimated_variances(share):
    """Each squared error has twice the squared variance, and so has its estimate."""
    excess = share * stats.t.isf(0.0005, N - 1) * np.sqrt(4 * 0.25**2 / N)
    own, column = validated(), TRUE + np.sqrt(0.25 + excess) * (-1) ** ROW
    found = disagreement(own, own.values, column, None)
    assert codes(found) == ["column-unlike-readings"] * (share > 1)


def test_a_clear_but_slight_distance_is_let_pass():
    own = validated(TRUE + U / 10, variance=0.01)
    assert disagreement(own, own.values, TRUE + 0.2 * (-1) ** ROW, None) == []


@pytest.mark.parametrize("share", [0.98, 1.02])
@pytest.mark.parametrize("heavy", ["neither", "pilot", "column"])
def test_spreads_are_compared_by_the_log_of_their_ratio_under_the_heavier_tail(heavy, share):
    def values(n, is_heavy):
        return 3 * stats.zscore((-1.0) ** ROW[:n] * np.where(is_heavy & (ROW[:n] < 2), 9, 1))

    pilot, column = values(10, heavy == "pilot"), values(20, heavy == "column")
    kurtosis = max(3, *(stats.kurtosis(v, fisher=False) for v in (pilot, column)))
    limit = stats.norm.isf(0.0005) * np.sqrt((kurtosis - 1) * (1 / 8 + 1 / 20))
    found = other_spread(validated(pilot, pilot), column * np.exp(share * limit / 2), False)
    assert (found is not None) == (share > 1)


@pytest.mark.parametrize(
    ("n", "error", "log_ratio", "is_like"),
    [
        (3000, 1, -0.10, True),
        (3000, 1, -0.12, False),
        (30_000, 1, -0.06, True),
        (30_000, 1, -0.08, False),
        (100_000, 0.1, 0, True),
        (100_000, 0.06, 0, False),
    ],
)
def test_how_near_a_columns_variance_must_be_to_that_of_a_mean(n, error, log_ratio, is_like):
    """Within three standard errors, or a fifth of the gap to one reading, if that gap matters."""
    true, u, v = uncorrelated(3, n)
    own = series(*(true + np.sqrt(error) * np.array([u, v])), variance=error)
    column = u * np.sqrt((1 + error / 2) * np.exp(log_ratio))
    assert (other_spread(own, column, True) is not None) == is_like


def row_index(data, positions=None):
    data = pd.DataFrame(data)
    positions = np.arange(len(data)) if positions is None else np.array(positions)
    return RowIndex(data.index, positions, None, 0, 0, data)


def replicates(pilot=PAIRS, lists=None, shift=False):
    return replicate_readings(pilot, lists or {"A": ["r1", "r2"]}, True, shift, None, None, None)


def matched(data, readings=None, source="auto", **counts):
    readings, rows = readings or replicates(), row_index(data)
    columns = {name: Column.read(name, rows.data[name]) for name in readings.columns}
    return match(readings, source, columns, rows, {n: np.array([c]) for n, c in counts.items()})


def test_strangers_with_the_same_labels_are_outside_the_study():
    found = matched({"A": Z})
    assert found.people.tolist() == [-1] * N
    assert np.isnan(found.aligned).all()
    assert found.shares[0].tolist() == [[1] * N, [0] * N]
    assert (found.origins.item(), found.scales.item(), found.findings) == (0, 1, [])


def test_the_readings_of_those_in_the_study_are_kept_when_others_are_not():
    found = matched(PAIRS.assign(A=SECOND).iloc[:150])
    assert found.people.tolist() == [*range(150), *[-1] * 50]
    assert_allclose(found.aligned[0], [FIRST[:150], SECOND[:150]])


def test_a_single_member_is_matched_by_label():
    found = matched(pd.DataFrame({"A": [FIRST[7], 0.3]}, [7, 900]), source="study")
    assert_allclose(found.aligned[0], [[FIRST[7], NAN], [SECOND[7], NAN]])


@pytest.mark.parametrize(("other", "is_member"), [(U + W / 4, True), (Z, False)])
def test_members_must_match_in_every_variable(other, is_member):
    pilot = PAIRS.assign(s1=U + W / 4, s2=U + V / 4)
    readings = replicates(pilot, {"A": ["r1", "r2"], "B": ["s1", "s2"]})
    found = matched({"A": FIRST, "B": other, "r1": FIRST}, readings)
    assert found.people.tolist() == (ROW.tolist() if is_member else [-1] * N)


def test_a_match_by_label_in_any_variable_is_not_reopened_by_value():
    pilot = PAIRS.assign(s1=U + W / 4, s2=U + V / 4)
    readings = replicates(pilot, {"A": ["r1", "r2"], "B": ["s1", "s2"]})
    assert matched({"A": FIRST[::-1], "B": pilot.s1}, readings).people.max() == -1


def test_a_stated_source_is_never_reopened_by_value():
    data = {"A": FIRST[::-1]}
    assert matched(data).people.tolist() == ROW[::-1].tolist()
    assert matched(data, source="study").people.tolist() == ROW.tolist()
    assert matched(data, source="pilot").people.max() == -1


def test_the_datas_own_readings_decide_who_is_a_member():
    assert matched(PAIRS.assign(A=Z)).people.tolist() == ROW.tolist()
    assert matched(PAIRS.assign(A=FIRST, r2=Z)).people.max() == -1
    assert matched(PAIRS.assign(A=FIRST, r2=Z).iloc[:1]).people.max() == -1


def test_a_reading_that_is_the_variable_may_have_been_rescaled_since():
    readings = replicates(PAIRS.rename(columns={"r1": "A"}), {"A": ["A", "r2"]})
    found = matched({"A": 3 * FIRST + 1, "r2": SECOND}, readings)
    assert found.people.tolist() == ROW.tolist()
    assert_allclose([found.origins, found.scales], [[1], [3]])
    assert matched({"A": Z, "r2": SECOND}, readings).people.max() == -1


def test_a_stated_mean_takes_the_shifts_of_the_first_visits():
    readings = replicates(PAIRS.assign(r3=TRUE + W / 2), {"A": ["r1", "r2", "r3"]}, shift=True)
    assert matched({"A": Z}, readings, A=2).shares[0].T.tolist() == [[0.5, 0.5, 0]] * N
    assert matched({"A": SECOND}, readings, A=1).shares[0].T.tolist() == [[0, 1, 0]] * N


def test_a_column_is_compared_with_a_pilot_in_the_units_of_the_datas_readings():
    data = PAIRS.assign(A=10 * FIRST)
    found = matched(data, source="pilot")
    assert (found.scales.item(), found.findings) == (pytest.approx(10), [])
    assert codes(matched(data[["A"]], source="pilot").findings) == ["transformed-column"]


def test_a_column_is_compared_with_the_datas_readings_if_the_pilot_is_of_others():
    found = matched(PAIRS.assign(A=TRUE + W), source="pilot")
    assert codes(found.findings) == ["column-unlike-readings"]
    assert codes(matched({"A": TRUE + W}).findings) == ["column-unlike-readings"]


def test_a_column_that_varies_as_a_mean_passes_once_it_is_counted():
    true, u, v = uncorrelated(3, 1000)
    pilot = pd.DataFrame({"r1": true + u, "r2": true + v})
    readings, data = replicates(pilot), pilot.assign(A=pilot.mean(axis=1))
    assert codes(matched(data[["A"]], readings, "pilot").findings) == ["unmatched-average"]
    assert matched(data[["A"]], readings, "pilot", A=2).findings == []
    assert matched(data, readings, "pilot").findings == []


def test_a_count_is_judged_on_the_rows_that_have_readings():
    values, shares = np.array([[1, NAN], [2, NAN]]), np.array([[0.5, 1], [0.5, 0]])
    found = _wrong_count("A", shares, np.array([4, 1]), values)
    assert "averages 4 readings, but its values are those of 2." in found.found
    assert _wrong_count("A", shares, np.array([4, 1]), values * NAN) is None


@pytest.mark.parametrize(("shared", "is_found"), [(10, True), (9, False)])
def test_ten_shared_values_identify_people(shared, is_found):
    column = np.r_[FIRST[:shared], 8, 9]
    pilot = PAIRS.iloc[:13].copy()
    pilot.loc[12, "r1"] = NAN
    found = _by_value(replicates(pilot), column, row_index({"A": column}))
    assert (found is not None) == is_found
    assert not is_found or found.tolist() == [*range(10), -1, -1, -1]


def test_the_reading_that_identifies_the_most_people_is_used():
    pilot = pd.DataFrame({"r1": np.r_[FIRST[:14], 9], "r2": FIRST[14::-1]})
    for order in (["r1", "r2"], ["r2", "r1"]):
        found = _by_value(replicates(pilot, {"A": order}), FIRST, row_index({"A": FIRST}))
        assert found.tolist() == list(range(14, -1, -1))
    pilot.loc[0, "r2"] = 9
    found = _by_value(replicates(pilot), FIRST, row_index({"A": FIRST}))
    assert found.tolist() == [*range(14), -1]


def test_people_left_out_of_the_analysis_are_found_by_value_too():
    rows = row_index({"A": FIRST[::-1]}, range(5))
    assert _by_value(replicates(), FIRST[::-1][:5], rows).tolist() == ROW[::-1].tolist()


@pytest.mark.parametrize(("noise", "is_found"), [(0.7e-5, True), (1.5e-5, False)])
def test_a_rescaled_list_must_agree_to_five_digits(noise, is_found):
    values = np.sort(TRUE)
    found = _places(values, 3 * (values + noise * (ROW == 100)) + 1)
    assert found.tolist() == (ROW.tolist() if is_found else [-1] * N)


@pytest.mark.parametrize(("gap", "is_found"), [(0.7e-7, True), (1.5e-7, False)])
def test_part_of_a_list_must_agree_to_ten_digits_of_its_largest_value(gap, is_found):
    among = np.linspace(0, 1000, 21)
    assert _places(among[5:8] + gap, among).tolist() == ([5, 6, 7] if is_found else [-1] * 3)


def test_a_constant_list_identifies_nobody():
    assert _places(np.ones(3), np.arange(3.0)).tolist() == [-1] * 3
