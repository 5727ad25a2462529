"""The rows on which a fit's assumptions are checked."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from csmodels.core.arrays import Array, join, length
from csmodels.core.evidence import is_clear
from csmodels.core.nodes import uniforms
from csmodels.core.polynomial import Monomial, monomial_value
from csmodels.parts.cohort import Cohort

# Any departure that is large enough to matter is clear in this many rows.
MOST_ROWS = 20_000


class CheckedRows:
    """All the analysed rows, or a fixed random sample of them."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort = cohort
        starts = cohort.units.starts
        n = cohort.n_rows // cohort.copies
        if n <= MOST_ROWS:
            self.positions = np.arange(cohort.n_rows)
        else:
            edges = np.linspace(0, n, MOST_ROWS + 1).astype(int)
            drawn = edges[:-1] + (uniforms([0], MOST_ROWS) * np.diff(edges)).astype(int)
            self.positions = (cohort.copies * drawn[:, None] + np.arange(cohort.copies)).ravel()
        self.size = len(self.positions)
        self.starts = None
        if starts is not None:
            clusters = np.searchsorted(starts, self.positions, side="right")
            self.starts = np.unique(clusters, return_index=True)[1]
        weights = self.of(cohort.sampling_weights)
        self.weights = weights / weights.sum()

    def of(self, values: Array) -> Array:
        """Return the checked rows' values, from one value per analysed row or one for them all."""
        return np.broadcast_to(values, self._cohort.n_rows)[self.positions]

    def computed(self, function: Callable[[slice], Sequence[Array]], width: int) -> list[Array]:
        """Gather these rows' part of each array that `function` gives for a block of rows."""
        blocks = []
        for rows in self._cohort.blocks(width):
            first, stop = np.searchsorted(self.positions, [rows.start, rows.stop])
            in_block = self.positions[first:stop] - rows.start
            arrays = (np.broadcast_to(a, (*a.shape[:-1], length(rows))) for a in function(rows))
            blocks.append([array[..., in_block] for array in arrays])
        return [join(list(pieces)) for pieces in zip(*blocks, strict=True)]

    def monomials(self, monomials: Iterable[Monomial], moved: int = -1, step: float = 0) -> Array:
        """Return their values by (monomial, row), with the atom `moved` raised by `step`."""
        listed = list(monomials)
        values = self._cohort.table.values
        numbers = {atom for monomial in listed for atom in monomial}
        atoms = {n: values[n][self.positions] for n in numbers}
        if moved in atoms:
            atoms[moved] = atoms[moved] + step
        monomial_values = np.empty((len(listed), self.size))
        for position, monomial in enumerate(listed):
            monomial_values[position] = monomial_value(monomial, atoms)
        return monomial_values

    def are_clear(self, terms: Array, variances: Array | None = None) -> Array:
        """Return whether each row of `terms` has a weighted mean that is clearly not 0.

        `variances` are those of the terms under the assumption that is tested. They put a floor
        under the estimated variance.
        """
        least = 0.0 if variances is None else variances @ self.weights**2
        return is_clear(terms * self.weights, self.starts, least)


def projection(values: Array, given: Array, weights: Array) -> Array:
    """Return the coefficients of each row of `values` on those of `given`."""
    weighted = given * weights
    return np.asarray(np.linalg.lstsq(weighted @ given.T, weighted @ values.T, rcond=1e-12)[0].T)
