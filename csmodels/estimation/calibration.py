"""Regression calibration (Web Appendix E), with the calibration model in the stack.

Each mismeasured value W is replaced by its best linear prediction W − Σ (D + Σ)⁻¹ e, where e is
its residual given the error-free covariates, and D the covariance of the true residual.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import groupby

import numpy as np

from csmodels.core.arrays import Array, join, matmul, matvec, pseudo_inverse, row_blocks
from csmodels.core.polynomial import Basis, Monomial, Polynomial, multiply
from csmodels.core.stack import ONE, Contribution, Detail, Stack, Term
from csmodels.estimation.gram import Gram
from csmodels.estimation.normal import NormalDensity
from csmodels.estimation.problem import DensityModel, Problem
from csmodels.estimation.solve import Controls, Solution, solve
from csmodels.formula.atoms import AtomTable
from csmodels.formula.design import Design, DesignTerm

# In standard deviations. The scores are smooth, so central differences keep about ten digits.
STEP = 1e-5


class Calibration:
    """The calibration equations, then the uncorrected equations at the calibrated values."""

    def __init__(self, problem: Problem, controls: Controls) -> None:
        table, covariates = _covariates(problem)
        # Scaling Σ by (n − 1) / n amounts to the usual divisor n − 1 in the sample covariances.
        scaled = replace(problem, table=table, error=problem.error.times(1 - 1 / problem.n_rows))
        model = DensityModel("calibration", problem.error.variables, covariates)
        self.problem, self.model = problem, NormalDensity(scaled, model)
        blocks = row_blocks(problem.n_rows, self.model.width)
        self._points = join([self._calibrated(rows) for rows in blocks])
        self.solution = solve(problem.taking_as_true(self._points), controls)
        self._stack = self._stack_of(self.solution)
        self._nudged: list[tuple[Stack, Stack]] = []
        self.blocks = {**self.model.blocks, **self._stack.blocks}
        self.width = self.model.width + self._stack.width * (1 + len(self._points))

    def _stack_of(self, solution: Solution) -> Stack:
        return Stack(solution.parts, self.problem.n_rows)

    def _shrinkage(self, rows: slice) -> tuple[Array, Array, Array]:
        """Return the covariates, Σ(D + Σ)⁻¹ and (D + Σ)⁻¹e."""
        error, residuals = self.model.problem.error.in_rows(rows), self.model.residuals(rows)
        precision = pseudo_inverse(self.model.covariance[:, :, None] + error)
        return residuals.design, matmul(error, precision), matvec(precision, residuals.values)

    def _calibrated(self, rows: slice) -> Array:
        error = self.model.problem.error.in_rows(rows)
        return self.problem.measured(rows) - matvec(error, self._shrinkage(rows)[2])

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        contribution = self.model.evaluate(rows, detail)
        contribution.extend(self._stack.evaluate(rows, detail))
        if detail == "all":
            slopes = self._score_slopes(rows)
            for parameters, direction, right in self._point_slopes(rows):
                for key in self._stack.blocks:
                    left = -sum(s[key] * d for s, d in zip(slopes, direction, strict=True))
                    contribution.terms.append(Term(key, np.asarray(left), parameters, right))
        return contribution

    def _score_slopes(self, rows: slice) -> list[dict[str, Array]]:
        """Differentiate each row's scores in its own calibrated values."""
        if not self._nudged:
            for step in STEP * np.eye(len(self._points))[:, :, None]:
                up, down = (self.problem.taking_as_true(self._points + s) for s in (step, -step))
                self._nudged.append(
                    (self._stack_of(self.solution.on(up)), self._stack_of(self.solution.on(down)))
                )
        slopes = []
        for pair in self._nudged:
            above, below = (stack.evaluate(rows, "scores").scores for stack in pair)
            slopes.append({key: (above[key] - below[key]) / (2 * STEP) for key in above})
        return slopes

    def _point_slopes(self, rows: slice) -> Iterator[tuple[str, Array, Array]]:
        """Yield the derivative of the calibrated values in each block, as direction ⊗ right."""
        covariates, shrinkage, scaled = self._shrinkage(rows)

        def through_entry(matrix: Array, first: int, second: int) -> Array:
            pairs = {(first, second), (second, first)}
            return np.asarray(sum(matrix[:, i] * scaled[j] for i, j in pairs))

        for position, key in enumerate(self.model.mean_keys):
            yield key, shrinkage[:, position], covariates
        for key, (first, second) in self.model.pairs.items():
            yield key, through_entry(shrinkage, first, second), ONE
        remainder = shrinkage - np.eye(len(scaled))[:, :, None]
        for key, first, second, multiplier in self.model.problem.error.estimated(rows):
            yield key, through_entry(remainder, first, second), multiplier[None]


def _covariates(problem: Problem) -> tuple[AtomTable, Design]:
    """Every error-free term that the fit uses, with its lower-order terms and none aliased."""
    outside = {} if problem.offset is None else {"offset": problem.offset}
    if problem.known_weights is not None:
        for name, column in problem.known_weights.columns.items():
            if (
                name not in (*problem.error.variables, problem.outcome_name)
                and not column.missing.any()
            ):
                outside.update(column.as_numbers())
    table, added = problem.table.with_values(outside)
    moving = set(table.depending_on(range(len(table.atoms)), problem.error.variables))
    monomials = {m for design in problem.designs for m in design.basis.monomials}
    atoms = {*table.with_arguments(atom for m in monomials for atom in m), *added}
    exact = {tuple(atom for atom in m if atom not in moving) for m in monomials}
    exact |= {(), *((atom,) for atom in atoms - moving)}
    candidates = sorted(exact, key=lambda monomial: (len(monomial), monomial))
    # Two formulas may code one factor differently.
    gram = Gram(replace(problem, table=table), _design(table, candidates))
    return table, _design(table, [candidates[j] for j in gram.independent_columns()])


def _design(table: AtomTable, monomials: list[Monomial]) -> Design:
    names: list[str] = []
    columns: list[Polynomial] = []
    for monomial in monomials:
        powers = [(table.atoms[n].label, len(list(run))) for n, run in groupby(monomial)]
        label = ":".join(f"I({name} ** {p})" if p > 1 else name for name, p in powers)
        repeats = sum(name.partition(" #")[0] == label for name in names)
        names.append(f"{label} #{repeats + 1}" if repeats else label or "Intercept")
        factors: list[Polynomial] = [
            {(n,): table.atoms[n].scale, (): table.atoms[n].centre} for n in monomial
        ]
        one: Polynomial = {(): 1.0}
        product = reduce(multiply, factors, one)
        columns.append({m: value for m, value in product.items() if m in monomials})
    terms = tuple(DesignTerm(names[j], j, j + 1, m) for j, m in enumerate(monomials))
    return Design("the calibration model", tuple(names), terms, Basis.spanning(columns))
