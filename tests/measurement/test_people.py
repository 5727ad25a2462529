"""Finding the people behind the readings, and judging whether they stand for the rest."""

import numpy as np
import pandas as pd
import pytest
from exact import heard, uncorrelated
from numpy.testing import assert_allclose

import csmodels as csm
from csmodels.frames.columns import Column
from csmodels.measurement.linear_system import LinearSystem
from csmodels.measurement.readings.agreement import disagreement, form_of, other_spread
from csmodels.measurement.readings.dependence import covariate_departures
from csmodels.measurement.readings.matching import _by_value, _places
from csmodels.measurement.readings.refutation import VariableReadings, refutations
from csmodels.measurement.readings.sampling import change_under, chosen_by_reading
from csmodels.measurement.readings.tables import replicate_readings

Error, N = csm.ErrorCovariance, 2000
TRUE, U, V, Z = uncorrelated(4, N)
ROW, SORTED = np.arange(N), np.sort(TRUE[:20])
PILOT = pd.DataFrame({"r1": TRUE + U / 2, "r2": TRUE + V / 2})
PAIR = {"A": ["r1", "r2"]}


def series(first, second, is_validation=False):
    return VariableReadings("A", ("r1", "r2"), np.array([first, second]), is_validation, 0.25)


@pytest.mark.parametrize(
    ("wanted", "among", "places"),
    [
        (SORTED[10:], SORTED, range(10, 20)),
        (SORTED[10:] + 1e-12, SORTED, range(10, 20)),
        (SORTED[10:] - 1e-12, SORTED, range(10, 20)),
        (SORTED[10:] + 1e-8, SORTED, [-1] * 10),
        (SORTED[10:], SORTED[:17], [*range(10, 17), -1, -1, -1]),
        (SORTED[10:], SORTED[:15], [-1] * 10),
        (3 + 7 * SORTED, SORTED, range(20)),
        (3 + 7 * SORTED + 1e-3 * Z[:20], SORTED, [-1] * 20),
        (SORTED[:10], SORTED[[*range(20), 19]], range(10)),
        (SORTED[:10], SORTED[[*range(20), 19, 19, 19]], [-1] * 10),
        (np.zeros(10), SORTED, [-1] * 10),
    ],
)
def test_values_are_located_if_most_are_there_and_few_are_tied(wanted, among, places):
    assert _places(wanted, among).tolist() == list(places)


@pytest.mark.parametrize(("n", "place"), [(10, "in the study"), (9, "outside the study")])
@pytest.mark.parametrize("column", ["r2", "(r1 + r2) / 2"])
def test_ten_values_identify_people_who_were_renumbered(n, place, column):
    error = Error.from_replicates(PILOT.head(n), PAIR)
    data = {"A": PILOT.eval(column).to_numpy()[::-1], "Y": Z}
    summary = csm.CSGFormula("Y ~ A", data, me_cov=error).fit().summary()
    assert place in " ".join(str(summary).split())


@pytest.mark.parametrize(("n", "is_judged"), [(20, True), (19, False)])
def test_weights_move_a_mean_to_the_weighted_mean_of_the_members(n, is_judged):
    """Ten more people have readings, but are not analysed."""
    weights = np.r_[np.where(ROW[:n] % 2, 0.2, 0.9), np.zeros(10)]
    values = np.r_[ROW[:n] % 2 + Z[:n] / 10, np.full(10, 50)]
    system = LinearSystem(ROW[: n + 10], values[None], np.ones((1, 1, n + 10)))
    change = np.average(values, weights=weights) - values[:n].mean()
    assert_allclose(change_under(system, weights), [change * is_judged])


def test_weights_that_are_unrelated_to_the_values_move_nothing():
    system = LinearSystem(ROW, 5 + U[None], np.ones((1, 1, N)))
    assert change_under(system, 10 + V + U / 50).tolist() == [0]


def chosen(rows, first=TRUE, own_weights=None, exact=(), is_mixed=False, is_validation=False):
    own = series(first, np.where(rows, V, np.nan), is_validation)
    return list(chosen_by_reading(own, first, is_mixed, own_weights, np.ones(1), exact))


@pytest.mark.parametrize(("count", "is_told"), [(20, True), (19, False)])
def test_twenty_people_are_needed_to_show_a_choice_by_reading(count, is_told):
    assert len(chosen(np.sort(TRUE)[-count] <= TRUE)) == is_told


def test_a_choice_is_explained_by_a_covariate_or_undone_by_weights():
    first, rows = TRUE + Z, (Z > 0) | (ROW % 4 == 0)
    weights = np.where(Z > 0, 1.0, 4.0)
    assert "pass from_replicates weights=" in chosen(rows, first)[0].remedy
    assert not chosen(rows, first, weights)
    assert not chosen(rows, first, exact=[Column.read("Z", pd.Series(1e6 + Z))])
    (found,) = chosen(rows, first, weights, is_mixed=True, is_validation=True)
    assert "who were validated" in found.found
    assert "analyse everyone's 'r1' as it is, and pass from_validation" in found.remedy


@pytest.mark.parametrize(
    ("rows", "is_suspected"),
    [(ROW % 2 == 0, False), (abs(PILOT.r1) > 1, True), (PILOT.r1 > 0, True)],
)
def test_a_shift_among_some_people_suggests_a_choice_only_if_they_differ(rows, is_suspected):
    own = series(PILOT.r1, (PILOT.r2 + 1).where(rows))
    assert ("chosen by their first reading" in refutations(own, own)[0].remedy) == is_suspected


@pytest.mark.parametrize(("n", "is_judged"), [(20, True), (19, False)])
def test_twenty_people_are_needed_to_judge_a_dependence(n, is_judged):
    true, covariate = uncorrelated(2, n)
    columns = {"G": Column.read("G", pd.Series(np.sign(covariate)))}
    own = series(true + np.sign(covariate), true, True)
    assert len(list(covariate_departures(own, columns, columns, (), (), np.ones(1)))) == is_judged


@pytest.mark.parametrize(("n", "is_judged"), [(8, True), (7, False)])
def test_eight_people_are_needed_to_compare_a_column_with_its_readings(n, is_judged):
    own = series(PILOT.r1[:n], TRUE[:n], True)
    assert (form_of(own, own.values, 9 + 5 * own.values[0]) is not None) == is_judged
    assert (disagreement(own, own.values, TRUE[:n] + Z[:n] / 100, None) is not None) == is_judged


@pytest.mark.parametrize(("n", "is_judged"), [(5, True), (4, False)])
def test_five_people_are_needed_to_compare_spreads(n, is_judged):
    (true,) = uncorrelated(1, n)
    assert (other_spread(series(true, true), 100 * Z, False) is not None) == is_judged


@pytest.mark.parametrize(("n", "is_judged"), [(20, True), (19, False)])
def test_twenty_people_are_needed_to_recognise_a_rounding(n, is_judged):
    first = np.linspace(-2, 2, n)
    own = series(first, first + U[:n])
    assert (form_of(own, own.values, np.round(2 * first) / 2) is not None) == is_judged


def test_long_data_are_labelled_by_visit_and_limited_in_their_visits():
    long = pd.DataFrame(
        {"id": np.tile(ROW[:500], 2), "value": np.r_[PILOT.r1[:500], PILOT.r2[:500]]}
    )
    error = Error.from_replicates(long, {"A": "value"}, id="id")
    assert error.diagnostics().checks.index[0] == ("A", "mean of value[2] - value[1]")
    for people, visits in ((ROW[:1000], 1), (ROW[:1000] // 201, 201)):
        with pytest.raises(csm.CSModelsError, match=f"on {visits} visits, and need from 2 to 200"):
            Error.from_replicates(long.assign(id=people), {"A": "value"}, id="id")


def test_two_people_with_both_variables_give_a_covariance():
    data = {"a": [1, 5, 7, np.nan], "b": [2, 3, 9, 0], "c": [0, 4, np.nan, 8], "d": [1, 2, 0, 10]}
    columns = {"A": ["a", "b"], "L": ["c", "d"]}
    assert Error.from_replicates(data, columns).cov.loc["A", "L"] == pytest.approx((1 + 4) / 4)
    with pytest.raises(csm.CSModelsError, match="Too few rows have two readings of each"):
        Error.from_replicates(data | {"c": [0, np.nan, np.nan, 8]}, columns)


def test_shifts_are_described_and_a_mean_of_visits_has_their_mean_shift():
    data = PILOT.assign(r2=PILOT.r2 + 1, r3=TRUE + Z / 2 + 0.2)
    error = Error.from_replicates(data, {"A": ["r1", "r2", "r3"]}, shift=True)
    assert "later visits shifted by 1, 0.2; taken out" in str(error.diagnostics())
    study = {"A": 0.5 + 1.125**0.5 * Z, "Y": 1.125**-0.5 * Z + U}
    results = csm.CSGFormula("Y ~ A", study, me_cov=error.for_mean(2)).fit()
    assert_allclose(results.params, [0, 1], atol=1e-3)


def test_a_few_people_on_a_floor_are_set_aside_before_the_spread_is_judged():
    def codes(sd):
        readings = np.maximum(TRUE + sd * np.array([U, V]), -2)
        return list(heard(Error.from_replicates, dict(zip(PAIR["A"], readings, strict=True)), PAIR))

    assert codes(0.4) == []
    assert codes(0.4 * np.exp(TRUE / 3)) == ["piled-readings"]


def test_terms_of_a_bias_that_repeat_each_other_are_named():
    data = PILOT.assign(t=TRUE, x=Z, y=2 * Z, other=V)
    with pytest.raises(csm.CSModelsError, match="'x', 'y'"):
        Error.from_validation(data, {"A": ("r1", "t")}, bias="~ other + x + y")


@pytest.mark.parametrize("columns", ["ab", ["r1"], ["r1", "r1"]])
def test_replicates_need_a_list_of_two_distinct_columns(columns):
    with pytest.raises(csm.CSModelsError, match="two or more distinct"):
        Error.from_replicates(PILOT, {"A": columns})


@pytest.mark.parametrize(("levels", "is_examined"), [(20, True), (21, False)])
def test_a_factor_of_up_to_twenty_levels_is_examined(levels, is_examined):
    column = Column.read("G", pd.Series([f"g{j % levels}" for j in ROW]))
    first = ROW % levels == 0
    own = series(TRUE + U / 2 + 3 * first, TRUE, True)
    found = covariate_departures(own, {"G": column}, {"G": column}, (), (), np.ones(1))
    assert len(list(found)) == is_examined
    assert (not chosen(first, TRUE + 3 * first, exact=[column])) == is_examined


def test_a_visit_that_shares_no_person_with_the_first_has_no_shift():
    data = PILOT.where(np.c_[ROW < 100, ROW < 100]).assign(r3=np.where(ROW < 100, np.nan, Z))
    with pytest.raises(csm.CSModelsError, match="share no person with the first"):
        Error.from_replicates(data, {"A": ["r1", "r2", "r3"]}, shift=True)


def test_a_bias_that_explains_everything_leaves_no_error():
    data = {"m": 0.1 + 0.7 * TRUE + 0.3 * Z, "t": TRUE, "x": Z}
    assert Error.from_validation(data, {"A": ("m", "t")}, bias="~ x").cov.iloc[0, 0] == 0
    data["m"] = data["m"] + 1e-6 * U
    found = Error.from_validation(data, {"A": ("m", "t")}, bias="~ x").cov.iloc[0, 0]
    assert found == pytest.approx(1e-12, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("bias", "words"),
    [
        ("m ~ x", "must be a right side"),
        ("~ t", "must be a right side"),
        ("~ offset(x)", "must be a right side"),
        ("~ copy", "correlation of 0.00 in 2,000 rows"),
    ],
)
def test_a_bias_needs_covariates_that_leave_the_truth_some_variation(bias, words):
    data = {"m": PILOT.r1, "t": TRUE, "x": Z, "copy": 2 * TRUE}
    with pytest.raises(csm.CSModelsError, match=words):
        Error.from_validation(data, {"A": ("m", "t")}, bias=bias)


@pytest.mark.parametrize("gap", ["id", "visit"])
def test_long_data_need_every_id_and_visit(gap):
    long = pd.DataFrame({"id": [1, 1, 2, 2.0], "visit": [1, 2, 1, 2.0], "value": [1, 2, 4, 6]})
    long.loc[0, gap] = np.nan
    with pytest.raises(csm.CSModelsError, match="id or visit has missing values"):
        Error.from_replicates(long, {"A": "value"}, id="id", visit="visit")


@pytest.mark.parametrize(("n", "is_judged"), [(22, True), (21, False)])
def test_a_transform_shows_in_over_twenty_steps(n, is_judged):
    first = np.linspace(-2, 2, n)
    own = series(first, first, True)
    found = disagreement(own, own.values, np.exp(first), None)
    assert ([finding.code for finding in found] == ["transformed-column"]) == is_judged


def test_capping_a_few_values_is_no_transform():
    own = series(PILOT.r1, TRUE, True)
    for cap, is_transform in ((0.5, False), (-0.3, True)):
        found = disagreement(own, own.values, PILOT.r1.clip(upper=cap).to_numpy(), None)
        assert ("transformed-column" in [finding.code for finding in found]) == is_transform


def test_heavy_tails_make_a_difference_in_spread_less_clear():
    (true,) = uncorrelated(1, 50)
    heavy = np.where(ROW < 20, 10.0, 0) * (-1) ** ROW
    assert heavy.var() == 1
    assert other_spread(series(true, true, True), 2 * Z, False).code == "transformed-column"
    assert other_spread(series(true, true, True), 2 * heavy, False) is None


def test_the_reading_that_finds_the_most_people_is_the_one_matched():
    pilot = PILOT.head(100).assign(r1=lambda d: d.r2.where(d.index < 30))
    pilot.loc[30:, "r3"] = PILOT.r1[30:100]
    with pytest.warns(csm.CSModelsWarning, match="identical"):
        error = Error.from_replicates(pilot, {"A": ["r2", "r1", "r3"]})
    model = csm.CSGFormula("Y ~ A", {"A": PILOT.r2.to_numpy()[::-1], "Y": Z}, me_cov=error)
    readings = replicate_readings(pilot, {"A": ["r2", "r1", "r3"]}, False, False, None, None, None)
    people = _by_value(readings, PILOT.r2.to_numpy()[::-1], model._spec.row_index)
    assert people.tolist() == (N - 1 - ROW[:100]).tolist()
