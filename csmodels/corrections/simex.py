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
    """`solution` is the uncorrected one that it starts from."""

    def __init__(self, problem: Problem, controls: Controls, draws: int, seed: int) -> None:
        super().__init__(problem.on(replace(problem.cohort, noise=NO_NOISE)), controls)
        self.problem, self._draws, self._seed = problem, draws, seed
        self._controls = replace(controls, start=self.solution.function.coefficients)

    def _shares(self, cohort: Cohort, cov_type: str | None) -> Iterator[tuple[Array, Array]]:
        """Yield the parts of the estimate and, given a `cov_type`, of its influence."""
        everyone, naive = slice(0, cohort.n_rows), replace(cohort, noise=NO_NOISE)
        measured, root = cohort.measured(everyone), symmetric_root(cohort.noise.in_rows(everyone))
        problem, first = self.problem.on(cohort), self._one(naive, cov_type)
        yield EXTRAPOLATION[0] * first[0], EXTRAPOLATION[0] * first[1]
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
                found = (size and self._together(problem, points, cov_type)) or summed(
                    self._one(cohort.taking_as_true(own), cov_type) for own in points.swapaxes(0, 1)
                )
            except CSModelsError as error:
                raise NoSolutionError(
                    f"SIMEX failed on data with {multiple:g} times the error added. {error}"
                ) from None
            share = EXTRAPOLATION[level] / self._draws
            yield share * found[0], share * found[1]

    def _one(self, cohort: Cohort, cov_type: str | None) -> tuple[Array, Array]:
        found = solve(self.problem.on(cohort), self._controls)
        if cov_type is None:
            return found.function.values, np.zeros(0)
        blocks = list(found.function.blocks)
        return found.function.values, Linearisation(found, cohort.units).influence(cov_type, blocks)

    @staticmethod
    def _together(
        problem: Problem, points: Array, cov_type: str | None
    ) -> tuple[Array, Array] | None:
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
        cohort, perturbations = self.problem.cohort, self.problem.perturbations()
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
        for key, own in stack.slices.items():
            for position, row in enumerate(on_error[own]):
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
