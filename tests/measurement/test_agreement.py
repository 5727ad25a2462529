"""How near a column must be to its readings to pass for one, and what is said if it is not."""

import numpy as np
import pandas as pd
import pytest
from exact import heard, uncorrelated

import csmodels as csm
from csmodels.measurement.readings.agreement import MEAN, disagreement, form_of, other_spread
from csmodels.measurement.readings.refutation import VariableReadings

N = 4000
TRUE, U, V, W, Z = uncorrelated(5, N)
VALUES = TRUE + np.array([U, V]) / 2
FIRST, SECOND = VALUES
REPLICATES = VariableReadings("A", ("r1", "r2"), VALUES, False, 0.25)
VALIDATION = VariableReadings("A", ("r1", "gold"), np.array([FIRST, TRUE]), True, 0.25)


def edited(values, share):
    return values + 30 * (np.arange(N) < share * N)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (SECOND + 0.045 * W, (1, 1, 0)),
        (SECOND + 0.07 * W, None),
        (3 - 2 * SECOND, (1, -2, 3)),
        (1.001 * SECOND + 3, (1, 1.001, 3)),
        (1.01 * SECOND + 3 + 0.02 * W, (1, 1, 3)),
        (FIRST + SECOND, (MEAN, 2, 0)),
        (edited(FIRST, 0.04), (0, 1, 0)),
        (edited(5 * FIRST + 2, 0.04), (0, 5, 2)),
        (edited(FIRST, 0.06), None),
        (np.round(FIRST / 0.65) * 0.65, (0, 1, 0)),
        (edited(np.round(FIRST * 2) / 2, 0.04), (0, 1, 0)),
        (np.round(FIRST / 0.75) * 0.75, None),
        (np.floor(FIRST * 2) / 2, None),
    ],
)
def test_a_copy_may_be_moved_rounded_or_edited_a_little(column, expected):
    form = form_of(REPLICATES, VALUES, column)
    found = form and (form.reading, form.scale, form.origin)
    assert found == (expected and pytest.approx(expected, abs=1e-9))


@pytest.mark.parametrize(
    ("series", "column", "count", "code"),
    [
        (REPLICATES, TRUE + W / 2, None, None),
        (REPLICATES, FIRST + 0.09 * W, None, None),
        (REPLICATES, FIRST + 0.12 * W, None, "unmatched-average"),
        (REPLICATES, 1.5 * (FIRST + 0.09 * W), None, "column-unlike-readings"),
        (REPLICATES, TRUE + 0.6 * W, None, "column-unlike-readings"),
        (REPLICATES, TRUE + 0.53 * W, None, None),
        (REPLICATES, TRUE + 0.25 * W, None, "unmatched-average"),
        (REPLICATES, TRUE + 0.25 * W, 4, None),
        (REPLICATES, TRUE + 0.1 * W, 2, None),
        (REPLICATES, TRUE + 0.5 * W, 4, "column-unlike-readings"),
        (REPLICATES, np.exp(SECOND), None, "transformed-column"),
        (REPLICATES, np.exp(-SECOND), None, "transformed-column"),
        (VALIDATION, TRUE + W / 2, None, None),
        (VALIDATION, TRUE + 0.6 * W, None, "column-unlike-readings"),
        (VALIDATION, TRUE + 0.1 * W, 2, "unmatched-average"),
    ],
)
def test_another_column_must_lie_as_far_as_a_further_reading(series, column, count, code):
    found = disagreement(series, series.values, column, count and np.array([count]))
    assert [finding.code for finding in found] == ([code] if code else [])


def test_an_unmatched_average_names_the_single_readings():
    for series, words in ((REPLICATES, "not the mean of 'r1', 'r2',"), (VALIDATION, "not 'r1',")):
        assert words in disagreement(series, series.values, TRUE + 0.1 * W, None)[0].found


def test_a_mean_of_logs_is_a_transform():
    series = VariableReadings("A", ("r1", "r2"), np.exp(VALUES), False, 0.25)
    (found,) = disagreement(series, series.values, 1 + 2 * VALUES.mean(axis=0), None)
    assert found.code == "transformed-column"


@pytest.mark.parametrize(
    ("n", "r", "is_related"),
    [(4000, 0.28, False), (4000, 0.32, True), (52, 0.6, False), (52, 0.63, True)],
)
def test_only_a_clear_correlation_marks_the_same_people(n, r, is_related):
    true, error, other = uncorrelated(3, n)
    series = VariableReadings("A", ("r1", "gold"), np.array([true + error, true]), True, 1.0)
    found = disagreement(series, series.values, r * true + np.sqrt(1 - r**2) * other, None)
    assert (found is not None) == is_related


@pytest.mark.parametrize(
    ("ratio", "is_told"), [(1.9, True), (1.7, False), (0.53, True), (0.58, False)]
)
def test_a_pilots_spread_may_differ_by_a_factor_of_nearly_two(ratio, is_told):
    sd = ratio * np.sqrt(1.25)
    found = other_spread(REPLICATES, sd * Z, True)
    assert (found is not None) == is_told
    assert not is_told or f"of {sd:.3g}, but its readings 'r1', 'r2' have 1.12" in found.found


@pytest.mark.parametrize(("ratio", "is_told"), [(2.0, False), (2.5, True)])
def test_a_small_pilot_needs_a_clear_difference_in_spread(ratio, is_told):
    """With 10 people, the log of a normal variance has a standard error of a half."""
    true = np.tile([-1.0, 1.0], 5)
    pilot = VariableReadings("A", ("r1", "gold"), np.array([true, true]), True, 0.25)
    assert (other_spread(pilot, ratio * Z, False) is not None) == is_told


def test_a_column_that_varies_as_a_mean_does():
    series = VariableReadings("A", ("r1", "r2"), TRUE + np.array([U, V]), False, 1.0)
    assert other_spread(series, np.sqrt(1.5) * Z, True).code == "unmatched-average"
    assert other_spread(series, np.sqrt(1.5) * Z, False) is None
    assert other_spread(series, np.sqrt(1.2) * Z, True) is None
    specimens = VariableReadings("A", ("r1", "r2"), np.array([U, V]), False, 0.7)
    assert other_spread(specimens, 9 * Z, True) is None


@pytest.mark.parametrize(("single", "is_told"), [(0.08, False), (0.15, True)])
def test_a_stated_count_may_be_a_tenth_out(single, is_told):
    data = pd.DataFrame({"r1": FIRST, "r2": np.where(np.arange(N) < single * N, np.nan, SECOND)})
    error = csm.ErrorCovariance.from_replicates(data, {"A": ["r1", "r2"]})
    data = data.assign(A=data.mean(axis=1), Y=Z)
    found = heard(csm.CSGFormula, "Y ~ A", data, me_cov=error.for_mean(2))
    assert list(found) == ["wrong-count"] * is_told
    assert not is_told or "2 readings, but its values are those of 1.7." in found["wrong-count"]


@pytest.mark.parametrize(("shared", "place"), [(70, "in the study"), (50, "outside the study")])
def test_renumbered_people_are_found_if_most_of_their_values_are(shared, place):
    pilot = pd.DataFrame({"r1": FIRST, "r2": SECOND}).iloc[:100]
    error = csm.ErrorCovariance.from_replicates(pilot, {"A": ["r1", "r2"]})
    data = {"A": FIRST[100 - shared : 400][::-1], "Y": Z[100 - shared : 400]}
    summary = csm.CSGFormula("Y ~ A", data, me_cov=error).fit().summary()
    assert place in " ".join(str(summary).split())
