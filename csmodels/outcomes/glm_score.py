"""The score r(y, η) · x of a generalised linear model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from csmodels.core.arrays import Array, join, summed
from csmodels.core.links import IDENTITY, Mean
from csmodels.core.moments import Moments
from csmodels.core.nodes import Rule
from csmodels.core.solver import DivergedError, minimise
from csmodels.core.stack import Term
from csmodels.errors import Finding, NoSolutionError, listing
from csmodels.outcomes.scores import SCORES, LeastSquaresScore
from csmodels.parts.gram import Gram
from csmodels.parts.outcome import OUTCOME
from csmodels.parts.part import is_inherited
from csmodels.parts.score import PredictorScore
from csmodels.parts.weighting import Weighting

if TYPE_CHECKING:
    from csmodels.outcomes.glm import Regression


class GLMScore(PredictorScore):
    def __init__(self, model: Regression, key: str, weighting: Weighting, rule: Rule | None):
        self._model = model
        self.score = key
        self._residual = SCORES[key]
        self.functions = [self._residual]
        self.limit = self._residual.limit
        self.is_linear = self._residual.link is IDENTITY
        super().__init__(model.design, weighting, rule)
        if self.is_linear and not self.is_exact:
            y = self.cohort.outcome
            offset = self.cohort.offset
            self.unit = float(np.sqrt(np.mean((y if offset is None else y - offset) ** 2))) or 1.0

    @property
    def is_least_squares(self) -> bool:
        return self.is_linear and is_inherited(
            self, GLMScore, "totals", "scores", "moments", "_moments_under"
        )

    def _sums(self, coefficients: Array, rows: slice) -> tuple[Array, Array]:
        (moments,), weights = self.moments(coefficients, rows)
        return self.expansion.sums(moments.value * weights, moments.curvature() * -weights, rows)

    def totals(self, coefficients: Array) -> tuple[Array, Array]:
        return summed(self._sums(coefficients, rows) for rows in self.cohort.blocks(self.width))

    def scores(self, rows: slice, by_shape: list[Array]) -> dict[str, Array]:
        return {OUTCOME: self.expansion.columns(by_shape[0], rows)}

    def own_terms(self, rows: slice, moments: list[Moments], weights: Array) -> Iterator[Term]:
        curvature = moments[0].curvature() * -weights
        for shape, part, left in self.expansion.static_by_shape(rows):
            right = self.expansion.columns(curvature[shape], rows)
            yield Term(OUTCOME, left, OUTCOME, right, part)

    def own_sums(
        self, rows: slice, moments: list[Moments], weights: Array
    ) -> Iterator[tuple[str, str, Array]]:
        curvature = moments[0].curvature() * -weights
        yield OUTCOME, OUTCOME, self.expansion.sums(curvature[0], curvature, rows)[1]

    def outcomes(self) -> tuple[Array, Array]:
        cohort = self.cohort
        mean = [Mean(self._residual.link)]
        by_block = (
            self.moments(self.coefficients, rows, mean) for rows in cohort.blocks(self.width)
        )
        expected = join([moments[0].value[0] * weights for moments, weights in by_block])
        return cohort.sampling_weights * self.weighting.corrected * cohort.outcome, expected

    def _objective(self, coefficients: Array) -> tuple[float, Array, Array]:
        """On rows without error, the equations are minus the gradient of a loss."""

        def in_rows(rows: slice) -> tuple[float, Array, Array]:
            eta = self.predictor(coefficients, rows).at(np.ones((1, 1)))
            losses = self._residual.loss(self.cohort.outcome[rows], eta)
            return float(self.cohort.row_weights(rows) @ losses), *self._sums(coefficients, rows)

        return summed(map(in_rows, self.cohort.blocks(self.width)))

    def uncorrected(self, gram: Gram, maxiter: int, step: int = 1) -> Array:
        model = self._model
        whitener = gram.whitener
        if self.is_linear:
            return np.zeros(len(whitener))  # Linear equations need no start.
        plain = self._plain(step)
        cohort = plain.cohort
        mean = cohort.mean(cohort.outcome)
        level = model.family.start(model.name, float(mean))
        level -= 0 if cohort.offset is None else float(cohort.offset.mean())
        start = whitener @ (whitener.T @ gram.design_means) * level
        try:
            return minimise(plain._objective, start, whitener, maxiter, 1e-5)
        except DivergedError as error:
            remedy = "Merge rare levels, or remove those terms."
            if isinstance(self._residual, LeastSquaresScore):
                remedy += (
                    " With few events the least-squares score that this link needs can diverge "
                    "even without separation; then use the Binomial family with the logit link."
                )
            raise NoSolutionError(
                f"{self.design.formula!r} has no finite estimate even without correction. This "
                f"is separation: {listing(self.design.columns_along(error.direction))} predict "
                f"the outcome perfectly in some rows, or a group has no events. {remedy}"
            ) from None

    def findings(self) -> list[Finding]:
        has_poles = self.limit < np.inf and self.cohort.noise.variables
        if not has_poles:
            return []
        spread = self.predictor_sd()
        if spread <= self.limit:
            return []
        return [
            Finding(
                "logit-limit",
                f"The error gives the linear predictor a standard deviation of {spread:.2f}. Past "
                f"{self.limit} the {self._residual.description} score with a logit link is biased.",
                "Use the Binomial family with score='exact'.",
            )
        ]
