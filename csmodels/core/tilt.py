"""Folding a normal stabilised weight into the operator C, exactly.

log SW is quadratic in the mismeasured variables. Completing the square gives, for any entire f,

    C_Σ[SW · f](a) = w̃ · C_S[f](a − S g),    S = Σ (I + HΣ)⁻¹,
    w̃ = SW(a) · exp(−g'Sg / 2) / sqrt(det(I + HΣ)),

where g and H are the gradient and Hessian of log SW at a. This generalises Web Appendix B.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from csmodels.core.arrays import Array, dot, eigh, matmul, matvec, root, transpose
from csmodels.errors import NoSolutionError


@dataclass(frozen=True)
class Quadratic:
    """A quadratic function of the mismeasured variables, expanded at their measured values."""

    value: Array
    gradient: Array
    hessian: Array

    @classmethod
    def constant(cls, value: Array, dimensions: int) -> Quadratic:
        return cls(value, np.zeros((dimensions, 1)), np.zeros((dimensions, dimensions, 1)))

    def __add__(self, other: Quadratic) -> Quadratic:
        return Quadratic(
            self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )

    def at(self, steps: Array) -> Array:
        """Return the value after `steps`, indexed by (variable, node, row)."""
        slope = self.gradient[:, None] + 0.5 * np.einsum("ijn,jkn->ikn", self.hessian, steps)
        return np.asarray(self.value + (slope * steps).sum(axis=0))


def tilt(log_weight: Quadratic, error: Array) -> tuple[Array, Array, Array]:
    """Return log w̃, the shift −Sg and the covariance S, for error covariance Σ."""
    factor = root(error)
    if factor.shape[1] == 0:
        return log_weight.value, np.zeros((len(error), 1)), error
    # I + F'HF has the eigenvalues of I + HΣ and is symmetric, even when Σ is singular.
    values, vectors = eigh(matmul(transpose(factor), matmul(log_weight.hessian, factor)))
    if not values.min() > -1:
        raise NoSolutionError(
            "The corrected weights do not exist, because the error is too large beside the "
            "exposure's variance in the numerator of the weights. Check me_cov, or use a simpler "
            "numerator."
        )
    factor = matmul(factor, vectors / np.sqrt(1 + values))
    covariance = matmul(factor, transpose(factor))
    shift = matvec(-covariance, log_weight.gradient)
    log_tilted = log_weight.value + 0.5 * (
        dot(log_weight.gradient, shift) - np.log1p(values).sum(axis=0)
    )
    return log_tilted, shift, covariance
