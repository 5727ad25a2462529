"""Simulation-extrapolation (Web Appendix E)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from csmodels.core.arrays import Array, matvec, summed, symmetric_root
from csmodels.core.covariance import Linearisation
from csmodels.core.nodes import uniforms
from csmodels.core.stack import Stack
from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.fitting.direct import Direct
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Controls, Solution, solve
from csmodels.measurement.cohort import Cohort
from csmodels.measurement.noise import NO_NOISE

LAMBDAS = (0.5, 1.0, 1.5, 2.0)
# The quadratic fitted to λ = 0 and LAMBDAS, at λ = −1, is this combination of their values.
EXTRAPOLATION = np.vander([-1.0], 3)[0] @ np.linalg.pinv(np.vander([0.0, *LAMBDAS], 3))


class Simex(Direct):
    """`solution` is the uncorrected one that it starts from."""

    def __init__(self, problem: Problem, controls: Controls, draws: int, seed: int) -> None:
        super().__init__(problem.on(replace(problem.cohort, noise=NO_NOISE)), controls)
        self.problem, self._draws, self._seed = problem, draws, seed
        self._controls = replace(controls, start=self.solution.function.coefficients)

    def _fits(self, cohort: Cohort) -> Iterator[tuple[float, Solution]]:
        """Yield each fit to `cohort` with added error, after its share of the estimate."""
        everyone, naive = slice(0, cohort.n_rows), replace(cohort, noise=NO_NOISE)
        measured, root = cohort.measured(everyone), symmetric_root(cohort.noise.in_rows(everyone))
        yield EXTRAPOLATION[0], solve(self.problem.on(naive), self._controls)
        for level, multiple in enumerate(LAMBDAS, start=1):
            for draw in range(self._draws):
                noise = special.ndtri(uniforms([self._seed, level, draw], measured.size))
                points = measured + np.sqrt(multiple) * matvec(root, noise.reshape(measured.shape))
                try:
                    solution = solve(self.problem.on(cohort.taking_as_true(points)), self._controls)
                except CSModelsError as error:
                    raise NoSolutionError(
                        f"SIMEX failed on data with {multiple:g} times the error added. {error}"
                    ) from None
                yield EXTRAPOLATION[level] / self._draws, solution

    def coefficients(self, cohort: Cohort | None = None) -> Array:
        fits = self._fits(cohort or self.problem.cohort)
        return np.asarray(sum(share * found.function.values for share, found in fits))

    def linearised(self, cov_type: str, notes: list[str]) -> tuple[Array, Array]:
        """The estimate is a linear combination of fits, so its influence is that of theirs."""
        cohort, slopes = self.problem.cohort, self.problem.slopes()
        coefficients, influence = summed(
            (
                share * found.function.values,
                share
                * Linearisation(found, cohort.units).influence(
                    cov_type, list(found.function.blocks)
                ),
            )
            for share, found in self._fits(cohort)
        )
        if not slopes:
            return coefficients, influence
        # An estimated measurement adds its delta-method effect, by differences on the same draws.
        stack = Stack([], cohort.n_rows, self.problem.equations())
        on_error = Linearisation(stack, cohort.units).influence(cov_type, list(stack.blocks))
        rates = [(slope, slope.rates(slice(0, cohort.n_rows))) for slope in slopes]
        for key, own in stack.slices.items():
            for position, row in enumerate(on_error[own]):
                moves = [(slope, rate[key][position]) for slope, rate in rates if key in rate]
                step = 10 * min(s.step / max(np.abs(rate).max(), 1e-9) for s, rate in moves)
                moved = cohort
                for slope, rate in moves:
                    moved = slope.moved(moved, step * rate)
                influence += np.outer((self.coefficients(moved) - coefficients) / step, row)
        return coefficients, np.vstack([influence, on_error])
