"""Simulation-extrapolation (Web Appendix E)."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from csmodels.core.arrays import Array, matvec, summed, symmetric_root
from csmodels.core.covariance import Linearisation
from csmodels.core.nodes import uniforms
from csmodels.core.stack import Stack
from csmodels.corrections.simex_batches import Draws, UnsafeError
from csmodels.errors import CSModelsError, Finding, NoSolutionError
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Controls, solve
from csmodels.fitting.solved import Solved
from csmodels.parts.cohort import Cohort
from csmodels.parts.noise import NO_NOISE
from csmodels.progress import tracked

LAMBDAS = (0.5, 1.0, 1.5, 2.0)
# The quadratic fitted to λ = 0 and LAMBDAS, at λ = −1, is this combination of their values.
EXTRAPOLATION = np.vander([-1.0], 3)[0] @ np.linalg.pinv(np.vander([0.0, *LAMBDAS], 3))


class Extrapolated(Solved):
    """The SIMEX estimate. Its `solution` is the uncorrected fit, from which the refits start."""

    def __init__(self, problem: Problem, controls: Controls, draws: int, seed: int) -> None:
        super().__init__(problem.on(replace(problem.cohort, noise=NO_NOISE)), controls)
        self.problem = problem
        self._draws = draws
        self._seed = seed
        self._controls = replace(controls, start=self.solution.function.coefficients)

    def _shares(self, cohort: Cohort, cov_type: str | None) -> Iterator[tuple[Array, Array]]:
        """Yield each fit's term of the extrapolated estimate and, given a `cov_type`, influence."""
        everyone = slice(0, cohort.n_rows)
        naive = replace(cohort, noise=NO_NOISE)
        measured = cohort.measured(everyone)
        root = symmetric_root(cohort.noise.in_rows(everyone))
        problem = self.problem.on(cohort)
        naive_fit = self._one(naive, cov_type)
        yield EXTRAPOLATION[0] * naive_fit[0], EXTRAPOLATION[0] * naive_fit[1]
        size = Draws.batch_size(self.solution) if cov_type in (None, "sandwich") else 0
        batches = list(
            itertools.product(enumerate(LAMBDAS, start=1), range(0, self._draws, size or 1))
        )
        for (level, multiple), start in tracked(batches, len(batches), "SIMEX"):
            keys = ([self._seed, level, d] for d in range(self._draws)[start : start + (size or 1)])
            drawn = (special.ndtri(uniforms(key, measured.size)) for key in keys)
            steps = np.stack([matvec(root, noise.reshape(measured.shape)) for noise in drawn], 1)
            points = measured[:, None] + np.sqrt(multiple) * steps
            try:
                totals = self._together(problem, points, cov_type) if size else None
                if totals is None:
                    totals = summed(
                        self._one(cohort.taking_as_true(draw), cov_type)
                        for draw in points.swapaxes(0, 1)
                    )
            except CSModelsError as error:
                raise NoSolutionError(
                    f"SIMEX failed on data with {multiple:g} times the error added. {error}"
                ) from None
            share = EXTRAPOLATION[level] / self._draws
            yield share * totals[0], share * totals[1]

    def _one(self, cohort: Cohort, cov_type: str | None) -> tuple[Array, Array]:
        """Fit one data set, and return its estimates and any influence on them."""
        solution = solve(self.problem.on(cohort), self._controls)
        if cov_type is None:
            return solution.values, np.zeros(0)
        linearisation = Linearisation(solution, cohort.units)
        return solution.values, linearisation.influence(cov_type, solution.keys)

    @staticmethod
    def _together(
        problem: Problem, points: Array, cov_type: str | None
    ) -> tuple[Array, Array] | None:
        """Fit a batch of draws and sum over them, or return None if that route is unsafe."""
        try:
            with np.errstate(all="ignore"):
                draws = Draws(problem, points)
        except UnsafeError:
            return None
        influence = (
            np.zeros(0) if cov_type is None else problem.cohort.units.totals(draws.influence())
        )
        return draws.coefficients(), influence

    def coefficients(self, cohort: Cohort | None = None) -> Array:
        return summed(self._shares(cohort or self.problem.cohort, None))[0]

    def linearised(self, cov_type: str, findings: list[Finding]) -> tuple[Array, Array]:
        """The estimate is a linear combination of fits, so its influence is that of theirs."""
        cohort = self.problem.cohort
        perturbations = self.problem.perturbations()
        coefficients, influence = summed(self._shares(cohort, cov_type))
        if not perturbations:
            return coefficients, influence
        # An estimated measurement adds its delta-method effect, by differences on the same draws.
        stack = Stack([], cohort.n_rows, self.problem.equations())
        on_error = Linearisation(stack, cohort.units).influence(cov_type, list(stack.blocks))
        rates = [
            (perturbation, perturbation.rates(slice(0, cohort.n_rows)))
            for perturbation in perturbations
        ]
        for key, block in stack.slices.items():
            for position, row in enumerate(on_error[block]):
                moves = [
                    (perturbation, rate[key][position])
                    for perturbation, rate in rates
                    if key in rate
                ]
                step = 10 * min(s.step / max(np.abs(rate).max(), 1e-9) for s, rate in moves)
                moved = cohort
                for perturbation, rate in moves:
                    moved = perturbation.moved(moved, step * rate)
                influence += np.outer((self.coefficients(moved) - coefficients) / step, row)
        return coefficients, np.vstack([influence, on_error])
