"""Finding the root of the corrected equations that continues the uncorrected fit."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from csmodels.core.arrays import Array, row_blocks, take
from csmodels.core.links import IDENTITY
from csmodels.core.nodes import MAX_NODES, Quadrature, Rule
from csmodels.core.scores import LOGIT_LIMIT, SCORES, LeastSquaresScore
from csmodels.core.solver import (
    DivergedError,
    find_root,
    follow_path,
    inverse_information,
    minimise,
)
from csmodels.core.stack import Equations
from csmodels.errors import NoSolutionError, listing
from csmodels.estimation.densities import Density
from csmodels.estimation.discrete import DiscreteDensity
from csmodels.estimation.gram import Gram
from csmodels.estimation.normal import NormalDensity
from csmodels.estimation.outcome import OutcomeEquations, Weighting
from csmodels.estimation.problem import Problem

POINTS = (6, 8, 12, 16, 24, 32, 48, 64, 96)
# Changes in the linear predictor, from adding nodes, that are ignored and that are refused.
SETTLED, UNUSABLE = 1e-8, 1e-3


@dataclass(frozen=True, eq=False)
class Controls:
    """`rule` is None for quadrature with as many nodes as it takes; `start` is in working units."""

    rule: Rule | None = None
    start: Array | None = None
    maxiter: int = 100
    tol: float = 1e-9


@dataclass(eq=False)
class Solution:
    outcome: OutcomeEquations
    score: str
    notes: list[str] = field(default_factory=list)

    @property
    def parts(self) -> list[Equations]:
        return [*self.outcome.weighting.densities, self.outcome]

    def on(self, problem: Problem) -> Solution:
        """Return the same parameters on other values of the data."""
        densities = [density.on(problem) for density in self.outcome.weighting.densities]
        moved = OutcomeEquations(
            Weighting(problem, densities), self.outcome.score, self.outcome.rule
        )
        moved.coefficients = self.outcome.coefficients
        return Solution(moved, self.score)


def fit_densities(problem: Problem) -> list[Density]:
    return [
        (NormalDensity if model.codes is None else DiscreteDensity)(problem, model)
        for model in problem.densities
    ]


def solve(problem: Problem, controls: Controls) -> Solution:
    # Trial steps may overflow. Every accepted value is checked for being finite.
    with np.errstate(all="ignore"):
        return _Solver(problem, controls).solve()


class _Solver:
    def __init__(self, problem: Problem, controls: Controls) -> None:
        self.problem, self.controls = problem, controls
        self.weighting = Weighting(problem, fit_densities(problem))
        used = problem.table.variables(problem.design.basis.atoms)
        noisy = tuple(name for name in problem.error.variables if name in used)
        self.gram = Gram.of(problem, problem.design, noisy)
        self.whitener = self.gram.whitener
        self.gram.require_room_for_error(problem)
        self.unit = 1.0
        if problem.family.link is IDENTITY:
            response = (
                problem.outcome if problem.offset is None else problem.outcome - problem.offset
            )
            self.unit = float(np.sqrt(response @ response / len(response))) or 1.0

    def solve(self) -> Solution:
        chosen, has_error = self.problem.family.score, bool(self.problem.error.variables)
        score = chosen if chosen != "auto" else "exact" if has_error else "likelihood"
        solution = self._settled(score, self._root(score))
        if chosen == "auto" and has_error:
            return self._refined(solution)
        if has_error and SCORES[score].has_poles:
            spread, limit = solution.outcome.predictor_sd(), SCORES[score].limit
            if spread > limit:
                solution.notes.append(
                    f"The error gives the linear predictor a standard deviation of {spread:.2f}. "
                    f"Past {limit} the {SCORES[score].description} score with a logit link "
                    "is biased. Use the Binomial family with score='exact'."
                )
        return solution

    def _root(self, score: str) -> OutcomeEquations:
        """Try the given start, then the uncorrected fit, then the path from it."""
        given = self.controls.start
        if given is not None and (found := self._attempt(score, given)) is not None:
            return found
        return self._attempt(score, self._uncorrected(score)) or self._along_path(score)

    def _refined(self, exact: Solution) -> Solution:
        """Move to the more precise likelihood score, if its poles are far enough away."""
        if exact.outcome.predictor_sd() > LOGIT_LIMIT:
            return exact
        found = self._attempt("likelihood", exact.outcome.coefficients)
        if found is None or found.predictor_sd() > LOGIT_LIMIT:
            return exact
        try:
            refined = self._settled("likelihood", found)
        except NoSolutionError:
            return exact
        return exact if refined.notes else refined

    def _equations(self, weighting: Weighting, score: str, rule: Rule | None) -> OutcomeEquations:
        rule = rule or self.controls.rule
        if rule is None:
            degree = weighting.problem.expansion(self.problem.design).degree
            keeps_degree = (
                self.problem.family.link is IDENTITY and self.problem.known_weights is None
            )
            # The Jacobian has degree 2d + 2, which d + 2 points integrate exactly.
            rule = Quadrature(degree + 2 if degree is not None and keeps_degree else POINTS[0])
        return OutcomeEquations(weighting, SCORES[score], rule)

    def _attempt(
        self, score: str, start: Array, rule: Rule | None = None, weighting: Weighting | None = None
    ) -> OutcomeEquations | None:
        equations = self._equations(weighting or self.weighting, score, rule)
        controls = self.controls
        if equations.score.link is IDENTITY:
            root = self._solve_linear(equations)
        else:
            root = find_root(equations.totals, start, self.whitener, controls.maxiter, controls.tol)
        if root is None or not np.isfinite(root).all():
            return None
        equations.coefficients = root
        return equations

    def _solve_linear(self, equations: OutcomeEquations) -> Array | None:
        score, information = equations.totals(np.zeros(len(self.whitener)))
        inverse = inverse_information(information, self.whitener)
        if inverse is None:
            return None
        root: Array = self.whitener @ (inverse @ score)
        # Normal equations lose digits to near aliasing; a second step wins them back.
        if np.abs(self.whitener).max() > 100:
            root = root + self.whitener @ (inverse @ equations.totals(root)[0])
        return root

    def _uncorrected(self, score_key: str, weighting: Weighting | None = None) -> Array:
        problem, design = self.problem, self.problem.expansion(self.problem.design)
        score, whitener = SCORES[score_key], self.whitener
        if score.link is IDENTITY:
            return np.zeros(len(whitener))  # Linear equations need no start.
        weights = problem.weights * np.maximum((weighting or self.weighting).corrected, 0)

        def objective(coefficients: Array) -> tuple[float, Array, Array]:
            loss, total, information = 0.0, np.zeros(design.size), np.zeros((design.size,) * 2)
            for rows in row_blocks(problem.n_rows, 2 * design.width):
                x, y, w = (
                    design.at(problem.measured(rows), rows),
                    problem.outcome[rows],
                    take(weights, rows),
                )
                eta = coefficients @ x + (0 if problem.offset is None else problem.offset[rows])
                residual, slope = score.derivatives(y, eta, 1)
                loss += float((w * score.loss(y, eta)).sum())
                total += x @ (w * residual)
                information -= x * (w * slope) @ x.T
            return loss, total, information

        every = np.broadcast_to(weights, problem.n_rows)
        mean = float(every @ problem.outcome / every.sum())
        level = problem.family.start(problem.outcome_name, mean)
        level -= 0 if problem.offset is None else float(problem.offset.mean())
        start = whitener @ (whitener.T @ self.gram.design_means) * level
        try:
            return minimise(objective, start, whitener, self.controls.maxiter, 1e-5)
        except DivergedError as error:
            remedy = "Merge rare levels, or remove those terms."
            if isinstance(score, LeastSquaresScore):
                remedy += (
                    " With few events the least-squares score that this link needs can diverge "
                    "even without separation; then use the Binomial family with the logit link."
                )
            raise NoSolutionError(
                f"{problem.design.formula!r} has no finite estimate even without correction. This "
                f"is separation: {listing(problem.design.columns_along(error.direction))} predict "
                f"the outcome perfectly in some rows, or a group has no events. {remedy}"
            ) from None

    def _along_path(self, score: str) -> OutcomeEquations:
        """Follow the root along tΣ, refitting the propensity models at each step."""
        problem = self.problem

        def weighting_at(fraction: float) -> Weighting:
            scaled = replace(problem, error=problem.error.times(fraction))
            return Weighting(scaled, fit_densities(scaled))

        def solve_at(fraction: float, previous: OutcomeEquations) -> OutcomeEquations | None:
            return self._attempt(score, previous.coefficients, None, weighting_at(fraction))

        naive = weighting_at(0.0)
        first = self._attempt(score, self._uncorrected(score, naive), None, naive)
        if first is None:
            raise NoSolutionError(
                f"{problem.design.formula!r} has no solution even without correction, because its "
                "information matrix is singular. A few rows may hold nearly all the weight, or "
                "there may be separation. Simplify the model, or raise tol if you lowered it."
            )
        reached, equations = follow_path(solve_at, first)
        if reached < 1:
            raise NoSolutionError(
                "The corrected equations have no root with positive definite information. One "
                f"exists only up to about {reached:.0%} of the stated error covariance. The "
                "sample may be too small for this much error: check me_cov, simplify the terms "
                "in the mismeasured variables, or use sensitivity() on a fit with less error."
            )
        return equations

    def _settled(self, score: str, equations: OutcomeEquations) -> Solution:
        """Add nodes until the estimate stops moving."""
        if equations.is_exact or self.controls.rule is not None:
            return Solution(equations, score)
        reach = equations.predictor_sd() if equations.score.has_poles else 0.0
        moved = 0.0
        for points in POINTS[1:]:
            # Nodes past the poles at ±iπ make the sum worse, not better.
            if reach * special.roots_hermitenorm(points)[0].max() > 0.9 * np.pi:
                remedy = "Use the Binomial family with score='exact'."
                return Solution(equations, score, _unsettled(moved, UNUSABLE, remedy))
            if Quadrature(points).size(equations.dimensions) > MAX_NODES and moved:
                break
            finer = self._attempt(score, equations.coefficients, Quadrature(points))
            if finer is None:
                moved = np.inf
                break
            change = finer.coefficients - equations.coefficients
            moved = float(np.sqrt(change @ self.gram.design_products @ change)) / self.unit
            equations = finer
            if moved <= SETTLED:
                break
        if not moved <= UNUSABLE:
            raise NoSolutionError(
                "The estimate keeps moving as quadrature nodes are added, so the corrected score "
                "may not exist: the model grows too fast in the mismeasured variables for this "
                "much error. Use lower powers of them or the identity link, or check me_cov."
            )
        remedy = "Use lower powers of the mismeasured variables, or the identity or log link."
        return Solution(equations, score, _unsettled(moved, 100 * SETTLED, remedy))


def _unsettled(moved: float, tolerated: float, remedy: str) -> list[str]:
    note = (
        "Quadrature has not fully settled: the last nodes added moved the linear predictor by "
        f"{moved:.1g}. {remedy}"
    )
    return [note] if moved > tolerated else []
