"""Estimating functions that are a residual of the linear predictor, times the design."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from csmodels.core.arrays import Array, take
from csmodels.core.links import IDENTITY, Mean
from csmodels.core.moments import (
    Function,
    Moments,
    NodeMoments,
    Predictor,
    SummedMoments,
    corrected_moments,
)
from csmodels.core.nodes import Quadrature, Rule
from csmodels.core.solver import find_root, solve_linear
from csmodels.core.stack import EVERY_TERM, Contribution, Detail, Term
from csmodels.errors import CSModelsError
from csmodels.parts.gram import Gram
from csmodels.parts.outcome import POINTS, EstimatingFunction
from csmodels.parts.spline_nodes import spline_rule, splines_in
from csmodels.parts.weighting import Weighting


class PredictorScore(EstimatingFunction):
    """Its corrected value is linear in C[w r φₜ].

    r is each of `functions`, a function of the linear predictor η, and φₜ is each shape of the
    design. `unit` is the natural size of a change in η.
    """

    functions: Sequence[Function]
    unit = 1.0

    def _place(self, weighting: Weighting, rule: Rule | None) -> None:
        """Attach the equations to these weighted rows, and choose their nodes."""
        self.weighting = weighting
        self.cohort = weighting.cohort
        self.expansion = expansion = self.cohort.expansion(self.design)
        degree = expansion.degree
        dimensions = len(self.cohort.noise.variables)
        is_polynomial = degree is not None and self.is_linear and weighting.can_tilt
        if splines_in(expansion):
            rule = self._spline_rule(rule)
            is_polynomial = True
        # A polynomial's Jacobian has degree 2d + 2, which d + 2 points integrate exactly.
        if rule is None:
            rule = Quadrature((degree or 0) + 2 if is_polynomial else POINTS[0])
        self.rule = rule
        # The tilt needs fixed nodes, quadratic log weights and a normal error.
        self._tilted_rule = self.rule.quadrature if weighting.can_tilt else None
        is_reduced = self._tilted_rule is not None and expansion.is_linear
        is_closed = is_polynomial or (is_reduced and all(f.closed_form for f in self.functions))
        # Whether the equations stay the same as nodes are added.
        self.is_exact = is_closed or not dimensions or self.rule.is_random
        self.dimensions = 1 if is_reduced else dimensions
        shapes = len(expansion.shapes)
        at_nodes = self.rule.cost(self.dimensions) * (2 if is_reduced else 2 * shapes)
        copies = len(self.functions) * len(weighting.summands)
        self.width = copies * (2 * expansion.width + shapes**2 + at_nodes)

    def _spline_rule(self, rule: Rule | None) -> Rule:
        cause = None
        if not self.is_linear:
            cause = "can be corrected only in a mean with the identity link. Here, use poly()"
        elif not self.weighting.can_tilt:
            cause = "cannot be corrected under KnownWeights. Use a formula or Balance, or poly()"
        elif rule is not None and rule.is_random:
            cause = (
                "cannot use method='monte-carlo', whose variance would be infinite. Leave it out"
            )
        if cause is not None:
            raise CSModelsError(
                f"In {self.design.formula!r}, smooth() of a mismeasured variable {cause}. With "
                "latent=Latent(), CSGFormula takes it for any outcome."
            )
        if rule is not None and rule.suits_splines:
            return rule
        covariances = (
            summand.tilted(rows)[2]
            for summand in self.weighting.summands
            for rows in self.cohort.blocks(16)
        )
        return spline_rule(self.expansion, covariances, self.design.formula)

    @abstractmethod
    def totals(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the summed score and information."""

    @abstractmethod
    def scores(self, rows: slice, by_shape: list[Array]) -> dict[str, Array]:
        """Return each row's share of the equations, given C[w r φₜ] for each function."""

    @abstractmethod
    def own_terms(self, rows: slice, moments: list[Moments], weights: Array) -> Iterable[Term]:
        """Return each row's Jacobian in this function's own parameters."""

    @abstractmethod
    def own_sums(
        self, rows: slice, moments: list[Moments], weights: Array
    ) -> Iterable[tuple[str, str, Array]]:
        """Return these rows' part of the total Jacobian in those parameters."""

    def search(self, start: Array, whitener: Array, maxiter: int, tol: float) -> Array | None:
        """Return the root that Newton's method reaches from `start`, if it reaches one."""
        if self.is_linear:
            return solve_linear(self.totals, whitener)
        return find_root(self.totals, start, whitener, maxiter, tol)

    def distance(self, change: Array, gram: Gram) -> float:
        """How far a change in the coefficients moves the linear predictor, in its `unit`."""
        return float(np.sqrt(change @ gram.design_products @ change)) / self.unit

    def predictor(self, coefficients: Array, rows: slice) -> Predictor:
        by_shape = self.expansion.shape_coefficients(coefficients, rows)
        cohort = self.cohort
        offset = None if cohort.offset is None else cohort.offset[rows]
        return Predictor(self.expansion, rows, by_shape, offset, cohort.outcome[..., rows])

    def moments(
        self, coefficients: Array, rows: slice, functions: Sequence[Function] = ()
    ) -> tuple[list[Moments], Array]:
        """Return each function's moments, and the rows' weights, which must still multiply them."""
        return _added(
            [
                self._moments_under(summand, coefficients, rows, functions)
                for summand in self.weighting.summands
            ]
        )

    def _moments_under(
        self, weighting: Weighting, coefficients: Array, rows: slice, functions: Sequence[Function]
    ) -> tuple[list[Moments], Array, Array]:
        """The same for one summand of w, with its tilt's shift of the centre, which may be 0."""
        predictor = self.predictor(coefficients, rows)
        measured = self.cohort.measured(rows)
        weights = take(self.cohort.sampling_weights, rows)
        functions = functions or self.functions
        if self._tilted_rule is not None:
            corrected, shift, covariance = weighting.tilted(rows)
            centre = measured + shift
            tilted = [
                corrected_moments(function, predictor, centre, covariance, self._tilted_rule)
                for function in functions
            ]
            return tilted, weights * corrected, shift
        steps, node_weights = weighting.at_nodes(self.rule, rows)
        moments: list[Moments] = [
            NodeMoments(function, predictor, measured, steps, node_weights)
            for function in functions
        ]
        return moments, weights, np.zeros((len(measured), 1))

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        summands = self.weighting.summands
        by_summand = [self._moments_under(s, self.coefficients, rows, ()) for s in summands]
        moments, weights = _added(by_summand)
        contribution = Contribution(self.scores(rows, [m.value * weights for m in moments]))
        if detail == "summed":
            contribution.sums += self.own_sums(rows, moments, weights)
        elif detail != "scores":
            contribution.terms += self.own_terms(rows, moments, weights)
        if detail not in EVERY_TERM:
            return contribution
        for summand, (moments, weights, shift) in zip(summands, by_summand, strict=True):
            falling = -weights
            for slope in (s for factor in summand.factors for s in factor.slopes(rows, shift)):
                lefts = self.scores(rows, [slope.times(m) * falling for m in moments])
                for key, left in lefts.items():
                    contribution.terms.append(Term(key, left, slope.parameters, slope.right))
        return contribution

    def predictor_sd(self) -> float:
        """The largest standard deviation that the error gives the linear predictor."""
        cohort = self.cohort
        largest = 0.0
        for rows in cohort.blocks(self.width):
            predictor = self.predictor(self.coefficients, rows)
            noise = cohort.noise.in_rows(rows)
            moments = corrected_moments(
                Mean(IDENTITY), predictor, cohort.measured(rows), noise, Quadrature(2)
            )
            largest = max(largest, float(moments.predictor_variance().max()))
        return float(np.sqrt(largest))

    @abstractmethod
    def outcomes(self) -> tuple[Array, Array]:
        """Return each row's weighted outcome, as observed and as expected."""


def _added(by_summand: list[tuple[list[Moments], Array, Array]]) -> tuple[list[Moments], Array]:
    if len(by_summand) == 1:
        return by_summand[0][:2]
    moments, weights, _ = zip(*by_summand, strict=True)
    return [SummedMoments(each, weights) for each in zip(*moments, strict=True)], np.ones(1)
