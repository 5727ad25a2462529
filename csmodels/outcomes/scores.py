"""The residual r(y, η) of each outcome score r · x, and its correction along η."""

from abc import abstractmethod
from math import comb

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.links import (
    IDENTITY,
    LOG,
    LOGIT,
    LOGIT_LIMIT,
    PROBIT,
    Link,
    logistic_from_odds,
    odds_against,
)
from csmodels.core.moments import Function
from csmodels.core.nodes import Quadrature

# Least squares has triple poles at ±iπ, which do as much harm at less than `LOGIT_LIMIT`.
LEAST_SQUARES_LOGIT_LIMIT = 0.55


class Score(Function):
    """A residual that is minus the derivative of a loss."""

    def __init__(self, link: Link, description: str, *, limit: float = np.inf) -> None:
        self.link = link
        self.description = description
        self.limit = limit

    @property
    def has_poles(self) -> bool:
        return self.limit < np.inf

    @abstractmethod
    def loss(self, y: Array, eta: Array) -> Array: ...


class LinearScore(Score):
    """r = y − η."""

    closed_form = True
    is_affine = True

    def derivatives(self, y: Array, eta: Array, order: int) -> list[Array]:
        return [y - eta, -np.ones(1), np.zeros(1), np.zeros(1)][: order + 1]

    def loss(self, y: Array, eta: Array) -> Array:
        return np.asarray(0.5 * (y - eta) ** 2)


class ExponentialScore(Score):
    """r = Σ (a + b y) exp(λη), over `terms` of (λ, a, b). C multiplies each by exp(−λ²σ²/2)."""

    closed_form = True

    def __init__(self, link: Link, description: str, *terms: tuple[float, float, float]) -> None:
        super().__init__(link, description)
        self.terms = terms

    def derivatives(self, y: Array, eta: Array, order: int) -> list[Array]:
        return self.corrected(y, eta, np.zeros(1), order, Quadrature(1))

    def corrected(
        self, y: Array, eta: Array, variance: Array, order: int, rule: Quadrature
    ) -> list[Array]:
        values = [np.zeros(1)] * (order + 1)
        for rate, a, b in self.terms:
            term = a + b * y if b else np.full(1, a)
            if rate:
                term = term * np.exp(rate * eta - 0.5 * rate**2 * variance)
            for k in range(order + 1 if rate else 1):
                values[k] = values[k] + rate**k * term
        return values

    def loss(self, y: Array, eta: Array) -> Array:
        loss = np.zeros(1)
        for rate, a, b in self.terms:
            loss = loss - (a + b * y) * (np.exp(rate * eta) / rate if rate else eta)
        return loss


class LeastSquaresScore(Score):
    """r = (y − μ) ∂μ/∂η, the paper's equation (4)."""

    def derivatives(self, y: Array, eta: Array, order: int) -> list[Array]:
        mean = self.link.derivatives(eta, order + 1)
        residual = [y - mean[0], *(-value for value in mean[1 : order + 1])]
        return [
            sum((comb(k, j) * residual[j] * mean[k - j + 1] for j in range(k + 1)), np.zeros(1))
            for k in range(order + 1)
        ]

    def loss(self, y: Array, eta: Array) -> Array:
        return np.asarray(0.5 * (y - self.link.mean(eta)) ** 2)


class LogisticScore(Score):
    """r = y − expit η."""

    def derivatives(self, y: Array, eta: Array, order: int) -> list[Array]:
        return self._residuals(y, LOGIT.derivatives(eta, order))

    def corrected(
        self, y: Array, eta: Array, variance: Array, order: int, rule: Quadrature
    ) -> list[Array]:
        """If the rows share a variance, each node turns all their odds by one angle."""
        if not variance.any() or np.ptp(variance) > 1e-14 * variance.max():
            return super().corrected(y, eta, variance, order, rule)
        nodes, weights = rule.nodes(1, slice(0, 1))
        odds = odds_against(eta) * np.exp(-1j * nodes[0] * np.sqrt(variance[0]))
        return self._residuals(
            y, [(weights[:, 0] @ v).real for v in logistic_from_odds(odds, order)]
        )

    @staticmethod
    def _residuals(y: Array, means: list[Array]) -> list[Array]:
        return [y - means[0], *(-slope for slope in means[1:])]

    def loss(self, y: Array, eta: Array) -> Array:
        loss: Array = np.logaddexp(0, eta) - y * eta
        return loss


SCORES: dict[str, Score] = {
    "gaussian-identity": LinearScore(IDENTITY, "least squares"),
    "gaussian-log": ExponentialScore(LOG, "least squares", (1, 0, 1), (2, -1, 0)),
    "gaussian-logit": LeastSquaresScore(LOGIT, "least squares", limit=LEAST_SQUARES_LOGIT_LIMIT),
    "gaussian-probit": LeastSquaresScore(PROBIT, "least squares"),
    "poisson": ExponentialScore(LOG, "Poisson", (0, 0, 1), (1, -1, 0)),
    "gamma": ExponentialScore(LOG, "gamma", (-1, 0, 1), (0, -1, 0)),
    "likelihood": LogisticScore(LOGIT, "logistic likelihood", limit=LOGIT_LIMIT),
    "exact": ExponentialScore(LOGIT, "exact logistic", (-0.5, 0, 1), (0.5, -1, 1)),
}
