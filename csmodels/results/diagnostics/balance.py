"""Correlations of true exposures with covariates, before and after weighting (Web Appendix F)."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array, length
from csmodels.core.polynomial import monomial_value, polynomial_value
from csmodels.fitting.analysis import Analysis
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Solution
from csmodels.frames.columns import Column
from csmodels.weights.known import known_columns
from csmodels.weights.weight import density_models
from csmodels.weights.weighting import Weighting


def _columns_of(problem: Problem, column: Column) -> Iterator[tuple[str, Array]]:
    """A variable as numbers: itself, or an indicator of each level."""
    if column.name in problem.noisy:
        yield column.name, problem.table.standardised(column.name)
    else:
        yield from ((name, values - values.mean()) for name, values in column.as_numbers().items())


def _numerator_columns(problem: Problem) -> Iterator[tuple[str, str, Array]]:
    """The weights leave the exposures related to these, so balance is judged given them."""
    table, noisy = problem.table, problem.noisy
    numerators = (model.design for model in density_models(problem.weights, "numerator"))
    for monomial in {m for design in numerators for m in design.basis.monomials if m}:
        if not table.depending_on(monomial, noisy):
            yield "", "", monomial_value(monomial, table.values)
        elif len(monomial) == 1:
            yield table.atoms[monomial[0]].variables[0], "", table.values[monomial[0]]


def _derived_columns(problem: Problem, moving: set[str]) -> Iterator[tuple[str, Array]]:
    """The propensity models' error-free transforms and interactions, such as I(L ** 2)."""
    table, seen = problem.table, set[str]()
    for design in (model.design for model in density_models(problem.weights, "propensity")):
        skipped = design.terms_involving(table, moving)
        for term in design.terms:
            is_numeric = any(table.atoms[number].coding is None for number in term.atoms)
            is_new = term.name not in (*table.columns, *skipped, *seen)
            if is_numeric and is_new and term.stop - term.start == 1:
                seen.add(term.name)
                weights = design.basis.expand(design.basis.to_working[:, term.start])
                values = polynomial_value(
                    dict(zip(design.basis.monomials, weights, strict=True)), table.values
                )
                yield term.name, values - values.mean()


def balance(analysis: Analysis, solution: Solution) -> pd.DataFrame:
    weighting, problem = solution.weighting, solution.problem
    known = known_columns(problem.weights, problem.cohort)
    usable = {n: c for n, c in known.items() if len(c.levels) <= 50 and not c.missing.any()}
    names = dict.fromkeys([*problem.exposures, *analysis.variables, *usable])
    sources = {**usable, **problem.table.columns}
    found = [(name, *column) for name in names for column in _columns_of(problem, sources[name])]
    found += [
        ("", *column)
        for column in _derived_columns(problem, {*problem.exposures, *analysis.problem.noisy})
    ]
    size = len(found)
    variables, labels, columns = map(list, zip(*found, *_numerator_columns(problem), strict=True))
    weightings = {"before": Weighting(problem.cohort)}
    if problem.weights:
        weightings["after"] = weighting
    matrices = {when: _correlations(w, variables, columns, size) for when, w in weightings.items()}
    # A term of the numerator has no variation left, and is not meant to be balanced.
    is_left = ~np.isnan(np.diag(matrices["before"])) | (size == len(columns))
    pairs = [
        (i, j)
        for i, exposure in enumerate(variables[:size])
        for j, covariate in enumerate(variables[:size])
        if exposure in problem.exposures and covariate not in problem.exposures and is_left[j]
    ]
    table = pd.DataFrame(
        [(labels[i], labels[j]) for i, j in pairs], columns=["exposure", "covariate"]
    )
    for when, matrix in matrices.items():
        table[when] = np.array([matrix[pair] for pair in pairs], dtype=float)
    return table


def _correlations(
    weighting: Weighting, variables: list[str], columns: list[Array], kept: int
) -> Array:
    """Correlate the true values of the first `kept` columns under the weights, given the rest."""
    cohort, size = weighting.cohort, len(columns) + 1
    selector, products = cohort.noise.selector(["", *variables]), np.zeros((size, size))
    for rows in cohort.blocks(size + 16 * len(cohort.noise.variables) ** 2):
        values = np.array([np.ones(length(rows)), *(column[rows] for column in columns)])
        weights, first, second = (
            m * cohort.row_weights(rows) for m in weighting.step_moments(rows)
        )
        cross = values @ (selector @ first).T
        products += values * weights @ values.T + cross + cross.T
        products += selector @ second.sum(axis=2) @ selector.T
    products /= products[0, 0]
    cov = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:])
    least, cross = 1e-9 * np.diag(cov)[:kept], cov[kept:, :kept]
    cov = cov[:kept, :kept] - cross.T @ np.linalg.pinv(cov[kept:, kept:], hermitian=True) @ cross
    sd = np.sqrt(np.where(np.diag(cov) > np.abs(least), np.diag(cov), np.nan))
    return np.asarray(cov / np.outer(sd, sd))
