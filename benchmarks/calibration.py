"""Regression calibration beside the corrected score, for a straight line in small samples.

    python benchmarks/calibration.py [--datasets 1000]

The true exposure is normal, with a reliability of 0.6. It raises the log odds or hazard by 0.7.
"""

from functools import partial

import numpy as np
import pandas as pd
from designs import LOGIT, coefficient
from intervals import main

import csmodels as csm

ERROR, SLOPE = 2 / 3, 0.7


def study(n, rng):
    true = rng.normal(size=n)
    failure = rng.exponential(np.exp(-SLOPE * true))
    data = pd.DataFrame({"A": rng.normal(true, ERROR**0.5), "case": rng.logistic(SLOPE * true) > 0})
    return data.assign(time=np.minimum(failure, 1), event=failure < 1)


def analyse(formula, family, correction, data):
    model = csm.CSGFormula(formula, data, me_cov=ERROR, family=family)
    return {correction: coefficient(model.fit(correction=correction))}


def lines(run):
    models = {"Logistic": ("case ~ A", LOGIT), "Cox": ("Surv(time, event) ~ A", None)}
    for n in (300, 5000):
        analyses = {
            f"{name}, n = {n:,}, {correction}": partial(analyse, *model, correction)
            for name, model in models.items()
            for correction in ("corrected-score", "regression-calibration")
        }
        yield run(partial(study, n), analyses, truth={"coefficient": SLOPE})


if __name__ == "__main__":
    main({"lines": lines}, __doc__)
