"""Any estimand, averaged over each row's likely true values."""

import numpy as np

from csmodels.core.arrays import Array
from csmodels.estimands.estimand import Estimand, RowValues
from csmodels.parts.cohort import Cohort
from csmodels.parts.true_values import Latest


class OverTrueValues:
    """The estimand sees each node as a row without error, so it may be of any form."""

    def __init__(self, estimand: Estimand, cohort: Cohort) -> None:
        assert cohort.true_values is not None
        self._estimand, self.size = estimand, estimand.size
        self.width = (estimand.width + len(cohort.table.atoms)) * cohort.true_values.size // 4
        # The probabilities depend on every reading, and on the exact terms.
        self.variables = tuple(cohort.table.columns)
        self._latest: Latest[RowValues] = Latest()

    def in_rows(self, cohort: Cohort, coefficients: Array, rows: slice) -> RowValues:
        true_values = cohort.true_values
        assert true_values is not None

        def at_nodes() -> RowValues:
            nodes = true_values.as_rows(cohort, rows)
            return self._estimand.in_rows(nodes, coefficients, slice(0, nodes.n_rows))

        inner = self._latest.get(rows, at_nodes, coefficients, cohort.table)
        return _Averaged(inner, true_values.probabilities(cohort, rows))


class _Averaged(RowValues):
    def __init__(self, inner: RowValues, probabilities: Array) -> None:
        self._inner, self._probabilities = inner, probabilities
        self.values = self._mean(inner.values)

    def _mean(self, values: Array) -> Array:
        by_node = values.reshape(len(values), *self._probabilities.shape)
        return np.asarray(np.einsum("ekn,kn->en", by_node, self._probabilities))

    def total_gradient(self, weights: Array) -> Array:
        return self._inner.total_gradient((self._probabilities * weights).ravel())

    def along(self, steps: Array) -> Array:
        return self._mean(self._inner.along(np.tile(steps, len(self._probabilities))))


def over_true_values(estimand: Estimand, cohort: Cohort) -> Estimand:
    """An estimand that reads no mismeasured variable needs no nodes."""
    if cohort.true_values is None or set(estimand.variables).isdisjoint(cohort.noise.variables):
        return estimand
    return OverTrueValues(estimand, cohort)
