"""Small data sets with a known truth."""

from pathlib import Path

import numpy as np
import pandas as pd

import csmodels as csm

ESTIMATORS = (csm.CSGFormula, csm.CSIPW, csm.CSDR)
READINGS = ["r1", "r2", "r3"]
# Each estimator with each kind of weights, for the exposures A and T.
WEIGHTS = {
    "none": None,
    "formula": ["A ~ L + V", "T ~ V"],
    "balance": csm.Balance("A + T ~ L + V"),
    "known": csm.KnownWeights(lambda d: np.exp(-0.2 * d.A * d.L + 0.02 * d.L**2 + 0.1 * d.V)),
}
MODELS = [(csm.CSGFormula, "none")]
MODELS += [(kind, weights) for kind in (csm.CSIPW, csm.CSDR) for weights in list(WEIGHTS)[1:]]


def confounded(n=300, seed=0, error=0.2):
    """A has error variance `error`; Y, count and event all rise with the true A and with L."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"L": rng.normal(size=n), "V": rng.integers(2, size=n)})
    data["A_true"] = 0.4 * data.L + 0.2 * data.V + rng.normal(size=n)
    data["A"] = data.A_true + rng.normal(0, np.sqrt(error), n)
    eta = 0.4 * data.A_true + 0.5 * data.L + 0.3 * data.V
    data["Y"] = 1 + eta + 0.2 * data.A_true * data.V + rng.normal(size=n)
    data["count"] = rng.poisson(np.exp(eta / 2))
    data["positive"] = rng.gamma(3, np.exp(eta / 2) / 3)
    data["event"] = rng.binomial(1, 1 / (1 + np.exp(0.5 - eta)))
    data["w"] = rng.uniform(0.5, 2, n)
    data["g"] = rng.choice(list("abc"), n)
    data["cluster"] = rng.integers(n // 6, size=n)
    return data


def with_readings(n=4000, seed=0, sd=0.7):
    """`confounded`, with three more readings of A_true, which is known for the first quarter."""
    data, rng = confounded(n, seed), np.random.default_rng([seed, 1])
    for name in READINGS:
        data[name] = rng.normal(data.A_true, sd)
    return data.assign(A=data.r1, gold=data.A_true.where(data.index < n / 4))


def followed(n=300, seed=0, digits=2):
    """`confounded`, with a time to an event whose log hazard is 0.5 A_true + 0.4 L."""
    data, rng = confounded(n, seed), np.random.default_rng([seed, 3])
    failure, censoring = (
        rng.exponential(np.exp(-0.5 * data.A_true - 0.4 * data.L)),
        rng.uniform(0.2, 3, n),
    )
    time = np.minimum(failure, censoring).round(digits) + 0.01
    return data.assign(time=time, event=(failure < censoring) * 1, entry=time * rng.random(n) / 2)


def fit(estimator, data, me_cov, terms="A", **options):
    """Fit Y on `terms`, adjusted for L and V in the way that this estimator does it."""
    fitting = {k: options.pop(k) for k in ("cov_type", "correction") if k in options}
    if estimator is not csm.CSGFormula:
        options.setdefault("propensity", "A ~ L + V")
    formula = f"Y ~ {terms}" + ("" if estimator is csm.CSIPW else " + L + V")
    return estimator(formula, data, me_cov=me_cov, **options).fit(**fitting)


def what_combines():
    """The manual's tables of that name, side by side."""
    page = (Path(__file__).parents[1] / "docs" / "guide.md").read_text(encoding="utf-8")
    tables = []
    for block in page.partition("## What combines")[2].split("\n\n"):
        if block.startswith("|"):
            header, _, *rows = (line.strip("| ").split(" | ") for line in block.splitlines())
            tables.append(pd.DataFrame(rows, columns=header).set_index("Error"))
    return pd.concat(tables, axis=1)
