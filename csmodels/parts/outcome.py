"""What the engine asks of an estimating function ψ, whose equations are Σ s · C[w ψ] = 0."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, TypeVar

import numpy as np

from csmodels.core.arrays import Array, take
from csmodels.core.links import IDENTITY, Link, Mean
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
from csmodels.errors import CSModelsError, Finding
from csmodels.formula.atoms import AtomTable
from csmodels.formula.design import Design
from csmodels.parts.gram import Gram
from csmodels.parts.noise import NO_NOISE
from csmodels.parts.part import Part
from csmodels.parts.spline_nodes import spline_rule, splines_in
from csmodels.parts.weighting import Weighting

if TYPE_CHECKING:
    from csmodels.estimands.estimand import Settings, TimedEstimand, Timing
    from csmodels.fitting.problem import Problem
    from csmodels.fitting.spec import ModelSpec

OUTCOME = "outcome"
POINTS = (6, 8, 12, 16, 24, 32, 48, 64, 96)

Self = TypeVar("Self", bound="EstimatingFunction")


@dataclass(frozen=True, eq=False)
class Outcome(Part, ABC):
    """An outcome model as specified, from which `functions` makes the equations on some rows.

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
        """List the estimating functions to try.

        The first is always valid. Any others are more precise, but valid only if it `allows` them.
        """

    def with_score(self, score: str) -> Outcome:
        """Return this model, restricted to the estimating function whose name is `score`."""
        return self

    @property
    def strata_variables(self) -> tuple[str, ...]:
        """The variables that it adjusts for outside its design."""
        return ()

    @property
    def baseline_variables(self) -> tuple[str, ...]:
        """The variables on the formula's left side that are known before the outcome is."""
        return ()

    @property
    def n_strata(self) -> int:
        return 1

    def strata_columns(self, response: Array) -> dict[str, Array]:
        """An indicator of each stratum but the first, by its label."""
        return {}

    def baseline_columns(self, response: Array, table: AtomTable) -> dict[str, Array]:
        """Its strata and its baseline variables as numbers, by their labels."""
        return {}

    def origin(self) -> Array:
        """The constants that a baseline absorbs, which the user's own columns would have."""
        return np.zeros((self.design.basis.size, 1))

    def kind_of_mean(self, spec: ModelSpec) -> str:
        """What a prediction is: a "hazard", "rate", "risk" or plain "mean"."""
        return "mean"

    def measure_name(self, measure: str) -> str | None:
        """What to call one of its `measures`, if the usual name would mislead."""
        return None

    def ratio_name(self, spec: ModelSpec) -> str | None:
        """What the exponential of a coefficient is, if it is anything."""
        return None

    def count_events(self, spec: ModelSpec) -> int | None:
        """For a binary outcome, how many rows are recorded with it."""
        return None

    def refusal(self, action: str) -> str | None:
        """Say why `action`, a method of results or a model's argument, is refused. None if not."""
        return None

    def double_robustness_fault(self, problem: Problem) -> tuple[str, str] | None:
        """Why weighting this model is not doubly robust, and a remedy; None if it is."""
        return f"it is not proved for {type(self).__name__}", "Compare CSIPW."

    def over_time(
        self, problem: Problem, settings: Settings, members: Array, timing: Timing
    ) -> TimedEstimand:
        """Turn linear predictors into one of `measures`, at some times, among some rows."""
        raise NotImplementedError


class EstimatingFunction(ABC):
    """The score ψ of an outcome model, on weighted rows.

    Its corrected value is linear in C[w r φₜ], where r is each of `functions`, a function of the
    linear predictor η, and φₜ is each shape of the design.

    `rule` is None for the coarsest quadrature that is worth trying. The functions can be trusted
    while the error gives η a standard deviation of at most `limit`. `is_linear` says that one
    Newton step solves the equations, and `unit` is the natural size of a change in η. `advice`
    is what else to say when there is no root.
    """

    functions: Sequence[Function]
    score: str
    limit = np.inf
    is_linear = False
    unit = 1.0
    advice = ""

    def __init__(self, design: Design, weighting: Weighting, rule: Rule | None) -> None:
        self.design = design
        self.blocks = {OUTCOME: design.block}
        self.coefficients = np.zeros(design.basis.size)
        self._place(weighting, rule)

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
        at_nodes = self.rule.size(self.dimensions) * (2 if is_reduced else 2 * shapes)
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
        """Return these equations on every `step`-th row, with no error and with C[w] held fixed."""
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
        """Whether without error it is least squares, which SIMEX can refit in batches."""
        return False

    def baseline(self) -> Array:
        """The steps of any baseline hazard, at the root."""
        return np.zeros(0)

    def allows(self, other: EstimatingFunction) -> bool:
        """Whether, judged from this root, a more precise function can be trusted too."""
        return self.predictor_sd() <= other.limit

    def findings(self) -> list[Finding]:
        """Give any reason to distrust this root."""
        return []

    def search(self, start: Array, whitener: Array, maxiter: int, tol: float) -> Array | None:
        """Return the root that Newton's method reaches from `start`, if it reaches one."""
        if self.is_linear:
            return solve_linear(self.totals, whitener)
        return find_root(self.totals, start, whitener, maxiter, tol)

    def settle(self, coefficients: Array) -> None:
        """Store `coefficients` as the root."""
        self.coefficients = coefficients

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
            for slope in (s for factor in summand.factors for s in factor.slopes(rows, shift)):
                lefts = self.scores(rows, [slope.times(m) * -weights for m in moments])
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


def _added(by_summand: list[tuple[list[Moments], Array, Array]]) -> tuple[list[Moments], Array]:
    if len(by_summand) == 1:
        return by_summand[0][:2]
    moments, weights, _ = zip(*by_summand, strict=True)
    return [SummedMoments(each, weights) for each in zip(*moments, strict=True)], np.ones(1)
