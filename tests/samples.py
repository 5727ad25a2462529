"""Small data sets with a known truth."""

import numpy as np
import pandas as pd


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
