import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from brute_force import corrected, normal_density
from numpy.testing import assert_allclose
from samples import followed
from scipy import optimize

import csmodels as csm

FORMULA, ERROR = "Surv(time, event) ~ A + L", {"A": 0.2}


DATA = followed()


def cox(formula=FORMULA, data=DATA, me_cov=ERROR, **options):
    return csm.CSGFormula(formula, data, me_cov=me_cov, **options).fit()


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_without_error_it_is_phreg(ties):
    formula = "Surv(entry, time, event) ~ A * L + g + strata(V) + offset(w / 9)"
    found = cox(formula, me_cov={"A": 0}, ties=ties)
    options = {
        "entry": DATA.entry.to_numpy() + 1e-9,
        "strata": DATA.V.to_numpy(),
        "offset": DATA.w.to_numpy() / 9,
    }
    expected = sm.PHReg(DATA.time, found.model.exog, DATA.event, ties=ties, **options).fit()
    assert_allclose(found.params, expected.params, rtol=1e-6)
    assert_allclose(found.predict(which="linear"), found.model.exog @ found.params + DATA.w / 9)


@pytest.mark.parametrize(
    ("left", "more", "ties", "expected"),
    [
        ("time", "", "breslow", [0.5510415444, 0.4974796463, 0.04402181617, 0.06383600172]),
        ("time", "", "efron", [0.5572524637, 0.5018436909, 0.04468913250, 0.06448327153]),
        ("time", "+ strata(V)", None, [0.5566446507, 0.4955433257, 0.04492574592, 0.06523234245]),
        ("time / 4, time", "", None, [0.3521480016, 0.3337259996, 0.03294068482, 0.04696940049]),
    ],
)
def test_without_error_it_is_coxph(left, more, ties, expected, reference):
    found = cox(
        f"Surv({left}, event) ~ A + L {more}", reference("skewed_n500.csv"), {"A": 0}, ties=ties
    )
    assert_allclose([*found.params, *found.bse], expected, rtol=1e-6)


def by_brute_force(data, counts, ties):
    """A weighted, stratified fit with an estimated error, and its risks, from loops over events."""
    a, z, v, time, event = (data[name].to_numpy() for name in ("A", "L", "V", "time", "event"))
    s = counts * data.w.to_numpy()
    variance = np.average((a - data.again) ** 2 / 2, weights=counts)
    line = np.polyval(np.polyfit(z, a, 1, w=np.sqrt(s)), z)
    mean = np.average(a, weights=s)
    given, overall = (np.average((a - m) ** 2, weights=s) - variance for m in (line, mean))

    def equations(beta):
        def parts(at):
            w = normal_density(at - mean, overall) / normal_density(at - line, given)
            return w, w * at, w * np.exp(beta * at), w * np.exp(beta * at) * at

        one, x, risk, risk_x = s * corrected(parts, a[None], np.array([[variance]]), 24)
        score, steps = x @ event, []
        for stratum, t in sorted({*zip(v[event > 0], time[event > 0], strict=True)}):
            at_risk, tied = (v == stratum) & (time >= t), (v == stratum) & (time == t) & (event > 0)
            for fraction in np.arange(tied.sum()) / tied.sum() * (ties == "efron"):
                share = at_risk - fraction * tied
                hazard = one[tied].mean() / (share @ risk)
                score -= hazard * (share @ risk_x)
                steps.append((stratum, t, hazard))
        return score, np.array(steps)

    beta = optimize.newton(lambda b: equations(b)[0], 0.5, tol=1e-13)
    strata, times, hazards = equations(beta)[1].T

    def risk(t):
        cumulative = np.array([hazards[(strata == k) & (times <= t)].sum() for k in (0, 1)])
        return np.average(1 - np.exp(-cumulative[v] * np.exp(beta)), weights=s)

    edges = np.unique([0, 1, *times[times < 1]])
    return np.array([beta, risk(0.5), risk(1), np.diff(edges) @ [1 - risk(t) for t in edges[:-1]]])


@pytest.mark.filterwarnings("ignore::csmodels.CSModelsWarning")
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_structural_model_against_brute_force(ties):
    data = followed(60, digits=1).assign(again=lambda d: d.A + 0.6 * np.sin(d.index))
    error = csm.ErrorCovariance.from_replicates(data, {"A": ["A", "again"]})
    options = {"propensity": "A ~ L", "me_cov": error, "weights": "w", "ties": ties}
    results = csm.CSIPW("Surv(time, event) ~ A + strata(V)", data, **options).fit()
    curves = (
        results.dose_response([1], time=[0.5, 1]),
        results.dose_response([1], time=1, measure="rmst"),
    )
    table = pd.concat([curve.summary_frame() for curve in curves])
    steps = 1e-5 * np.eye(len(data))
    influence = [
        (by_brute_force(data, 1 + h, ties) - by_brute_force(data, 1 - h, ties)) / 2e-5
        for h in steps
    ]
    assert_allclose(
        [*results.params, *table["mean"]], by_brute_force(data, np.ones(60), ties), rtol=1e-7
    )
    assert_allclose([*results.bse, *table["mean_se"]], np.linalg.norm(influence, axis=0), rtol=1e-5)


@pytest.mark.parametrize("correction", ["corrected-score", "regression-calibration", "simex"])
def test_the_covariances_agree_on_risks(correction):
    model, found = csm.CSGFormula(FORMULA + " + strata(V)", followed(600), me_cov=ERROR), []
    draws = {"n_draws": 2} if correction == "simex" else {}
    for options in ({}, {"cov_type": "jackknife"}, {"cov_type": "bootstrap", "n_boot": 60}):
        results = model.fit(correction=correction, rng=0, progress=False, **draws, **options)
        found.append([*results.bse, *results.contrast([1], [0], time=1, by="V")["std_err"]])
    assert_allclose(found[1], found[0], rtol=0.06)
    assert_allclose(found[2], found[0], rtol=0.3)


def test_split_rows_give_the_same_hazard_ratios():
    early = DATA.assign(start=0.0, time=DATA.time / 2, event=0)
    split = pd.concat([early, DATA.assign(start=DATA.time / 2)]).reset_index(names="person")
    formula = "Surv(start, time, event) ~ A + L"
    found, whole = cox(formula, split, groups="person"), cox(groups=DATA.index)
    assert_allclose([found.params, found.bse], [whole.params, whole.bse])
    ratio = found.contrast([1], [0], measure="hazard")
    assert_allclose(
        np.log(ratio[["estimate", "ci_lower"]].iloc[0]),
        [found.params["A"], found.conf_int()[0]["A"]],
    )
    with pytest.raises(csm.CSModelsError, match="Pass groups="):
        cox(formula, split)
    with pytest.raises(csm.CSModelsError, match="several rows"):
        found.dose_response(time=1)
    with pytest.raises(csm.CSModelsError, match="several rows"):
        csm.CSIPW(formula, split, propensity="A ~ L", me_cov=ERROR, groups="person")


def test_the_users_own_functions_come_first():
    def Surv(time, event):
        return time * event

    def strata(values):
        return values**2

    found = csm.CSGFormula("Surv(time, event) ~ A + strata(L)", DATA, me_cov=ERROR).fit()
    assert_allclose(found.params, cox("I(time * event) ~ A + I(L^2)").params)


def test_further_analyses_and_saving():
    results = pickle.loads(pickle.dumps(cox()))
    assert f"{DATA.event.sum()}; censoring" in str(results.summary())
    assert f"{np.exp(results.params['A']):.4f}" in str(results.summary())
    expected = results.contrast([1], [0], "ratio", time=1).iloc[0, :1]
    listed = results.sensitivity(me_cov=[0, 0.2], at=[0, 1], time=[0.5, 1])
    assert_allclose(listed.contrast(scale="ratio")["estimate"].iloc[-1], expected)
    assert "risk difference by time 1" in str(listed)
    assert_allclose(
        csm.pool([results, results]).contrast([1], [0], "ratio", time=1).iloc[0, :1], expected
    )
    ratios = results.compare([0, 1], n_draws=2, rng=0).curve_frame()
    assert_allclose(ratios["estimate"].iloc[-1], np.exp(results.params["A"]))
    ax = results.dose_response([-1, 1], time=np.linspace(0.1, 2, 9)).plot().axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "Risk\nif everyone had the dose")


@pytest.mark.filterwarnings("ignore:The hazards are far from proportional")
def test_hazards_that_are_not_proportional():
    data = followed(2000)
    tests = cox(data=data).diagnostics().proportional_hazards
    assert tests["pvalue"].min() > 0.01
    fading = data.assign(time=data.time.where(data.time < 0.3, 0.3 + np.roll(data.time, 1)))
    found = cox(data=fading).diagnostics()
    assert found.proportional_hazards.loc["A", "pvalue"] < 1e-4
    early, late = (found.schoenfeld["A"][part].mean() for part in (slice(0.3), slice(0.31, None)))
    assert early > 0.3 > late
    assert len(found.plot(which="hazards").axes) == 1


def test_a_risk_set_that_sums_below_zero_gives_no_number():
    data = followed(400).assign(
        T=lambda d: (d.A_true > 0) * 1, time=lambda d: d.time * np.exp(-2.5 * d["T"])
    )
    poor = {"T": csm.Misclassification(sensitivity=0.8, specificity=0.7)}
    with pytest.raises(csm.CSModelsError, match="risk set"):
        cox("Surv(time, event) ~ T", data, {}, misclassified=poor)


@pytest.mark.parametrize(
    ("formula", "changes", "options", "message"),
    [
        (FORMULA, {"time": DATA.time - 1}, {}, "negative"),
        ("Surv(time, entry, event) ~ A", {}, {}, "before its start"),
        (FORMULA, {"event": 0}, {}, "no events"),
        (FORMULA, {"event": DATA.event + 1}, {}, r"competes with it.*event == 2"),
        (FORMULA, {"event": DATA.g}, {}, "event == 'c'"),
        (FORMULA, {"time": pd.Timestamp("2020")}, {}, "days"),
        (FORMULA, {"L": DATA.event * (DATA.time < 0.1)}, {}, "separation: 'L'"),
        (FORMULA + " + V + strata(V)", {}, {}, "any variation in 'V'"),
        (FORMULA, {}, {"family": sm.families.Poisson()}, "no family"),
        (FORMULA, {}, {"ties": "exact"}, "ties must be"),
        ("Y ~ A", {}, {"ties": "efron"}, "only to a Surv"),
        ("Surv(time) ~ A", {}, {}, r"Write Surv\(time, event\)"),
        (FORMULA + " + A:strata(V)", {}, {}, "interaction"),
        (
            FORMULA,
            {},
            {"misclassified": {"event": csm.Misclassification(sensitivity=1, specificity=1)}},
            "misclassified 'event'",
        ),
    ],
)
def test_bad_models(formula, changes, options, message):
    with pytest.raises(csm.CSModelsError, match=message):
        cox(formula, DATA.assign(**changes), **options)


def test_risks_that_are_refused():
    for results, options, message in [
        (cox(), {}, "needs a time"),
        (cox(), {"time": 9}, "past the end of follow-up"),
        (cox(), {"time": 1, "by": "event"}, "baseline covariate"),
        (cox("Y ~ A"), {"time": 1}, "only to a Surv"),
        (
            cox(me_cov={"A": 0.2, "L": 0.1}, exposures="A"),
            {"time": 1},
            "over the mismeasured 'L'.*latent",
        ),
    ]:
        with pytest.raises(csm.CSModelsError, match=message):
            results.dose_response(**options)
    with pytest.warns(csm.CSModelsWarning, match="Double robustness .* Cox"):
        csm.CSDR(FORMULA, DATA, propensity="A ~ L", me_cov=ERROR).fit()
