"""The numbers behind the diagnostics (Web Appendices F and G), each corrected for the error."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from csmodels.core.arrays import Array, dot, join, length, matmul, row_blocks
from csmodels.core.covariance import Linearisation
from csmodels.core.nodes import MonteCarlo, Quadrature
from csmodels.core.polynomial import Basis, Monomial
from csmodels.core.scores import Mean
from csmodels.core.stack import Stack
from csmodels.core.units import Units
from csmodels.errors import CSModelsError, NoSolutionError
from csmodels.estimation.gram import Gram
from csmodels.estimation.normal import NormalDensity
from csmodels.estimation.outcome import OUTCOME, OutcomeEquations, Weighting
from csmodels.estimation.problem import Problem
from csmodels.estimation.solve import Solution
from csmodels.estimation.uncertainty import from_influence


def correlations(
    weighting: Weighting, columns: list[Array], noisy: dict[int, int], kept: int
) -> Array:
    """Correlate the true values of the first `kept` columns under the weights, given the rest.

    `noisy` maps a column's position to its place among the mismeasured variables.
    """
    problem, size = weighting.problem, len(columns) + 1
    own, theirs = [position + 1 for position in noisy], list(noisy.values())
    products = np.zeros((size, size))
    for rows in row_blocks(problem.n_rows, size + 16 * len(problem.error.variables) ** 2):
        values = np.array([np.ones(length(rows)), *(column[rows] for column in columns)])
        sampling = problem.row_weights(rows)
        weights, first, second = weighting.step_moments(rows)
        cross = values @ (first * sampling)[theirs].T
        products += values * (weights * sampling) @ values.T
        products[:, own] += cross
        products[own] += cross.T
        products[np.ix_(own, own)] += (second * sampling).sum(axis=2)[np.ix_(theirs, theirs)]
    products /= products[0, 0]
    cov = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:])
    least, cross = 1e-9 * np.diag(cov)[:kept], cov[kept:, :kept]
    cov = cov[:kept, :kept] - cross.T @ np.linalg.pinv(cov[kept:, kept:], hermitian=True) @ cross
    sd = np.sqrt(np.where(np.diag(cov) > np.abs(least), np.diag(cov), np.nan))
    return np.asarray(cov / np.outer(sd, sd))


def propensity_residuals(density: NormalDensity) -> tuple[Array, Array, Array]:
    """Return fitted values and residuals in standard deviations, by response, and leverages."""
    problem, fitted, residuals, leverages = density.problem, [], [], []
    whitener = Gram(problem, density.model.design).whitener
    for rows in row_blocks(problem.n_rows, density.width):
        found = density.residuals(rows)
        spread = matmul(found.slopes, problem.error.in_rows(rows))
        variance = np.diag(density.covariance)[:, None] + (spread * found.slopes).sum(axis=1)
        fitted.append(problem.standardised(density.model.responses, rows) - found.values)
        residuals.append(found.values / np.sqrt(variance))
        whitened = whitener.T @ found.design
        leverages.append(dot(whitened, whitened) * problem.row_weights(rows) / problem.total_weight)
    return join(fitted), join(residuals), join(leverages)


def row_influences(solution: Solution) -> tuple[Array, Array]:
    """Return each row's influence on the coefficients, with the error known, and the map A⁻¹."""
    problem = solution.outcome.problem
    known = solution.on(problem.with_error_known())
    stack = Stack(known.parts, problem.n_rows)
    linearisation, own = Linearisation(stack, Units(problem.n_rows)), stack.slices[OUTCOME]
    return linearisation.influence("sandwich", [OUTCOME]), linearisation.inverse[own, own]


def monte_carlo_covariance(solution: Solution, inverse: Array) -> Array:
    """Two independent sets of draws differ, row by row, with twice the Monte Carlo variance."""
    outcome = solution.outcome
    assert isinstance(outcome.rule, MonteCarlo)
    rule = replace(outcome.rule, seed=outcome.rule.seed + 1)
    other = OutcomeEquations(outcome.weighting, outcome.score, rule)
    other.coefficients, total = outcome.coefficients, np.zeros_like(inverse)
    for rows in row_blocks(outcome.problem.n_rows, outcome.width):
        first, second = (e.evaluate(rows, "scores").scores[OUTCOME] for e in (outcome, other))
        total += (first - second) @ (first - second).T / 2
    return np.asarray(inverse @ total @ inverse.T)


def risk_groups(solution: Solution, most: int = 10) -> Array:
    """Group rows by the part of the linear predictor that is free of error.

    Groups that depended on a mismeasured value would show a lack of fit even for a true model.
    """
    outcome, problem = solution.outcome, solution.outcome.problem
    blocks = row_blocks(problem.n_rows, outcome.width)
    risk = join([outcome.design.shape_coefficients(outcome.coefficients, r)[0] for r in blocks])
    nonzero = np.count_nonzero(problem.outcome)
    rarer = nonzero if problem.outcome.max() != 1 else min(nonzero, problem.n_rows - nonzero)
    count = int(
        max(2, min(most, problem.n_rows / 50, float(rarer) / 15, problem.units.design_df / 3))
    )
    edges = np.quantile(risk, np.arange(1, count) / count, method="lower")
    return np.asarray(np.unique(np.searchsorted(edges, risk), return_inverse=True)[1])


def group_means(solution: Solution, groups: Array) -> tuple[Array, Array]:
    """Return each group's weighted mean outcome, observed and expected."""
    outcome, problem = solution.outcome, solution.outcome.problem
    mean, blocks = Mean(problem.family.link), row_blocks(problem.n_rows, outcome.width)
    found = (outcome.moments(outcome.coefficients, rows, mean) for rows in blocks)
    expected = join([at.moments.value[0] * at.weights for at in found])
    weights = np.broadcast_to(problem.weights * outcome.weighting.corrected, len(groups))
    totals = np.bincount(groups, weights)
    return np.bincount(groups, weights * problem.outcome) / totals, np.bincount(
        groups, expected
    ) / totals


@dataclass(frozen=True)
class ScoreTest:
    statistic: float
    df: int
    pvalue: float


def grouped_test(solution: Solution, groups: Array) -> ScoreTest | None:
    """Test that the corrected residual has mean 0 in every group."""
    problem = solution.outcome.problem
    members = {f"group {group}": (groups == group) * 1.0 for group in range(groups.max() + 1)}
    table, numbers = problem.table.with_values(members)
    return score_test(solution, replace(problem, table=table), [(n,) for n in numbers])


def curvature_test(solution: Solution, exposure: str) -> ScoreTest | None:
    """Test for the next power of an exposure, which stands in for groups of its true value."""
    problem = solution.outcome.problem
    atom = problem.table.variable(exposure)
    highest = max(monomial.count(atom) for monomial in problem.design.basis.monomials)
    return score_test(solution, problem, [(atom,) * (highest + 1)])


def new_terms(problem: Problem, added: list[Monomial]) -> list[Monomial]:
    """Return those of `added` that are no combination of the design's columns or earlier ones."""
    if not added:
        return []
    size = problem.design.basis.size
    kept = Gram(problem, _extended(problem, added).design).independent_columns()
    return [added[position - size] for position in kept if position >= size]


def score_test(solution: Solution, problem: Problem, added: list[Monomial]) -> ScoreTest | None:
    """A generalised score test: the Wald test after one Newton step from the fitted model."""
    size, added = problem.design.basis.size, new_terms(problem, added)
    if not added:
        return None
    problem, outcome = _extended(problem, added), solution.outcome
    rule = outcome.rule
    if isinstance(rule, Quadrature):
        rule = Quadrature(rule.points + (0 if outcome.score.has_poles else 2))
    densities = [density.on(problem) for density in outcome.weighting.densities]
    wider = OutcomeEquations(Weighting(problem, densities), outcome.score, rule)
    wider.coefficients = np.append(outcome.coefficients, np.zeros(len(added)))
    stack = Stack([*densities, wider], problem.n_rows, problem.error.equations)
    linearisation = Linearisation(stack, problem.units)
    influence = linearisation.influence("sandwich", [OUTCOME])[size:]
    step = influence.sum(axis=1)
    # The sandwich rejects far too often when a few heavy rows matter, as in case-cohort samples.
    with contextlib.suppress(NoSolutionError):
        influence = linearisation.influence("jackknife", [OUTCOME])[size:]
    try:
        test = from_influence(problem, "jackknife", step, influence).joint_test()
    except CSModelsError:
        return None
    return ScoreTest(test.chi2, test.rank, test.pvalue)


def _extended(problem: Problem, added: list[Monomial]) -> Problem:
    basis, more = problem.design.basis, np.eye(len(added))
    reduction = None if basis.reduction is None else linalg.block_diag(basis.reduction, more)
    same = np.eye(basis.size + len(added))
    wider = Basis((*basis.monomials, *added), reduction, same, same)
    return replace(problem, design=replace(problem.design, basis=wider))
