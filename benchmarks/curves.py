"""Curves of unknown shape, the effects of moving everyone's dose, and the size of two tests.

    python benchmarks/curves.py [shapes effects tests] [--datasets 1000] [--jobs 2]

The true exposure is standard normal and correlated 0.3 with L. Its error variance is 0.25, so the
reliability is 0.8, and n = 2,000. Curves are judged at 21 doses from −2 to 2.
"""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from intervals import main

import csmodels as csm

N, ERROR, DOSES = 2000, {"A": 0.25}, np.linspace(-2, 2, 21)
SHAPES = {
    "Plateau": np.tanh,
    "U shape": lambda a: np.sqrt(0.25 + a**2),
    "Soft threshold": lambda a: np.logaddexp(0, 3 * a) / 3,
    "Line": lambda a: 0.5 * a,
}
CURVES = {
    "smooth": ("smooth(A, df=4)", ERROR),
    "corrected cubic": ("poly(A, 3)", ERROR),
    "naive spline": ("smooth(A, df=4, bandwidth=0)", {"A": 0}),
}
MEASURES = ["RMSE", "band covers", "intervals cover", "interval at 0 covers"]


def generate(shape, rng):
    data = pd.DataFrame({"L": rng.normal(size=N), "V": rng.integers(3, size=N)})
    true = rng.normal(0.3 * data.L, 0.91**0.5)
    return data.assign(
        A=rng.normal(true, 0.5),
        Y=rng.normal(SHAPES[shape](true) + data.L),
        count=rng.poisson(np.exp(0.3 * true + 0.3 * data.L)),
    )


def judged(shape, term, me_cov, data):
    """The "bias" of each of these is its mean over the data sets."""
    curve = csm.CSGFormula(f"Y ~ {term} + L", data, me_cov=me_cov).fit().dose_response(DOSES)
    truth, points = SHAPES[shape](DOSES), curve.summary_frame()
    inside = [
        (table["mean_ci_lower"] <= truth) & (truth <= table["mean_ci_upper"])
        for table in (points, curve.summary_frame(simultaneous=True))
    ]
    rmse = np.sqrt(np.mean((points["mean"] - truth) ** 2))
    found = [rmse, inside[1].all(), inside[0].mean(), inside[0].iloc[len(DOSES) // 2]]
    return pd.Series(found, MEASURES, dtype=float).to_frame("estimate")


def shapes(run):
    for shape in list(SHAPES)[:3]:
        analyses = {f"{shape}: {n}": partial(judged, shape, *c) for n, c in CURVES.items()}
        yield run(partial(generate, shape), analyses, truth=dict.fromkeys(MEASURES, 0))


def moved(kind, data):
    propensity = "A ~ L" if kind is csm.CSDR else None
    model = kind(
        "count ~ A + L", data, propensity=propensity, me_cov=ERROR, family=sm.families.Poisson()
    )
    fit = model.fit(cov_type="jackknife" if propensity else "sandwich")
    found = {
        "shift": fit.shift(0.5),
        "slope": fit.slope(),
        "fraction": fit.attributable_fraction(-1),
    }
    return pd.concat(found).droplevel(1)


def moved_smoothly(data):
    fit = csm.CSGFormula("Y ~ smooth(A, df=4) + L", data, me_cov=ERROR).fit()
    return pd.concat({"shift": fit.shift(0.5), "slope": fit.slope()}).droplevel(1)


def effects(run):
    usual = np.exp(0.09 * 2.6 / 2)
    truth = {
        "shift": usual * np.expm1(0.15),
        "slope": 0.3 * usual,
        "fraction": 1 - np.exp(-0.3 + 0.09 / 2) / usual,
    }
    kinds = {"g-formula": csm.CSGFormula, "DR": csm.CSDR}
    analyses = {f"Counts, {name}": partial(moved, kind) for name, kind in kinds.items()}
    yield run(partial(generate, "Line"), analyses, truth=truth)
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    truth = {
        "shift": np.average(np.tanh(nodes + 0.5), weights=weights),
        "slope": np.average(np.cosh(nodes) ** -2, weights=weights),
    }
    yield run(partial(generate, "Plateau"), {"Plateau, smooth": moved_smoothly}, truth=truth)


def rejections(data):
    """The "bias" of these estimates is the share of tests that reject at 5%."""
    curved = csm.CSGFormula("Y ~ smooth(A, df=4) + L", data, me_cov=ERROR).fit()
    modified = csm.CSGFormula("Y ~ A * C(V) + L", data, me_cov=ERROR).fit()
    pvalues = {
        "non-linearity": curved.nonlinearity_test().table["pvalue"].iloc[0],
        "heterogeneity": float(modified.heterogeneity_test(1, 0, by="V").pvalue),
    }
    return (pd.Series(pvalues) < 0.05).to_frame("estimate")


def tests(run):
    truth = {"non-linearity": 0, "heterogeneity": 0}
    yield run(partial(generate, "Line"), {"A straight line": rejections}, truth=truth)


if __name__ == "__main__":
    main({f.__name__: f for f in (shapes, effects, tests)}, __doc__)
