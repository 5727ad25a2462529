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
    """The equations ψ = `targets` − `products` · θ, as for means, variances and least squares.

    `targets` is by (parameter, slot), and `products` by (parameter, parameter, slot). `slots` are
    the rows, or the units outside them, that hold the people who contribute.
    """

    slots: Array
    targets: Array
    products: Array

    def placed(self, slots: Array) -> LinearSystem:
        """Move each person to their entry of `slots`, and sum those who share one.

        The members of a cluster who are not analysed share a slot.
        """
        order = np.argsort(slots[self.slots], kind="stable")
        distinct, starts = np.unique(slots[self.slots][order], return_index=True)
        sums = (
            np.add.reduceat(v[..., order] * 1.0, starts, axis=-1)
            for v in (self.targets, self.products)
        )
        return LinearSystem(distinct, *sums)

    def solution(self, counts: Array | None = None) -> Array:
        """Solve for θ. In a bootstrap, `counts` says how often each slot was drawn."""
        counts = np.ones(len(self.slots)) if counts is None else counts[self.slots]
        try:
            return np.asarray(np.linalg.solve(self.products @ counts, self.targets @ counts))
        except np.linalg.LinAlgError:
            raise NoSolutionError("It drew too few of the people who show the error.") from None

    def equations(self, key: str, cohort: Cohort) -> Equations:
        """Return the system as a block of the stack.

        If misclassification has copied the rows, a person's equation goes in their first copy.
        """
        before = np.minimum(self.slots, cohort.n_rows // cohort.copies)
        return _Solved(replace(self, slots=self.slots + before * (cohort.copies - 1)), key)


class _Solved:
    def __init__(self, system: LinearSystem, key: str) -> None:
        self._estimator = system
        self._key = key
        self._solution = system.solution()
        size = len(self._solution)
        self.blocks = {key: Block(size)}
        self.width = size

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        system = self._estimator
        key = self._key
        size = len(self._solution)
        inside = slice(*np.searchsorted(system.slots, [rows.start, rows.stop]))
        if inside.start == inside.stop:
            return Contribution()
        places = system.slots[inside] - rows.start
        own = system.products[..., inside]
        scores = np.zeros((size, length(rows)))
        scores[:, places] = system.targets[:, inside] - np.einsum("ijn,j->in", own, self._solution)
        if detail in ("scores", "summed"):
            return Contribution({key: scores}, sums=[(key, key, own.sum(axis=2))])
        products = np.zeros((size, size, length(rows)))
        products[..., places] = own
        terms = [Term(key, ONE, key, products[j], slice(j, j + 1)) for j in range(size)]
        return Contribution({key: scores}, terms)
