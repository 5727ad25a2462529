"""delicatessen's estimating functions in `CSEquations`: agreement, speed, and complex values.

    python benchmarks/own_equations.py

With no error, at n = 10,000, each is fitted by both packages from the same start.
"""

import warnings

import numpy as np
import pandas as pd
from delicatessen import MEstimator
from delicatessen import estimating_equations as ee
from speed import medians

import csmodels as csm

rng, N = np.random.default_rng(0), 10_000
DATA = pd.DataFrame({"one": 1.0, "A": rng.normal(size=N), "L": rng.normal(size=N)})
eta = 0.5 * DATA.A + 0.3 * DATA.L
DATA = DATA.assign(
    Y=rng.normal(eta), count=rng.poisson(np.exp(eta)), time=rng.exponential(np.exp(-eta))
)
DATA = DATA.assign(event=(rng.logistic(eta) > 0) * 1)


def design(rows):
    return np.column_stack([rows["one"], rows["A"], rows["L"]])


def regression(outcome, model):
    return lambda theta, rows: ee.ee_regression(theta, design(rows), rows[outcome], model)


FUNCTIONS = {
    "`ee_mean_variance`": (lambda theta, rows: ee.ee_mean_variance(theta, rows["A"]), [0, 1]),
    "`ee_regression`, linear": (regression("Y", "linear"), [0] * 3),
    "`ee_regression`, Poisson": (regression("count", "poisson"), [0] * 3),
    "`ee_regression`, logistic": (regression("event", "logistic"), [0] * 3),
    "`ee_glm`, gamma": (
        lambda theta, rows: ee.ee_glm(theta, design(rows), rows["time"], "gamma", "log"),
        [0] * 4,
    ),
    "`ee_aft`, Weibull": (
        lambda theta, rows: ee.ee_aft(theta, design(rows), rows["time"], rows["event"], "weibull"),
        [0] * 4,
    ),
    "`ee_robust_regression`": (
        lambda theta, rows: ee.ee_robust_regression(
            theta, design(rows), rows["Y"], "linear", 1.345
        ),
        [0] * 3,
    ),
}


def ours(function, start, variance=0):
    named = {f"theta{j}": value for j, value in enumerate(start)}
    results = csm.CSEquations(function, DATA, start=named, me_cov={"A": variance}).fit()
    return np.array([results.params, results.bse])


def theirs(function, start):
    estimator = MEstimator(lambda theta: function(theta, DATA), init=np.array(start, float))
    estimator.estimate()
    return np.array([estimator.theta, np.sqrt(np.diag(estimator.variance))])


def survives(function, start):
    try:
        with warnings.catch_warnings(action="ignore"):
            ours(function, start, 0.1)
    except csm.CSModelsError:
        return "No"
    return "Yes"


if __name__ == "__main__":
    print(
        "| Function | Estimates differ by | Standard errors | Time ratio | Takes complex values |"
    )
    print("| --- | ---: | ---: | ---: | --- |")
    for name, given in FUNCTIONS.items():
        found, expected = ours(*given), theirs(*given)
        gaps = (np.abs(found - expected) / expected[1]).max(axis=1)
        times = medians(lambda given=given: ours(*given), lambda given=given: theirs(*given))
        cells = f"{gaps[0]:.0e} | {gaps[1]:.0e} | {times[0] / times[1]:.2f} | {survives(*given)}"
        print(f"| {name} | {cells} |", flush=True)
