"""An estimand's average over the rows, and its uncertainty.

Its equations s (m(row; β) − η) come last in the stack, so any question can be put after the fit,
from the influences on β and on the measurement alone.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from csmodels.core.arrays import Array, dot, length, stacked, summed
from csmodels.core.covariance import FULL_LEVERAGE, inflation
from csmodels.core.estimates import Estimates, from_influence, from_replicates, widened
from csmodels.core.stack import Stack
from csmodels.core.units import Batch
from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.estimands.estimand import Estimand
from csmodels.estimands.over_true_values import over_true_values
from csmodels.fitting.fit import Fit
from csmodels.fitting.problem import Problem
from csmodels.fitting.published import effects
from csmodels.parts.cohort import Cohort
from csmodels.progress import task, tracked_later


class Average:
    """An estimand's weighted means in some subgroups, listed one after another."""

    def __init__(
        self,
        problem: Problem,
        fit: Fit,
        estimand: Estimand,
        subgroups: Sequence[Array | None],
        progress: bool = False,
    ) -> None:
        self._problem = problem
        self._fit = fit
        self._estimand = estimand = over_true_values(estimand, problem.cohort)
        self._progress = progress
        self._cohort = problem.cohort
        self._subgroups = [
            None if members is None else problem.cohort.spread(members) for members in subgroups
        ]
        self._width = estimand.width + estimand.size * len(subgroups)

    def _weights(self, cohort: Cohort, rows: slice) -> Array:
        """Return the sampling weights by (subgroup, row), with 0 outside each subgroup."""
        weights = cohort.row_weights(rows)
        return np.array(
            [weights if members is None else weights * members[rows] for members in self._subgroups]
        )

    def means(
        self, cohort: Cohort, coefficients: Array, with_gradient: bool = False
    ) -> tuple[Array, Array, Array]:
        """Return each subgroup's total weight, means, and summed gradient.

        The gradient has a row for each subgroup and estimate, and may be sparse.
        """

        def in_rows(rows: slice) -> tuple[Array, Array, Array]:
            row_values = self._estimand.in_rows(cohort, coefficients, rows)
            weights = self._weights(cohort, rows)
            gradient = np.zeros(1)
            if with_gradient:
                gradient = stacked([row_values.total_gradient(by_row) for by_row in weights])
            return weights.sum(axis=1), weights @ row_values.values.T, gradient

        with np.errstate(all="ignore"):
            totals, sums, gradient = summed(map(in_rows, cohort.blocks(self._width)))
            return totals, sums / totals[:, None], gradient

    def estimates(self, cov_type: str) -> Estimates:
        with task("Averaging", self._progress):
            return self._estimates(cov_type)

    def _estimates(self, cov_type: str) -> Estimates:
        fit = self._fit
        units = self._cohort.units
        totals, means, gradient = self.means(
            self._cohort, fit.coefficients, with_gradient=not fit.bootstrap_draws
        )
        if not max(np.abs(means).max(), abs(gradient).max()) < 1e150:
            raise CSModelsError(
                "The mean overflows at some doses. Keep them near the observed range."
            )
        if fit.bootstrap_draws is not None:
            cohorts = (problem.cohort for problem in fit.bootstrap_draws.problems(self._problem))
            drawn = map(self.means, cohorts, fit.bootstrap_draws.coefficients)
            replicates = np.array([replicate.ravel() for _, replicate, _ in drawn])
            if not np.isfinite(replicates).all():
                raise NoSolutionError(
                    "The curve is undefined in some bootstrap replicates, which drew no row of a "
                    "subgroup or overflowed. Merge small subgroups, and keep doses near the data."
                )
            return from_replicates(units, means.ravel(), replicates)
        self._totals = totals[:, None, None]
        self._means = means
        self._gradient = gradient
        self._add_measurement()

        def stream() -> Iterator[tuple[slice, Array]]:
            batches = list(units.batches(self._width))
            for batch in tracked_later(batches, len(batches), "Standard errors", self._progress):
                yield batch.units, self._influence(batch, cov_type)

        estimates = from_influence(units, cov_type, means.ravel(), stream)
        return widened(estimates, effects(self._problem, self._means_nearby))

    def _means_nearby(self, problem: Problem, errors: Array) -> Array:
        """The means once the published values have moved by so many standard errors."""
        assert self._fit.published is not None
        coefficients = self._fit.coefficients + self._fit.published @ errors
        return self.means(problem.cohort, coefficients)[1].ravel()

    def _scores(self, cohort: Cohort, rows: slice, steps: Array | None = None) -> Array:
        """Return the scores s (m − η), indexed by (subgroup, estimate, row).

        `steps` is indexed by (coefficient, row). If it is given, each row's m is taken at β minus
        that row's step, to first order, as the jackknife needs.
        """
        with np.errstate(all="ignore"):
            row_values = self._estimand.in_rows(cohort, self._fit.coefficients, rows)
        values = row_values.values if steps is None else row_values.values - row_values.along(steps)
        deviations: Array = values - self._means[:, :, None]
        deviations *= self._weights(cohort, rows)[:, None]
        return deviations

    def _add_measurement(self) -> None:
        """Find the gradient in the measurement's parameters, which follow β in the influence."""
        self._stack = Stack([], 0, self._problem.equations())
        read = set(self._estimand.variables)
        perturbations = [
            perturbation
            for perturbation in self._problem.perturbations()
            if set(perturbation.variables) <= read
        ]
        self._moved = [
            (perturbation, *perturbation.both_ways(self._cohort)) for perturbation in perturbations
        ]
        gradient = np.zeros((*self._means.shape, self._stack.size))
        if perturbations:
            for rows in self._cohort.blocks(self._width):
                for span, left, right in self._measurement_terms(rows):
                    by_row = np.broadcast_to(right, (len(right), length(rows)))
                    gradient[..., span] += left @ by_row.T
        self._in_measurement = gradient

    def _measurement_terms(self, rows: slice) -> Iterator[tuple[slice, Array, Array]]:
        """Yield the scores' derivative in the measurement's parameters, as terms left ⊗ right.

        The slice locates each term's parameters among those of the measurement.
        """
        for perturbation, above, below in self._moved:
            left = (self._scores(above, rows) - self._scores(below, rows)) / (2 * perturbation.step)
            for key, right in perturbation.rates(rows).items():
                yield self._stack.slices[key], left, right

    def _influence(self, batch: Batch, cov_type: str) -> Array:
        """Return these units' influence on the means, by (subgroup and estimate, unit)."""
        cohort = self._cohort
        totals = self._totals
        size = len(self._fit.coefficients)
        assert self._fit.influence is not None
        steps = self._fit.influence[:, batch.units]
        influence = (self._gradient @ steps[:size]).reshape(*self._means.shape, -1)
        if self._moved:
            influence += self._in_measurement @ steps[size:]

        def scores(rows: slice) -> Array:
            if cov_type != "jackknife":
                return self._scores(cohort, rows)
            row_steps = batch.spread(steps, rows)
            left_out = self._scores(cohort, rows, row_steps[:size])
            for span, left, right in self._measurement_terms(rows):
                left_out -= left * dot(right, row_steps[size:][span])
            return left_out

        if batch.blocks[0].start < cohort.n_rows:
            unit_scores = batch.sum(scores)
            if cov_type != "sandwich":
                shares = batch.sum(partial(self._weights, cohort))[:, None] / totals
                if cov_type == "bias-corrected":
                    unit_scores *= inflation(shares)
                elif shares.max() > 1 - FULL_LEVERAGE:
                    raise NoSolutionError(
                        "The jackknife is undefined, because one row or cluster holds all of a "
                        "subgroup's weight. Merge that subgroup with another."
                    )
                else:
                    totals = totals * (1 - shares)
            influence += unit_scores
        influence /= totals
        return np.asarray(influence.reshape(self._means.size, -1))
