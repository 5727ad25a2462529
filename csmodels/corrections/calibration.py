"""Regression calibration (Web Appendix E), with the calibration model in the stack.

Each mismeasured value W is replaced by its best linear prediction W − Σ (D + Σ)⁻¹ e, where e is
its residual given the error-free covariates, and D the covariance of the true residual.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from csmodels.core.arrays import Array, join, matmul, matvec, pseudo_inverse
from csmodels.core.stack import Stack
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Controls, Solution
from csmodels.fitting.solved import Solved
from csmodels.parts.cohort import Cohort
from csmodels.parts.covariates import exact_design, exact_monomials
from csmodels.parts.measurement import Chained, Perturbation
from csmodels.parts.weight import Weight, outside_columns
from csmodels.weights.normal import NormalDensity, NormalModel


class Calibrated(Solved):
    def __init__(self, problem: Problem, controls: Controls) -> None:
        cohort = problem.cohort
        outside = _outside_the_formulas(problem)
        table, added = cohort.table.with_values(outside)
        monomials = exact_monomials(table, problem.designs, problem.noisy, added)
        covariates = exact_design(cohort.with_table(table), monomials, "the calibration model")
        model = NormalModel("calibration", problem.noisy, covariates)
        self._model = model.fit(_for_calibration(cohort, outside))
        super().__init__(problem.on(_calibrated(cohort, self._model)), controls)
        self.problem = problem
        self.base = cohort
        self.equations = _Equations(self._model, self.solution, outside)

    def weights(self) -> list[Weight]:
        return [self._model, *super().weights()]


class _Equations(Stack):
    """The calibration equations, then the uncorrected equations at the calibrated values."""

    def __init__(self, model: NormalDensity, solution: Solution, outside: dict[str, Array]) -> None:
        self._model = model
        self._solution = solution
        self._outside = outside
        perturbations = (
            Perturbation(
                (name,), partial(Cohort.shifted, name=name), partial(self._rates, position)
            )
            for position, name in enumerate(model.model.responses)
        )
        super().__init__(
            [model, Chained(solution, solution.cohort, perturbations)], model.cohort.n_rows
        )

    def on(self, cohort: Cohort) -> _Equations:
        model = self._model.on(_for_calibration(cohort, self._outside))
        return _Equations(model, self._solution.on(_calibrated(cohort, model)), self._outside)

    def _rates(self, variable: int, rows: slice) -> dict[str, Array]:
        """Return the derivatives of one calibrated variable in each block of parameters."""
        model = self._model
        shrinkage, scaled = _shrinkage(model, rows)
        residuals = model.residuals(rows)
        shrinkage_row = shrinkage[variable]
        rates = {key: shrinkage_row[j] * residuals.design for j, key in enumerate(model.mean_keys)}
        for key, pair in model.pairs.items():
            rates[key] = np.asarray(
                sum(shrinkage_row[i] * scaled[j] for i, j in {pair, pair[::-1]})
            )[None]
        return rates


def _for_calibration(cohort: Cohort, outside: dict[str, Array]) -> Cohort:
    # Scaling Σ by (n − 1) / n amounts to the usual divisor n − 1 in the sample covariances.
    cohort = replace(cohort, noise=cohort.noise.times(1 - 1 / cohort.n_rows))
    return cohort.with_table(cohort.table.with_values(outside)[0])


def _shrinkage(model: NormalDensity, rows: slice) -> tuple[Array, Array]:
    """Return Σ(D + Σ)⁻¹ and (D + Σ)⁻¹e."""
    error = model.cohort.noise.in_rows(rows)
    precision = pseudo_inverse(model.covariance[:, :, None] + error)
    return matmul(error, precision), matvec(precision, model.residuals(rows).values)


def _calibrated(cohort: Cohort, model: NormalDensity) -> Cohort:
    def points(rows: slice) -> Array:
        noise = model.cohort.noise.in_rows(rows)
        return cohort.measured(rows) - matvec(noise, _shrinkage(model, rows)[1])

    return cohort.taking_as_true(join(list(map(points, cohort.blocks(model.width)))))


def _outside_the_formulas(problem: Problem) -> dict[str, Array]:
    """Return the error-free values that the fit uses but no formula names, such as the offset."""
    outside = {} if problem.cohort.offset is None else {"offset": problem.cohort.offset}
    outside |= problem.outcome.strata_columns(problem.cohort.outcome)
    for name, column in outside_columns(problem.weight_models, problem.cohort).items():
        if name not in (*problem.noisy, problem.outcome.name) and not column.missing.any():
            outside.update(column.as_numbers())
    return outside
