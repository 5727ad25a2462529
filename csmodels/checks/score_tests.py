"""Tests for terms that the outcome model lacks (Web Appendix G), corrected for the error."""

import contextlib
from dataclasses import replace

import numpy as np
from scipy import linalg

from csmodels.core.arrays import Array, independent, join
from csmodels.core.estimates import JointTest, from_influence
from csmodels.core.nodes import Quadrature
from csmodels.core.polynomial import Basis, Monomial
from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.fitting.solve import Solution
from csmodels.formula.design import Design
from csmodels.measurement.cohort import Cohort
from csmodels.measurement.gram import Gram
from csmodels.outcomes.function import OUTCOME
from csmodels.outcomes.scores import Mean


def expected_outcomes(solution: Solution) -> Array:
    """Return s · C[w μ] in each row."""
    function, mean = solution.function, [Mean(solution.problem.outcome.family.link)]
    blocks = solution.cohort.blocks(function.width)
    found = (function.moments(function.coefficients, rows, mean) for rows in blocks)
    return join([moments[0].value[0] * weights for moments, weights, _ in found])


def new_terms(design: Design, cohort: Cohort, added: list[Monomial]) -> list[Monomial]:
    """Return those of `added` that are no combination of the design's columns or earlier ones."""
    kept = independent(Gram(cohort, _extended(design, added)).design_products) if added else []
    return [added[j - design.basis.size] for j in kept if j >= design.basis.size]


def score_test(
    solution: Solution, added: list[Monomial], cohort: Cohort | None = None
) -> JointTest | None:
    """A generalised score test: the Wald test after one Newton step from the fitted model.

    `cohort` may have further atoms than the solution's.
    """
    problem, function, cohort = solution.problem, solution.function, cohort or solution.cohort
    if not (added := new_terms(problem.design, cohort, added)):
        return None
    rule = function.rule
    if isinstance(rule, Quadrature) and function.limit == np.inf:
        rule = Quadrature(rule.points + 2)
    outcome = replace(problem.outcome, design=_extended(problem.design, added))
    (wider,) = outcome.with_score(function.score).functions(solution.weighting.on(cohort), rule)
    wider.settle(np.append(function.coefficients, np.zeros(len(added))))
    linearisation = problem.linearisation(Solution(problem, wider), cohort)
    influence = linearisation.influence("sandwich", [OUTCOME])[-len(added) :]
    step = influence.sum(axis=1)
    # The sandwich rejects far too often when a few heavy rows matter, as in case-cohort samples.
    with contextlib.suppress(NoSolutionError):
        influence = linearisation.influence("jackknife", [OUTCOME])[-len(added) :]
    try:
        return from_influence(cohort.units, "jackknife", step, influence).joint_test()
    except CSModelsError:
        return None


def _extended(design: Design, added: list[Monomial]) -> Design:
    basis, more = design.basis, np.eye(len(added))
    reduction = None if basis.reduction is None else linalg.block_diag(basis.reduction, more)
    same = np.eye(basis.size + len(added))
    return replace(design, basis=Basis((*basis.monomials, *added), reduction, same, same))
