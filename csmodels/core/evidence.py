"""Whether data clearly depart from an assumption. Each check then asks if that matters."""

import numpy as np
from scipy import special

from csmodels.core.arrays import Array

# Each check's chance of calling valid data suspect. A fit runs a dozen or so.
FALSE_ALARM = 1e-3
# A departure matters if it would change an effect by about this share.
MATERIAL = 0.04
# Two copies of a record may disagree in this share of rows, as after a few edits.
FEW_SLIPS = 0.05


def is_clear(
    terms: Array, starts: Array | None = None, least_variance: Array | float = 0.0, tests: int = 1
) -> Array:
    """Test that each row of `terms` has mean 0, with Bonferroni's allowance for their number.

    `terms` is indexed by (test, observation), and `starts` gives each cluster's first observation.
    `least_variance` is the variance of each sum under the assumption. It is a floor, in case the
    sample happens to lack its large terms. `tests` is how many such calls share the allowance.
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


def reach(features: Array) -> Array:
    """How far each centred feature takes one person in twenty, so that a small group counts."""
    return np.asarray(np.quantile(np.abs(features), 0.95, axis=-1))


def mean_gaps(values: Array, part: Array, whole: Array) -> tuple[Array, Array]:
    """Compare means under the weights `part` and `whole`. Return the gaps, and terms to test."""
    part = part / part.sum()
    whole = whole / whole.sum()
    of_part = (values @ part)[:, None]
    of_whole = (values @ whole)[:, None]
    influence = part * (values - of_part) - whole * (values - of_whole)
    return (of_part - of_whole)[:, 0], influence + (of_part - of_whole) / len(whole)


def mostly_agree(first: Array, second: Array) -> bool:
    """Whether two columns are one record of the same people, apart from a few slips."""
    codes = np.unique(np.concatenate([first, second]), return_inverse=True)[1].reshape(2, -1)
    slips = np.count_nonzero(codes[0] != codes[1])
    if not slips:
        return True
    shares = [np.bincount(column, minlength=codes.max() + 1) / len(column) for column in codes]
    return bool(slips <= FEW_SLIPS * len(first) * (1 - shares[0] @ shares[1]))
