"""What a curve's plot shows of the people: where their doses lie, and how many are at risk.

A curve keeps these few numbers, and never the rows.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array, bin_edges
from csmodels.errors import silenced
from csmodels.fitting.spec import ModelSpec
from csmodels.results.intervals import columns_of
from csmodels.results.subgroups import subgroups

BINS = 40
MOST_COUNTED = 50_000
# The share of people in each tail that the default view leaves out.
TAIL = 0.01
_MOST_TICKS = 7


def _sorted_doses(spec: ModelSpec, name: str) -> Array:
    """Return the measured values less any bias, thinned evenly if they are very many."""
    cohort = spec.problem.cohort
    step = cohort.copies * (cohort.n_rows // (cohort.copies * MOST_COUNTED) + 1)
    return np.sort(cohort.table.columns[name].values[::step])


def dose_quantiles(spec: ModelSpec, name: str, shares: list[float]) -> list[float]:
    """Return the recorded doses nearest to some quantiles."""
    return list(np.quantile(_sorted_doses(spec, name), shares, method="nearest"))


def histograms(spec: ModelSpec, doses: Mapping[str, Array]) -> dict[str, tuple[Array, Array]]:
    """Return the counts and edges of each continuous exposure, over the range of its doses."""
    by_exposure = {}
    for name in spec.problem.exposures:
        if name in spec.levels:
            continue
        low = min(doses[name])
        high = max(doses[name])
        if not low < high:
            continue
        values = _sorted_doses(spec, name)
        edges = bin_edges(values, low, high, BINS)
        by_exposure[name] = np.diff(np.searchsorted(values, edges)), edges
    return by_exposure


def numbers_at_risk(spec: ModelSpec, times: Array, by: Any, among: Any) -> dict[str, Any] | None:
    """Count the rows at risk at some round times, without their weights.

    There is a row of `counts` for each of `groups`: the subgroups, or else the recorded levels of a
    single discrete exposure.
    """
    ticks = _round_times(times.min(), times.max())
    is_at_risk = spec.problem.outcome.at_risk(ticks)
    if is_at_risk is None:
        return None
    with silenced():
        chosen = subgroups(spec, by, among)
    codes = np.zeros(is_at_risk.shape[1], dtype=int) if chosen.codes is None else chosen.codes
    labels = None if chosen.modifiers else chosen.labels
    if labels is None and len(spec.levels) == 1:
        (name,) = spec.levels
        arms, levels = spec.problem.recorded.table.columns[name].factorised()
        codes = np.where(codes < 0, -1, arms)
        labels = pd.DataFrame({name: levels})
    size = 1 if labels is None else len(labels)
    counts = [is_at_risk[:, codes == code].sum(axis=1) for code in range(size)]
    groups = {} if labels is None else columns_of(labels)
    return {"times": ticks, "groups": groups, "counts": np.array(counts)}


def _round_times(first: float, last: float) -> Array:
    unit = 10 ** np.floor(np.log10((last - first) / _MOST_TICKS))
    step = next(unit * k for k in (1, 2, 5, 10) if (last - first) / (unit * k) < _MOST_TICKS)
    multiples = np.arange(np.ceil(first / step - 0.5), np.floor(last / step + 1e-9) + 1)
    return np.asarray(np.round(step * multiples, 12) + 0.0)
