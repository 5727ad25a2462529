"""Published values, noisy references and biased outcomes: bias and coverage.

    python benchmarks/sources.py [published reference outcome] [--datasets 1000]

The outcome rises by 1 with the true exposure, which is N(0.3 L, 1), and with a binary T.
"""

from functools import partial

import numpy as np
import pandas as pd
from designs import coefficient
from intervals import main

import csmodels as csm
from csmodels import ErrorCovariance as Error

TRUTH = {"coefficient": 1.0}
# Each has its true value, its published standard error, and the model's arguments given a value.
PUBLISHED = {
    "Error variance": (0.3, 0.04, lambda v: {"me_cov": {"A": v}}),
    "Reliability": (1.09 / 1.39, 0.03, lambda v: {"me_cov": Error.from_reliability({"A": v})}),
    "Bias slope": (0.6, 0.04, lambda v: {"me_cov": Error({"Q": 0.2}, intercept=1, slope=v)}),
    "Sensitivity": (
        0.85,
        0.03,
        lambda v: {"misclassified": {"R": csm.Misclassification(sensitivity=v, specificity=0.9)}},
    ),
}


def study(n, rng):
    data = pd.DataFrame({"L": rng.normal(size=n), "T": rng.integers(2, size=n)})
    true = rng.normal(0.3 * data.L)
    data["A"], data["Q"] = rng.normal(true, 0.3**0.5), rng.normal(1 + 0.6 * true, 0.2**0.5)
    data["R"] = (rng.random(n) < np.where(data["T"], 0.85, 0.1)) * 1
    data["Y"] = rng.normal(true + data["T"] + 0.5 * data.L)
    data["asked"] = rng.normal(2 + 0.7 * data.Y + 0.1 * data["T"], 0.6)
    data["checked"] = data.Y.where(data.index < 400)
    data["m1"], data["m2"] = np.where(data.index < 400, rng.normal(true, 0.7, (2, n)), np.nan)
    # How many standard errors the published value lies from the truth.
    return data.assign(luck=rng.normal(), m2=data.m2.where(data.index < 300))


def published(run):
    def analyse(kind, data):
        truth, se, arguments = PUBLISHED[kind]
        value = truth + se * data.luck.iloc[0]
        name = {"Bias slope": "Q", "Sensitivity": "R"}.get(kind, "A")
        return {
            label: coefficient(csm.CSGFormula(f"Y ~ {name} + L", data, **arguments(v)).fit(), name)
            for label, v in {"Published": csm.Published(value, se=se), "certain": value}.items()
        }

    for n in (2000, 50_000):
        analyses = {f"{kind}, n = {n:,}": partial(analyse, kind) for kind in PUBLISHED}
        yield run(partial(study, n), analyses, truth=TRUTH)


def reference(run):
    def analyse(data):
        value = 0.49 + 0.05 * data.luck.iloc[0]
        ways = {
            "repeats": (["m1", "m2"], None),
            "Published variance": ("m1", csm.Published(value, se=0.05)),
            "one reading as the truth": ("m1", None),
        }
        errors = {
            label: Error.from_validation(data, {"Q": ("Q", m)}, bias="~ L", reference_variance=v)
            for label, (m, v) in ways.items()
        }
        return {
            label: coefficient(csm.CSGFormula("Y ~ Q + L + T", data, me_cov=error).fit(), "Q")
            for label, error in errors.items()
        }

    yield run(partial(study, 2000), {"Noisy reference": analyse}, truth=TRUTH)


def outcome(run):
    def analyse(data):
        error = Error.from_validation(data, {"asked": ("asked", "checked")}, bias="~ T")
        model = csm.CSGFormula("asked ~ T + L", data, exposures="T", me_cov=error)
        return {c: coefficient(model.fit(correction=c), "T") for c in ("corrected-score", "naive")}

    yield run(partial(study, 2000), {"Biased outcome": analyse}, truth=TRUTH)


if __name__ == "__main__":
    main({part.__name__: part for part in (published, reference, outcome)}, __doc__)
