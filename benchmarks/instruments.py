"""Biased instruments and misclassification: bias and coverage, beside the naive fit.

    python benchmarks/instruments.py [names] [--datasets 1000] [--jobs 2]

Every study has 2,000 people, of whom 300 are validated, and a true effect of 0.5.
"""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from intervals import main
from scipy.special import expit

import csmodels as csm

N, VALIDATED = 2000, 300


def people(rng):
    return pd.DataFrame({"L": rng.normal(size=N), "V": rng.integers(2, size=N)})


def validated(data, true):
    return data.assign(gold=np.where(data.index < VALIDATED, true, np.nan))


def misrecorded(rng, true, sensitivity=0.85, specificity=0.9):
    return (rng.random(N) < np.where(true, sensitivity, 1 - specificity)) * 1


def both(model, name):
    fits = {"corrected": model.fit(cov_type="jackknife"), "naive": model.fit(correction="naive")}
    return {
        variant: pd.DataFrame(
            [[fit.params[name], fit.bse[name], *fit.conf_int().loc[name]]],
            columns=["estimate", "std_err", "ci_lower", "ci_upper"],
        )
        for variant, fit in fits.items()
    }


def each_model(analyse, exposure):
    weighted = {"propensity": f"{exposure} ~ L + V"}
    return {
        "g-formula": partial(analyse, partial(csm.CSGFormula, f"Y ~ {exposure} + L + V")),
        "IPW": partial(analyse, partial(csm.CSIPW, f"Y ~ {exposure}", **weighted)),
        "DR": partial(analyse, partial(csm.CSDR, f"Y ~ {exposure} + L + V", **weighted)),
    }


def questionnaire(rng):
    data = people(rng)
    true = rng.normal(0.3 * data.L + 0.2 * data.V)
    data["A"] = rng.normal(1 + 0.6 * true + 0.4 * data.V, 0.3)
    return validated(data, true).assign(Y=rng.normal(0.5 * true + data.L + data.V))


def linear_bias(run):
    def analyse(use_true, model, data):
        columns = {"A": ("A", "gold")}
        error = csm.ErrorCovariance.from_validation(data, columns, bias="~ V", use_true=use_true)
        return both(model(data, me_cov=error), "A")

    for use_true in (False, True):
        analyses = each_model(partial(analyse, use_true), "A")
        yield run(
            questionnaire, {k + ", use_true" * use_true: v for k, v in analyses.items()}, truth=0.5
        )


def estimated(data, name, by=None):
    return {name: csm.Misclassification.from_validation(data, measured=name, true="gold", by=by)}


def treated(rng):
    data = people(rng)
    true = rng.random(N) < expit(0.5 * data.L + 0.4 * data.V - 0.5)
    data["T"] = misrecorded(rng, true)
    return validated(data, true).assign(Y=rng.normal(0.5 * true + data.L + data.V))


def exposure(run):
    def analyse(model, data):
        return both(model(data, misclassified=estimated(data, "T")), "T")

    yield run(treated, each_model(analyse, "T"), truth=0.5)


def confounded(rng):
    data = people(rng)
    dose, true = rng.normal(0.3 * data.L + 0.5 * data.V), data.V
    data["A"], data["Y"] = rng.normal(dose, 0.4), rng.normal(0.5 * dose + data.L + true)
    return validated(data, true).assign(V=misrecorded(rng, true))


def confounder(run):
    def analyse(model, data):
        errors = {"me_cov": {"A": 0.16}, "misclassified": estimated(data, "V")}
        return both(model(data, exposures="A", **errors), "A")

    yield run(confounded, each_model(analyse, "A"), truth=0.5)


def diagnosed(rng):
    data = people(rng)
    data["A"] = rng.normal(0.3 * data.L)
    true = rng.random(N) < expit(0.5 * data.A + 0.4 * data.L - 0.7)
    return validated(data, true).assign(D=misrecorded(rng, true))


def recalled(rng):
    data = people(rng)
    true = rng.random(N) < expit(0.5 * data.L - 0.5)
    data["D"] = (rng.random(N) < expit(0.5 * true + 0.4 * data.L - 0.7)) * 1
    data["T"] = misrecorded(rng, true, np.where(data.D, 0.95, 0.75))
    return validated(data, true)


def logistic(run):
    def analyse(exposure, name, by, data):
        options = {"exposures": exposure, "family": sm.families.Binomial()}
        errors = estimated(data, name, by)
        return both(
            csm.CSGFormula(f"D ~ {exposure} + L", data, misclassified=errors, **options), exposure
        )

    yield run(diagnosed, {"Misclassified outcome": partial(analyse, "A", "D", None)}, truth=0.5)
    yield run(recalled, {"Recall bias": partial(analyse, "T", "T", "D")}, truth=0.5)


if __name__ == "__main__":
    main({f.__name__: f for f in (linear_bias, exposure, confounder, logistic)}, __doc__)
