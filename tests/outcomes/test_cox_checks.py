"""Each check of a Cox model warns when the answer is wrong, and its remedy gives the truth."""

import numpy as np
import pandas as pd
import pytest
from samples import followed

import csmodels as csm

ERROR = {"A": 0.2}


def changing(early, late, n=3000):
    """The log hazard ratio of X changes at time 3; that of Z is 0.3 throughout."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    first, second = (rng.exponential(8 * np.exp(-b * x - 0.3 * z)) for b in (early, late))
    time = np.where(first < 3, first, 3 + second)
    return pd.DataFrame({"X": x, "Z": z, "time": np.minimum(time, 10), "event": time < 10}), rng


def test_an_exposure_whose_effect_reverses():
    data, rng = changing(-0.6, 0.4)
    data["A"] = rng.normal(data.X, 0.2**0.5)
    with pytest.warns(csm.CSModelsWarning, match="far from proportional in A.*pmin") as caught:
        results = csm.CSGFormula("Surv(time, event) ~ Z + A", data, me_cov=ERROR).fit()
    assert len(caught) == 1
    assert "far from proportional" in " ".join(str(results.summary()).split())
    early = csm.CSGFormula(
        "Surv(pmin(time, 3), event & time <= 3) ~ Z + A", data, me_cov=ERROR
    ).fit()
    assert abs(early.params["A"] + 0.6) < 3 * early.bse["A"]


def test_a_covariate_must_drift_further_than_an_exposure():
    def fit(early, late):
        data = changing(early, late)[0]
        return csm.CSGFormula("Surv(time, event) ~ Z + X", data, me_cov={"Z": 0}).fit()

    assert fit(0.5, 0).diagnostics().proportional_hazards.loc["X", "pvalue"] < 1e-10
    with pytest.warns(csm.CSModelsWarning, match=r"proportional in X.*strata\(\)"):
        fit(-0.8, 0.8)


def test_a_clear_but_slight_drift_is_not_reported():
    data = changing(0.45, 0.3, 40_000)[0]
    results = csm.CSGFormula("Surv(time, event) ~ X + Z", data, me_cov={"X": 0}).fit()
    assert results.diagnostics().proportional_hazards.loc["X", "pvalue"] < 1e-6


def matched(size, n=20_000):
    rng = np.random.default_rng(0)
    true = rng.normal(size=(n // size, size))
    event = np.arange(size) == np.argmax(0.5 * true + rng.gumbel(size=true.shape), 1)[:, None]
    data = {"set": np.arange(n) // size, "A": rng.normal(true, 0.7).ravel(), "event": event.ravel()}
    return pd.DataFrame(data | {"true": true.ravel(), "time": 2 - event.ravel()})


def test_small_strata():
    formula = "Surv(time, event) ~ A + strata(set)"
    with pytest.warns(csm.CSModelsWarning, match="only about 3.*score='exact'"):
        biased = csm.CSGFormula(formula, matched(5), me_cov={"A": 0.49}, score="likelihood").fit()
    chosen = csm.CSGFormula(formula, matched(5), me_cov={"A": 0.49}).fit()
    assert biased.params["A"] > 0.58
    large = csm.CSGFormula(formula, matched(50), me_cov={"A": 0.49}).fit()
    exact = csm.CSGFormula(formula, matched(5).eval("A = true"), me_cov={"A": 0}).fit()
    for results in (chosen, large, exact):
        assert abs(results.params["A"] - 0.5) < 3 * results.bse["A"]


def test_pairs_with_no_root_are_blamed_on_the_strata():
    with pytest.raises(csm.CSModelsError, match="large risk sets: use score='exact'"):
        formula = "Surv(time, event) ~ A + strata(set)"
        csm.CSGFormula(formula, matched(2), me_cov={"A": 0.49}, score="likelihood").fit()


def censored(by, n=10_000):
    data, rng = followed(n), np.random.default_rng(1)
    failure = rng.exponential(np.exp(-0.3 * data.A_true - data.L))
    leaving = rng.exponential(np.exp(-data.eval(by)))
    return data.assign(time=np.minimum(failure, leaving), event=failure < leaving)


def risk(results):
    return results.dose_response({"A": [0]}, time=0.7).summary_frame()["mean"].item()


@pytest.mark.parametrize("propensity", ["A ~ V + L", csm.Balance("A ~ V + L")])
@pytest.mark.parametrize("by", ["1.2 * L", "-0.8 * L"])
def test_censoring_that_follows_a_confounder(by, propensity):
    data = censored(by)
    truth = np.mean(1 - np.exp(-0.7 * np.exp(data.L)))
    with pytest.warns(csm.CSModelsWarning, match="Censoring depends on 'L'"):
        weighted = csm.CSIPW("Surv(time, event) ~ A", data, propensity=propensity, me_cov=0.2).fit()
    adjusted = csm.CSGFormula("Surv(time, event) ~ A + L", data, me_cov=ERROR).fit()
    assert abs(risk(adjusted) - truth) < 0.02 < abs(risk(weighted) - truth)


@pytest.mark.parametrize("by", ["0 * L", "V", "0.5 * A_true"])
def test_censoring_that_does_no_harm(by):
    data = censored(by)
    results = csm.CSIPW("Surv(time, event) ~ A", data, propensity="A ~ L + V", me_cov=0.2).fit()
    assert risk(results) == pytest.approx(np.mean(1 - np.exp(-0.7 * np.exp(data.L))), abs=0.02)


def test_the_remedy_keeps_delayed_entry():
    data = changing(-0.6, 0.4)[0].assign(start=lambda d: (d.index % 4) / 2).query("start < time")
    with pytest.warns(csm.CSModelsWarning, match=r"Surv\(start, pmin.*start < t"):
        csm.CSGFormula("Surv(start, time, event) ~ X", data, me_cov={"X": 0}).fit()
