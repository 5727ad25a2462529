"""A regression on the mean given the readings, M = Σ p μ(x'β), by its quasi-likelihood.

The equations are Σ s · ∂M/∂β · (y − M) / V(M) = 0. They assume the mean model alone: the outcome
never weights the nodes, so skewed residuals cannot pass for a bend.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csmodels.core.arrays import Array, join, summed, take
from csmodels.core.moments import Function, Moments
from csmodels.outcomes.glm_score import GLMScore
from csmodels.parts.on_true_values import OnTrueValues
from csmodels.parts.true_values import NodeSums
from csmodels.parts.weighting import Weighting


@dataclass(frozen=True)
class _Variance:
    """V(M) = a + bM + cM², and minus the quasi-likelihood that goes with it."""

    coefficients: tuple[float, float, float]
    loss: Callable[[Array, Array], Array]


_CONSTANT = _Variance((1, 0, 0), lambda y, mean: (y - mean) ** 2 / 2)
# Each score keeps its own variance, so that with no error this is the plain fit.
_VARIANCES = {
    "poisson": _Variance((0, 1, 0), lambda y, mean: mean - y * np.log(mean)),
    "gamma": _Variance((0, 0, 1), lambda y, mean: y / mean + np.log(mean)),
    "likelihood": _Variance(
        (0, 1, -1), lambda y, mean: -y * np.log(mean) - (1 - y) * np.log1p(-mean)
    ),
}
_LARGEST_RISK = 1 - 1e-15


class _MeanGivenReadings(Moments):
    def __init__(
        self,
        shapes: Array,
        probabilities: Array,
        means: list[Array],
        outcome: Array,
        variance: _Variance,
    ) -> None:
        """`means` are μ and its first two derivatives at the nodes."""
        self._shapes, self._probabilities, self._second = shapes, probabilities, means[2]
        self.mean = np.einsum("kn,kn->n", probabilities, means[0])
        constant, linear, square = variance.coefficients
        if square < 0:
            self.mean = np.minimum(self.mean, _LARGEST_RISK)
        self._slopes = NodeSums(shapes, probabilities * means[1]).value
        self._variance = constant + self.mean * (linear + square * self.mean)
        self._variance_slope = linear + 2 * square * self.mean
        self._residual = (outcome - self.mean) / self._variance

    @cached_property
    def value(self) -> Array:
        return np.asarray(self._slopes * self._residual)

    def curvature(self) -> Array:
        fall = (1 + self._residual * self._variance_slope) / self._variance
        products: Array = -fall * self._slopes[:, None] * self._slopes
        if self._second.any():
            products += (
                self._residual
                * NodeSums(self._shapes, self._probabilities * self._second).curvature()
            )
        return products


class LatentGLMScore(OnTrueValues, GLMScore):
    def _without_error(self, weighting: Weighting) -> GLMScore:
        return GLMScore(self._model, self.score, weighting, None)

    def _given_readings(self, coefficients: Array, rows: slice) -> _MeanGivenReadings:
        def at_nodes() -> tuple[Array, list[Array]]:
            shapes, eta = self.at_nodes(coefficients, rows)
            return shapes, self._residual.link.derivatives(eta, 2)

        shapes, means = self.latest.get(rows, at_nodes, coefficients, self.expansion)
        return _MeanGivenReadings(
            shapes, self.probabilities(rows), means, self.cohort.outcome[rows], self._variance
        )

    @property
    def _variance(self) -> _Variance:
        return _VARIANCES.get(self.score, _CONSTANT)

    def _moments_under(
        self, weighting: Weighting, coefficients: Array, rows: slice, functions: Sequence[Function]
    ) -> tuple[list[Moments], Array, Array]:
        weights = self.cohort.row_weights(rows) * take(weighting.corrected, rows)
        return [self._given_readings(coefficients, rows)], weights, np.zeros((0, 1))

    def _objective(self, coefficients: Array) -> tuple[float, Array, Array]:
        def in_rows(rows: slice) -> tuple[float, Array, Array]:
            moments = self._given_readings(coefficients, rows)
            weights = self.cohort.row_weights(rows) * take(self.weighting.corrected, rows)
            loss = float(weights @ self._variance.loss(self.cohort.outcome[rows], moments.mean))
            return loss, *self.expansion.sums(
                moments.value * weights, moments.curvature() * -weights, rows
            )

        return summed(map(in_rows, self.cohort.blocks(self.width)))

    def outcomes(self) -> tuple[Array, Array]:
        blocks = self.cohort.blocks(self.width)
        expected = join([self._given_readings(self.coefficients, rows).mean for rows in blocks])
        weights = self.cohort.sampling_weights * self.weighting.corrected
        return weights * self.cohort.outcome, weights * expected
