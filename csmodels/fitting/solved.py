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
    """`equations` stand in the stack, on the rows `base`, and `solution` is their last part."""

    def __init__(self, problem: Problem, controls: Controls) -> None:
        self.problem, self.solution = problem, solve(problem, controls)
        self.equations: RowEquations = self.solution
        self.base = problem.cohort

    def coefficients(self) -> Array:
        return self.solution.function.values

    def weights(self) -> list[Weight]:
        return list(self.solution.weighting.factors)

    def nuisance(self) -> list[Named]:
        parts: list[Measurement | Weight] = [*self.problem.measurement, *self.weights()]
        named = [named for part in parts for named in part.parameters()]
        return [*named, *self.solution.further_parameters()]

    def linearised(self, cov_type: str, findings: list[Finding]) -> tuple[Array, Array]:
        """Return the coefficients, and the influences on them and on the measurement."""
        linearisation = self.problem.linearisation(self.equations, self.base)
        keys = [key for part in self.problem.equations() for key in part.blocks]
        keys, is_checked = [*self.solution.function.blocks, *keys], cov_type == "bias-corrected"
        influence = linearisation.influence(cov_type, keys, is_last_use=not is_checked)
        if is_checked:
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
