"""The dose-response curve: the model's mean at each dose, averaged over the covariates.

Its equations s (μ(L, a; β) − η(a)) come last in the stack, so any doses can be served after the
fit, from the influences on β and Σ alone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from csmodels.core.arrays import Array, length, pseudo_inverse, row_blocks, take
from csmodels.core.covariance import FULL_LEVERAGE, inflation
from csmodels.core.expansion import Expansion
from csmodels.core.moments import Predictor, corrected_moments, error_derivative
from csmodels.core.nodes import MAX_NODES, Quadrature
from csmodels.core.scores import Mean
from csmodels.core.units import Batch
from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.estimation.fit import Fit
from csmodels.estimation.problem import Problem
from csmodels.estimation.uncertainty import Influenced, from_influence, from_replicates
from csmodels.formula.columns import Column


class RowMeans(ABC):
    """μ by (dose, row) in a block of rows, and its gradient in β and the estimated errors."""

    values: Array

    @abstractmethod
    def total_gradient(self, weights: Array) -> Array:
        """The weighted sum over rows, by (dose, parameter)."""

    @abstractmethod
    def along(self, steps: Array) -> Array:
        """Each row's gradient times that row's column of `steps`."""


class _SeparableMeans(RowMeans):
    """All doses at once, when each column is a function of the dose times one of the row."""

    def __init__(self, doses: Doses, problem: Problem, coefficients: Array, rows: slice) -> None:
        self._design, self._shapes, self._rows = doses.separable, doses.shapes, rows
        self._extra = len(problem.error.keys)
        eta = self._shapes @ self._design.shape_coefficients(coefficients, rows)
        self.values, self._slope = problem.family.link.derivatives(eta, 1)

    def total_gradient(self, weights: Array) -> Array:
        design = self._design
        totals = (self._slope * weights) @ design.static(self._rows).T
        gradient = design.basis.reduce((totals * self._shapes[:, design.shape_of]).T).T
        return np.hstack([gradient, np.zeros((len(gradient), self._extra))])

    def along(self, steps: Array) -> Array:
        design = self._design
        by_monomial = design.static(self._rows) * design.basis.expand(steps[: design.size])
        return np.asarray(self._slope * (self._shapes[:, design.shape_of] @ by_monomial))


class _GeneralMeans(RowMeans):
    """One dose at a time, corrected for any error in the confounders."""

    def __init__(self, doses: Doses, problem: Problem, coefficients: Array, rows: slice) -> None:
        confounders, local = problem.mismeasured_confounders, slice(0, length(rows))
        kept, error = problem.error.among(confounders)
        centre, covariance = problem.standardised(error.variables, rows), error.in_rows(rows)
        self.values = np.empty((doses.size, length(rows)))
        size = len(coefficients)
        self._gradient = np.zeros((doses.size, size + len(problem.error.keys), length(rows)))
        self.predictor_variance = 0.0
        for dose in range(doses.size):
            design = problem.design.expansion(problem.table, confounders, doses.atoms(dose, rows))
            by_shape = design.shape_coefficients(coefficients, local)
            predictor = Predictor(design, local, by_shape, None, np.zeros(1))
            moments = corrected_moments(
                Mean(problem.family.link), predictor, centre, covariance, doses.rule
            )
            self.values[dose] = moments.value[0]
            self._gradient[dose, :size] = design.columns(moments.slope(), local)
            self.predictor_variance = max(
                self.predictor_variance, moments.predictor_variance().max()
            )
            for entry, (_, i, j, multiplier) in enumerate(problem.error.estimated(rows)):
                if i in kept and j in kept:
                    precision, shift = pseudo_inverse(covariance), np.zeros((len(kept), 1))
                    slope = error_derivative(
                        moments, precision, shift, kept.index(i), kept.index(j)
                    )
                    self._gradient[dose, size + entry] = slope[0] * multiplier

    def total_gradient(self, weights: Array) -> Array:
        return np.asarray(self._gradient @ weights)

    def along(self, steps: Array) -> Array:
        return np.asarray(np.einsum("kpn,pn->kn", self._gradient, steps))


class Doses:
    """The design at given values of the exposures."""

    def __init__(self, problem: Problem, columns: Mapping[str, Column], points: int) -> None:
        self._table = table = problem.table
        self._columns, self.size = columns, len(next(iter(columns.values())).values)
        used = table.with_arguments(problem.design.basis.atoms)
        moving = table.depending_on(used, columns)
        self._own = [n for n in moving if set(table.atoms[n].variables) <= set(columns)]
        self._mixed = [n for n in moving if n not in self._own]
        self._fixed = [n for n in used if n not in moving]
        self._values = table.evaluate(self._own, columns)
        confounders = problem.mismeasured_confounders
        self._has_error = bool(confounders)
        self.separable = Expansion(problem.design.basis, table.values, self._own, {})
        at = np.array([self._values[n] for n in self._own]).reshape(len(self._own), self.size)
        self.shapes = self.separable.shape_values(at, slice(0, self.size)).T
        design = problem.design.expansion(table, confounders) if confounders else self.separable
        # A logit's poles call for few nodes; every other link only gains from more.
        dimensions = min(len(confounders), 1) if design.is_linear else len(confounders)
        least = 6 if problem.family.link_name == "logit" or dimensions > 2 else 24
        self.rule = Quadrature(max(points, least, (design.degree or 0) + 2))
        if self.rule.size(dimensions) > MAX_NODES:
            raise CSModelsError(
                f"Averaging over {dimensions} mismeasured confounders in a nonlinear design passes "
                f"the limit of {MAX_NODES:,} nodes, under either method. Make the formula linear "
                "in those confounders."
            )
        self.width = design.width + self.size * (2 if self.is_separable else design.size + 2)
        if not self.is_separable:
            self.width += self.rule.size(dimensions)

    @property
    def is_separable(self) -> bool:
        return not self._mixed and not self._has_error

    def atoms(self, dose: int, rows: slice) -> dict[int, Array]:
        values = {n: take(self._table.values[n], rows) for n in self._fixed}
        values.update({n: self._values[n][dose : dose + 1] for n in self._own})
        if self._mixed:
            repeated = np.full(length(rows), dose)
            columns = {name: column.take(rows) for name, column in self._table.columns.items()}
            columns.update({name: column.take(repeated) for name, column in self._columns.items()})
            values.update(self._table.evaluate(self._mixed, columns))
        return values

    def means(self, problem: Problem, coefficients: Array, rows: slice) -> RowMeans:
        kind = _SeparableMeans if self.is_separable else _GeneralMeans
        with np.errstate(all="ignore"):
            return kind(self, problem, coefficients, rows)


class Standardisation:
    """Curves in some subgroups, listed one after another."""

    def __init__(
        self, problem: Problem, fit: Fit, doses: Doses, subgroups: Sequence[Array | None]
    ) -> None:
        self._problem, self._fit, self._doses, self._subgroups = problem, fit, doses, subgroups
        self._width = doses.width + doses.size * len(subgroups)
        self.predictor_sd = 0.0

    def _weights(self, problem: Problem, rows: slice) -> Array:
        weights = problem.row_weights(rows)
        return np.array([weights if m is None else weights * m[rows] for m in self._subgroups])

    def _averages(
        self, problem: Problem, coefficients: Array, with_gradient: bool
    ) -> tuple[Array, Array, Array]:
        """Return each subgroup's total weight, curve, and summed gradient."""
        totals, sums, gradient = (np.zeros(1),) * 3
        with np.errstate(all="ignore"):
            for rows in row_blocks(problem.n_rows, self._width):
                means, weights = (
                    self._doses.means(problem, coefficients, rows),
                    self._weights(problem, rows),
                )
                totals, sums = totals + weights.sum(axis=1), sums + weights @ means.values.T
                if with_gradient:
                    gradient = gradient + np.array([means.total_gradient(w) for w in weights])
                if isinstance(means, _GeneralMeans):
                    self.predictor_sd = max(self.predictor_sd, np.sqrt(means.predictor_variance))
            return totals, sums / totals[:, None], gradient

    def gradient(self) -> Array:
        """Return the curves' gradient in the coefficients."""
        coefficients = self._fit.coefficients
        totals, curves, gradient = self._averages(self._problem, coefficients, True)
        slopes = gradient[:, :, : len(coefficients)] / totals[:, None, None]
        return np.asarray(slopes.reshape(curves.size, -1))

    def estimates(self, cov_type: str) -> Influenced:
        problem, fit = self._problem, self._fit
        totals, curves, gradient = self._averages(problem, fit.coefficients, fit.replicates is None)
        if not max(np.abs(curves).max(), np.abs(gradient).max()) < 1e150:
            raise CSModelsError(
                "The mean overflows at some doses. Keep them near the observed range."
            )
        if fit.replicates is not None:
            drawn = zip(fit.replicates.numbers, fit.replicates.coefficients, strict=True)
            found = np.array(
                [self._averages(fit.replicates.problem(problem, n), b, False)[1] for n, b in drawn]
            ).reshape(-1, curves.size)
            if not np.isfinite(found).all():
                raise NoSolutionError(
                    "The curve is undefined in some bootstrap replicates, which drew no row of a "
                    "subgroup or overflowed. Merge small subgroups, and keep doses near the data."
                )
            return from_replicates(problem, curves.ravel(), found)

        def stream() -> Iterator[tuple[slice, Array]]:
            for batch in problem.units.batches(self._width):
                yield batch.units, self._influence(batch, cov_type, totals, curves, gradient)

        return from_influence(problem, cov_type, curves.ravel(), stream)

    def _influence(
        self, batch: Batch, cov_type: str, totals: Array, curves: Array, gradient: Array
    ) -> Array:
        problem, fit = self._problem, self._fit
        assert fit.influence is not None
        steps = fit.influence[:, batch.units]
        influence = gradient @ steps
        totals = totals[:, None, None]
        if batch.blocks[0].start < problem.n_rows:

            def scores(rows: slice) -> Array:
                means = self._doses.means(problem, fit.coefficients, rows)
                values = means.values
                if cov_type == "jackknife":
                    values = values - means.along(batch.spread(steps, rows))
                deviations: Array = values - curves[:, :, None]
                deviations *= self._weights(problem, rows)[:, None]
                return deviations

            own = batch.sum(scores)
            if cov_type != "sandwich":
                shares = batch.sum(lambda rows: self._weights(problem, rows))[:, None] / totals
                if cov_type == "bias-corrected":
                    own *= inflation(shares)
                elif shares.max() > 1 - FULL_LEVERAGE:
                    raise NoSolutionError(
                        "The jackknife is undefined, because one row or cluster holds all of a "
                        "subgroup's weight. Merge that subgroup with another."
                    )
                else:
                    totals = totals * (1 - shares)
            influence += own
        influence /= totals
        return np.asarray(influence.reshape(curves.size, -1))
