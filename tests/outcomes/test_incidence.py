"""Competing events, risks from a start, and arms with their own baselines, against plain loops."""

import pickle

import numpy as np
import pandas as pd
import pytest
from brute_force import errors_from_refits
from numpy.testing import assert_allclose
from samples import followed

import csmodels as csm

COMPETING = "Surv(time, cause == 1, competing=cause == 2)"
ERROR = {"A": 0.2}
pytestmark = pytest.mark.filterwarnings("ignore:.*(clusters|degrees of freedom|Double robust)")


def cohort(n=400, seed=0, digits=6):
    """A raises the hazard of cause 1, and lowers that of cause 2."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"L": rng.normal(size=n), "V": rng.integers(2, size=n)})
    true = rng.normal(0.3 * data.L)
    data["T"] = rng.binomial(1, 1 / (1 + np.exp(-data.L)))
    rates = np.exp([0.5 * true + 0.4 * data.L, -0.4 * true + 0.3 * data.L]) / 2
    times = np.vstack([rng.uniform(0.5, 4, n), rng.exponential(1 / rates)])
    data["time"], data["cause"] = times.min(axis=0).round(digits) + 0.1, times.argmin(axis=0)
    data["A"], data["again"] = rng.normal(true, 0.2**0.5, (2, n))
    return data.assign(true=true, w=rng.uniform(0.5, 2, n), id=np.arange(n) % 3)


DATA = cohort()


def means(results, at, **options):
    return results.dose_response(at, **options).summary_frame()["mean"].to_numpy()


def by_loops(data, variance, dose, time, start=0.0, arm=None):
    """Each person's incidence and time lost, from two separate fits and a loop over the times."""
    slopes = []
    for cause in (1, 2):
        formula = f"Surv(time, cause == {cause}) ~ A + L + strata(V)"
        fit = csm.CSGFormula(formula, data, me_cov={"A": variance}, ties="breslow").fit()
        slopes.append(fit.params.to_numpy())
    x, own = data[["A", "L"]].to_numpy(), data.V.to_numpy()
    sizes = [np.exp(x @ b - b[0] ** 2 * variance / 2) for b in slopes]
    relative = [np.exp(b[0] * dose + b[1] * x[:, 1]) for b in slopes]
    strata = own if arm is None else np.full(len(data), arm)
    free, risk, lost = np.ones(len(data)), 0, 0
    times, causes = data.time.to_numpy(), data.cause.to_numpy()
    for u in np.unique(times[(causes > 0) & (times > start) & (times <= time)]):
        first, second = (
            (
                np.bincount(own, (times == u) & (causes == k + 1))
                / np.bincount(own, s * (times >= u))
            )[strata]
            * r
            for k, (s, r) in enumerate(zip(sizes, relative, strict=True))
        )
        total = first + second
        rise = free * -np.expm1(-total) * first / np.where(total > 0, total, 1)
        free, risk, lost = free * np.exp(-total), risk + rise, lost + rise * (time - u)
    return risk.mean(), time - start - lost.mean()


@pytest.mark.filterwarnings("ignore:.*censors the codes")
@pytest.mark.parametrize("digits", [1, 6])
@pytest.mark.parametrize("start", [None, 0.5])
def test_incidences_and_restricted_means_agree_with_loops(digits, start):
    data = cohort(digits=digits)
    formula = f"{COMPETING} ~ A + L + strata(V)"
    results = csm.CSGFormula(formula, data, me_cov=ERROR, ties="breslow").fit()
    asked = {"time": [0.8, 2], "start": start}
    expected = np.array([by_loops(data, 0.2, a, t, start or 0) for t in (0.8, 2) for a in (-1, 2)])
    assert_allclose(means(results, [-1, 2], **asked), expected[:, 0], rtol=1e-6)
    assert_allclose(means(results, [-1, 2], measure="rmst", **asked), expected[:, 1], rtol=1e-6)
    arms = csm.CSGFormula(formula, data, me_cov=ERROR, ties="breslow", exposures=["A", "V"]).fit()
    found = means(arms, {"A": 1, "V": [0, 1]}, time=2, start=start)
    assert_allclose(found, [by_loops(data, 0.2, 1, 2, start or 0, v)[0] for v in (0, 1)], 1e-6)


def test_the_competing_coefficients_are_nuisance_parameters():
    results = csm.CSGFormula(f"{COMPETING} ~ A + L", DATA, me_cov=ERROR).fit()
    other = csm.CSGFormula("Surv(time, cause == 2) ~ A + L", DATA, me_cov=ERROR).fit()
    assert_allclose([results.nuisance_params, results.nuisance_bse], [other.params, other.bse])
    assert results.nuisance_params.index[0] == "the competing event ~ A"


def test_arms_alone_give_weighted_nelson_aalen_curves():
    model = csm.CSIPW("Surv(time, cause > 0) ~ strata(T)", DATA, propensity="T ~ L", me_cov={})
    results = model.fit()
    expected = []
    for _, arm in DATA.assign(w=results.ip_weights).sort_values("time").groupby("T"):
        steps = arm.w * (arm.cause > 0) / arm.w[::-1].cumsum()
        expected.append(1 - np.exp(-steps[arm.time <= 1].sum()))
    assert_allclose(means(results, [0, 1], time=1), expected)
    assert results.params.empty and "in 2 strata" in str(results.summary())
    assert "Stabilised weights" in str(results.diagnostics().summary())
    with pytest.raises(csm.CSModelsError, match=r"'T' is in strata.*no hazard ratio"):
        results.contrast(1, 0, measure="hazard")


def test_a_policy_moves_people_between_arms():
    formula = "Surv(time, cause > 0) ~ L + strata(T)"
    results = csm.CSGFormula(formula, DATA, exposures="T", me_cov={}).fit()
    untreated = results.contrast(1, 0, time=1, among="T == 0")["estimate"] * (DATA["T"] == 0).mean()
    assert_allclose(results.policy({"T": np.ones_like}, time=1)["estimate"], untreated)


def test_a_risk_from_a_start_is_the_risk_of_those_who_enter_then():
    data = DATA.assign(entry=40.0, age=DATA.time + 40, dead=DATA.cause > 0)
    results = csm.CSGFormula("Surv(entry, age, dead) ~ A", data, me_cov=ERROR).fit()
    with pytest.warns(csm.CSModelsWarning, match="Nobody enters until time 40.*with start="):
        by_41, by_42 = means(results, [1], time=[41, 42])
    assert_allclose(means(results, [1], time=42, start=41), 1 - (1 - by_42) / (1 - by_41))
    plain = csm.CSGFormula("Surv(time, dead) ~ A", data, me_cov=ERROR).fit()
    lived = means(results, [1], time=42, start=40, measure="rmst")
    assert_allclose(lived, means(plain, [1], time=2, measure="rmst"))
    with pytest.warns(csm.CSModelsWarning, match="Nobody enters until time 40"):
        means(results, [1], time=42, start=39)
    for wrong in ({"time": 41, "start": 42}, {"measure": "hazard", "start": 41}):
        with pytest.raises(csm.CSModelsError, match="start"):
            means(results, [1], **wrong)


FLIPPED = {"V": csm.Misclassification(sensitivity=0.95, specificity=0.95)}


@pytest.mark.parametrize(
    ("kind", "right", "options", "asked"),
    [
        (csm.CSGFormula, "A + L + strata(V)", {}, {"time": [0.6, 1.5], "start": 0.3}),
        (csm.CSGFormula, "A + V", {"misclassified": FLIPPED}, {"time": 1.5, "measure": "rmst"}),
        (csm.CSIPW, "A", {"propensity": "A ~ L"}, {"time": 1.5}),
        (csm.CSDR, "A * L", {"propensity": "A ~ L"}, {"time": 1.5, "by": {"L": [0, 1]}}),
        (csm.CSIPW, "strata(T)", {"propensity": "T ~ A + L", "exposures": "T"}, {"time": 1.5}),
    ],
)
def test_standard_errors_count_both_hazards(kind, right, options, asked):
    def curve(data):
        error = csm.ErrorCovariance.from_replicates(data, {"A": ["A", "again"]}, weights="w")
        given = {"me_cov": error, "weights": "w", "groups": "id", "exposures": "A", **options}
        results = kind(f"{COMPETING} ~ {right}", data, **given).fit()
        return results.dose_response([0, 1], **asked).summary_frame()

    # With so few times, each long step is a single one.
    data = cohort(digits=1)
    expected = errors_from_refits(lambda moved: curve(moved)["mean"].to_numpy(), data)
    assert_allclose(curve(data)["mean_se"], expected, rtol=1e-4)


def test_every_covariance_is_near_the_sandwich():
    model = csm.CSGFormula(f"{COMPETING} ~ A + L + strata(V)", DATA, me_cov=ERROR)
    errors = [
        model.fit(**options).contrast(1, 0, time=1.5)["std_err"].item()
        for options in (
            {},
            {"cov_type": "bias-corrected"},
            {"cov_type": "jackknife"},
            {"cov_type": "bootstrap", "n_boot": 60, "rng": 0},
        )
    ]
    assert errors[0] < errors[1] < errors[2] < 1.08 * errors[0]
    assert_allclose(errors[3], errors[0], rtol=0.3)


def test_weights_recover_the_true_incidence_and_raise_no_alarm():
    data = cohort(20_000)
    results = csm.CSDR(f"{COMPETING} ~ A + L", data, propensity="A ~ L", me_cov=ERROR).fit()
    first, second = np.exp([0.5 + 0.4 * data.L, -0.4 + 0.3 * data.L]) / 2
    truth = np.mean(first / (first + second) * -np.expm1(-first - second))
    found = results.dose_response([1], time=1.1).summary_frame()
    assert abs(found["mean"].item() - truth) < 3 * found["mean_se"].item() < 0.1 * truth
    marginal = csm.CSIPW(f"{COMPETING} ~ A", data, propensity="A ~ L", me_cov=ERROR).fit()
    assert "informative-censoring" not in marginal.findings["code"].tolist()


def test_a_drift_in_the_competing_hazard_warns():
    data = cohort(3000)
    is_early = (data.time < 0.5) == (data.true > 0)
    data["cause"] = data.cause.where((data.cause != 2) | is_early, 0)
    with pytest.warns(csm.CSModelsWarning, match="competing event's hazards are far"):
        csm.CSGFormula(f"{COMPETING} ~ A + L", data, me_cov=ERROR).fit()


def test_labels_refits_pools_and_files():
    results = csm.CSGFormula(f"{COMPETING} ~ A + L", DATA, me_cov=ERROR).fit()
    summary = str(results.summary())
    assert "Cause-specific hazard ratios" in summary
    assert f"{(DATA.cause == 1).sum()}, and {(DATA.cause == 2).sum()} competing" in summary
    for asked, label in [
        ({"time": 1}, "Cumulative incidence by time 1\n"),
        ({"time": 1, "start": 0.5}, "Cumulative incidence by time 1 (from 0.5)"),
        ({"time": 1, "reference": 0, "scale": "ratio"}, "Cumulative incidence ratio by time 1"),
        ({"time": 1, "measure": "rmst"}, "Mean time not lost to the event up to time 1"),
        ({"measure": "hazard"}, "Cause-specific hazard ratio"),
    ]:
        assert results.dose_response([0, 1], **asked).plot().axes[0].get_ylabel().startswith(label)
    asked = {"time": 1, "start": 0.3}
    exact = csm.CSGFormula(f"{COMPETING} ~ A + L", DATA, me_cov={"A": 0}).fit()
    expected = exact.contrast(1, 0, **asked)["estimate"]
    assert_allclose(results.sensitivity([0], [0], **asked).contrast(1, 0)["estimate"], expected)
    compared = results.compare([0], n_draws=5, rng=0, **asked).contrast(1, 0)["estimate"]
    assert_allclose(compared[0], expected)
    assert_allclose(compared[1:3], compared[3], rtol=0.1)
    pooled = pickle.loads(pickle.dumps(csm.pool([results, results])))
    assert_allclose(means(pooled, [1], **asked), means(results, [1], **asked))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, cause > 0, competing=cause == 2) ~ A", {}, "rows have both"),
        ("Surv(time, cause == 1, competing=cause == 3) ~ A", {}, "no competing events"),
        ("Surv(time, factor(cause)) ~ A", {}, "cause == 1, competing=cause == 2"),
        ("Surv(time, cause) ~ A", {}, "cause == 1, competing=cause == 2"),
        (f"{COMPETING} ~ A", {"latent": csm.Latent()}, "latent cannot be combined with competing"),
        (
            "Surv(time, cause == 1, competing=cause == 2 & V == 0) ~ A + V",
            {},
            "competing event failed.*separation",
        ),
        (f"{COMPETING} ~ A + strata(L > 0)", {"exposures": ["A", "L"]}, "only as it stands"),
        (f"{COMPETING} ~ A + strata(V)", {"misclassified": FLIPPED}, "measured with error"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(csm.CSModelsError, match=message):
        csm.CSGFormula(formula, DATA, me_cov=ERROR, **options).fit()


def test_risks_on_thin_evidence_warn():
    data = DATA.assign(dead=(DATA.cause > 0) & ((DATA["T"] == 0) | (DATA.time > 1)))
    arms = csm.CSGFormula("Surv(time, dead) ~ strata(T)", data, exposures="T", me_cov={}).fit()
    with pytest.warns(csm.CSModelsWarning, match="no event in the stratum with T = 1 by time 1,"):
        arms.contrast(1, 0, time=1)
    # Three enter early, and one of them has an event before the rest come.
    data = DATA.assign(entry=np.where(DATA.index < 3, 0, 1), stop=DATA.time + 1)
    data.loc[0, ["stop", "cause"]] = 0.5, 2
    formula = "Surv(entry, stop, cause == 1, competing=cause == 2) ~ A"
    results = csm.CSGFormula(formula, data, me_cov=ERROR).fit()
    with pytest.warns(csm.CSModelsWarning, match="Only 3 people had entered.*at time 0.5"):
        means(results, [0], time=2)
    assert 0 < means(results, [0], time=2, start=1) < 1


def test_a_cause_that_was_not_named_warns():
    data = DATA.assign(cause=DATA.cause + (DATA.cause == 2) * DATA.V)
    results = csm.CSGFormula(f"{COMPETING} ~ A", data, me_cov=ERROR).fit()
    with pytest.warns(csm.CSModelsWarning, match="censors the codes .*3.*Name them all"):
        means(results, [0], time=1)


@pytest.mark.filterwarnings("ignore:.*(risk sets have|different clusters)")
@pytest.mark.parametrize("left", [COMPETING, "Surv(time, cause > 0)"])
@pytest.mark.parametrize(
    "asked", [{"time": [0.4, 0.6]}, {"time": 0.6, "measure": "rmst", "by": "V"}]
)
def test_a_few_combinations_of_the_hazards_stand_for_them_all(left, asked, monkeypatch):
    data = DATA.assign(site=DATA.index % (24 if "by" not in asked else 3))
    error = csm.ErrorCovariance.from_replicates(data, {"A": ["A", "again"]})
    formula = f"{left} ~ A + V + strata(site)"
    results = csm.CSGFormula(
        formula, data, me_cov=error, score="likelihood", groups=data.index
    ).fit()
    expected = results.dose_response(np.linspace(-1, 1, 12), **asked).summary_frame()
    monkeypatch.setattr("csmodels.outcomes.risks._MANY_INFLUENCES", 0)
    found = results.dose_response(np.linspace(-1, 1, 12), **asked).summary_frame()
    assert_allclose(found, expected, rtol=1e-7)
    assert len(results._with_hazards[1].coefficients) < 50


def test_a_restricted_mean_over_many_strata_agrees_with_the_whole_stack(monkeypatch):
    data = followed(1500, digits=4).assign(site=np.arange(1500) % 25)
    formula = "Surv(time, event) ~ A + L + strata(site)"

    def contrast():
        results = csm.CSGFormula(formula, data, me_cov={"A": 0.2}, score="likelihood").fit()
        return results.contrast({"A": 1}, {"A": 0}, time=0.5, measure="rmst")

    narrowed = contrast()
    monkeypatch.setattr("csmodels.outcomes.risks.MAX_DERIVATIVES", 3000)
    with pytest.raises(csm.CSModelsError, match=r"25 strata, and the limit is then 1 estimates"):
        contrast()
    monkeypatch.setattr("csmodels.outcomes.risks.MAX_HAZARDS", 3000)
    monkeypatch.setattr("csmodels.outcomes.risks._MANY_INFLUENCES", np.inf)
    assert_allclose(narrowed, contrast(), rtol=1e-6)


def test_too_many_times_for_the_rows_are_refused(monkeypatch):
    monkeypatch.setattr("csmodels.outcomes.risks.MAX_INFLUENCES", 300 * 3)
    results = csm.CSGFormula("Surv(time, event) ~ A", followed(), me_cov=0.1).fit()
    assert len(results.dose_response([0], time=[0.3, 0.6, 0.9]).summary_frame()) == 3
    with pytest.raises(csm.CSModelsError, match=r"4 times .* limit is 3 in all"):
        results.dose_response([0], time=[0.3, 0.6, 0.9, 1.2])
