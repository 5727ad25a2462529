"""What the engine asks of an estimating function ψ, whose equations are Σ s · C[w ψ] = 0."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, TypeVar

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array, take
from csmodels.core.links import IDENTITY, Link, Mean
from csmodels.core.moments import Function, Moments, NodeMoments, Predictor, corrected_moments
from csmodels.core.nodes import Quadrature, Rule
from csmodels.core.stack import EVERY_TERM, Contribution, Detail, Term
from csmodels.errors import CSModelsError, Finding
from csmodels.formula.design import Design
from csmodels.parts.gram import Gram
from csmodels.parts.noise import NO_NOISE
from csmodels.parts.part import Part
from csmodels.parts.spline_nodes import spline_rule, splines_in
from csmodels.parts.weighting import Weighting

if TYPE_CHECKING:
    from csmodels.estimands.average import Settings, TimedEstimand
    from csmodels.fitting.problem import Problem
    from csmodels.fitting.solve import Solution
    from csmodels.fitting.spec import ModelSpec

OUTCOME = "outcome"
POINTS = (6, 8, 12, 16, 24, 32, 48, 64, 96)

Self = TypeVar("Self", bound="EstimatingFunction")


@dataclass(frozen=True, eq=False)
class Outcome(Part, ABC):
    """An outcome model before it meets the rows.

    `measures` are what a curve can show, with the default first. Any but "mean" need `over_time`,
    except for the `timeless_measure`. A model that `has_baseline` has that in place of an
    intercept.
    """

    heading = "Family"
    measures: ClassVar[tuple[str, ...]] = ("mean",)
    timeless_measure: ClassVar[str] = "mean"
    has_baseline: ClassVar[bool] = False

    name: str
    design: Design

    @property
    @abstractmethod
    def link(self) -> Link:
        """From the linear predictor to a prediction."""

    @abstractmethod
    def functions(self, weighting: Weighting, rule: Rule | None) -> Sequence[EstimatingFunction]:
        """List one that is always valid, then any that is more precise within its limit."""

    def with_score(self, score: str) -> Outcome:
        """Keep only the function that has this name."""
        return self

    @property
    def strata_variables(self) -> tuple[str, ...]:
        """Those that it adjusts for outside its design."""
        return ()

    @property
    def baseline_variables(self) -> tuple[str, ...]:
        """Those on the formula's left side that are known before the outcome is."""
        return ()

    def origin(self) -> Array:
        """The constants that a baseline absorbs, which the user's own columns would have."""
        return np.zeros((self.design.basis.size, 1))

    def kind_of_mean(self, spec: ModelSpec) -> str:
        """What a prediction is: a "hazard", "rate", "risk" or plain "mean"."""
        return "mean"

    def ratio_name(self, spec: ModelSpec) -> str | None:
        """What the exponential of a coefficient is, if it is anything."""
        return None

    def count_events(self, spec: ModelSpec) -> int | None:
        """For a binary outcome, how many rows are recorded with it."""
        return None

    def refusal(self, action: str) -> str | None:
        """Why the results' method of this name cannot be had, if it cannot."""
        return None

    def double_robustness_fault(self, problem: Problem) -> tuple[str, str] | None:
        """Why weighting this model is not doubly robust, and a remedy; None if it is."""
        return f"it is not proved for {type(self).__name__}", "Compare CSIPW."

    def diagnostic_tables(self, solution: Solution) -> dict[str, pd.DataFrame]:
        """Any attributes of `Diagnostics` that only this kind of model fills."""
        return {}

    def over_time(
        self, problem: Problem, settings: Settings, members: Array, times: Array, measure: str
    ) -> TimedEstimand:
        """Turn linear predictors into one of `measures`, at some times, among some rows."""
        raise NotImplementedError


class EstimatingFunction(ABC):
    """ψ on weighted rows. It is linear in C[w r φₜ], for each of its `functions` r of η.

    `rule` is None for the coarsest quadrature that is worth trying. The functions can be trusted
    while the error gives η a standard deviation of at most `limit`. `is_linear` says that one
    Newton step solves the equations, and `unit` is the natural size of a change in η. `advice`
    is what else to say when there is no root.
    """

    functions: Sequence[Function]
    score: str
    limit, is_linear, unit, advice = np.inf, False, 1.0, ""

    def __init__(self, design: Design, weighting: Weighting, rule: Rule | None) -> None:
        self.design, self.blocks = design, {OUTCOME: design.block}
        self.coefficients = np.zeros(design.basis.size)
        self._place(weighting, rule)

    def _place(self, weighting: Weighting, rule: Rule | None) -> None:
        self.weighting, self.cohort = weighting, weighting.cohort
        self.expansion = expansion = self.cohort.expansion(self.design)
        degree, dimensions = expansion.degree, len(self.cohort.noise.variables)
        is_polynomial = degree is not None and self.is_linear and weighting.can_tilt
        if splines_in(expansion):
            rule, is_polynomial = self._spline_rule(rule), True
        # A polynomial's Jacobian has degree 2d + 2, which d + 2 points integrate exactly.
        self.rule = rule or Quadrature((degree or 0) + 2 if is_polynomial else POINTS[0])
        # The tilt needs fixed nodes, and weights and an error that both declare it.
        self._tilted_rule = self.rule.quadrature if weighting.can_tilt else None
        is_reduced = self._tilted_rule is not None and expansion.is_linear
        is_closed = is_polynomial or (is_reduced and all(f.closed_form for f in self.functions))
        # Whether the equations stay the same as nodes are added.
        self.is_exact = is_closed or not dimensions or self.rule.is_random
        self.dimensions, shapes = 1 if is_reduced else dimensions, len(expansion.shapes)
        at_nodes = self.rule.size(self.dimensions) * (2 if is_reduced else 2 * shapes)
        self.width = len(self.functions) * (2 * expansion.width + shapes**2 + at_nodes)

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
                f"In {self.design.formula!r}, smooth() of a mismeasured variable {cause}."
            )
        if rule is not None and rule.suits_splines:
            return rule
        covariances = (self.weighting.tilted(rows)[2] for rows in self.cohort.blocks(16))
        return spline_rule(self.expansion, covariances, self.design.formula)

    def on(self: Self, weighting: Weighting, rule: Rule | None = None) -> Self:
        """Return the same parameters under other weights, rows or nodes."""
        moved = copy.copy(self)
        moved._place(weighting, rule or self.rule)
        return moved

    @abstractmethod
    def totals(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the summed score and information."""

    @abstractmethod
    def uncorrected(self, gram: Gram, maxiter: int, step: int = 1) -> Array:
        """Return the uncorrected root in every `step`-th row, or say why there is none."""

    def _plain(self: Self, step: int) -> Self:
        """The same equations without error, and with the weights as they stand."""
        weights = np.maximum(self.cohort.sampling_weights * self.weighting.corrected, 0)
        cohort = replace(self.cohort, sampling_weights=weights, noise=NO_NOISE)
        return self.on(Weighting(cohort.thinned(step)), Quadrature(1))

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

    @abstractmethod
    def outcomes(self) -> tuple[Array, Array]:
        """Return each row's weighted outcome, as observed and as expected."""

    @property
    def values(self) -> Array:
        """The parameters of all its blocks."""
        return self.coefficients

    @property
    def is_least_squares(self) -> bool:
        """Declares that without error it is least squares, which SIMEX can refit in batches."""
        return False

    def findings(self) -> list[Finding]:
        """Give any reason to distrust this root."""
        return []

    def settle(self, coefficients: Array) -> None:
        self.coefficients = coefficients

    def predictor(self, coefficients: Array, rows: slice) -> Predictor:
        by_shape, cohort = self.expansion.shape_coefficients(coefficients, rows), self.cohort
        offset = None if cohort.offset is None else cohort.offset[rows]
        return Predictor(self.expansion, rows, by_shape, offset, cohort.outcome[..., rows])

    def moments(
        self, coefficients: Array, rows: slice, functions: Sequence[Function] = ()
    ) -> tuple[list[Moments], Array, Array]:
        """Return each function's moments, the weights that they leave out, and their shift."""
        predictor, measured = self.predictor(coefficients, rows), self.cohort.measured(rows)
        weights, functions = take(self.cohort.sampling_weights, rows), functions or self.functions
        if self._tilted_rule is not None:
            corrected, shift, covariance = self.weighting.tilted(rows)
            about = predictor, measured + shift, covariance, self._tilted_rule
            return [corrected_moments(f, *about) for f in functions], weights * corrected, shift
        nodes = self.weighting.at_nodes(self.rule, rows)
        moments: list[Moments] = [NodeMoments(f, predictor, measured, *nodes) for f in functions]
        return moments, weights, np.zeros((len(measured), 1))

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        moments, weights, shift = self.moments(self.coefficients, rows)
        contribution = Contribution(self.scores(rows, [m.value * weights for m in moments]))
        if detail == "summed":
            contribution.sums += self.own_sums(rows, moments, weights)
        elif detail != "scores":
            contribution.terms += self.own_terms(rows, moments, weights)
        for factor in self.weighting.factors if detail in EVERY_TERM else ():
            for slope in factor.slopes(rows, shift):
                lefts = self.scores(rows, [slope.times(m) * -weights for m in moments]).items()
                contribution.terms += [Term(*left, slope.parameters, slope.right) for left in lefts]
        return contribution

    def predictor_sd(self) -> float:
        """The largest standard deviation that the error gives the linear predictor."""
        cohort, largest = self.cohort, 0.0
        for rows in cohort.blocks(self.width):
            predictor, noise = self.predictor(self.coefficients, rows), cohort.noise.in_rows(rows)
            moments = corrected_moments(
                Mean(IDENTITY), predictor, cohort.measured(rows), noise, Quadrature(2)
            )
            largest = max(largest, float(moments.predictor_variance().max()))
        return float(np.sqrt(largest))
