"""The inverse of a logistic probability, as a weight that can be corrected.

1 / P(the response that a row has) = 1 + exp(∓η). That is entire, and if η is linear in the
mismeasured variables, each of its two summands folds into C exactly. η comes from a corrected
logistic regression, which joins the stack.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from csmodels.checks.rows import CheckedRows
from csmodels.core.arrays import Array, join, matvec, take
from csmodels.core.moments import Affine
from csmodels.core.stack import Contribution, Detail, Named, Relabelled
from csmodels.core.tilt import Quadratic
from csmodels.errors import CSModelsError, Finding
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Controls, solve
from csmodels.formula.design import Design
from csmodels.outcomes.families import Family
from csmodels.outcomes.glm import Regression
from csmodels.parts.cohort import Cohort
from csmodels.parts.outcome import OUTCOME
from csmodels.parts.weight import LogSlope, QuadraticWeight, Weight
from csmodels.parts.weighting import Weighting


def require_linear(design: Design, cohort: Cohort) -> None:
    """The exponential of a square or a cube may grow too fast to be corrected."""
    table = cohort.table
    noisy = cohort.noisy_in(design)
    for monomial in design.basis.monomials:
        moving = table.depending_on(monomial, noisy)
        if len(moving) > 1 or not all(table.atoms[number].is_variable for number in moving):
            raise CSModelsError(
                f"The logistic model {design.formula!r} must be linear in the mismeasured "
                f"variables for its weights to be corrected, but has {table.label(monomial)}. "
                "Remove that term. Products with exact variables are allowed."
            )


class InverseLogistic(Weight):
    """1 / P(`response`) in the rows that are `counted`, and 0 in the others.

    `label` heads its parameters' names.
    """

    def __init__(
        self, cohort: Cohort, design: Design, response: Array, counted: Array, label: str
    ) -> None:
        super().__init__(cohort)
        self.design = design
        self.response = response
        self.counted = counted
        self._label = label
        family = Family("Binomial", "logit", "auto" if cohort.noisy_in(design) else "likelihood")
        problem = Problem(self._own(cohort), (), (), Regression(label, design, family), ())
        self.solution = solve(problem, Controls())
        self.function = self.solution.of_predictor
        equations = Relabelled(self.function, label)
        self.key = equations.key(OUTCOME)
        self.blocks = equations.blocks
        self.width = equations.width

    def _own(self, cohort: Cohort) -> Cohort:
        return replace(cohort, outcome=self.response, offset=None, true_values=None)

    def on(self, cohort: Cohort) -> InverseLogistic:
        moved = super().on(cohort)
        moved.function = self.function.on(Weighting(self._own(cohort)))
        return moved

    def summands(self) -> Sequence[Weight]:
        return _One(self), _Odds(self)

    def at(self, rows: slice, steps: Array) -> Array:
        return np.asarray(_One(self).at(rows, steps) + _Odds(self).at(rows, steps))

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        return Relabelled(self.function, self._label).evaluate(rows, detail)

    def parameters(self) -> Iterator[Named]:
        to_user = self.design.basis.to_user
        names = [f"{self._label} ~ {column}" for column in self.design.names]
        yield Named(self.key, names, to_user @ self.function.coefficients, to_user)

    def findings(self) -> list[Finding]:
        opening = f"In the logistic model {self.design.formula!r}: "
        return [finding.after(opening) for finding in self.solution.findings]

    def residuals(self, rows: CheckedRows) -> tuple[Array, Array, Array]:
        """Return each corrected residual, its variance, and its covariance with each error.

        Whichever score was used, they are scaled to be like the response less its probability.
        """
        function = self.function

        def in_rows(block: slice) -> list[Array]:
            (moments,), _ = function.moments(function.coefficients, block)
            gradient = _Odds(self).log_weight(block).gradient * (1 - 2 * self.response[block])
            with_errors = matvec(self.cohort.noise.in_rows(block), gradient) * moments.slope()[0]
            return [moments.value[0], -moments.slope()[0], with_errors]

        values, variances, with_errors = rows.computed(in_rows, self.width)
        scale = (variances @ rows.weights) / (values**2 @ rows.weights)
        return scale * values, scale * variances, scale * with_errors

    def log_odds(self) -> Array:
        """Return η at each row's measured values."""
        function = self.function
        return join(
            [
                function.coefficients @ function.expansion.at(self.cohort.measured(rows), rows)
                for rows in self.cohort.blocks(self.width)
            ]
        )


class _One(QuadraticWeight):
    def __init__(self, whole: InverseLogistic) -> None:
        super().__init__(whole.cohort)
        self._whole = whole
        self.width = whole.width

    def log_weight(self, rows: slice) -> Quadratic:
        logs = np.where(take(self._whole.counted, rows), 0.0, -np.inf)
        return Quadratic.constant(logs, len(self.cohort.noise.variables))


class _Odds(_One):
    """The odds against the response that each row has."""

    def _signed_design(self, rows: slice, shift: Array | float) -> tuple[Array, dict[int, Array]]:
        """Return ∓x at the shifted values, and its slope in each mismeasured variable."""
        expansion = self._whole.function.expansion
        signs = 1 - 2 * self._whole.response[rows]
        slopes = {j: signs * slope for j, slope in expansion.slopes(rows).items()}
        return signs * expansion.at(self.cohort.measured(rows) + shift, rows), slopes

    def log_weight(self, rows: slice) -> Quadratic:
        coefficients = self._whole.function.coefficients
        design, slopes = self._signed_design(rows, 0.0)
        constant = super().log_weight(rows)
        gradient = np.zeros((len(constant.gradient), design.shape[1]))
        for variable, slope in slopes.items():
            gradient[variable] = coefficients @ slope
        return Quadratic(constant.value + coefficients @ design, gradient, constant.hessian)

    def slopes(self, rows: slice, shift: Array) -> Iterator[LogSlope]:
        design, slopes = self._signed_design(rows, shift)
        yield LogSlope(self._whole.key, design, constant=1.0)
        units = np.eye(len(shift))[:, :, None]
        for variable, slope in slopes.items():
            yield LogSlope(self._whole.key, slope, Affine(np.zeros(1), units[variable]))
