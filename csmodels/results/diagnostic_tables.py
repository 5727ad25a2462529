"""Each diagnostic as a labelled table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import astuple

import numpy as np
import pandas as pd

from csmodels.core.arrays import Array, join, row_blocks
from csmodels.estimation import checks
from csmodels.estimation.analysis import Analysis
from csmodels.estimation.discrete import DiscreteDensity
from csmodels.estimation.normal import NormalDensity
from csmodels.estimation.outcome import Weighting
from csmodels.estimation.problem import Problem
from csmodels.estimation.solve import Solution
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


def _columns_of(problem: Problem, name: str) -> Iterator[tuple[str, Array]]:
    """A variable as numbers: itself, or an indicator of each level."""
    column, table = problem.table.columns[name], problem.table
    if column.is_coded:
        skipped = len(column.levels) == 2
        for code, level in list(enumerate(column.levels))[skipped:]:
            yield f"{name}[{level}]", (column.values == code) * 1.0
    elif name in (*problem.error.variables, *problem.replaced):
        yield name, table.values[table.variable(name)]
    else:
        yield name, column.values - column.values.mean()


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
    names = dict.fromkeys([*problem.exposures, *analysis.variables])
    found = [(name, *column) for name in names for column in _columns_of(problem, name)]
    found += [("", *column) for column in _derived_columns(problem)]
    variables, labels, columns = map(list, zip(*found, strict=True))
    noisy = {variables.index(name): j for j, name in enumerate(problem.error.variables)}
    pairs = [
        (i, j)
        for i, exposure in enumerate(variables)
        for j, covariate in enumerate(variables)
        if exposure in problem.exposures and covariate not in problem.exposures
    ]
    table = pd.DataFrame(
        [(labels[i], labels[j]) for i, j in pairs], columns=["exposure", "covariate"]
    )
    weightings = {"before": Weighting(problem.unweighted(), [])}
    if problem.is_weighted:
        weightings["after"] = weighting
    for when, own in weightings.items():
        matrix = checks.correlations(own, columns, noisy)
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
