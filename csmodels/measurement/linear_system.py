"""Linear estimating equations over people, who may lie outside the analysed rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from csmodels.core.arrays import Array, length
from csmodels.core.stack import ONE, Block, Contribution, Detail, Equations, Term
from csmodels.errors import NoSolutionError
from csmodels.parts.cohort import Cohort


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """ψ = `targets` − `products` · θ, which covers means, pooled variances and least squares.

    The last axis runs over `slots`: the rows, or units outside them, that hold those people.
    """

    slots: Array
    targets: Array
    products: Array

    def placed(self, slots: Array) -> LinearSystem:
        """Move each person to their slot. Those of a cluster who are not analysed share one."""
        order = np.argsort(slots[self.slots], kind="stable")
        distinct, starts = np.unique(slots[self.slots][order], return_index=True)
        sums = (
            np.add.reduceat(v[..., order] * 1.0, starts, axis=-1)
            for v in (self.targets, self.products)
        )
        return LinearSystem(distinct, *sums)

    def solution(self, counts: Array | None = None) -> Array:
        counts = np.ones(len(self.slots)) if counts is None else counts[self.slots]
        try:
            return np.asarray(np.linalg.solve(self.products @ counts, self.targets @ counts))
        except np.linalg.LinAlgError:
            raise NoSolutionError("It drew too few of the people who show the error.") from None

    def equations(self, key: str, cohort: Cohort) -> Equations:
        """A person's equation stands in the first copy of their row."""
        before = np.minimum(self.slots, cohort.n_rows // cohort.copies)
        return _Solved(replace(self, slots=self.slots + before * (cohort.copies - 1)), key)


class _Solved:
    def __init__(self, system: LinearSystem, key: str) -> None:
        self._estimator, self._key, self._solution = system, key, system.solution()
        size = len(self._solution)
        self.blocks, self.width = {key: Block(size)}, size * (size + 1)

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        own, key, size = self._estimator, self._key, len(self._solution)
        inside = slice(*np.searchsorted(own.slots, [rows.start, rows.stop]))
        scores, products = np.zeros((size, length(rows))), np.zeros((size, size, length(rows)))
        places = own.slots[inside] - rows.start
        scores[:, places], products[..., places] = own.targets[:, inside], own.products[..., inside]
        scores -= np.einsum("ijn,j->in", products, self._solution)
        terms = [Term(key, ONE, key, products[j], slice(j, j + 1)) for j in range(size)]
        return Contribution({key: scores}, terms)
