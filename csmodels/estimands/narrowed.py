"""An estimand of very many parameters, restated in the few combinations that move its means.

The stack holds each unit's influence on each parameter. For a hazard in each of 2,000 strata that
would fill the memory, and yet a curve's mean at every dose depends on them in only a few ways.
"""

import numpy as np
from scipy import linalg

from csmodels.core.arrays import Array
from csmodels.estimands.estimand import Estimand, RowValues
from csmodels.parts.cohort import Cohort

# What is left out changes a standard error by less than this share of itself.
_NEGLIGIBLE = 1e-7


def directions_of(gradient: Array) -> Array:
    """Return orthonormal rows that span those of `gradient`."""
    lengths = np.linalg.norm(gradient, axis=1, keepdims=True)
    _, values, directions = linalg.svd(gradient / np.where(lengths > 0, lengths, 1), False)
    return np.asarray(directions[: max(np.sum(values > _NEGLIGIBLE), 1)])


class Narrowed:
    """`estimand` in the parameters `directions` @ its own. Otherwise those stay at `base`."""

    def __init__(self, estimand: Estimand, base: Array, directions: Array) -> None:
        self._estimand = estimand
        self._rest = base - directions.T @ (directions @ base)
        self._directions = directions
        self.size = estimand.size
        self.width = estimand.width + len(base)
        self.variables = estimand.variables

    def whole(self, coefficients: Array) -> Array:
        return np.asarray(self._rest + self._directions.T @ coefficients)

    def in_rows(self, cohort: Cohort, coefficients: Array, rows: slice) -> RowValues:
        inner = self._estimand.in_rows(cohort, self.whole(coefficients), rows)
        return _NarrowedValues(inner, self._directions)


class _NarrowedValues(RowValues):
    def __init__(self, inner: RowValues, directions: Array) -> None:
        self.values = inner.values
        self._inner = inner
        self._directions = directions

    def total_gradient(self, weights: Array) -> Array:
        return np.asarray(self._inner.total_gradient(weights) @ self._directions.T)

    def along(self, steps: Array) -> Array:
        return self._inner.along(self._directions.T @ steps)
