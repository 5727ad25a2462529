"""Whether data clearly depart from an assumption. Each check then asks if that matters."""

import numpy as np
from scipy import special

from csmodels.core.arrays import Array

# Each check's chance of calling valid data suspect. A fit runs a dozen or so.
FALSE_ALARM = 1e-3
# A departure matters if it would change an effect by about this share.
MATERIAL = 0.04


def is_clear(
    terms: Array, starts: Array | None = None, least_variance: Array | float = 0.0, tests: int = 1
) -> Array:
    """Test that each row of `terms` has mean 0, with Bonferroni's allowance for their number.

    `starts` marks clusters. `least_variance` is that of each sum under the assumption, which
    guards against a sample that happens to lack its large terms. `tests` counts further calls.
    """
    totals = np.atleast_2d(terms if starts is None else np.add.reduceat(terms, starts, axis=-1))
    n = totals.shape[1]
    if n < 4:
        return np.zeros(len(totals), dtype=bool)
    variance = np.maximum(n * totals.var(axis=1, ddof=1), least_variance)
    critical = special.stdtrit(n - 1, FALSE_ALARM / (2 * tests * max(len(totals), 1)))
    return np.asarray(totals.sum(axis=1) ** 2 > critical**2 * variance)


def is_clearly_not_normal(order: int, z: float, n: float) -> bool:
    """Judge a third or fourth cumulant by `z`, in its standard errors for `n` normal values.

    Cornish and Fisher's terms allow for the long tails that both statistics have in small samples.
    """
    normal = -special.ndtri(FALSE_ALARM / 2)
    if order == 3:
        return bool(abs(z) > normal + (normal**3 - 3 * normal) / 24 * 540 / max(n, 1))
    return bool(abs(z) > normal + (normal**2 - 1) / 6 * np.sqrt(1944 / max(n, 1)))


def centred(values: Array) -> Array:
    return np.asarray(values - values.mean(axis=-1, keepdims=True))
