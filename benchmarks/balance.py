"""Normal and balancing weights, when the exposure is not normal.

    python benchmarks/balance.py [table positivity] [--datasets 1000] [--jobs 2]

The exposure is 0.4 L + 0.3 V + e, with error of variance 0.25, and n = 2,000. The outcome is
0.5 A + L + V, plus a standard normal and any extra term. Each fit has its default covariance.
"""

from functools import partial

import numpy as np
import pandas as pd
from intervals import main

import csmodels as csm

N = 2000
SHAPES = {
    "Normal": lambda rng, d: rng.normal(size=N),
    "Normal, with 0.8 L": lambda rng, d: rng.normal(0.4 * d.L),
    "Gamma(4, 0.5) − 2": lambda rng, d: rng.gamma(4, 0.5, N) - 2,
    "SD exp(0.3 L)": lambda rng, d: rng.normal(0, np.exp(0.3 * d.L)),
    "0.775 t₅": lambda rng, d: 0.775 * rng.standard_t(5, N),
}
EXTRAS = {
    "": lambda d, a: 0,
    "0.3 A·L": lambda d, a: 0.3 * a * d.L,
    "0.7 L²V + LV": lambda d, a: 0.7 * d.L**2 * d.V + d.L * d.V,
}
ROWS = [(shape, "") for shape in SHAPES]
ROWS += [
    ("Gamma(4, 0.5) − 2", "0.3 A·L"),
    ("SD exp(0.3 L)", "0.3 A·L"),
    ("SD exp(0.3 L)", "0.7 L²V + LV"),
]


def generate(shape, extra, rng):
    data = pd.DataFrame({"L": rng.normal(size=N), "V": rng.integers(2, size=N)})
    true = 0.4 * data.L + 0.3 * data.V + SHAPES[shape](rng, data)
    mean = 0.5 * true + data.L + data.V + EXTRAS[extra](data, true)
    return data.assign(A=rng.normal(true, 0.5), Y=rng.normal(mean))


def fit(formula, me_cov, propensity, data):
    return csm.CSIPW(formula, data, propensity=propensity, me_cov=me_cov).fit()


def methods(formula, propensity, me_cov, normal):
    weights = {"normal": normal, **{f"degree {d}": csm.Balance(propensity, d) for d in (1, 2)}}
    return {name: partial(fit, formula, me_cov, value) for name, value in weights.items()}


def table(run):
    analyses = methods("Y ~ A", "A ~ L + V", {"A": 0.25}, "A ~ L + V")
    for row in ROWS:
        found = run(partial(generate, *row), analyses, truth={"A": 0.5})
        yield found.assign(method=", ".join(filter(None, row)) + ": " + found["method"])


def positivity(run):
    """The paper's near-violation of positivity, at n = 800."""
    study, terms = csm.datasets.Study2(near_positivity="linear"), "L + I(L**2)"
    normal = [f"A1 ~ {terms}", f"A2 ~ {terms}"]
    analyses = methods("Y ~ A1 + A2", f"A1 + A2 ~ {terms}", study.me_cov, normal)
    yield run(partial(study.sample, 800), analyses, truth={"A1": 1})


if __name__ == "__main__":
    main({f.__name__: f for f in (table, positivity)}, __doc__)
