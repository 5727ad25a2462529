"""What every estimating function shares when its rows' nodes are likely true values."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.nodes import Quadrature, Rule
from csmodels.core.solver import DivergedError, minimise
from csmodels.errors import Finding, NoSolutionError, listing
from csmodels.parts.gram import Gram
from csmodels.parts.noise import NO_NOISE
from csmodels.parts.outcome import EstimatingFunction
from csmodels.parts.score import PredictorScore
from csmodels.parts.true_values import Latest
from csmodels.parts.weighting import Weighting


class OnTrueValues(PredictorScore):
    """Its equations are minus the gradient of a loss, whose search starts at the naive fit."""

    def _place(self, weighting: Weighting, rule: Rule | None) -> None:
        assert weighting.cohort.true_values is not None
        self.weighting, self.cohort = weighting, weighting.cohort
        self.true_values, self.expansion = (
            weighting.cohort.true_values,
            self.cohort.expansion(self.design),
        )
        self.rule, self.is_exact, self.dimensions, self.limit = Quadrature(1), True, 0, np.inf
        self.width = 2 * self.expansion.width + self.true_values.size * (
            len(self.expansion.shapes) + 6
        )
        # Copies on perturbed rows share this, as their nodes are the same.
        self.latest: Latest[Any] = getattr(self, "latest", None) or Latest()

    def probabilities(self, rows: slice) -> Array:
        return self.true_values.probabilities(self.cohort, rows)

    def at_nodes(self, coefficients: Array, rows: slice) -> tuple[Array, Array]:
        """Return the design's shapes and the linear predictor."""
        shapes = self.true_values.shapes(self.expansion, rows)
        return shapes, self.predictor(coefficients, rows).at(shapes)

    @abstractmethod
    def _objective(self, coefficients: Array) -> tuple[float, Array, Array]:
        """Return the loss, the score and the information."""

    @abstractmethod
    def _without_error(self, weighting: Weighting) -> EstimatingFunction: ...

    def uncorrected(self, gram: Gram, maxiter: int, step: int = 1) -> Array:
        weighting = self.weighting.on(replace(self.cohort, noise=NO_NOISE, true_values=None))
        return self._without_error(weighting).uncorrected(gram, maxiter, step)

    def search(self, start: Array, whitener: Array, maxiter: int, tol: float) -> Array | None:
        if self.is_linear:
            return super().search(start, whitener, maxiter, tol)
        try:
            # The last step is taken too, which leaves about its square.
            return minimise(self._objective, start, whitener, maxiter, np.sqrt(tol) / 10, 1.0)
        except DivergedError as error:
            raise NoSolutionError(
                f"Under latent, {self.design.formula!r} has no finite estimate for "
                f"{listing(self.design.columns_along(error.direction))}. The readings say too "
                "little about those true values: use fewer knots or wider bands, or check me_cov."
            ) from None

    def findings(self) -> list[Finding]:
        return []
