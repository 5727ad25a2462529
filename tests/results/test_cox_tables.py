"""What is reported of a Cox fit, against sums over its risk sets."""

import itertools

import numpy as np
import pytest
from exact import heard
from numpy.testing import assert_allclose
from samples import followed
from scipy import stats

import csmodels as csm

DATA, FORMULA = followed(240, digits=9), "Surv(time, event) ~ A + L"
X, EVENTS = DATA[["A", "L"]].to_numpy(), DATA[DATA.event == 1].sort_values("time")
AT_RISK = DATA.time.to_numpy() >= EVENTS.time.to_numpy()[:, None]


@pytest.fixture(scope="module")
def exact():
    results = csm.CSGFormula(FORMULA, DATA, me_cov={"A": 0}).fit()
    shares = AT_RISK * np.exp(X @ results.params.to_numpy())
    return results, results.diagnostics(), shares / shares.sum(axis=1, keepdims=True)


def test_each_row_of_a_curve_has_its_own_modifier_time_and_dose():
    results = csm.CSGFormula("Surv(time, event) ~ A * V", DATA, me_cov={"A": 0}).fit()
    doses, times, levels = [-1, 0, 2], [0.3, 0.8, 1.5], [0, 1]

    def hazard_ratio(a, v):
        return np.exp(
            results.params["A"] * a + (results.params["V"] + results.params["A:V"] * a) * v
        )

    jumps = 1 / (AT_RISK @ hazard_ratio(DATA.A, DATA.V).to_numpy())

    def risk(a, v, time):
        return 1 - np.exp(-jumps[EVENTS.time <= time].sum() * hazard_ratio(a, v))

    table = results.dose_response(doses, by={"V": levels}, time=times).summary_frame()
    labels = list(zip(table.A, table.V, table.time, strict=True))
    assert sorted(labels) == list(itertools.product(doses, levels, times))
    assert_allclose(table["mean"], [risk(*label) for label in labels], rtol=1e-6)
    table = results.contrast(2, 0, by={"V": levels}, time=times).reset_index()
    expected = [risk(2, v, t) - risk(0, v, t) for v, t in zip(table.V, table.time, strict=True)]
    assert_allclose(table["estimate"], expected, rtol=1e-6)


def test_schoenfeld_residuals_are_grambsch_and_therneaus(exact):
    results, found, shares = exact
    means = shares @ X
    information = (X.T * shares.sum(axis=0)) @ X - means.T @ means
    residuals = EVENTS[["A", "L"]].to_numpy() - means
    expected = results.params.to_numpy() + len(EVENTS) * residuals @ np.linalg.inv(information)
    assert_allclose(found.schoenfeld.index, EVENTS.time)
    assert_allclose(found.schoenfeld[["A", "L"]], expected, atol=1e-6)


def test_expected_events_are_the_cumulative_hazards(exact):
    results, found, shares = exact
    order, ends = np.argsort(X @ results.params.to_numpy()), found.groups["rows"].cumsum()
    groups = np.split(order, ends.to_numpy()[:-1])
    assert found.groups["rows"].tolist() == [60] * 4
    assert_allclose(found.groups["observed"], [DATA.event[g].mean() for g in groups])
    assert_allclose(found.groups["expected"], [shares.sum(axis=0)[g].mean() for g in groups])


def test_corrected_expected_events_add_up_to_the_observed():
    groups = csm.CSGFormula(FORMULA, DATA, me_cov={"A": 0.2}).fit().diagnostics().groups
    assert groups["rows"] @ groups["expected"] == pytest.approx(len(EVENTS))


def test_the_hazards_panel_has_the_residuals_their_binned_means_and_the_coefficient(exact):
    results, found, _ = exact
    (axes,) = found.plot(which="hazards").axes
    points, trend, level = axes.lines
    values, ranks = found.schoenfeld["A"].to_numpy(), np.arange(len(EVENTS))
    bins = np.array_split(ranks, len(ranks) // 40)
    means = np.array([values[b].mean() for b in bins])
    reach = np.array([1.96 * stats.sem(values[b]) for b in bins])
    assert_allclose(points.get_xydata().T, [ranks, values])
    assert_allclose(trend.get_xydata().T, [[b.mean() for b in bins], means])
    assert_allclose(level.get_ydata(), results.params["A"])
    edges = np.unique(axes.collections[0].get_paths()[0].vertices[:, 1])
    assert_allclose(edges, np.sort([*(means - reach), *(means + reach)]))
    height = 2 * np.max(np.abs(means - results.params["A"]) + reach)
    assert_allclose(axes.get_ylim(), results.params["A"] + np.array([-height, height]))
    ticks = np.arange(5) * ranks[-1] // 4
    assert_allclose(axes.get_xticks(), ticks)
    labels = [label.get_text() for label in axes.get_xticklabels()]
    assert labels == [f"{time:.3g}" for time in EVENTS.time.iloc[ticks]]
    assert axes.get_ylabel() == "Log hazard ratio of A"
    assert found.plot(which="fit").axes[0].get_ylabel() == "Observed mean events"
    assert "Proportional hazards" in str(found)


def test_hazard_ratios_are_against_the_middle_dose_and_listed_in_the_summary(exact):
    results = exact[0]
    for doses, middle in (([-1, 0, 1, 2], 0), ([-2, -1, 1, 2, 3], 1)):
        table = results.dose_response(doses, measure="hazard").summary_frame()
        assert_allclose(table["estimate"], np.exp(results.params["A"] * (table.A - middle)))
    ratios = results.summary2().tables[2]
    assert_allclose(ratios, np.exp(np.column_stack([results.params, results.conf_int()])))


@pytest.mark.parametrize(
    ("options", "label"),
    [
        ({"time": 1}, "Risk by time 1"),
        ({"time": [0.5, 1]}, "Risk"),
        ({"time": 1, "measure": "rmst"}, "Mean survival time up to time 1"),
        ({"time": 1, "reference": 0}, "Risk difference by time 1"),
        ({"time": 1, "reference": 0, "scale": "odds-ratio"}, "Odds ratio by time 1"),
        ({"measure": "hazard"}, "Hazard ratio"),
    ],
)
def test_a_curve_names_its_measure_and_time(exact, options, label):
    heading = repr(exact[0].dose_response([0, 1], **options))
    assert heading.startswith((f"{label} if everyone had the dose,", f"{label} against A = 0,"))


def test_time_is_the_axis_when_it_has_the_most_values(exact):
    curve = exact[0].dose_response([1], time=[0, 0.5, 1])
    axes = curve.plot().axes[0]
    assert axes.get_xlabel() == "time (with A = 1)"
    assert_allclose(axes.lines[0].get_xydata(), curve.summary_frame()[["time", "mean"]])


def test_the_last_time_stands_for_a_sensitivity_analysis(exact):
    found = exact[0].sensitivity([0, 0.1], [0, 1], time=[0.3, 0.5, 1])
    axes = found.plot_contrast().axes[0]
    expected = [fit.contrast(1, 0, time=1)["estimate"].item() for fit in found.results]
    assert_allclose(axes.lines[2].get_ydata(), expected)
    assert_allclose(axes.lines[4].get_ydata(), expected[0])
    assert axes.get_ylabel() == "Risk difference by time 1"
    assert "risk difference by time 1, A = 1 against A = 0" in str(found)


@pytest.mark.parametrize(("ratio", "is_told"), [(3.3, True), (3.0, False)])
def test_a_risk_set_whose_corrected_risks_nearly_cancel_is_reported(ratio, is_told):
    """The last person is recorded as untreated, so their corrected risk is (4 − ratio) / 3."""
    times = stats.expon.ppf((np.arange(1000) + 0.5) / 1000)
    wrong = np.arange(1000) % 5 == 2
    time = np.r_[times, times / ratio]
    data = {
        "T": np.r_[wrong, ~wrong, 0],
        "time": np.r_[time.clip(max=1), 9],
        "event": np.r_[time < 1, 1],
    }
    known = {"T": csm.Misclassification(sensitivity=0.8, specificity=0.8)}
    model, fits = csm.CSGFormula("Surv(time, event) ~ T", data, misclassified=known), []
    found = heard(lambda: fits.append(model.fit()))
    fitted = np.exp(fits[0].params["T"])
    assert ((4 - fitted) / (4 + fitted) < 0.1) == is_told
    assert ("at time 9 sums to nearly 0" in found.get("risk-set-near-zero", "")) == is_told


def test_the_first_four_effects_of_an_exposure_get_a_panel():
    data = DATA.assign(k=[f"k{j % 6}" for j in range(240)], time=1000 * DATA.time)
    model = csm.CSGFormula("Surv(time, event) ~ A + k", data, me_cov={"A": 0}, exposures="k")
    panels = model.fit().diagnostics().plot(which="hazards").axes
    assert [a.get_ylabel() for a in panels] == [
        f"Log hazard ratio of k[T.k{j}]" for j in (1, 2, 3, 4)
    ]
    assert panels[0].get_xticklabels()[-1].get_text() == f"{1000 * EVENTS.time.max():.0f}"


def test_a_time_turns_the_hazard_ratios_of_refits_into_risks(exact):
    found = exact[0].sensitivity([0], [0, 1])
    assert_allclose(found.contrast()["estimate"], np.exp(exact[0].params["A"]))
    assert_allclose(found.contrast(time=1)["estimate"], exact[0].contrast(1, 0, time=1)["estimate"])
    with pytest.raises(csm.CSModelsError, match="pass time= and scale='ratio'"):
        exact[0].contrast(1, 0, measure="hazard", e_value=True)
