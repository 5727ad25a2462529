"""Simulation-extrapolation (Web Appendix E), with Stefanski and Cook's variance."""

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
from csmodels.estimation.uncertainty import unit_stream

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

    def linearise(self, naive: Solution, cov_type: str) -> tuple[Array, Array, list[str]]:
        """Return the coefficients, influences whose covariance is SIMEX's own, and warnings."""
        own = self._influence(naive, cov_type)
        influence = EXTRAPOLATION[0] * own
        covariance = EXTRAPOLATION[0] * self._covariance(own, cov_type)
        estimates: dict[int, list[Array]] = {}
        for level, solution in self._fits(naive):
            own, share = self._influence(solution, cov_type), EXTRAPOLATION[level] / self.draws
            influence += share * own
            covariance += share * self._covariance(own, cov_type)
            estimates.setdefault(level, []).append(solution.outcome.coefficients)
        coefficients = EXTRAPOLATION[0] * naive.outcome.coefficients
        for level, found in estimates.items():
            coefficients = coefficients + EXTRAPOLATION[level] * np.mean(found, axis=0)
            covariance -= EXTRAPOLATION[level] * np.atleast_2d(np.cov(found, rowvar=False))
        influence, notes = self._matched(influence, covariance, cov_type)
        return (
            coefficients,
            self._with_error_uncertainty(naive, coefficients, influence, cov_type),
            notes,
        )

    def _influence(self, solution: Solution, cov_type: str) -> Array:
        stack = Stack(solution.parts, self.problem.n_rows)
        return Linearisation(stack, self.problem.units).influence(cov_type, [OUTCOME])

    def _covariance(self, influence: Array, cov_type: str) -> Array:
        return np.asarray(sum(u @ u.T for _, u in unit_stream(self.problem, cov_type, influence)()))

    def _matched(self, influence: Array, target: Array, cov_type: str) -> tuple[Array, list[str]]:
        """Stretch the influences to have covariance `target`, so that curves can use them."""
        values, vectors = np.linalg.eigh(self._covariance(influence, cov_type))
        kept = values > 1e-12 * values[-1]
        colour, whiten = (
            vectors[:, kept] * np.sqrt(values[kept]),
            vectors[:, kept] / np.sqrt(values[kept]),
        )
        ratios, axes = np.linalg.eigh(whiten.T @ target @ whiten)
        if ratios[0] <= 0:
            return influence, [
                "SIMEX's extrapolated covariance is not positive definite, so the standard errors "
                "come from its extrapolated influence functions instead. Raise n_draws, or use "
                "cov_type='bootstrap'."
            ]
        return colour @ (axes * np.sqrt(ratios)) @ axes.T @ whiten.T @ influence, []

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
