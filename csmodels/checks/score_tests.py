"""Tests for terms that the outcome model lacks (Web Appendix G), corrected for the error."""

import contextlib
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import linalg

from csmodels.core.arrays import independent
from csmodels.core.estimates import Estimates, JointTest, from_influence
from csmodels.core.polynomial import Basis, Monomial
from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Solution
from csmodels.formula.atoms import AtomTable
from csmodels.formula.design import Design
from csmodels.parts.cohort import Cohort
from csmodels.parts.gram import Gram
from csmodels.parts.outcome import OUTCOME, EstimatingFunction, Outcome

_MOST_SQUARES = 30
_MOST_CROSSED = 6


def new_terms(outcome: Outcome, cohort: Cohort, added: list[Monomial]) -> list[Monomial]:
    """Return those of `added` that are no combination of the design's columns or earlier ones."""
    if not added:
        return []
    gram = Gram(cohort, _extended(outcome.design, added))
    size = outcome.design.basis.size
    # A baseline hazard stands in for an intercept.
    means = gram.design_means * outcome.has_baseline
    kept = independent(gram.design_products - np.outer(means, means), gram.design_products)
    return [added[j - size] for j in kept if j >= size]


def score_test(
    solution: Solution, added: list[Monomial], cohort: Cohort | None = None
) -> JointTest | None:
    """A generalised score test: the Wald test after one Newton step from the fitted model.

    `cohort` may have further atoms than the solution's.
    """
    problem = solution.problem
    function = solution.function
    cohort = cohort or solution.cohort
    added = new_terms(problem.outcome, cohort, added)
    if not added:
        return None
    rule = function.rule
    if rule.quadrature is not None and function.limit == np.inf:
        rule = replace(rule.quadrature, points=rule.quadrature.points + 2)
    outcome = replace(problem.outcome, design=_extended(problem.design, added))
    (wider,) = outcome.with_score(function.score).functions(solution.weighting.on(cohort), rule)
    wider.settle(np.append(function.coefficients, np.zeros(len(added))))
    try:
        step = newton_step(problem, wider, OUTCOME)
        return step.linear(np.eye(len(step.values))[-len(added) :]).joint_test()
    except (CSModelsError, np.linalg.LinAlgError):
        return None


def newton_step(problem: Problem, function: EstimatingFunction, key: str) -> Estimates:
    """The step that one block's equations ask for, with its covariance."""
    linearisation = problem.linearisation(Solution(problem, function), function.cohort)
    influence = linearisation.influence("sandwich", [key])
    step = influence.sum(axis=1)
    # The sandwich rejects far too often when a few heavy rows matter, as in case-cohort samples.
    with contextlib.suppress(NoSolutionError):
        influence = linearisation.influence("jackknife", [key])
    return from_influence(function.cohort.units, "jackknife", step, influence)


def _extended(design: Design, added: list[Monomial]) -> Design:
    """Return the design with a further column for each of the `added` monomials."""
    basis = design.basis
    more = np.eye(len(added))
    reduction = None if basis.reduction is None else linalg.block_diag(basis.reduction, more)
    same = np.eye(basis.size + len(added))
    return replace(design, basis=Basis((*basis.monomials, *added), reduction, same, same))


def second_order(table: AtomTable, monomials: list[Monomial]) -> list[Monomial]:
    """The next powers and the products of some terms' variables, which those terms lack."""
    atoms = sorted({atom for monomial in monomials for atom in monomial})
    variables = [n for n in atoms if table.atoms[n].is_variable]
    candidates = [
        (n,) * (max(m.count(n) for m in monomials) + 1) for n in variables[:_MOST_SQUARES]
    ]
    simple = [n for n in atoms if n in variables or table.atoms[n].coding is not None]
    if len(simple) <= _MOST_CROSSED:
        pairs = combinations(simple, 2)
        candidates += [
            (a, b) for a, b in pairs if table.atoms[a].variables != table.atoms[b].variables
        ]
    return [monomial for monomial in candidates if monomial not in monomials]
