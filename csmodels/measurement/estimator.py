"""Linear estimating equations over people, who may lie outside the analysed rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from csmodels.core.arrays import Array, length
from csmodels.core.stack import ONE, Block, Contribution, Detail, Equations, Term
from csmodels.errors import NoSolutionError


@dataclass(frozen=True, eq=False)
class Estimator:
    """ψ = `targets` − `products` · θ, which covers means, pooled variances and least squares.

    The last axis runs over `slots`: the rows, or units outside them, that hold those people.
    """

    slots: Array
    targets: Array
    products: Array

    @classmethod
    def of_people(cls, slots: Array, targets: Array, products: Array) -> Estimator:
        """Several people may share a slot, as those of one cluster do who are not analysed."""
        order = np.argsort(slots, kind="stable")
        distinct, starts = np.unique(slots[order], return_index=True)
        sums = (np.add.reduceat(v[..., order] * 1.0, starts, axis=-1) for v in (targets, products))
        return cls(distinct, *sums)

    def solution(self, counts: Array | None = None) -> Array:
        counts = np.ones(len(self.slots)) if counts is None else counts[self.slots]
        try:
            return np.asarray(np.linalg.solve(self.products @ counts, self.targets @ counts))
        except np.linalg.LinAlgError:
            raise NoSolutionError("It drew too few of the people who show the error.") from None

    def equations(self, key: str) -> Equations:
        return _Solved(self, key)


class _Solved:
    def __init__(self, estimator: Estimator, key: str) -> None:
        self._estimator, self._key, self._solution = estimator, key, estimator.solution()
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
