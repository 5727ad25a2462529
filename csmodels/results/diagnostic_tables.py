"""Each diagnostic as a labelled table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import astuple

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array, join, row_blocks
from csmodels.core.polynomial import monomial_value
from csmodels.estimation import checks
from csmodels.estimation.analysis import Analysis
from csmodels.estimation.discrete import DiscreteDensity
from csmodels.estimation.normal import NormalDensity
from csmodels.estimation.outcome import Weighting
from csmodels.estimation.problem import Problem
from csmodels.estimation.solve import Solution
from csmodels.formula.columns import Column
from csmodels.results.cautions import effective_size

_QUANTILES = {"min": 0, "1%": 0.01, "25%": 0.25, "median": 0.5, "75%": 0.75, "99%": 0.99, "max": 1}


def weight_summary(solution: Solution) -> pd.Series:
    problem = solution.outcome.problem
    weights = np.broadcast_to(solution.outcome.weighting.corrected, problem.n_rows)
    total = weights * problem.weights
    summary = dict(zip(_QUANTILES, np.quantile(weights, list(_QUANTILES.values())), strict=True))
    summary["mean"] = total.sum() / problem.total_weight
    summary["effective sample size"] = effective_size(total, problem.n_rows)
    summary["largest share"] = total.max() / total.sum()
    return pd.Series(summary)


def _propensity_models(solution: Solution) -> list[NormalDensity | DiscreteDensity]:
    return [
        density
        for density in solution.outcome.weighting.densities
        if isinstance(density, NormalDensity | DiscreteDensity)
        and density.model.role == "propensity"
    ]


def positivity(solution: Solution) -> pd.DataFrame:
    problem, rows = solution.outcome.problem, {}
    for density in _propensity_models(solution):
        names = density.model.responses
        if isinstance(density, DiscreteDensity):
            blocks = row_blocks(problem.n_rows, density.width)
            least = np.exp(join([density.log_probabilities(r)[1] for r in blocks]).min(axis=1))
            for level, value in zip(density.model.levels, least, strict=True):
                rows[f"{names[0]} = {level}"] = ("least probability", value)
            continue
        error = dict(
            zip(
                problem.error.variables,
                np.diag(problem.error.average(problem.weights)),
                strict=True,
            )
        )
        weights = np.broadcast_to(problem.weights, problem.n_rows)
        for name, left in zip(names, np.diag(density.covariance), strict=True):
            values = problem.table.values[problem.table.variable(name)]
            variance = float(np.cov(values, aweights=weights, ddof=0)) - error.get(name, 0.0)
            rows[name] = ("share of true variance unexplained", left / variance)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["measure", "value"])


def _columns_of(problem: Problem, column: Column) -> Iterator[tuple[str, Array]]:
    """A variable as numbers: itself, or an indicator of each level."""
    if column.name in (*problem.error.variables, *problem.replaced):
        yield column.name, problem.table.values[problem.table.variable(column.name)]
    else:
        yield from ((name, values - values.mean()) for name, values in column.as_numbers().items())


def _numerator_columns(problem: Problem) -> Iterator[tuple[str, str, Array]]:
    """The weights leave the exposures related to these, so balance is judged given them."""
    table, noisy = problem.table, problem.error.variables
    numerators = (model.design for model in problem.densities if model.role == "numerator")
    for monomial in {m for design in numerators for m in design.basis.monomials if m}:
        if not table.depending_on(monomial, noisy):
            yield "", "", monomial_value(monomial, table.values)
        elif len(monomial) == 1:
            yield table.atoms[monomial[0]].variables[0], "", table.values[monomial[0]]


def _derived_columns(problem: Problem) -> Iterator[tuple[str, Array]]:
    """The propensity models' error-free transforms and interactions, such as I(L ** 2)."""
    table, seen = problem.table, set[str]()
    moving = {*problem.exposures, *problem.error.variables, *problem.replaced}
    for design in (model.design for model in problem.densities if model.role == "propensity"):
        expansion, skipped = design.expansion(table, ()), design.terms_involving(table, moving)
        for term in design.terms:
            is_numeric = any(table.atoms[number].coding is None for number in term.atoms)
            is_new = term.name not in (*table.columns, *skipped, *seen)
            if is_numeric and is_new and term.stop - term.start == 1:
                seen.add(term.name)
                combination = design.basis.to_working[:, term.start]
                blocks = row_blocks(problem.n_rows, expansion.width)
                values = join(
                    [combination @ expansion.at(problem.standardised((), r), r) for r in blocks]
                )
                yield term.name, values - values.mean()


def balance(analysis: Analysis, solution: Solution) -> pd.DataFrame:
    weighting, problem = solution.outcome.weighting, solution.outcome.problem
    known = {} if problem.known_weights is None else problem.known_weights.columns
    usable = {n: c for n, c in known.items() if len(c.levels) <= 50 and not c.missing.any()}
    names = dict.fromkeys([*problem.exposures, *analysis.variables, *usable])
    sources = {**usable, **problem.table.columns}
    found = [(name, *column) for name in names for column in _columns_of(problem, sources[name])]
    found += [("", *column) for column in _derived_columns(problem)]
    size = len(found)
    variables, labels, columns = map(list, zip(*found, *_numerator_columns(problem), strict=True))
    noisy = {
        i: problem.error.variables.index(v)
        for i, v in enumerate(variables)
        if v in problem.error.variables
    }
    weightings = {"before": Weighting(problem.unweighted(), [])}
    if problem.is_weighted:
        weightings["after"] = weighting
    matrices = {
        when: checks.correlations(w, columns, noisy, size) for when, w in weightings.items()
    }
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


def propensity_residuals(analysis: Analysis, solution: Solution) -> dict[str, pd.DataFrame]:
    table, tables = analysis.problem.table, {}
    for density in _propensity_models(solution):
        if isinstance(density, NormalDensity):
            fitted, residuals, leverages = checks.propensity_residuals(density)
            for position, name in enumerate(density.model.responses):
                atom = table.atoms[table.variable(name)]
                columns = {
                    "fitted": atom.centre + atom.scale * fitted[position],
                    "residual": residuals[position],
                    "leverage": leverages,
                }
                tables[name] = analysis.sample.labelled_frame(columns)
    return tables


def goodness_of_fit(analysis: Analysis, solution: Solution) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tests, and the means within the groups."""
    groups = checks.risk_groups(solution)
    tests = {"groups of predicted mean": checks.grouped_test(solution, groups)}
    for name in analysis.problem.exposures:
        if name not in analysis.levels:
            tests[f"next power of {name}"] = checks.curvature_test(solution, name)
    rows = {name: astuple(test) for name, test in tests.items() if test is not None}
    observed, expected = checks.group_means(solution, groups)
    means = pd.DataFrame({"rows": np.bincount(groups), "observed": observed, "expected": expected})
    return pd.DataFrame.from_dict(rows, orient="index", columns=["chi2", "terms", "pvalue"]), means


def influence(analysis: Analysis, solution: Solution, working: Array) -> pd.DataFrame:
    design = analysis.problem.design
    changes = design.basis.to_user @ working
    changes /= np.maximum(np.linalg.norm(changes, axis=1, keepdims=True), 1e-300)
    most = np.abs(changes).argmax(axis=0)
    columns = {
        "distance": np.einsum("in,in->n", np.linalg.pinv(working @ working.T) @ working, working),
        "coefficient": np.array(design.names, dtype=object)[most],
        "change in SEs": np.take_along_axis(changes, most[None], axis=0)[0],
    }
    if analysis.problem.is_weighted:
        columns["ip_weight"] = solution.outcome.weighting.corrected
    return analysis.sample.labelled_frame(columns).sort_values("distance", ascending=False)


def monte_carlo_error(
    labels: list[str], se: Array, gradient: Array, cov: Array, n_draws: int
) -> pd.DataFrame:
    error = np.sqrt(np.einsum("ij,jk,ik->i", gradient, cov, gradient))
    needed = np.ceil(n_draws * (error / (0.02 * se)) ** 2).astype(int)
    return pd.DataFrame(
        {"std_err": se, "mc_error": error, "n_draws for 2% of std_err": needed}, labels
    )
