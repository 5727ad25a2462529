"""Finding the root of the corrected equations that continues the uncorrected fit."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import special

from csmodels.core.arrays import Array
from csmodels.core.nodes import MAX_NODES, Quadrature, Rule
from csmodels.core.solver import follow_path
from csmodels.core.stack import Named, Relabelled, Stack
from csmodels.errors import CSModelsError, Finding, NoSolutionError
from csmodels.fitting.problem import FurtherOutcome, Problem
from csmodels.parts.cohort import Cohort
from csmodels.parts.gram import Gram
from csmodels.parts.outcome import OUTCOME, POINTS, EstimatingFunction, Outcome
from csmodels.parts.score import PredictorScore
from csmodels.parts.weighting import Weighting

# Changes in the linear predictor from adding nodes: one that is ignored, and one that is refused.
SETTLED = 1e-8
UNUSABLE = 1e-3
START_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Controls:
    """The solver's settings.

    `rule` is None for quadrature with as many nodes as it takes. `start` is in working units.
    """

    rule: Rule | None = None
    start: Array | None = None
    maxiter: int = 100
    tol: float = 1e-9


class Solution(Stack):
    """The equations of the weights, of any further outcomes and of the outcome, at their root."""

    def __init__(
        self,
        problem: Problem,
        function: EstimatingFunction,
        findings: Sequence[Finding] = (),
        further: Sequence[EstimatingFunction] = (),
    ) -> None:
        self.problem = problem
        self.function = function
        self.findings = findings
        self.weighting = function.weighting
        self.cohort = function.cohort
        self.further = further
        self._relabelled = [Relabelled(f, f"further {j}") for j, f in enumerate(further)]
        super().__init__([*self.weighting.factors, *self._relabelled, function], self.cohort.n_rows)

    @property
    def of_predictor(self) -> PredictorScore:
        """The function, for checks that apply only to a model from a formula."""
        return cast(PredictorScore, self.function)

    def on(self, cohort: Cohort) -> Solution:
        weighting = self.weighting.on(cohort)
        further = [
            function.on(weighting.for_response(outcome.response))
            for function, outcome in zip(self.further, self.problem.further_outcomes, strict=False)
        ]
        return Solution(self.problem.on(cohort), self.function.on(weighting), (), further)

    @property
    def _kept(self) -> list[tuple[Relabelled, EstimatingFunction]]:
        each = zip(self._relabelled, self.further, self.problem.further_outcomes, strict=False)
        return [(equations, function) for equations, function, outcome in each if outcome.is_kept]

    @property
    def values(self) -> Array:
        """The outcome's parameters, and then those of any further outcomes that are kept."""
        return np.concatenate([self.function.values, *(f.values for _, f in self._kept)])

    @property
    def keys(self) -> list[str]:
        """The blocks that hold those."""
        return [*self.function.blocks, *(key for part, _ in self._kept for key in part.blocks)]

    @property
    def baselines(self) -> tuple[Array, ...]:
        return tuple(function.baseline() for function in (self.function, *self.further))

    def further_parameters(self) -> Iterator[Named]:
        for equations, function, outcome in zip(
            self._relabelled, self.further, self.problem.further_outcomes, strict=False
        ):
            design = function.design
            to_user = function.design.basis.to_user
            names = [f"{outcome.model.name} ~ {name}" for name in design.names]
            yield Named(equations.key(OUTCOME), names, to_user @ function.coefficients, to_user)

    def with_scores_fixed(self, problem: Problem) -> Problem:
        """Hold `problem` to the scores that were chosen here, as every replicate must use them."""
        further = (
            replace(outcome, model=outcome.model.with_score(function.score))
            for function, outcome in zip(self.further, problem.further_outcomes, strict=True)
        )
        outcome = problem.outcome.with_score(self.function.score)
        return replace(problem, outcome=outcome, further_outcomes=tuple(further))


def solve(problem: Problem, controls: Controls) -> Solution:
    # Trial steps may overflow. Every accepted value is checked for being finite.
    with np.errstate(all="ignore"):
        weighting = _weighting(problem, problem.cohort)
        main = _Solver(problem, problem.outcome, weighting, controls).solve()
        further = [
            _further(problem, outcome, weighting, controls) for outcome in problem.further_outcomes
        ]
    findings = [finding for solution in (main, *further) for finding in solution.findings]
    findings += [finding for factor in weighting.factors for finding in factor.findings()]
    return Solution(problem, main.function, findings, [solution.function for solution in further])


def _further(
    problem: Problem, outcome: FurtherOutcome, weighting: Weighting, controls: Controls
) -> Solution:
    weighting = weighting.for_response(outcome.response)
    try:
        return _Solver(problem, outcome.model, weighting, replace(controls, start=None)).solve()
    except NoSolutionError as error:
        raise NoSolutionError(f"The model for {outcome.model.name} failed. {error}") from None


def _weighting(problem: Problem, cohort: Cohort) -> Weighting:
    return Weighting(cohort, [model.fit(cohort) for model in problem.weight_models])


class _Solver:
    """Solves one outcome model under weights that are already fitted."""

    def __init__(
        self, problem: Problem, outcome: Outcome, weighting: Weighting, controls: Controls
    ) -> None:
        self.problem = problem
        self.outcome = outcome
        self.weighting = weighting
        self.controls = controls
        cohort = weighting.cohort
        self.gram = Gram.of(cohort, outcome.design, cohort.noisy_in(outcome.design))
        self.whitener = outcome.whitener(self.gram)
        self.gram.require_room_for_error(cohort)

    def solve(self) -> Solution:
        valid, *others = self.outcome.functions(self.weighting, self.controls.rule)
        if not len(self.whitener):
            # A baseline in each stratum is the whole model.
            only = (valid, *others)[-1]
            only.settle(np.zeros(0))
            return Solution(self.problem, only)
        solution = self._settled(self._root(valid))
        for precise in others:
            if solution.function.allows(precise):
                solved = self._attempt(precise, solution.function.coefficients)
                if solved is None:
                    continue
                with contextlib.suppress(NoSolutionError):
                    refined = self._settled(solved)
                    if not refined.findings:
                        solution = refined
        return solution

    def _root(self, function: EstimatingFunction) -> EstimatingFunction:
        """Try the given start, then the uncorrected fit, then the path from it."""
        given = self.controls.start
        if given is not None:
            solved = self._attempt(function, given)
            if solved is not None:
                return solved
        return (
            self._from_part(function)
            or self._from_uncorrected(function)
            or self._along_path(function)
        )

    def _from_part(self, function: EstimatingFunction) -> EstimatingFunction | None:
        """Start from the uncorrected fit to a subsample, which is enough when rows are many.

        It also rules out separation: if the subsample is not separated, neither is the whole.
        """
        cohort = function.cohort
        step = cohort.n_rows // max(START_ROWS, 100 * len(self.whitener))
        if step < 4 or cohort.copies > 1 or function.is_linear:
            return None
        try:
            start = function.uncorrected(self.gram, self.controls.maxiter, step)
        except CSModelsError:
            return None
        return self._attempt(function, start)

    def _from_uncorrected(self, function: EstimatingFunction) -> EstimatingFunction | None:
        return self._attempt(function, function.uncorrected(self.gram, self.controls.maxiter))

    def _attempt(self, function: EstimatingFunction, start: Array) -> EstimatingFunction | None:
        """Solve from `start`, and store the root in `function`. Return None if there is none."""
        controls = self.controls
        root = function.search(start, self.whitener, controls.maxiter, controls.tol)
        if root is None or not np.isfinite(root).all():
            return None
        function.settle(root)
        return function

    def _along_path(self, function: EstimatingFunction) -> EstimatingFunction:
        """Follow the root along tΣ, refitting the weights at each step."""

        def at(fraction: float) -> EstimatingFunction:
            cohort = replace(self.weighting.cohort, noise=self.problem.cohort.noise.times(fraction))
            return function.on(_weighting(self.problem, cohort))

        first = self._from_uncorrected(at(0.0))
        if first is None and self.problem.advice:
            raise NoSolutionError(
                "The equations have no root with positive definite information."
                f"{self.problem.advice}{function.advice}"
            )
        if first is None:
            raise NoSolutionError(
                f"{function.design.formula!r} has no solution even without correction, because its "
                "information matrix is singular. A few rows may hold nearly all the weight, or "
                "there may be separation. Simplify the model, or raise tol if you lowered it."
            )
        reached, last = follow_path(lambda t, near: self._attempt(at(t), near.coefficients), first)
        if reached < 1:
            raise NoSolutionError(
                "The corrected equations have no root with positive definite information. One "
                f"exists only up to about {reached:.0%} of the stated error covariance. The "
                "sample may be too small for this much error: check me_cov, simplify the terms "
                "in the mismeasured variables, or use sensitivity() on a fit with less error."
                + self.problem.other_correction
                + function.advice
            )
        return last

    def _settled(self, function: EstimatingFunction) -> Solution:
        """Add nodes until the estimate stops moving."""
        moved = 0.0
        tolerated = 100 * SETTLED
        remedy = function.if_unsettled
        is_fixed = function.is_exact or self.controls.rule is not None
        reach = 0.0 if is_fixed or function.limit == np.inf else function.predictor_sd()
        finer_points = () if is_fixed else POINTS[1:]
        for points in finer_points:
            # Nodes past the poles at ±iπ make the sum worse, not better.
            if reach * special.roots_hermitenorm(points)[0].max() > 0.9 * np.pi:
                tolerated = UNUSABLE
                remedy = "Use the Binomial family with score='exact'."
                break
            if Quadrature(points).size(function.dimensions) > MAX_NODES and moved:
                break
            finer = function.on(function.weighting, Quadrature(points))
            if self._attempt(finer, function.coefficients) is None:
                moved = np.inf
                break
            change = finer.coefficients - function.coefficients
            function = finer
            moved = function.distance(change, self.gram)
            if moved <= SETTLED:
                break
        if tolerated < UNUSABLE and not moved <= UNUSABLE:
            raise NoSolutionError(
                "The estimate keeps moving as quadrature nodes are added, so the corrected score "
                "may not exist: the model grows too fast in the mismeasured variables for this "
                "much error. Check me_cov. "
                + remedy
                + self.problem.other_correction
                + function.advice
            )
        unsettled = Finding(
            "quadrature-unsettled",
            f"Quadrature has not fully settled: the last nodes added {function.moved_by(moved)}.",
            remedy,
        )
        findings = [unsettled] if moved > tolerated else []
        return Solution(self.problem, function, findings + function.findings())
