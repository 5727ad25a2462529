"""The corrected outcome score s · C[SW · r · x], which all three estimators share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from csmodels.core.arrays import Array, join, length, pseudo_inverse, row_blocks, take
from csmodels.core.links import IDENTITY
from csmodels.core.moments import (
    Moments,
    NodeMoments,
    Predictor,
    corrected_moments,
    error_derivative,
    imaginary_steps,
)
from csmodels.core.nodes import Quadrature, Rule
from csmodels.core.scores import Function, Mean, Score
from csmodels.core.stack import Contribution, Detail, Term
from csmodels.core.tilt import Quadratic, tilt
from csmodels.errors import NoSolutionError
from csmodels.estimation.densities import Density
from csmodels.estimation.problem import Problem, block_of

OUTCOME = "outcome"
# Squares of weights must stay finite.
MAX_LOG_WEIGHT = 300.0


class Weighting:
    """The stabilised weight, folded into the operator once for all values of the coefficients."""

    def __init__(self, problem: Problem, densities: Sequence[Density]) -> None:
        self.problem, self.densities = problem, densities
        dimensions = len(problem.error.variables)
        self._known_rule = Quadrature(16 if dimensions <= 2 else 4)
        width = sum(density.width for density in densities) + dimensions**2
        blocks = list(row_blocks(problem.n_rows, width)) if densities else []
        self.corrected = np.ones(1)
        self._shift, self._covariance = np.zeros((dimensions, 1)), None
        if blocks:
            tilted = [tilt(self.log_weight(rows), problem.error.in_rows(rows)) for rows in blocks]
            logs, self._shift, self._covariance = (
                _gather(parts, blocks) for parts in zip(*tilted, strict=True)
            )
            if not np.abs(logs.max()) < MAX_LOG_WEIGHT:
                raise NoSolutionError(
                    "The inverse probability weights overflow, so positivity fails: some "
                    "exposures are all but impossible under the propensity model. Check that "
                    "model and me_cov, and look for outlying exposures."
                )
            self.corrected = np.exp(logs)
        elif problem.known_weights is not None:
            blocks = list(row_blocks(problem.n_rows, 4 * self._known_rule.size(dimensions)))
            self.corrected = join([self.step_moments(rows)[0] for rows in blocks])

    def log_weight(self, rows: slice) -> Quadratic:
        total = Quadratic.constant(np.zeros(1), len(self.problem.error.variables))
        for density in self.densities:
            total = total.plus(density.log_density(rows), density.model.sign)
        return total

    def tilted(self, rows: slice) -> tuple[Array, Array, Array]:
        """Return w̃, the shift and the shrunken covariance."""
        covariance = self._covariance
        return (
            take(self.corrected, rows),
            take(self._shift, rows),
            self.problem.error.in_rows(rows) if covariance is None else take(covariance, rows),
        )

    def step_moments(self, rows: slice) -> tuple[Array, Array, Array]:
        """Return C[SW], C[SW u] and C[SW uu'], where u is the step from the measured values."""
        if self.problem.known_weights is None:
            weights, shift, covariance = self.tilted(rows)
            return weights, weights * shift, weights * (shift[:, None] * shift - covariance)
        steps, weights = self.at_nodes(self._known_rule, rows)
        moments = weights, weights * steps, weights * steps[:, None] * steps
        total, first, second = (moment.real.sum(axis=-2) for moment in moments)
        return total, first, second

    def at_nodes(self, rule: Rule, rows: slice) -> tuple[Array, Array]:
        """Return the steps iε, and the nodes' weights times SW there, with no tilt."""
        problem = self.problem
        steps, weights = imaginary_steps(problem.error.in_rows(rows), rule, rows)
        if self.densities:
            log_weight = self.log_weight(rows)
            weights = weights * np.exp(log_weight.value + log_weight.change(steps))
        if problem.known_weights is not None:
            weights = weights * problem.known_weights(rows, self._columns_at(steps, rows))
        return steps, np.broadcast_to(weights, (len(weights), length(rows)))

    def _columns_at(self, steps: Array, rows: slice) -> dict[str, Array]:
        """Read from the atoms, which regression calibration and SIMEX replace."""
        table, variables = self.problem.table, self.problem.error.variables
        columns = {}
        for name in self.problem.replaced + variables:
            number = table.variable(name)
            values = table.values[number][None, rows]
            if name in variables:
                values = values + steps[variables.index(name)]
            columns[name] = table.atoms[number].centre + table.atoms[number].scale * values
        return columns


def _gather(parts: Sequence[Array], blocks: list[slice]) -> Array:
    """Join blocks of rows, unless every row shares one value."""
    if all(part.shape[-1] == 1 and np.array_equal(part, parts[0]) for part in parts):
        return parts[0]
    if len(parts) == 1:
        return parts[0]
    filled = zip(parts, blocks, strict=True)
    return join([np.broadcast_to(part, (*part.shape[:-1], length(rows))) for part, rows in filled])


@dataclass(frozen=True)
class _Evaluated:
    moments: Moments
    weights: Array
    shift: Array


class OutcomeEquations:
    def __init__(self, weighting: Weighting, score: Score, rule: Rule) -> None:
        self.weighting, self.score, self.rule = weighting, score, rule
        self.problem = problem = weighting.problem
        self.design = design = problem.expansion(problem.design)
        self.coefficients = np.zeros(design.size)
        self.blocks = {OUTCOME: block_of(problem.design)}
        self._is_tilted = isinstance(rule, Quadrature) and problem.known_weights is None
        is_reduced = self._is_tilted and design.is_linear
        self.dimensions = 1 if is_reduced else len(problem.error.variables)
        shapes, n_nodes = len(design.shapes), rule.size(self.dimensions)
        self.width = 2 * design.width + shapes**2 + n_nodes * (2 if is_reduced else 2 * shapes)

    @property
    def is_exact(self) -> bool:
        """Whether the equations stay the same as nodes are added."""
        if not isinstance(self.rule, Quadrature) or not self.problem.error.variables:
            return True
        if not self._is_tilted:
            return False
        if self.design.is_linear:
            return self.score.closed_form
        return self.score.link.name == "identity" and self.design.degree is not None

    def predictor(self, coefficients: Array, rows: slice) -> Predictor:
        offset = self.problem.offset
        return Predictor(
            self.design,
            rows,
            self.design.shape_coefficients(coefficients, rows),
            None if offset is None else offset[rows],
            self.problem.outcome[rows],
        )

    def moments(
        self, coefficients: Array, rows: slice, function: Function | None = None
    ) -> _Evaluated:
        """Correct the score, or another `function` of the linear predictor."""
        problem, rule, function = self.problem, self.rule, function or self.score
        predictor, measured = self.predictor(coefficients, rows), problem.measured(rows)
        weights = take(problem.weights, rows)
        if self._is_tilted:
            assert isinstance(rule, Quadrature)
            corrected, shift, covariance = self.weighting.tilted(rows)
            moments = corrected_moments(function, predictor, measured + shift, covariance, rule)
            return _Evaluated(moments, weights * corrected, shift)
        moments = NodeMoments(function, predictor, measured, *self.weighting.at_nodes(rule, rows))
        return _Evaluated(moments, weights, np.zeros((len(measured), 1)))

    def totals(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the summed score and information."""
        design = self.design
        score, information = np.zeros(design.width), np.zeros((design.width, design.width))
        for rows in row_blocks(self.problem.n_rows, self.width):
            at, static = self.moments(coefficients, rows), design.static(rows)
            values, curvature = at.moments.value * at.weights, at.moments.curvature() * at.weights
            parts = [static[members] for members in design.members]
            for t, members in enumerate(design.members):
                score[members] += parts[t] @ values[t]
                for s, others in enumerate(design.members[: t + 1]):
                    products = parts[t] * curvature[t, s] @ parts[s].T
                    information[members[:, None], others] -= products
                    if s < t:
                        information[others[:, None], members] -= products.T
        reduce = design.basis.reduce
        return reduce(score), reduce(reduce(information).T)

    def predictor_sd(self) -> float:
        """The largest standard deviation that the error gives the linear predictor."""
        problem, largest = self.problem, 0.0
        for rows in row_blocks(problem.n_rows, self.width):
            predictor, error = self.predictor(self.coefficients, rows), problem.error.in_rows(rows)
            moments = corrected_moments(
                Mean(IDENTITY), predictor, problem.measured(rows), error, Quadrature(2)
            )
            largest = max(largest, float(moments.predictor_variance().max()))
        return float(np.sqrt(largest))

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        at, design = self.moments(self.coefficients, rows), self.design
        contribution = Contribution({OUTCOME: design.columns(at.moments.value * at.weights, rows)})
        if detail != "scores":
            curvature = at.moments.curvature() * -at.weights
            for shape, part, left in design.static_by_shape(rows):
                right = design.columns(curvature[shape], rows)
                contribution.terms.append(Term(OUTCOME, left, OUTCOME, right, part))
        if detail == "all":
            contribution.terms.extend(self._nuisance_terms(at, rows))
        return contribution

    def _nuisance_terms(self, at: _Evaluated, rows: slice) -> Iterator[Term]:
        moments, columns, error = at.moments, self.design.columns, self.problem.error
        for density in self.weighting.densities:
            weights = -density.model.sign * at.weights
            for slope in density.slopes(rows, at.shift):
                by_shape = slope.constant * moments.value
                if slope.first is not None:
                    by_shape += moments.times(slope.first, slope.second)
                yield Term(
                    OUTCOME, columns(by_shape * weights, rows), slope.parameters, slope.right
                )
        if error.equations is not None:
            precision = pseudo_inverse(error.in_rows(rows))
            for entry, first, second, multiplier in error.estimated(rows):
                by_shape = error_derivative(moments, precision, at.shift, first, second)
                yield Term(OUTCOME, columns(by_shape * -at.weights, rows), entry, multiplier[None])
