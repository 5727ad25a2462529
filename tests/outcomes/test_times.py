"""Rounding in times, the independence of strata, and the times at which a risk is known."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import followed

import csmodels as csm
from csmodels.outcomes.times import tied, unobserved_periods

DATA = followed(400, digits=1).assign(site=np.arange(400) % 4)


def cox(formula, data=DATA, error=0.2, cov_type=None, **options):
    return csm.CSGFormula(formula, data, me_cov={"A": error}, **options).fit(cov_type=cov_type)


def risks(results, time, **options):
    table = results.dose_response({"A": [0.5]}, time=time, **options).summary_frame()
    return table[["mean", "mean_se"]].to_numpy()


def breslow_hazard(rows, eta, time):
    events = rows.time[(rows.event == 1) & (rows.time <= time)]
    return sum(1 / np.exp(eta[rows.index][rows.time >= t]).sum() for t in events)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e5 / 7])
def test_times_that_differ_by_rounding_are_tied_in_any_unit(unit):
    exact = DATA.assign(time=(DATA.time + 0.09).round(1) * unit)
    born = np.random.default_rng(0).uniform(1, 2000, 400) * unit
    blurred = exact.assign(time=(born + exact.time) - born)
    assert blurred.time.nunique() > exact.time.nunique()
    first, second = (cox("Surv(time, event) ~ A + L", data) for data in (exact, blurred))
    assert_allclose(second.params, first.params, rtol=1e-9)
    times = np.array([0.3, 0.7, 1.1]) * unit
    for moved in (times * (1 - 1e-12), times * (1 + 1e-12)):
        assert_allclose(risks(second, moved), risks(first, times), rtol=1e-8)


def test_distinct_times_stay_apart():
    for times in (np.geomspace(1e-4, 1e6, 500), 1.7e9 + np.arange(5000.0)):
        assert np.array_equal(tied(times), times)
    assert tied(np.array([-1e-14, 1e-14, 1, 2])).tolist() == [0, 0, 1, 2]


def test_a_row_that_starts_as_another_stops_is_not_at_risk_twice():
    half = (DATA.time / 2).round(1) + 0.001
    whole = DATA[half < DATA.time].assign(start=0.0, half=half)
    early, late = whole.assign(time=whole.half, event=0), whole.assign(start=whole.half - 1e-13)
    events = whole.assign(time=whole.half, event=1, start=0.0).set_axis(whole.index + 400)
    rows = pd.concat([early, late, events])
    split = cox("Surv(start, time, event) ~ A + L", rows, groups=rows.index.to_numpy())
    assert_allclose(
        split.params, cox("Surv(time, event) ~ A + L", pd.concat([whole, events])).params
    )


@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife"])
@pytest.mark.parametrize("left", ["time", "entry, time"])
def test_a_strata_own_level_of_a_covariate_changes_nothing(left, cov_type):
    formula, data = (
        f"Surv({left}, event) ~ A + L + strata(site)",
        DATA.assign(entry=DATA.entry * DATA.V),
    )
    plain = cox(formula, data, cov_type=cov_type)
    moved = cox(formula, data.assign(L=data.L + 2000 * data.site), cov_type=cov_type)
    assert_allclose(moved.summary_frame(), plain.summary_frame(), rtol=1e-5, atol=1e-12)
    assert_allclose(risks(moved, 1), risks(plain, 1), rtol=1e-5)


def test_a_strata_weight_does_not_drown_the_others():
    formula, light = "Surv(time, event) ~ A + L + strata(site)", DATA.site != 2
    faint = cox(formula, weights=np.where(light, 1e-18, 1))
    assert_allclose(faint.params, cox("Surv(time, event) ~ A + L", DATA[~light]).params, rtol=1e-7)


def test_many_short_strata_beside_a_long_one():
    data = followed(400, digits=6).assign(site=np.minimum(np.arange(400) // 6, 40))
    found = cox("Surv(entry, time, event) ~ A + L + strata(site)", data, 0)
    options = {"entry": data.entry.to_numpy(), "strata": data.site.to_numpy()}
    expected = sm.PHReg(data.time, data[["A", "L"]], data.event, **options).fit()
    assert_allclose(found.params, expected.params, rtol=1e-6)


def test_setting_a_stratum_variable_takes_that_stratums_baseline():
    formula = "Surv(time, event) ~ A + A:V + L + strata(V, site)"
    results = cox(formula, error=0, ties="breslow")
    a, av, slope = results.params[["A", "A:V", "L"]]
    eta, expected = (a + av * DATA.V) * DATA.A + slope * DATA.L, []
    for v in (0, 1):
        for time in (0.5, 1):
            strata = DATA[v == DATA.V].groupby("site")
            hazard = DATA.site.map({site: breslow_hazard(rows, eta, time) for site, rows in strata})
            expected.append(
                np.mean(1 - np.exp(-hazard * np.exp((a + av * v) / 2 + slope * DATA.L)))
            )
    table = results.dose_response({"A": [0.5]}, by={"V": [0, 1]}, time=[0.5, 1]).summary_frame()
    assert_allclose(table["mean"], expected, rtol=1e-7)
    assert table[["V", "time"]].to_numpy().tolist() == [[0, 0.5], [0, 1], [1, 0.5], [1, 1]]
    with pytest.raises(csm.CSModelsError, match="no analysed row has"):
        risks(results, 1, by={"site": [1.5]})


@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife"])
def test_with_no_other_covariate_a_set_stratum_is_its_subgroup(cov_type):
    results = cox("Surv(time, event) ~ A + strata(site)", cov_type=cov_type)
    assert_allclose(risks(results, 1, by={"site": range(4)}), risks(results, 1, by="site"), 5e-3)


def test_only_the_strata_averaged_over_limit_the_time():
    is_cut = (DATA.site == 2) & (DATA.time > 0.5)
    data = DATA.assign(time=DATA.time.mask(is_cut, 0.5), event=DATA.event.mask(is_cut, 0))
    results = cox("Surv(time, event) ~ A + strata(site)", data, 0, ties="breslow")
    hazard = breslow_hazard(data[data.site == 0], results.params["A"] * data.A, 1)
    expected = 1 - np.exp(-hazard * np.exp(results.params["A"] / 2))
    assert_allclose(risks(results, 1, among="site == 0")[0, 0], expected, rtol=1e-7)
    with pytest.raises(csm.CSModelsError, match=r"site = 2, which is 0\.5.*among="):
        risks(results, 1)


@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_time_zero(measure):
    results = cox("Surv(time, event) ~ A + L")
    assert not risks(results, 0, measure=measure).any()
    both = risks(results, [0, 1], measure=measure)
    assert_allclose(both, [[0, 0], *risks(results, 1, measure=measure)])


def test_risks_keep_the_offset():
    free = cox("Surv(time, event) ~ A + L")
    data = DATA.assign(known=free.params["L"] * (DATA.L + 3))
    for fixed in (
        cox("Surv(time, event) ~ A + offset(known)", data),
        cox("Surv(time, event) ~ A", data, offset="known"),
    ):
        assert_allclose(risks(fixed, [0.5, 1])[:, 0], risks(free, [0.5, 1])[:, 0], rtol=1e-7)
    with pytest.raises(csm.CSModelsError, match="offset holds it"):
        risks(cox("Surv(time, event) ~ A + L + offset(L)"), 1, by={"L": [0]})


def test_periods_with_nobody_at_risk():
    start, stop = np.array([1.0, 2, 6, 0, 3]), np.array([3.0, 4, 7, 3, 5])
    found = unobserved_periods(start, stop, np.array([0, 0, 0, 1, 1]))
    assert found.T.tolist() == [[0, 0, 1], [0, 4, 6]]


def test_risks_on_an_age_scale():
    data = DATA.assign(start=50.0, stop=50 + DATA.time)
    aged = cox("Surv(start, stop, event) ~ A + L", data)
    with pytest.raises(csm.CSModelsError, match="until time 50, so the risk by time=45"):
        risks(aged, [45, 51])
    with pytest.warns(csm.CSModelsWarning, match="among those who are free of the event"):
        conditional = risks(aged, 51)
    restarted = cox("Surv(pmax(start - 50, 0), stop - 50, event) ~ A + L", data)
    assert_allclose(conditional, risks(restarted, 1), rtol=1e-8)


def test_strata_that_are_entered_at_different_ages():
    data = DATA.assign(start=50.0 + DATA.V, stop=50 + DATA.V + DATA.time)
    aged = cox("Surv(start, stop, event) ~ A + start:A + strata(V)", data)
    with pytest.warns(csm.CSModelsWarning, match="V = 1 until time 51. Another starts at 50"):
        risks(aged, 52)


def test_the_age_at_entry_may_pick_a_subgroup_but_the_time_may_not():
    results = cox("Surv(entry, time, event) ~ A + L", DATA.assign(days=365 * DATA.time))
    asked = {"a1": 1, "a0": 0, "measure": "hazard"}
    with pytest.warns(csm.CSModelsWarning, match="not in the outcome model"):
        results.contrast(**asked, among="entry > 0.1")
    with pytest.raises(csm.CSModelsError, match="cannot be 'time'"):
        results.contrast(**asked, among="days > 365")


def test_a_gap_in_follow_up_warns():
    late = DATA.assign(start=5.0, time=DATA.time + 5)
    results = cox("Surv(start, time, event) ~ A", pd.concat([DATA.assign(start=0.0), late]))
    risks(results, 1)
    with pytest.warns(csm.CSModelsWarning, match=r"at risk from time 2\.\d+ to 5"):
        risks(results, 6)


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time, event) ~ A + A:log(time)",
        "Surv(time / 2, event) ~ A + I(time > 1):L",
        "Surv(entry, entry + time, event) ~ A * time",
        "Surv(leaves - entry, event) ~ A + leaves",
        "Surv(time, event) ~ A + A:log(days)",
        "Surv(time, event) ~ A + strata(time > 1)",
    ],
)
def test_the_follow_up_time_is_no_covariate(formula):
    with pytest.raises(csm.CSModelsError, match="looks ahead"):
        cox(formula, DATA.assign(days=365 * DATA.time, leaves=DATA.entry + DATA.time))


def test_an_effect_may_change_where_rows_are_split():
    early = DATA.assign(
        start=0.0, time=DATA.time.clip(upper=1), event=DATA.event * (DATA.time <= 1)
    )
    rows = pd.concat([early, DATA[DATA.time > 1].assign(start=1.0)])
    first, second = (
        cox(
            f"Surv(start, time, event) ~ L + A + I(A * ({late}))",
            rows,
            groups=rows.index.to_numpy(),
        )
        for late in ("time > 1", "start >= 1")
    )
    assert_allclose(first.params, second.params)
    assert (
        cox("Surv(leaves - w, event) ~ A + w", DATA.assign(leaves=DATA.w + DATA.time)).nobs == 400
    )


@pytest.mark.parametrize(
    ("event", "codes"),
    [
        ("status == 1", "[02], [02] of 'status'"),
        ("cause == 'heart'", "'(alive|other)', '(alive|other)' of 'cause'"),
        ("status == 1 & time <= 2", "[02], [02] of 'status'"),
        ("event == 1 & status != 2", "of 'event', 'status'"),
        ("status > 0", None),
        ("event == 1 & time <= 2", None),
    ],
)
def test_a_risk_warns_of_codes_that_may_compete(event, codes):
    status = DATA.event * (1 + DATA.V)
    data = DATA.assign(status=status, cause=np.array(["alive", "heart", "other"])[status])
    results = cox(f"Surv(time, {event}) ~ A + L", data)
    results.dose_response(measure="hazard")
    if codes is None:
        assert 0 < risks(results, 1)[0, 0] < 1
    else:
        with pytest.warns(csm.CSModelsWarning, match=f"{codes}.* competing"):
            risks(results, 1)
