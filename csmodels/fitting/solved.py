"""Solving the equations as they stand, which is where every correction starts."""

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.stack import Named
from csmodels.errors import Finding
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Controls, solve
from csmodels.parts.measurement import Measurement, RowEquations
from csmodels.parts.outcome import OUTCOME
from csmodels.parts.weight import Weight


class Solved:
    """A problem that a correction has solved, from which its covariance can be worked out.

    `equations` are those to stack after the measurement's, and are evaluated on the rows `base`.
    `solution` is the last of them. Here it is all of them, but a subclass may add others.
    """

    def __init__(self, problem: Problem, controls: Controls) -> None:
        self.problem = problem
        self.solution = solve(problem, controls)
        self.equations: RowEquations = self.solution
        self.base = problem.cohort

    def coefficients(self) -> Array:
        return self.solution.values

    def weights(self) -> list[Weight]:
        return list(self.solution.weighting.factors)

    def nuisance(self) -> list[Named]:
        sources: list[Measurement | Weight] = [*self.problem.measurement, *self.weights()]
        named = [block for source in sources for block in source.parameters()]
        named += [n for step in self.problem.measurement for n in step.row_parameters(self.base)]
        return [*named, *self.solution.further_parameters()]

    def linearised(self, cov_type: str, findings: list[Finding]) -> tuple[Array, Array]:
        """Return the coefficients, and the influences on them and on the measurement."""
        linearisation = self.problem.linearisation(self.equations, self.base)
        measurement_keys = [key for part in self.problem.equations() for key in part.blocks]
        keys = [*self.solution.keys, *measurement_keys]
        needs_sandwich = cov_type == "bias-corrected"
        influence = linearisation.influence(cov_type, keys, is_last_use=not needs_sandwich)
        if needs_sandwich:
            to_user = self.problem.design.basis.to_user
            inflated = _variances(to_user, influence[: len(to_user)])
            sandwich = _variances(to_user, linearisation.influence("sandwich", [OUTCOME]))
            if np.any(inflated > 25 * sandwich):
                findings.append(
                    Finding(
                        "bias-corrected-inflated",
                        "Some bias-corrected standard errors are over five times the sandwich "
                        "ones. This correction depends on the origin of each design column, and "
                        "overshoots when columns are far from 0.",
                        "Centre them, or use cov_type='jackknife'.",
                    )
                )
        return self.coefficients(), influence


def _variances(matrix: Array, columns: Array) -> Array:
    return np.diag(matrix @ (columns @ columns.T) @ matrix.T)
