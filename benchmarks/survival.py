"""Corrected Cox models: bias and coverage of coefficients and risks, and the size of a test.

    python benchmarks/survival.py [cohort structural case_cohort proportional] [--datasets 1000]

The true exposure is N(0.3 L, 1), with an error variance of 0.3, and n = 2,000. The hazard is
0.5 exp(βA + 0.5 L), and censoring is uniform from 0 to 4. The risk is that by time 1 at A = 1.
"""

from functools import partial

import numpy as np
import pandas as pd
from intervals import main
from scipy import special

import csmodels as csm

N, ERROR = 2000, {"A": 0.3}
FORMULA = "Surv(time, event) ~ A + L"
COLUMNS = ["estimate", "std_err", "ci_lower", "ci_upper"]
CORRECTIONS = {
    "corrected": "corrected-score",
    "naive": "naive",
    "calibrated": "regression-calibration",
}


def observed(rng, covariate, dose, failure):
    censoring = rng.uniform(0, 4, len(dose))
    columns = {"time": np.minimum(failure, censoring), "event": failure < censoring}
    return pd.DataFrame({"A": rng.normal(dose, ERROR["A"] ** 0.5), "L": covariate, **columns})


def generate(beta, rng, n=N, rate=0.5):
    covariate = rng.normal(size=n)
    dose = rng.normal(0.3 * covariate)
    return observed(
        rng, covariate, dose, rng.exponential(np.exp(-beta * dose - 0.5 * covariate) / rate)
    )


def truth(beta, rate=0.5):
    nodes, weights = special.roots_hermitenorm(60)
    risks = 1 - np.exp(-rate * np.exp(beta + 0.5 * nodes))
    return {"coefficient": beta, "risk": np.average(risks, weights=weights)}


def analyse(make, cov_type, data):
    model, tables = make(data), {}
    for name, correction in CORRECTIONS.items():
        fit = model.fit(correction=correction, cov_type=cov_type)
        risk = fit.dose_response([1], time=1).summary_frame().iloc[0, 1:].tolist()
        rows = [[fit.params["A"], fit.bse["A"], *fit.conf_int().loc["A"]], risk]
        tables[name] = pd.DataFrame(rows, ["coefficient", "risk"], COLUMNS)
    return tables


def cohort(run):
    analysis = partial(analyse, partial(csm.CSGFormula, FORMULA, me_cov=ERROR), "sandwich")
    for beta in (0.5, 1):
        yield run(partial(generate, beta), {f"Cohort, β = {beta}": analysis}, truth=truth(beta))


def marginal(rng):
    """The time without exposure has a hazard of 0.5 and is correlated with L, so the MSM holds."""
    covariate = rng.normal(size=N)
    dose, frailty = rng.normal(0.3 * covariate), 0.5 * covariate + rng.normal(0, 0.75**0.5, N)
    return observed(rng, covariate, dose, -special.log_ndtr(frailty) / 0.5 * np.exp(-0.5 * dose))


def structural(run):
    make = partial(csm.CSIPW, "Surv(time, event) ~ A", propensity="A ~ L", me_cov=ERROR)
    expected = {"coefficient": 0.5, "risk": 1 - np.exp(-0.5 * np.exp(0.5))}
    yield run(marginal, {"Structural model": partial(analyse, make, "jackknife")}, truth=expected)


def sampled(rng):
    """About 10% have an event. They are all measured, and so are 20% of the rest."""
    data = generate(0.5, rng, rate=0.04)
    return data.assign(sampled=data.event | (rng.random(N) < 0.2))


def weighted(data):
    weights = csm.two_phase_weights(data, sampled="sampled", strata="event")
    return csm.CSGFormula(FORMULA, data, me_cov=ERROR, weights=weights)


def case_cohort(run):
    yield run(
        sampled, {"Case-cohort": partial(analyse, weighted, "jackknife")}, truth=truth(0.5, 0.04)
    )


def rejections(data):
    """The "bias" of these estimates is the share of tests that reject at 5%."""
    model = csm.CSGFormula(FORMULA, data, me_cov=ERROR)
    fits = {name: model.fit(correction=CORRECTIONS[name]) for name in ("corrected", "naive")}
    tests = {name: fit.diagnostics().proportional_hazards["pvalue"] for name, fit in fits.items()}
    return {name: (p < 0.05).to_frame("estimate") for name, p in tests.items()}


def proportional(run):
    for beta in (0.5, 1):
        yield run(
            partial(generate, beta), {f"β = {beta}": rejections}, truth={"A": 0, "all terms": 0}
        )


if __name__ == "__main__":
    main({f.__name__: f for f in (cohort, structural, case_cohort, proportional)}, __doc__)
