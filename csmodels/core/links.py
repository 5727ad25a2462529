"""Links whose inverses take complex arguments, which statsmodels' own do not."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from csmodels.core.arrays import Array
from csmodels.core.moments import Function


@dataclass(frozen=True)
class Link:
    """`derivatives(η, k)` lists the mean μ(η) and its first k derivatives, for k up to 4."""

    name: str
    transform: Callable[[Array], Array]
    derivatives: Callable[[Array, int], list[Array]]
    lower: float = -np.inf
    upper: float = np.inf

    def mean(self, eta: Array) -> Array:
        return self.derivatives(eta, 0)[0]

    def covers(self, mean: Array) -> bool:
        return bool(np.all((mean > self.lower) & (mean < self.upper)))


def _identity(eta: Array, order: int) -> list[Array]:
    return [eta, np.ones(1), *[np.zeros(1)] * 3][: order + 1]


def _exponential(eta: Array, order: int) -> list[Array]:
    return [np.exp(eta)] * (order + 1)


def odds_against(eta: Array) -> Array:
    # Past this bound exp overflows, and the mean is 0 to rounding error anyway.
    return np.asarray(np.exp(np.minimum(eta.real + 300, 0) - eta))


def _logistic(eta: Array, order: int) -> list[Array]:
    return logistic_from_odds(odds_against(eta), order)


def logistic_from_odds(against: Array, order: int) -> list[Array]:
    mean = 1 / (1 + against)
    if order == 0:
        return [mean]
    slope = mean * mean * against
    values = [mean, slope]
    if order >= 2:
        values.append(slope * (1 - 2 * mean))
    if order >= 3:
        values.append(slope * (1 - 6 * slope))
    if order >= 4:
        values.append(values[2] * (1 - 12 * slope))
    return values


def _normal(eta: Array, order: int) -> list[Array]:
    values = [special.ndtr(eta)]
    if order >= 1:
        density = np.exp(-0.5 * eta * eta) / np.sqrt(2 * np.pi)
        values += [density, -eta * density]
        for degree in range(1, order - 1):
            values.append(-eta * values[-1] - degree * values[-2])
    return values[: order + 1]


def _extreme_value(eta: Array, order: int) -> list[Array]:
    return [-np.expm1(-np.exp(eta)), np.exp(eta - np.exp(eta))][: order + 1]


IDENTITY = Link("identity", np.asarray, _identity)
LOG = Link("log", np.log, _exponential, 0.0)
LOGIT = Link("logit", special.logit, _logistic, 0.0, 1.0)
PROBIT = Link("probit", special.ndtri, _normal, 0.0, 1.0)
# For intervals of a risk only, which need just the first derivative.
CLOGLOG = Link("cloglog", lambda risk: np.log(-np.log1p(-risk)), _extreme_value, 0.0, 1.0)
LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG)}


# The expit function has poles at η = ±iπ. Scores that use it are trusted while the error gives
# the linear predictor no more than this standard deviation.
LOGIT_LIMIT = 0.7


class Mean(Function):
    """The mean itself, which standardisation corrects when a confounder is mismeasured."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.closed_form = self.is_affine = link is IDENTITY

    def derivatives(self, y: Array, eta: Array, order: int) -> list[Array]:
        return self.link.derivatives(eta, order)
