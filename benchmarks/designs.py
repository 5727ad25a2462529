"""Dropouts, competing events and matched sets, beside what ignoring each design gives.

    python benchmarks/designs.py [dropout treated competing matched small_strata] [--datasets 1000]

Each data set has 2,000 rows. The true exposure is N(0.3 L, 1), with an error variance of 0.3.
"""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from intervals import main
from scipy import special

import csmodels as csm

N, ERROR = 2000, {"A": 0.3}
COLUMNS = ["estimate", "std_err", "ci_lower", "ci_upper"]
LOGIT = sm.families.Binomial()


def people(rng, level=0.0):
    covariate = rng.normal(size=N)
    true = rng.normal(0.3 * covariate + level)
    return pd.DataFrame({"L": covariate, "true": true, "A": rng.normal(true, ERROR["A"] ** 0.5)})


def coefficient(fit, name="A"):
    row = [fit.params[name], fit.bse[name], *fit.conf_int().loc[name]]
    return pd.DataFrame([row], ["coefficient"], COLUMNS)


def mean(fit, name, dose, **options):
    row = fit.dose_response([dose], **options).summary_frame().iloc[0, 1:].tolist()
    return pd.DataFrame([row], [name], COLUMNS)


def with_dropouts(rng):
    """The dose changes M, which changes the outcome and who stays. A quarter are lost."""
    data = people(rng)
    data["M"] = rng.normal(0.4 * data.true)
    outcome = rng.normal(0.1 * data.true + data.M + 0.5 * data.L)
    stays = rng.random(N) < special.expit(1.3 - 0.4 * data.true + 0.7 * data.M + 0.3 * data.L)
    return data.assign(Y=np.where(stays, outcome, np.nan))


def dropout(run):
    def analyse(make, cov_type, data):
        tables = {}
        for name, formula in {"weighted": "~ A + M + L", "complete rows": None}.items():
            fit = make(data, dropout=formula, me_cov=ERROR).fit(cov_type=cov_type)
            tables[name] = pd.concat([coefficient(fit), mean(fit, "mean at 1", 1)])
        return tables

    analyses = {
        "g-formula": partial(analyse, partial(csm.CSGFormula, "Y ~ A + L"), "sandwich"),
        "IPW": partial(analyse, partial(csm.CSIPW, "Y ~ A", propensity="A ~ L"), "jackknife"),
        "DR": partial(analyse, partial(csm.CSDR, "Y ~ A + L", propensity="A ~ L"), "jackknife"),
    }
    yield run(with_dropouts, analyses, truth={"coefficient": 0.5, "mean at 1": 0.5})


def treated(run):
    """The mismeasured variable confounds a binary treatment, whose arms' hazards cross."""

    def generate(rng):
        data = people(rng)
        data["T"] = rng.binomial(1, special.expit(0.6 * data.true))
        unit = rng.exponential(np.exp(-0.5 * data.true))
        failure = np.where(data["T"], unit**0.5, unit)
        data["time"], data["event"] = np.minimum(failure, 2), failure < 2
        return data.assign(Y=rng.normal(0.5 * data["T"] + data.true))

    def analyse(data):
        options = {"propensity": "T ~ A", "exposures": "T", "me_cov": ERROR}
        models = (csm.CSIPW(f, data, **options) for f in ("Y ~ T", "Surv(time, event) ~ strata(T)"))
        linear, arms = models
        return {
            correction: pd.concat(
                [
                    coefficient(linear.fit(correction=correction), "T"),
                    mean(arms.fit(correction=correction), "risk", 1, time=0.7),
                ]
            )
            for correction in ("corrected-score", "naive")
        }

    risk = over_normal(lambda z: -np.expm1(-0.49 * np.exp(0.5 * 1.09**0.5 * z)))
    yield run(generate, {"Logistic propensity": analyse}, truth={"coefficient": 0.5, "risk": risk})


def over_normal(function):
    nodes, weights = special.roots_hermitenorm(60)
    return np.average(function(nodes), weights=weights)


def competing(run):
    def rates(dose, covariate):
        return np.exp([0.5 * dose + 0.5 * covariate, -0.3 * dose + 0.4 * covariate]) / 2

    def generate(rng):
        data = people(rng)
        times = np.vstack([rng.uniform(0, 4, N), rng.exponential(1 / rates(data.true, data.L))])
        return data.assign(time=times.min(axis=0), cause=times.argmin(axis=0))

    def analyse(data):
        tables = {}
        for name, more in {"competing": ", competing=cause == 2", "censored": ""}.items():
            fit = csm.CSGFormula(f"Surv(time, cause == 1{more}) ~ A + L", data, me_cov=ERROR).fit()
            tables[name] = pd.concat(
                [
                    mean(fit, "incidence", 1, time=1),
                    mean(fit, "from a start", 1, time=1.5, start=0.5),
                    mean(fit, "restricted mean", 1, time=1, measure="rmst"),
                ]
            )
        return tables

    def incidence(covariate):
        first, second = rates(1, covariate)
        return first / (first + second) * -np.expm1(-first - second)

    def lost(covariate):
        first, second = rates(1, covariate)
        return (first - incidence(covariate)) / (first + second)

    truth = dict.fromkeys(["incidence", "from a start"], over_normal(incidence))
    truth["restricted mean"] = 1 - over_normal(lost)
    yield run(generate, {"Competing events": analyse}, truth=truth)


def in_sets(size, rng):
    """A set's level raises its doses and lowers its hazard. Its first failure is its case."""
    sets = np.arange(N) // size
    level = rng.normal(size=N // size)[sets]
    data = people(rng, level).assign(set=sets)
    failure = pd.Series(rng.exponential(np.exp(level - 0.5 * data.true - 0.3 * data.L)))
    data["case"] = failure == failure.groupby(sets).transform("min")
    return data.assign(time=np.minimum(failure, 1), event=failure < 1)


def matched(run):
    def analyse(data):
        formulas = {"conditional": "case ~ A + L + strata(set)", "unmatched": "case ~ A + L"}
        return {
            name: coefficient(csm.CSGFormula(formula, data, me_cov=ERROR, family=LOGIT).fit())
            for name, formula in formulas.items()
        }

    for size in (2, 5):
        analyses = {f"Matched sets of {size}": analyse}
        yield run(partial(in_sets, size), analyses, truth={"coefficient": 0.5})


def small_strata(run):
    def analyse(score, data):
        formula = "Surv(time, event) ~ A + L + strata(set)"
        return {score: coefficient(csm.CSGFormula(formula, data, me_cov=ERROR, score=score).fit())}

    for size in (2, 5, 20, 200):
        analyses = {
            f"Cox strata of {size}, {score}": partial(analyse, score)
            for score in ("auto", "likelihood")
        }
        yield run(partial(in_sets, size), analyses, truth={"coefficient": 0.5})


if __name__ == "__main__":
    studies = (dropout, treated, competing, matched, small_strata)
    main({study.__name__: study for study in studies}, __doc__)
