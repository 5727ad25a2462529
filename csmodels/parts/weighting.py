"""The product of the weights' factors, folded into the operator C."""

from __future__ import annotations

import copy
import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from csmodels.core.arrays import Array, join, length, take
from csmodels.core.moments import Powers
from csmodels.core.nodes import Quadrature, Rule
from csmodels.core.tilt import tilt
from csmodels.errors import NoSolutionError
from csmodels.parts.cohort import Cohort
from csmodels.parts.weight import QuadraticWeight, Weight
from csmodels.progress import tracked

# Squares of weights must stay finite.
MAX_LOG_WEIGHT = 300.0


class Weighting:
    """C[w ·], prepared once for all values of the coefficients. `corrected` is C[w] in each row.

    If some factors are sums, so is w. Only its `summands` then have a tilt and nodes.
    """

    def __init__(self, cohort: Cohort, factors: Sequence[Weight] = ()) -> None:
        self.cohort = cohort
        self.factors = factors
        products = list(itertools.product(*(factor.summands() for factor in factors)))
        self._summands = [Weighting(cohort, p) for p in products] if len(products) > 1 else []
        if self._summands:
            self.can_tilt: bool = all(summand.can_tilt for summand in self._summands)
            self.corrected: Array = reduce(operator.add, (s.corrected for s in self._summands))
            return
        forms = (factor.quadratic for factor in factors)
        quadratic = [form for form in forms if form is not None]
        dimensions = len(cohort.noise.variables)
        self.can_tilt = len(quadratic) == len(factors) and cohort.noise.is_normal
        self._rule = Quadrature(16 if dimensions <= 2 else 4)
        self.corrected = np.ones(1)
        self._shift = np.zeros((dimensions, 1))
        self._covariance: Array | None = None
        if not self.can_tilt:
            blocks = cohort.blocks(4 * self._rule.size(dimensions))
            self.corrected = join([self.powers(rows)(()) for rows in blocks])
        elif factors:
            self._tilt(quadratic, sum(factor.width for factor in factors) + dimensions**2)

    @property
    def summands(self) -> list[Weighting]:
        return self._summands or [self]

    def _tilt(self, factors: list[QuadraticWeight], width: int) -> None:
        blocks = list(self.cohort.blocks(width))
        noise = self.cohort.noise
        sums = (
            reduce(operator.add, (f.log_weight(rows) for f in factors))
            for rows in tracked(blocks, len(blocks))
        )
        tilted = zip(*map(tilt, sums, map(noise.in_rows, blocks)), strict=True)
        logs, self._shift, self._covariance = (_gather(by_block, blocks) for by_block in tilted)
        if not np.abs(logs.max()) < MAX_LOG_WEIGHT:
            raise NoSolutionError(
                "The inverse probability weights overflow, so positivity fails: some "
                "exposures are all but impossible under the propensity model. Check that "
                "model and me_cov, and look for outlying exposures."
            )
        self.corrected = np.exp(logs)

    def on(self, cohort: Cohort) -> Weighting:
        return Weighting(cohort, [factor.on(cohort) for factor in self.factors])

    def for_response(self, response: Array) -> Weighting:
        """The same weights on the same rows, with another outcome in each recorded row."""
        other = copy.copy(self)
        other.cohort = replace(self.cohort, outcome=self.cohort.spread(response))
        return other

    def tilted(self, rows: slice) -> tuple[Array, Array, Array]:
        """Return w̃, the shift and the shrunken covariance."""
        covariance = self._covariance
        return (
            take(self.corrected, rows),
            take(self._shift, rows),
            self.cohort.noise.in_rows(rows) if covariance is None else take(covariance, rows),
        )

    def at_nodes(self, rule: Rule, rows: slice) -> tuple[Array, Array]:
        """Return the steps iε, and the nodes' weights times w there, with no tilt."""
        steps, weights = self.cohort.noise.steps(rule.for_copies(self.cohort.copies), rows)
        for factor in self.factors:
            weights = weights * factor.at(rows, steps)
        return steps, np.broadcast_to(weights, (len(weights), length(rows)))

    def powers(self, rows: slice) -> Callable[[tuple[int, ...]], Array]:
        """Return C[w ·], as a function of the positions of mismeasured variables to multiply."""
        if self._summands:
            each = [summand.powers(rows) for summand in self._summands]
            return lambda positions: reduce(operator.add, (power(positions) for power in each))
        measured = self.cohort.measured(rows)
        if self.can_tilt:
            weights, shift, covariance = self.tilted(rows)
            return Powers(measured + shift, covariance, np.broadcast_to(weights, length(rows)))
        steps, weights = self.at_nodes(self._rule, rows)
        points = measured[:, None] + steps
        return lambda positions: (weights * points[list(positions)].prod(axis=0)).real.sum(axis=0)


def _gather(by_block: Sequence[Array], blocks: list[slice]) -> Array:
    """Join blocks of rows, unless every row shares one value."""
    first = by_block[0]
    if len(by_block) == 1 or all(
        values.shape[-1] == 1 and np.array_equal(values, first) for values in by_block
    ):
        return first
    filled = zip(by_block, blocks, strict=True)
    return join(
        [np.broadcast_to(values, (*values.shape[:-1], length(rows))) for values, rows in filled]
    )
