"""Simulation-extrapolation (Web Appendix E)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from csmodels.core.arrays import Array, matvec, symmetric_root
from csmodels.core.covariance import Linearisation
from csmodels.core.nodes import uniforms
from csmodels.core.stack import Stack
from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.estimation.outcome import OUTCOME
from csmodels.estimation.problem import Problem
from csmodels.estimation.solve import Controls, Solution, solve

LAMBDAS = (0.5, 1.0, 1.5, 2.0)
# The quadratic fitted to λ = 0 and LAMBDAS, at λ = −1, is this combination of their values.
EXTRAPOLATION = np.vander([-1.0], 3)[0] @ np.linalg.pinv(np.vander([0.0, *LAMBDAS], 3))


@dataclass(frozen=True, eq=False)
class Simex:
    problem: Problem
    controls: Controls
    draws: int
    seed: int

    def _fits(self, naive: Solution) -> Iterator[tuple[int, Solution]]:
        """Yield each fit to data with added error, and the position of its λ."""
        problem, everyone = self.problem, slice(0, self.problem.n_rows)
        measured, root = problem.measured(everyone), symmetric_root(problem.error.in_rows(everyone))
        controls = replace(self.controls, start=naive.outcome.coefficients)
        for level, multiple in enumerate(LAMBDAS, start=1):
            for draw in range(self.draws):
                noise = special.ndtri(uniforms([self.seed, level, draw], measured.size))
                points = measured + np.sqrt(multiple) * matvec(root, noise.reshape(measured.shape))
                try:
                    solution = solve(problem.taking_as_true(points), controls)
                except CSModelsError as error:
                    raise NoSolutionError(
                        f"SIMEX failed on data with {multiple:g} times the error added. {error}"
                    ) from None
                yield level, solution

    def coefficients(self, naive: Solution) -> Array:
        total: Array = EXTRAPOLATION[0] * naive.outcome.coefficients
        for level, solution in self._fits(naive):
            total = total + EXTRAPOLATION[level] / self.draws * solution.outcome.coefficients
        return total

    def linearise(self, naive: Solution, cov_type: str) -> tuple[Array, Array]:
        """The estimate is a linear combination of fits, so its influence is that of theirs."""
        coefficients = EXTRAPOLATION[0] * naive.outcome.coefficients
        influence = EXTRAPOLATION[0] * self._influence(naive, cov_type)
        for level, solution in self._fits(naive):
            share = EXTRAPOLATION[level] / self.draws
            coefficients = coefficients + share * solution.outcome.coefficients
            influence += share * self._influence(solution, cov_type)
        return coefficients, self._with_error_uncertainty(naive, coefficients, influence, cov_type)

    def _influence(self, solution: Solution, cov_type: str) -> Array:
        stack = Stack(solution.parts, self.problem.n_rows)
        return Linearisation(stack, self.problem.units).influence(cov_type, [OUTCOME])

    def _with_error_uncertainty(
        self, naive: Solution, coefficients: Array, influence: Array, cov_type: str
    ) -> Array:
        """Add the delta-method effect of an estimated Σ, by differences on the same draws."""
        problem, error = self.problem, self.problem.error
        if error.equations is None:
            return influence
        stack = Stack([], problem.n_rows, error.equations)
        on_error = Linearisation(stack, problem.units).influence(cov_type, error.keys)
        step = 1e-4 * np.diag(error.cov).min()
        for unit, own in zip(np.eye(len(on_error)), on_error, strict=True):
            moved = replace(
                problem, error=error.with_entries(error.equations.solution + step * unit)
            )
            slope = (replace(self, problem=moved).coefficients(naive) - coefficients) / step
            influence = influence + np.outer(slope, own)
        return np.vstack([influence, on_error])
