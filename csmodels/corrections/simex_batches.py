"""SIMEX's refits of a linear model, many draws at a time.

On rows that are taken as true, the outcome model and every normal density are weighted least
squares. Those have a leading axis for the draw here, as one small fit is mostly overhead.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.expansion import Expansion
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Solution
from csmodels.parts.gram import NO_VARIANCE
from csmodels.parts.weight import DensityModel, density_models
from csmodels.parts.weighting import MAX_LOG_WEIGHT
from csmodels.weights.normal import origins

# Numbers in one batch's design, and the condition past which normal equations lose too many digits.
BATCH_ELEMENTS = 2**17
WORST_CONDITION = 1e7


class UnsafeError(Exception):
    """The general route must solve these draws, or say why it cannot."""


@dataclass(frozen=True)
class _LeastSquares:
    """Weighted least squares for many draws at once.

    `design` is by (draw, column, row). If every draw has the same design, its first axis has length
    1.
    """

    design: Array
    inverse: Array
    coefficients: Array
    residuals: Array

    @classmethod
    def of(cls, design: Array, response: Array, weights: Array) -> "_LeastSquares":
        weighted = design * weights[..., None, :]
        products = weighted @ design.swapaxes(1, 2)
        if not np.isfinite(products).all() or np.linalg.cond(products).max() > WORST_CONDITION:
            raise UnsafeError
        inverse = np.linalg.inv(products)
        coefficients = inverse @ (weighted @ response[..., None])
        residuals = response - (coefficients.swapaxes(1, 2) @ design)[:, 0]
        return cls(design, inverse, coefficients[..., 0], residuals)


class Draws:
    """Fits in which `points`, by (variable, draw, row), stand for the mismeasured variables."""

    def __init__(self, problem: Problem, points: Array) -> None:
        self._cohort = problem.cohort
        self._points = points
        cohort = problem.cohort
        logs = np.zeros((1, 1))
        self._densities = []
        for model in density_models(problem.weight_models):
            for fit in self._conditionals(model):
                squares = fit.residuals**2
                variance = (
                    np.mean(squares * cohort.sampling_weights, 1, keepdims=True)
                    / cohort.sampling_weights.mean()
                )
                if not variance.min() > NO_VARIANCE:
                    raise UnsafeError
                squares /= variance
                logs = logs - model.sign / 2 * (squares + np.log(variance))
                self._densities.append((model.sign, fit, variance, squares))
        if not np.abs(logs.max(axis=1)).max() < MAX_LOG_WEIGHT:
            raise UnsafeError
        self._weights = cohort.sampling_weights * np.exp(logs)
        outcome = cohort.outcome if cohort.offset is None else cohort.outcome - cohort.offset
        self._fit = _LeastSquares.of(
            self._design(cohort.expansion(problem.design)), outcome, self._weights
        )
        self._count = points.shape[1]

    @staticmethod
    def batch_size(naive: Solution) -> int:
        """How many draws to take at once; 0 if this route does not apply."""
        problem = naive.problem
        is_normal = all(model.is_least_squares for model in problem.weight_models)
        if not (is_normal and naive.function.is_least_squares) or problem.further_outcomes:
            return 0
        numbers = naive.cohort.n_rows * max(len(d.basis.monomials) for d in problem.designs)
        return max(BATCH_ELEMENTS // numbers, 1) if numbers < 8 * BATCH_ELEMENTS else 0

    def _design(self, expansion: Expansion) -> Array:
        rows = slice(0, self._cohort.n_rows)
        columns = expansion.static(rows)[None]
        if len(expansion.shapes) > 1:
            shapes = expansion.shape_values(self._points, rows).swapaxes(0, 1)
            static = columns[0]
            columns = shapes.take(expansion.shape_of, axis=1)
            columns *= static
        return expansion.basis.reduce(columns)

    def _conditionals(self, model: DensityModel) -> Iterator[_LeastSquares]:
        """A joint normal density is the product of each response's, given those before it."""
        cohort = self._cohort
        noisy = self._cohort.noise.variables
        design = self._design(cohort.expansion(model.design))
        for name, origin in zip(model.responses, origins(model, cohort.table), strict=True):
            values = (
                self._points[noisy.index(name)]
                if name in noisy
                else cohort.table.standardised(name)
            )
            fit = _LeastSquares.of(design, values + origin, cohort.sampling_weights)
            yield fit
            if name != model.responses[-1]:
                design = np.broadcast_to(design, (len(fit.residuals), *design.shape[1:]))
                design = np.concatenate([design, fit.residuals[:, None]], axis=1)

    def _total(self, by_draw: Array) -> Array:
        """Sum over the draws. A first axis of length 1 holds a value that every draw shares."""
        return np.asarray(by_draw.sum(axis=0) * (self._count / len(by_draw)))

    def coefficients(self) -> Array:
        """Return the outcome model's coefficients, summed over the draws."""
        return self._total(self._fit.coefficients)

    def influence(self) -> Array:
        """Return the sandwich influence, by (coefficient, row), summed over the draws.

        A density's score is the derivative of its log. So estimating the density adds to the
        outcome's scores their projection on that score, with the density's sign.
        """
        fit = self._fit
        sampling = self._cohort.sampling_weights
        total = self._cohort.total_weight
        scores = fit.design * (self._weights * fit.residuals)[:, None]
        factor_pairs = [(fit.inverse, scores)]
        for sign, density, variance, squares in self._densities:
            for_mean = density.design * density.residuals[:, None]
            for_variance = squares[:, None] - 1
            for density_scores, inverse in (
                (for_mean, density.inverse / variance[:, None]),
                (for_variance, np.full((1, 1, 1), 0.5 / total)),
            ):
                moves = sign * fit.inverse @ (scores @ density_scores.swapaxes(1, 2)) @ inverse
                factor_pairs.append(
                    (moves, density_scores if len(sampling) == 1 else density_scores * sampling)
                )
        return np.asarray(sum(self._summed_product(*pair) for pair in factor_pairs))

    def _summed_product(self, matrices: Array, columns: Array) -> Array:
        if len(columns) == 1:
            return np.asarray(self._total(matrices) @ columns[0])
        matrices = np.broadcast_to(matrices, (len(columns), *matrices.shape[1:]))
        return np.asarray(np.hstack(list(matrices)) @ columns.reshape(-1, columns.shape[2]))
